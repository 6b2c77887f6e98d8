"""The fields of the European Ground Motion Service (EGMS) for points with series, and its CSV layout."""

import string
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray
from pyproj import Transformer

from tomosar_plugin.geometry.earth import dot, local_axes, project, to_ecef, unit
from tomosar_plugin.geometry.vertical_datum import VerticalDatum
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.products.series_fits import egms_fits, velocity_changes
from tomosar_plugin.records.arrays import Floats, Records
from tomosar_plugin.records.errors import TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.scatterers import date_numbers
from tomosar_plugin.records.stack import LARGEST_SIDE

_CSV_FORMATS = {
    "pid": "%s",
    "mp_type": "%d",
    **dict.fromkeys(("latitude", "longitude"), "%.7f"),
    **dict.fromkeys(("easting", "northing", "height", "height_wgs84"), "%.2f"),
    **dict.fromkeys(("line", "pixel"), "%d"),
    **dict.fromkeys(("rmse", "temporal_coherence", "amplitude_dispersion"), "%.2f"),
    **dict.fromkeys(("incidence_angle", "track_angle"), "%.2f"),
    **dict.fromkeys(("los_east", "los_north", "los_up"), "%.3f"),
    **dict.fromkeys(("series_velocity", "series_velocity_std", "acceleration", "acceleration_std"), "%.2f"),
    **dict.fromkeys(("seasonality", "seasonality_std"), "%.2f"),
}
"""In the order of EGMS, which calls the series' velocity ``mean_velocity``."""
SERIES_FIELDS: Mapping[str, bool | str] = {
    **{name: "TEXT" if form == "%s" else form == "%d" for name, form in _CSV_FORMATS.items()},
    "change_date": "DATE",
    "velocity_change": False,
    "unwrapping_doubtful": True,
    "first_date": "DATE",
    "last_date": "DATE",
}
"""What a series adds to a point layer, besides its dates, with the kinds that `write_points` takes."""
_BASE_62 = np.array(list(string.digits + string.ascii_uppercase + string.ascii_lowercase))
_PID_DIGITS = 9


class EgmsFields:
    """Makes `SERIES_FIELDS` for the tables of `series_tables`, from the cloud and its open stack."""

    def __init__(self, source: CloudSource, reader: StackReader, feedback: Feedback) -> None:
        self._source, self._reader, self._timing = source, reader, reader.stack.timing
        self._to_laea = Transformer.from_crs("EPSG:4326", "EPSG:3035", always_xy=True)
        self._ellipsoidal = "ellipsoid" in str(source.record.get("vertical_datum", "ellipsoid")).lower()
        self._geoid = _geoid(reader.stack.centre, feedback) if self._ellipsoidal else None

    def __call__(self, table: Records) -> dict[str, NDArray[Any]]:
        """Return the fields of some points."""
        years, dates = self._timing.years, date_numbers(self._timing.dates)
        when, change = velocity_changes(table["series_mm"], years)
        numbers = egms_fits(table["series_mm"], years, self._timing.wavelength_m)
        numbers |= {"velocity_change": change, "amplitude_dispersion": table["amplitude_dispersion"]}
        spans = {"first_date": dates.min(), "last_date": dates.max()}
        return {
            **{name: values.astype(float).round(3) for name, values in numbers.items()},
            **{
                name: table[name] if name in self._source.fields else np.full(len(table), day)
                for name, day in spans.items()
            },
            **self._geometry(table),
            "pid": _pids(table),
            "mp_type": np.zeros(len(table), int),
            "line": table["row"],
            "pixel": table["column"],
            "change_date": (when[:, None] == years) @ dates,
            "unwrapping_doubtful": table["doubtful"].astype(int),
        }

    def _geometry(self, table: Records) -> dict[str, Floats]:
        rows, columns = table["row"].astype(float), table["column"].astype(float)
        degrees, surface_m = (
            self._source.frame.degrees(*table["place"].T[:2]),
            self._reader.surface_m(rows, columns),
        )
        (longitude, latitude), ellipsoidal_m = degrees, surface_m + table["height_above_ref"]
        height_m = np.full(len(table), np.nan) if self._ellipsoidal else table["z"] * self._source.unit_m[2]
        if self._geoid:
            height_m = self._geoid.from_ellipsoid(longitude, latitude, ellipsoidal_m)
        circles, (east, north, up) = self._reader.view.circles(rows, columns, surface_m), local_axes(degrees)
        sight = unit(circles.sensor_ecef - to_ecef(longitude, latitude, ellipsoidal_m))
        to_sensor_deg = np.degrees(np.arctan2(dot(sight, east), dot(sight, north)))
        easting, northing = project(self._to_laea, longitude, latitude)
        return {
            "latitude": latitude,
            "longitude": longitude,
            "easting": easting,
            "northing": northing,
            "height": height_m,
            "height_wgs84": ellipsoidal_m,
            "incidence_angle": np.degrees(np.arccos(dot(sight, up))),
            "track_angle": (to_sensor_deg + (90 if circles.look_side == "right" else -90)) % 360,
            "los_east": dot(sight, east),
            "los_north": dot(sight, north),
            "los_up": dot(sight, up),
        }


def write_csv_header(file: TextIO, dates: Sequence[date]) -> None:
    """Write the names of EGMS's columns, and the dates."""
    names = [name.replace("series_", "mean_") for name in _CSV_FORMATS]
    file.write(",".join([*names, *(f"{day:%Y%m%d}" for day in sorted(dates))]) + "\n")


def write_csv_rows(file: TextIO, columns: Mapping[str, NDArray[Any]], dates: Sequence[date]) -> None:
    """Write points from the columns of a point layer. What is unknown is left empty."""
    formats = _CSV_FORMATS | {f"D{day:%Y%m%d}": "%.2f" for day in sorted(dates)}
    line = ",".join(formats.values()) + "\n"
    rows = zip(*(columns[name].tolist() for name in formats), strict=True)
    file.writelines((line % row).replace(",nan", ",") for row in rows)


def _geoid(centre: tuple[float, float], feedback: Feedback) -> VerticalDatum | None:
    for name in ("egm2008", "egm96"):
        with suppress(TomoSARError):
            geoid = VerticalDatum(name, centre, "the field height")
            feedback.info(f"The field height is in: {geoid.name}.")
            return geoid
    feedback.info("The field height is left empty, since PROJ has no geoid grid here. Use height_wgs84.")
    return None


def _pids(table: Records) -> NDArray[np.str_]:
    """Return codes of the pixel and the return. A first letter keeps them from passing for numbers."""
    numbers = (table["row"].astype(np.int64) * LARGEST_SIDE + table["column"]) * 62 + table["return_number"]
    digits = _BASE_62[numbers[:, None] // 62 ** np.arange(_PID_DIGITS, dtype=np.int64)[::-1] % 62]
    return np.column_stack([np.full(len(table), "T"), digits]).view(f"U{_PID_DIGITS + 1}")[:, 0]

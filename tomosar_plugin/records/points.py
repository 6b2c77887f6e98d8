"""Scatterers on the map."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.records.scatterers import has_spans
from tomosar_plugin.records.search import Search


@dataclass(frozen=True)
class PointField:
    """An extra field of a point cloud.

    Attributes:
        name: Its name in the file.
        description: Its meaning and unit, in the 32 characters that LAS allows.
        source: The attribute of `Scatterers` that holds it, if one does.
        axis: What it is left out without, if anything: a motion axis of `Search`, or a `point_fields` option.
        dtype: NumPy's name of its type.
    """

    name: str
    description: str
    source: str | None = None
    axis: str | None = None
    dtype: str = "float32"

    @property
    def unit(self) -> str:
        """The unit in brackets that ends the description. Empty if there is none, or only a remark."""
        found = re.search(r"\((\S+)\)$", self.description)
        return found[1] if found else ""


_FIELDS = (
    PointField("row", "Stack row from 0 (pixel)", dtype="uint32"),
    PointField("column", "Stack column from 0 (pixel)", dtype="uint32"),
    PointField("elevation", "Normal to line of sight (m)"),
    PointField("height_above_ref", "Above reference surface (m)", "height_m"),
    PointField("velocity", "Towards the sensor (mm/yr)", "velocity_mm_yr", "velocity_mm_yr"),
    PointField("seasonal", "Towards the sensor (mm)", "seasonal_mm", "seasonal_mm"),
    PointField("thermal", "Towards the sensor (mm/degC)", "thermal_mm_per_c", "thermal_mm_per_c"),
    PointField("height_std", "Standard deviation (m)", "height_std_m"),
    PointField("velocity_std", "Standard deviation (mm/yr)", "velocity_std_mm_yr", "velocity_mm_yr"),
    PointField("seasonal_std", "Standard deviation (mm)", "seasonal_std_mm", "seasonal_mm"),
    PointField("thermal_std", "Standard deviation (mm/degC)", "thermal_std_mm_per_c", "thermal_mm_per_c"),
    PointField("amplitude", "Magnitude (unit of the images)", "amplitude"),
    PointField("snr_db", "Signal to noise per image (dB)", "snr_db"),
    PointField("coherence", "Phase fit of the pixel (0 to 1)", "coherence"),
    PointField("looks", "Looks that support the point", "looks", "neighbours"),
    PointField("network_part", "Part with one zero (from 1)", axis="network", dtype="uint16"),
    PointField("first_date", "First seen, as YYYYMMDD", "first_date", "dates", "uint32"),
    PointField("last_date", "Last seen, as YYYYMMDD", "last_date", "dates", "uint32"),
)
UNITS = {field.name: field.unit for field in _FIELDS}
MOTIONS = tuple(field.name for field in _FIELDS if field.axis and field.source == field.axis)
"""The names of the motion fields, in the order of the axes. Each has a ``_std``."""
STANDARD_FIELDS = ("x", "y", "z", "return_number", "number_of_returns")


def point_fields(
    search: Search, *, network: bool = False, neighbours: bool = False, dates: Sequence[date] = ()
) -> tuple[PointField, ...]:
    """Return the extra fields of a cloud found in `search`, given a `network`, `neighbours` and `dates`."""
    present = {None, *search.spans, "network" if network else None, "neighbours" if neighbours else None}
    present.add("dates" if has_spans(dates) else None)
    return tuple(field for field in _FIELDS if field.axis in present)


@dataclass(frozen=True)
class Points:
    """Some points of a cloud. Every array is (points,).

    Attributes:
        x: Easting, in the unit of the cloud's CRS.
        y: Northing, in the same unit.
        z: Height in the cloud's vertical datum.
        return_number: Place among the pixel's scatterers, 1 for the highest.
        number_of_returns: The number of the pixel's scatterers.
        fields: The extra fields by name.
    """

    x: Floats
    y: Floats
    z: Floats
    return_number: Integers
    number_of_returns: Integers
    fields: Mapping[str, NDArray[Any]]

    def __len__(self) -> int:
        return len(self.x)

    def at_ends(self, ends_m: Sequence[float]) -> Flags:
        """Return which lie within two standard deviations of an end of the searched heights.

        A fit is stopped at the end itself, and a posterior mean just short of it. Where heights are as
        uncertain as Sentinel-1's, only the outer 2% of the range count, so that the ground does not.
        """
        apart_m = abs(self.fields["height_above_ref"][:, None] - np.array(ends_m, np.float32))
        reach_m = np.minimum(2 * self.fields["height_std"], 0.02 * np.ptp(ends_m or [0]))
        return np.asarray((apart_m <= reach_m[:, None]).any(axis=1))

    def take(self, chosen: Flags | slice) -> "Points":
        """Return some of the points."""
        standard = {name: getattr(self, name)[chosen] for name in STANDARD_FIELDS}
        return Points(**standard, fields={name: values[chosen] for name, values in self.fields.items()})

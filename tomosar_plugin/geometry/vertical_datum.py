"""Heights above a geoid, to and from heights above the WGS 84 ellipsoid."""

import os
import warnings
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.datadir import append_data_dir, get_data_dir, get_user_data_dir
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError

ELLIPSOID = "ellipsoid"
_GEOIDS = {"egm96": "EPSG:5773", "egm2008": "EPSG:3855"}
_EGM96_INSTEAD = (
    " To go on without that grid, choose EGM96 (egm96) as the datum. It differs from EGM2008 by about 0.5 m "
    "RMS over the Earth, and by up to about 10 m in places. The whole scene's heights are then off by that, "
    "and a DEM's error moves it sideways too. Heights above the ground stay right."
)


def names_no_unit(datum: str | None) -> bool:
    """Return whether a datum is left out or given by a name, which unlike a vertical CRS has no unit."""
    return datum is None or datum.strip().lower() in (ELLIPSOID, *_GEOIDS)


def stated_datum(crs: CRS) -> str | None:
    """Return what a CRS says that heights count from, or None if it has no heights."""
    if crs.is_compound:
        vertical = crs.sub_crs_list[-1]
        return ELLIPSOID if "ellipsoid" in vertical.name.lower() else vertical.to_wkt()
    return ELLIPSOID if len(crs.axis_info) == 3 else None


class VerticalDatum:
    """What heights count from. Threads may share it.

    Args:
        given: ``ellipsoid``, ``egm96``, ``egm2008``, or a vertical CRS such as ``EPSG:7837``.
        place: Longitude and latitude at which it must be usable.
        owner: Whose heights these are, for messages.

    Attributes:
        crs: The vertical CRS, or None for the ellipsoid.
        name: Its name for people.
        unit_m: The length of its unit.
    """

    def __init__(self, given: str, place: tuple[float, float], owner: str) -> None:
        self.crs = _vertical_crs(given, owner)
        self.name = self.crs.name if self.crs else "WGS 84 ellipsoid"
        self.unit_m = self.crs.axis_info[0].unit_conversion_factor if self.crs else 1.0
        self._transformer = _transformer(self.crs, place, owner) if self.crs else None

    @property
    def ellipsoidal(self) -> bool:
        """Whether heights need no conversion."""
        return self.crs is None

    def to_ellipsoid(self, longitude: Floats, latitude: Floats, heights: Floats) -> Floats:
        """Return ellipsoidal metres for heights in this datum and its unit. NaN beyond its grid."""
        return project(self._transformer, longitude, latitude, heights)[2] if self._transformer else heights

    def from_ellipsoid(self, longitude: Floats, latitude: Floats, heights_m: Floats) -> Floats:
        """Return the heights in this datum and its unit. NaN beyond its grid."""
        if not self._transformer:
            return heights_m
        return np.asarray(project(self._transformer, longitude, latitude, heights_m, inverse=True)[2])


def _vertical_crs(given: str, owner: str) -> CRS | None:
    key = str(given).strip().lower()
    if key == ELLIPSOID:
        return None
    try:
        crs = CRS.from_user_input(_GEOIDS.get(key, given))
        crs = crs.sub_crs_list[-1] if crs.is_compound else crs
        if crs.is_vertical:
            return crs
    except ProjError:
        pass
    raise InputError(
        f"The vertical datum of {owner} is {given!r:.60}. Give {ELLIPSOID}, {', '.join(_GEOIDS)}, "
        "or a vertical CRS such as EPSG:7837."
    )


def _find_system_grids() -> None:
    """Let pyproj's wheel, which brings no grids, see those of the system's or QGIS's own PROJ."""
    for folder in (os.environ.get("PROJ_DATA"), os.environ.get("PROJ_LIB"), "/usr/share/proj"):
        if folder and Path(folder).is_dir() and folder not in get_data_dir().split(os.pathsep):
            append_data_dir(folder)


def _transformer(vertical: CRS, place: tuple[float, float], owner: str) -> Transformer:
    """Without a grid, PROJ offers a "ballpark" conversion that changes nothing. That one is never taken."""
    longitude, latitude = (place[0] + 180) % 360 - 180, place[1]
    _find_system_grids()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of better grids than the installed ones.
        group = TransformerGroup(
            CompoundCRS(f"WGS 84 + {vertical.name}", ["EPSG:4326", vertical]),
            "EPSG:4979",
            always_xy=True,
            area_of_interest=AreaOfInterest(longitude, latitude, longitude, latitude),
        )
    for candidate in group.transformers:
        if "ballpark vertical" not in candidate.description.lower():
            # A group's members belong to the thread that made them; this copy may be shared.
            transformer = Transformer.from_pipeline(candidate.definition)
            if np.isfinite(transformer.transform(longitude, latitude, 0.0)).all():
                return transformer
    grids = [
        grid.short_name for way in group.unavailable_operations for grid in way.grids if not grid.available
    ]
    remedy = (
        f"Put PROJ's grid {grids[0]} in {get_user_data_dir()}, as 'projsync --file {grids[0]}' does, or"
        if grids
        else "Check that the datum is made for this place, or"
    )
    raise InputError(
        f"The heights of {owner} are in {vertical.name}, and PROJ has no geoid grid that links them to the "
        f"ellipsoid at longitude {longitude:.2f}, latitude {latitude:.2f}. {remedy} use ellipsoidal heights."
        + _EGM96_INSTEAD
        * ("EGM2008" in vertical.name)
    )

"""Read an elevation model in any CRS as ellipsoidal heights."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.height_grid import HeightGrid
from tomosar_plugin.geometry.map_view import MapGrid
from tomosar_plugin.geometry.vertical_datum import ELLIPSOID, VerticalDatum, stated_datum
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack_sources import DemTerrain
from tomosar_plugin.records.window import Window

EARTHLY_M = (-1000.0, 9500.0)
"""The span of the heights that land has."""

_UNITS_M = {"km": 1000.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
_UNITS_M |= dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
_UNITS_M |= dict.fromkeys(("ft", "ftus", "foot", "feet"), 0.3048)  # The US survey foot is 2 ppm longer.


def earthly(heights_m: Floats) -> Floats:
    """Return heights with NaN for those that no land has: undeclared no-data values such as -32768."""
    return np.where((heights_m > EARTHLY_M[0]) & (heights_m < EARTHLY_M[1]), heights_m, np.nan)


def stated_unit_m(layout: RasterLayout) -> float | None:
    """Return the length of a raster's unit, if it states one."""
    return next(filter(None, map(_UNITS_M.get, re.findall("[a-z]+", layout.unit.lower()))), None)


def map_grid(path: Path, layout: RasterLayout) -> MapGrid:
    """Return where a raster's pixels lie on the Earth, or refuse it."""
    transform = layout.transform
    if not layout.crs_wkt or not transform or transform[1] * transform[5] == transform[2] * transform[4]:
        raise InputError(
            f"{path} is not georeferenced: it lacks a CRS or a pixel size. Geocode it, or assign its CRS."
        )
    try:
        return MapGrid(layout.crs_wkt, transform)
    except ProjError as error:
        raise InputError(f"The CRS of {path} is not tied to the Earth ({error}). Assign its CRS.") from error


class Dem:
    """An open elevation model, which threads may share.

    Attributes:
        datum: The name of its stated vertical datum. If None, heights are taken as ellipsoidal.
    """

    def __init__(self, terrain: DemTerrain, opened: ExitStack) -> None:
        path = terrain.path
        self._raster = opened.enter_context(Raster(path))
        self._layout = layout = self._raster.layout
        if np.dtype(layout.dtype).kind == "c":
            raise InputError(f"The DEM {path} is complex. Give a raster of heights in metres.")
        self._grid = map_grid(path, layout)
        stated = terrain.datum or stated_datum(CRS(layout.crs_wkt))
        self._datum = VerticalDatum(stated or ELLIPSOID, self._middle_degrees(), f"the DEM {path}")
        self.datum = self._datum.name if stated else None
        unit_m = stated_unit_m(layout)
        self._to_datum_unit = unit_m / self._datum.unit_m if unit_m else 1.0

    def _middle_degrees(self) -> tuple[float, float]:
        middle = self._grid.degrees(np.array([self._layout.rows / 2]), np.array([self._layout.columns / 2]))
        return float(middle[0, 0]), float(middle[1, 0])

    def places(self, degrees: Floats) -> Floats:
        """Return the rows and columns, (2, points), of longitudes and latitudes, (2, points)."""
        return self._grid.pixels(degrees[0], degrees[1], self._layout.columns)

    def spans(self, degrees: Floats) -> Flags:
        """Return which longitudes and latitudes, (2, points), lie within the model's outline."""
        places = self.places(degrees)
        ends = np.array([[self._layout.rows], [self._layout.columns]])
        return np.asarray(np.all((places >= -0.5) & (places <= ends - 0.5), axis=0))

    def around(self, places: Floats) -> HeightGrid | None:
        """Return the part that holds these rows and columns, or None if it has no height."""
        places = places[:, np.isfinite(places).all(axis=0)]
        if not places.size:
            return None
        first = np.maximum(np.floor(places.min(axis=1)) - 1, 0).astype(int)
        end = np.minimum(np.ceil(places.max(axis=1)) + 2, (self._layout.rows, self._layout.columns)).astype(
            int
        )
        if (end <= first).any():
            return None
        window = Window(*first.tolist(), *(end - first).tolist())
        heights_m = self._raster.read_values(window) * self._to_datum_unit
        if not self._datum.ellipsoidal:
            longitude, latitude = self._grid.degrees(*np.mgrid[window.slices])
            heights_m = self._datum.to_ellipsoid(longitude, latitude, heights_m)
        heights_m = earthly(heights_m)
        return None if np.isnan(heights_m).all() else HeightGrid(heights_m, (window.row, window.column))

    def heights_m(self, degrees: Floats) -> Floats:
        """Return the heights at longitudes and latitudes, (2, points), that lie close together."""
        places = self.places(degrees)
        grid = self.around(places)
        return grid.sample(places) if grid else np.full(places.shape[1], np.nan)

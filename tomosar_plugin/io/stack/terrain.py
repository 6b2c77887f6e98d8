"""The terrain's ellipsoidal height at a stack's pixels: from a level, a band, or a DEM in any CRS."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.block_polynomial import BLOCK, BlockPolynomial
from tomosar_plugin.geometry.height_grid import HeightGrid
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.geometry.surface_view import (
    MapGrid,
    MapView,
    PixelValues,
    PixelView,
    SurfaceView,
)
from tomosar_plugin.geometry.vertical_datum import ELLIPSOID, VerticalDatum, names_no_unit, stated_datum
from tomosar_plugin.io.rasters.raster import Raster, read_layout
from tomosar_plugin.io.stack.bands import OpenFiles, block_by_block, open_pixel_values
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import DemTerrain, LevelTerrain, PixelTerrain, Terrain
from tomosar_plugin.records.window import Window

Surface = Callable[[Floats, Floats], Floats]
"""Takes rows and columns, each (points,), and returns heights, NaN where there is none."""

_CACHED_BLOCKS = 16
_REACHES_M = tuple(50.0 * 2**step for step in range(9))

EARTHLY_M = (-1000.0, 9500.0)
"""The span of the heights that land has."""

_UNITS_M = {"km": 1000.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
_UNITS_M |= dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
_UNITS_M |= dict.fromkeys(("ft", "ftus", "foot", "feet"), 0.3048)  # The US survey foot is 2 ppm longer.

View = MapView | OrbitView | PixelView


def open_surface(terrain: Terrain, stack: Stack, view: View, opened: OpenFiles) -> Surface:
    """Open a terrain. `opened` will close it."""
    if isinstance(terrain, LevelTerrain):
        return lambda rows, _: np.full(len(rows), terrain.height_m)
    if isinstance(terrain, PixelTerrain):
        values = open_pixel_values(terrain.band, (stack.rows, stack.columns), opened)
        return partial(_from_band, values, terrain.nodata)
    dem = Dem(terrain, opened)
    if isinstance(view, OrbitView):
        return partial(block_by_block, _RadarCodedDem(dem, view, stack.geometry.height_m).heights_m)
    return partial(block_by_block, partial(_from_map, dem, view))


def _from_band(values: PixelValues, nodata: float | None, rows: Floats, columns: Floats) -> Floats:
    heights_m = values(rows, columns)
    return _earthly(heights_m if nodata is None else np.where(heights_m == nodata, np.nan, heights_m))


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
        unit_m = _UNITS_M.get(terrain.unit or "") or stated_unit_m(layout)
        self._turn = _columns_per_turn(layout)
        self._to_datum_unit = unit_m / self._datum.unit_m if unit_m else 1.0

    def _middle_degrees(self) -> tuple[float, float]:
        middle = self._grid.degrees(np.array([self._layout.rows / 2]), np.array([self._layout.columns / 2]))
        return float(middle[0, 0]), float(middle[1, 0])

    def places(self, degrees: Floats, near: float | None = None) -> Floats:
        """Return the rows and columns, (2, points), of longitudes and latitudes, (2, points).

        In a model that goes round the Earth, columns run on past its edge, to stay close to the column
        `near`, or else to each other.
        """
        return self._run_on(self._grid.pixels(degrees[0], degrees[1], self._layout.columns), near)

    def _run_on(self, places: Floats, near: float | None = None) -> Floats:
        if self._turn and (known := places[1, np.isfinite(places[1])]).size:
            near = known[0] if near is None or np.isnan(near) else near
            places[1] -= self._turn * np.rint((places[1] - near) / self._turn)
        return places

    def spans(self, degrees: Floats) -> Flags:
        """Return which longitudes and latitudes, (2, points), lie within the model's outline."""
        places = self.places(degrees)
        ends = np.array([[self._layout.rows], [self._layout.columns]])
        within = (places >= -0.5) & (places <= ends - 0.5)
        return np.asarray(within[0] if self._turn else within.all(axis=0))

    def around(self, places: Floats) -> HeightGrid | None:
        """Return the part that holds these rows and columns, or None if it has no height."""
        if not np.isfinite(places).all():
            places = places[:, np.isfinite(places).all(axis=0)]
        if not places.size:
            return None
        first = np.maximum(np.floor(places.min(axis=1)) - 1, 0).astype(int)
        end = np.minimum(np.ceil(places.max(axis=1)) + 2, (self._layout.rows, self._layout.columns)).astype(
            int
        )
        if self._turn:
            first[1], end[1] = np.floor(places[1].min()) - 1, np.ceil(places[1].max()) + 2
        if (end <= first).any():
            return None
        window = Window(*first.tolist(), *(end - first).tolist())
        heights_m = self._read(window) * self._to_datum_unit
        if not self._datum.ellipsoidal:
            longitude, latitude = self._grid.degrees(*np.mgrid[window.slices])
            heights_m = self._datum.to_ellipsoid(longitude, latitude, heights_m)
        heights_m = _earthly(heights_m)
        return None if np.isnan(heights_m).all() else HeightGrid(heights_m, (window.row, window.column))

    def _read(self, window: Window) -> Floats:
        if not self._turn:
            return self._raster.read_values(window)
        columns = np.arange(window.column, window.column + window.shape[1]) % self._turn
        runs = np.split(columns, np.flatnonzero(np.diff(columns) < 0) + 1)
        parts = (Window(window.row, int(run[0]), window.shape[0], len(run)) for run in runs)
        return np.hstack([self._raster.read_values(part) for part in parts])

    def heights_m(self, degrees: Floats) -> Floats:
        """Return the heights at longitudes and latitudes, (2, points), that lie close together."""
        return self._sample(self.places(degrees))

    def heights_under(self, grid: MapGrid, rows: Floats, columns: Floats) -> Floats:
        """Return the heights at pixels of a map that lie close together."""
        return self._sample(self._run_on(self._grid.pixels_of(grid, rows, columns, self._layout.columns)))

    def _sample(self, places: Floats) -> Floats:
        grid = self.around(places)
        return grid.sample(places) if grid else np.full(places.shape[1], np.nan)


def _from_map(dem: Dem, view: SurfaceView, _: object, rows: Floats, columns: Floats) -> Floats:
    if isinstance(view, MapView):
        return dem.heights_under(view.grid, rows, columns)
    return dem.heights_m(view.ground(rows, columns, np.zeros(len(rows))))


class _BlockTerrain:
    """The ground under one block. Whole pixels are remembered: geocoding asks again for those just read."""

    def __init__(self, grid: HeightGrid, places: BlockPolynomial) -> None:
        self._grid, self._places = grid, places
        self._known_m = np.full(BLOCK**2, np.inf)

    def heights_m(self, rows: Floats, columns: Floats) -> Floats:
        down, across = rows.astype(int), columns.astype(int)
        if (down != rows).any() or (across != columns).any():
            return self._intersect(rows, columns)
        index = down % BLOCK * BLOCK + across % BLOCK
        heights_m = self._known_m[index]
        if (new := np.isinf(heights_m)).any():
            self._known_m[index[new]] = heights_m[new] = self._intersect(rows[new], columns[new])
        return np.asarray(heights_m)

    def _intersect(self, rows: Floats, columns: Floats) -> Floats:
        return self._grid.intersect(self._places.over_height(rows, columns), len(rows))


class _RadarCodedDem:
    """Finds where each pixel's range circle meets a DEM."""

    def __init__(self, dem: Dem, view: OrbitView, typical_m: float) -> None:
        self._dem, self._view, self._typical_m = dem, view, typical_m
        self._prepared = lru_cache(_CACHED_BLOCKS)(self._prepare)

    def heights_m(self, block: tuple[int, ...], rows: Floats, columns: Floats) -> Floats:
        prepared = self._prepared(block)
        return prepared.heights_m(rows, columns) if prepared else np.full(len(rows), np.nan)

    def _places(self, rows: Floats, columns: Floats, heights_m: Floats, near: float | None = None) -> Floats:
        return self._dem.places(self._view.ground(rows, columns, heights_m), near)

    def _prepare(self, block: tuple[int, ...]) -> _BlockTerrain | None:
        """Widen the span of heights until the ground under the block, at any of them, lies within it."""
        low_m = high_m = self._typical_m
        edges = [np.linspace(index * BLOCK, (index + 1) * BLOCK, 3) for index in block]
        near = self._places(edges[0][1:2], edges[1][1:2], np.array([low_m]))[1, 0]
        places = partial(self._places, near=float(near))
        for reach_m in _REACHES_M:
            span_m = np.linspace(low_m - reach_m, high_m + reach_m, 5)
            grid = self._dem.around(places(*(axis.ravel() for axis in np.meshgrid(*edges, span_m))))
            if grid is None:
                continue
            low_m, high_m = grid.low_m, grid.high_m
            if span_m[0] <= low_m and high_m <= span_m[-1]:
                return _BlockTerrain(grid, BlockPolynomial(places, block, low_m, high_m))
        return None


def _earthly(heights_m: Floats) -> Floats:
    """Return heights with NaN for those that no land has: undeclared no-data values such as -32768."""
    return np.where((heights_m > EARTHLY_M[0]) & (heights_m < EARTHLY_M[1]), heights_m, np.nan)


def stated_unit_m(layout: RasterLayout) -> float | None:
    """Return the length of a raster's unit, if it states one."""
    return next(filter(None, map(_UNITS_M.get, re.findall("[a-z]+", layout.unit.lower()))), None)


def implied_unit(dem: Path, datum: str | None, feedback: Feedback) -> str | None:
    """Return ``ft`` if only a DEM's CRS speaks for feet. Warn if it does so only for the map."""
    layout = read_layout(dem)
    if not layout.crs_wkt or stated_unit_m(layout) or not names_no_unit(datum):
        return None
    axes = CRS(layout.crs_wkt).axis_info
    if not axes or abs(axes[-1].unit_conversion_factor - _UNITS_M["ft"]) > 1e-4:
        return None
    if len(axes) < 3:
        feedback.warn(
            f"The DEM {dem.name} states no unit of height, and its map is in feet, so its heights are taken "
            "as feet. If they are metres, the points will be far from their place. Set the DEM's unit."
        )
    return "ft"


def _columns_per_turn(layout: RasterLayout) -> int:
    """Return how many columns make 360 degrees, or 0 if the raster does not go round the Earth."""
    transform = layout.transform
    if not transform or transform[2] or transform[4] or not CRS(layout.crs_wkt).is_geographic:
        return 0
    turn = 360 / abs(transform[1])
    return round(turn) if round(turn) <= layout.columns and abs(turn - round(turn)) < 0.1 else 0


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

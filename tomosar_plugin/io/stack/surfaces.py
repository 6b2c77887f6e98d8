"""The ellipsoidal height of a terrain at a stack's pixels."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from tomosar_plugin.geometry.block_polynomial import BLOCK, BlockPolynomial
from tomosar_plugin.geometry.height_grid import HeightGrid
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.geometry.surface_view import PixelValues, SurfaceView
from tomosar_plugin.geometry.views import View
from tomosar_plugin.io.stack.bands import OpenFiles
from tomosar_plugin.io.stack.dem import Dem, earthly
from tomosar_plugin.io.stack.pixel_values import block_by_block, open_pixel_values
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import LevelTerrain, PixelTerrain, Terrain

Surface = Callable[[Floats, Floats], Floats]
"""Takes rows and columns, each (points,), and returns heights, NaN where there is none."""

_CACHED_BLOCKS = 16
_REACHES_M = tuple(50.0 * 2**step for step in range(9))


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
    return earthly(heights_m if nodata is None else np.where(heights_m == nodata, np.nan, heights_m))


def _from_map(dem: Dem, view: SurfaceView, _: object, rows: Floats, columns: Floats) -> Floats:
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

    def _places(self, rows: Floats, columns: Floats, heights_m: Floats) -> Floats:
        return self._dem.places(self._view.ground(rows, columns, heights_m))

    def _prepare(self, block: tuple[int, ...]) -> _BlockTerrain | None:
        """Widen the span of heights until the ground under the block, at any of them, lies within it."""
        low_m = high_m = self._typical_m
        edges = [np.linspace(index * BLOCK, (index + 1) * BLOCK, 3) for index in block]
        for reach_m in _REACHES_M:
            span_m = np.linspace(low_m - reach_m, high_m + reach_m, 5)
            grid = self._dem.around(self._places(*(axis.ravel() for axis in np.meshgrid(*edges, span_m))))
            if grid is None:
                continue
            low_m, high_m = grid.low_m, grid.high_m
            if span_m[0] <= low_m and high_m <= span_m[-1]:
                return _BlockTerrain(grid, BlockPolynomial(self._places, block, low_m, high_m))
        return None

"""Geocode a quicklook of a stack in radar coordinates, by its orbits or by the place of each pixel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from pyproj import CRS, Transformer
from scipy import ndimage

from tomosar_plugin.geometry.block_polynomial import BLOCK, BlockPolynomial
from tomosar_plugin.geometry.earth import project, to_ecef
from tomosar_plugin.geometry.height_grid import HeightGrid
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.io.stack.terrain import map_grid
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.raster_layout import RasterLayout, Transform
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window

_POINTS_PER_SIDE = 9

VALUE_BAND, HEIGHT_BAND = 1, 2

_MARGIN = 8
"""Pixels read around those that a tile needs, for averaging."""

_PINHOLE_SHARE = 0.7
"""An empty pixel is drawn from its neighbours if more than this share of three by three has data."""


def covering_grid(stack: Stack, view: OrbitView, crs: CRS, heights_m: tuple[float, float]) -> RasterLayout:
    """Return square cells, of a pixel's area, that hold the stack's window at any height of a span."""
    window = stack.window
    rows = np.linspace(window.row, window.row + window.rows, _POINTS_PER_SIDE) - 0.5
    columns = np.linspace(window.column, window.column + window.columns, _POINTS_PER_SIDE) - 0.5
    degrees = view.ground(*(axis.ravel() for axis in np.meshgrid(rows, columns, heights_m)))
    x, y = project(Transformer.from_crs("EPSG:4326", crs, always_xy=True), *degrees)
    return grid_around(x, y, crs, stack.pixel_size_m)


def grid_around(x: Floats, y: Floats, crs: CRS, pixel_size_m: tuple[float, float]) -> RasterLayout:
    """Return square cells, of a pixel's area, that hold points of a projected CRS."""
    cell_m = float(f"{math.sqrt(math.prod(pixel_size_m)):.2g}")
    left, right = math.floor(np.nanmin(x) / cell_m), math.floor(np.nanmax(x) / cell_m) + 1
    bottom, top = math.ceil(np.nanmin(y) / cell_m) - 1, math.ceil(np.nanmax(y) / cell_m)
    transform = (left * cell_m, cell_m, 0.0, top * cell_m, 0.0, -cell_m)
    return RasterLayout(top - bottom, right - left, crs_wkt=crs.to_wkt(), transform=transform)


class RadarPicture:
    """A raster of a stack's window, with values in one band and the terrain's heights in another.

    Args:
        raster: The open raster, NaN where it has nothing.
        window: Which of the stack's pixels it holds.
        view: Its geometry.
        grid: The map grid to draw on.
        heights_m: The terrain's lowest and highest.
    """

    def __init__(
        self,
        raster: Raster,
        window: Window,
        view: OrbitView,
        grid: RasterLayout,
        heights_m: tuple[float, float],
    ) -> None:
        self._raster, self._view, self._grid = raster, view, map_grid(raster.path, grid)
        self._corner = np.array([[window.row], [window.column]])
        self._low_m, self._high_m = heights_m[0] - 1, heights_m[1] + 1

    def draw(self, tile: Window) -> Floats:
        """Return the map cells of a tile, which must lie within one block."""
        block = tile.row // BLOCK, tile.column // BLOCK
        polynomial = BlockPolynomial(self._places, block, self._low_m, self._high_m)
        place_at = polynomial.over_height(*np.mgrid[tile.slices].reshape(2, -1).astype(float))
        cells = tile.rows * tile.columns
        window = self._around(
            np.hstack([place_at(np.full(cells, end)) for end in (self._low_m, self._high_m)])
        )
        if window is None or np.isnan(terrain_m := self._raster.read(window, HEIGHT_BAND)).all():
            return np.full(tile.shape, np.nan)
        corner = window.row, window.column
        places = place_at(HeightGrid(terrain_m, corner).intersect(place_at, cells))
        values = _averaged(self._raster.read(window, VALUE_BAND), self._pixels_per_cell(tile))
        nearest = np.nan_to_num(places - np.array(corner)[:, None], nan=-2)
        drawn = ndimage.map_coordinates(values, nearest, order=0, mode="grid-constant", cval=np.nan)
        return np.asarray(drawn).reshape(tile.shape)

    def _places(self, rows: Floats, columns: Floats, heights_m: Floats) -> Floats:
        longitude, latitude = self._grid.degrees(rows, columns)
        return np.asarray(self._view.pixels(to_ecef(longitude, latitude, heights_m)) - self._corner)

    def _pixels_per_cell(self, tile: Window) -> list[int]:
        """Return how many rows and columns of the picture one map cell spans."""
        rows, columns = tile.row + np.array([0.0, 1, 0]), tile.column + np.array([0.0, 0, 1])
        places = self._places(rows, columns, np.full(3, self._low_m))
        spans = np.linalg.norm(places[:, 1:] - places[:, :1], axis=1)
        return [int(span) for span in np.clip(np.rint(spans), 1, _MARGIN)]

    def _around(self, places: Floats) -> Window | None:
        layout = self._raster.layout
        first = np.maximum(places.min(axis=1) - _MARGIN, 0).astype(int)
        end = np.minimum(places.max(axis=1) + _MARGIN, (layout.rows, layout.columns)).astype(int)
        return Window(*first.tolist(), *(end - first).tolist()) if (end > first).all() else None


def _averaged(values: Floats, size: list[int]) -> Floats:
    """Return a moving mean, so that no bright pixel falls between cells. Pinholes are filled first."""
    nearby, share = _moving_mean(values, [3, 3])
    values = np.where(np.isnan(values) & (share > _PINHOLE_SHARE), nearby, values)
    return np.where(np.isnan(values), np.nan, _moving_mean(values, size)[0])


def _moving_mean(values: Floats, size: list[int]) -> tuple[Floats, Floats]:
    """Return the mean of the values that exist around each pixel, and which share of them exists."""
    present = np.isfinite(values)
    total = ndimage.uniform_filter(np.where(present, values, 0), size, output=float)
    share = ndimage.uniform_filter(present.astype(float), size)
    return total / np.maximum(share, 1 / np.prod(size)), share


@dataclass(frozen=True)
class PlacedTile:
    """A tile of the picture, with the least and greatest x and y of its pixels as (axis, end)."""

    window: Window
    bounds: Floats


def write_placed_tile(writer: RasterWriter, window: Window, values: Floats, places: Floats) -> PlacedTile:
    """Store values and their places, (2, pixels). Places count from the tile's least, to fit float32."""
    bounds = np.c_[np.nanmin(places, axis=1), np.nanmax(places, axis=1)]
    for band, stored in enumerate((values, *(places - bounds[:, :1])), 1):
        writer.write(stored.reshape(window.shape), window, band)
    return PlacedTile(window, bounds)


class PlacedPicture:
    """A map cell shows the mean of its pixels or, if it has none, the nearest cell within a pixel's size.

    Args:
        raster: The open raster that `write_placed_tile` filled.
        tiles: What that returned.
        grid: The north-up map grid to draw on.
        pixel_size_m: Ground distance between rows, and between columns.
    """

    def __init__(
        self,
        raster: Raster,
        tiles: Sequence[PlacedTile],
        grid: RasterLayout,
        pixel_size_m: tuple[float, float],
    ) -> None:
        self._raster, self._tiles = raster, tiles
        self._left, self._cell_m, _, self._top, _, _ = cast(Transform, grid.transform)
        self._reach = math.ceil(max(pixel_size_m) / self._cell_m)
        self._spans = np.array([self._cells(*tile.bounds) for tile in tiles])

    def draw(self, tile: Window) -> Floats:
        """Return the map cells of a tile."""
        first = np.array([tile.row, tile.column]) - self._reach
        shape = np.array(tile.shape) + 2 * self._reach
        near = (self._spans.max(axis=2) >= first) & (self._spans.min(axis=2) < first + shape)
        total, count = np.zeros((2, shape.prod()))
        for index in np.flatnonzero(near.all(axis=1)):
            values, cells = self._pixels(self._tiles[index])
            cells -= first[:, None]
            inside = np.isfinite(values) & ((cells >= 0) & (cells < shape[:, None])).all(axis=0)
            flat = (cells[0, inside] * shape[1] + cells[1, inside]).astype(int)
            total += np.bincount(flat, values[inside], len(total))
            count += np.bincount(flat, minlength=len(total))
        if not count.any():
            return np.full(tile.shape, np.nan)
        distance, nearest = ndimage.distance_transform_edt(count.reshape(shape) == 0, return_indices=True)
        mean = (total / np.maximum(count, 1)).reshape(shape)[tuple(nearest)]
        drawn = np.where(distance <= self._reach, mean, np.nan)
        return drawn[Window(self._reach, self._reach, *tile.shape).slices]

    def _pixels(self, tile: PlacedTile) -> tuple[Floats, Floats]:
        values, x, y = (self._raster.read(tile.window, band).ravel().astype(float) for band in (1, 2, 3))
        return values, self._cells(x + tile.bounds[0, 0], y + tile.bounds[1, 0])

    def _cells(self, x: Floats, y: Floats) -> Floats:
        return np.asarray(np.floor(np.array([self._top - y, x - self._left]) / self._cell_m))

"""Put a picture on a map grid when each of its pixels has a known place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import ndimage

from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.raster_layout import RasterLayout, Transform
from tomosar_plugin.records.window import Window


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

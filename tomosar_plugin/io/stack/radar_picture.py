"""Put a picture in radar coordinates on a map grid, following the terrain."""

import numpy as np
from scipy import ndimage

from tomosar_plugin.geometry.block_polynomial import BLOCK, BlockPolynomial
from tomosar_plugin.geometry.earth import to_ecef
from tomosar_plugin.geometry.height_grid import HeightGrid
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.dem import map_grid
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window

VALUE_BAND, HEIGHT_BAND = 1, 2

_MARGIN = 8
"""Pixels read around those that a tile needs, for averaging."""

_PINHOLE_SHARE = 0.7
"""An empty pixel is drawn from its neighbours if more than this share of three by three has data."""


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

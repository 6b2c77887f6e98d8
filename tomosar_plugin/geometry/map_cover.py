"""A north-up map grid that covers a stack in radar coordinates."""

import math

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack import Stack

_POINTS_PER_SIDE = 9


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

"""Geometry of images on a map grid, from the view of its centre."""

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.geometry.surface_view import BandOpener, SurfaceView
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.raster_layout import Transform
from tomosar_plugin.records.stack_geometry import MapGeometry


class MapGrid:
    """Converts between a raster's pixels, whose centres are whole numbers, and WGS 84 degrees."""

    def __init__(self, crs_wkt: str, transform: Transform) -> None:
        crs = CRS(crs_wkt)
        crs = crs.sub_crs_list[0] if crs.is_compound else crs
        self._to_degrees = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        self._geographic = crs.is_geographic
        self._transform = transform

    def coordinates(self, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Return x and y in the raster's own CRS."""
        left, x_column, x_row, top, y_column, y_row = self._transform
        rows, columns = rows + 0.5, columns + 0.5
        return left + x_column * columns + x_row * rows, top + y_column * columns + y_row * rows

    def degrees(self, rows: Floats, columns: Floats) -> Floats:
        """Return longitude and latitude on the first axis."""
        return project(self._to_degrees, *self.coordinates(rows, columns))

    def pixels(self, longitude: Floats, latitude: Floats, raster_columns: int) -> Floats:
        """Return rows and columns on the first axis, with longitudes wrapped around the raster's middle."""
        left, x_column, x_row, top, y_column, y_row = self._transform
        x, y = project(self._to_degrees, longitude, latitude, inverse=True)
        x, y = x - left, y - top
        if self._geographic:
            x = x - 360 * np.rint((x - x_column * raster_columns / 2) / 360)
        area = x_column * y_row - x_row * y_column
        return np.asarray(np.array([x_column * y - y_column * x, y_row * x - x_row * y]) / area - 0.5)


class MapView(SurfaceView):
    """Each pixel lies where the grid puts it."""

    def __init__(self, geometry: MapGeometry, shape: tuple[int, int], open_values: BandOpener) -> None:
        self._grid = MapGrid(geometry.crs_wkt, geometry.transform)
        middle = (np.array(shape)[:, None] - 1) / 2
        super().__init__(geometry, self._grid.degrees(*middle), open_values)

    def ground(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), which do not depend on the surface."""
        return self._grid.degrees(rows, columns)

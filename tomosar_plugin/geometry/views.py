"""One interface to every kind of geometry."""

import numpy as np

from tomosar_plugin.geometry.earth import length, to_ecef
from tomosar_plugin.geometry.map_view import MapView
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.geometry.pixel_view import PixelView
from tomosar_plugin.geometry.surface_view import BandOpener
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import MapGeometry, PixelGeometry

View = MapView | OrbitView | PixelView


def make_view(stack: Stack, open_values: BandOpener) -> View:
    """Return the object that computes with a stack's geometry, whose bands `open_values` opens."""
    geometry, shape = stack.geometry, (stack.rows, stack.columns)
    if isinstance(geometry, MapGeometry):
        return MapView(geometry, shape, open_values)
    if isinstance(geometry, PixelGeometry):
        return PixelView(geometry, shape, open_values)
    return OrbitView(geometry, stack.rows, stack.timing.wavelength_m, stack.reference_index)


def centre_and_pixel_size(
    view: View, shape: tuple[int, int], height_m: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the middle's longitude and latitude, and the ground metres per row and per column there."""
    if isinstance(view, PixelView):
        (longitude, latitude), steps_ecef = view.centre, view.steps_ecef
    else:
        rows, columns = (shape[0] - 1) / 2 + np.array([0, 1, 0]), (shape[1] - 1) / 2 + np.array([0, 0, 1])
        longitude, latitude = view.ground(rows, columns, np.full(3, height_m))
        points_ecef = to_ecef(longitude, latitude, height_m)
        steps_ecef = points_ecef[:, 1:] - points_ecef[:, :1]
    per_row_m, per_column_m = length(steps_ecef).tolist()
    return (float((longitude[0] + 180) % 360 - 180), float(latitude[0])), (per_row_m, per_column_m)

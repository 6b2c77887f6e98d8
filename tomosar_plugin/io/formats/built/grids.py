"""Check that rasters share one grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyproj import CRS

from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.stack.dem import map_grid
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout

_LARGEST_SHIFT_PIXELS = 0.02


def shared_grid(paths: Sequence[Path], on_map: bool, feedback: Feedback) -> RasterLayout:
    """Return the layout of the first raster. All must have its size and, if `on_map`, its place."""
    first = read_layout(paths[0])
    for path in dict.fromkeys(paths):
        feedback.check()
        layout = read_layout(path)
        if on_map:
            _check_placed(path, layout)
        if difference := _size_difference(layout, first) or (on_map and _place_difference(layout, first)):
            raise InputError(
                f"The raster {path} does not match {paths[0].name}: {difference}. "
                "Co-register all rasters to one grid."
            )
    return first


def check_real(path: Path, *, alone: bool) -> None:
    """Refuse a complex raster and, if its band must be `alone`, one with several."""
    layout = read_layout(path)
    if np.dtype(layout.dtype).kind == "c" or (alone and len(layout.bands) > 1):
        raise InputError(
            f"{path} has {len(layout.bands)} band(s) of {layout.dtype}. Give real numbers for kz, and one "
            "real band each for longitude, latitude and height."
        )


def _check_placed(path: Path, layout: RasterLayout) -> None:
    if not layout.crs_wkt:
        raise InputError(
            f"{path} is not georeferenced. Assign its CRS or, if it is in radar geometry, give the "
            "longitude and latitude rasters."
        )
    map_grid(path, layout)


def _size_difference(layout: RasterLayout, first: RasterLayout) -> str | None:
    if (layout.rows, layout.columns) == (first.rows, first.columns):
        return None
    return f"its size is {layout.rows} by {layout.columns} pixels, not {first.rows} by {first.columns}"


def _place_difference(layout: RasterLayout, first: RasterLayout) -> str | None:
    crs, first_crs = CRS(layout.crs_wkt), CRS(first.crs_wkt)
    if not crs.equals(first_crs, ignore_axis_order=True):
        return f"its CRS is {crs.name}, not {first_crs.name}"
    ours, theirs = (np.array(each.transform).reshape(2, 3) for each in (layout, first))
    corners = np.array([[1, 1, 1, 1], [0, first.columns] * 2, [0, 0, first.rows, first.rows]])
    shift = abs(np.linalg.solve(theirs[:, 1:], (ours - theirs) @ corners)).max()
    return f"its grid is shifted by up to {shift:.3g} pixels" if shift > _LARGEST_SHIFT_PIXELS else None

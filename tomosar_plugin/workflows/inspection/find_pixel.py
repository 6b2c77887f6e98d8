"""Find the pixel in which a place on the map was imaged."""

import math
import os
from numbers import Real
from typing import Any

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import length, to_ecef
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_SIDE, _KEPT_STEPS = 17, 3
_EDGE_REACH, _INNER_REACH = 0.55, 3.0
"""How far a place may be from its pixel, in pixel diagonals. Slopes stretch a radar's pixels."""


def find_pixel(
    stack: Stack | str | os.PathLike[str],
    x: float,
    y: float,
    *,
    crs: Any = "EPSG:4326",
    height_m: float = 0.0,
) -> tuple[int, int] | None:
    """Return the row and column that hold a place, or None if it is outside the stack.

    Args:
        stack: A stack, or the path of its layer.
        x: Longitude or easting.
        y: Latitude or northing.
        crs: Their coordinate system, as anything that pyproj takes.
        height_m: Above the reference surface, as a cloud's ``height_above_ref``. A tall point is laid over
            towards the sensor, into another pixel than the ground below it.
    """
    if not all(isinstance(each, Real) and math.isfinite(each) for each in (x, y, height_m)):
        raise InputError(f"The place is {(x, y, height_m)!r}. Give finite numbers for x, y and the height.")
    longitude, latitude = _degrees(x, y, crs)
    stack = as_stack(stack)
    target_ecef, whole = to_ecef([longitude], [latitude], 0), stack.window
    with StackReader(stack) as reader:
        window, before = whole, None
        while before is None or max(before.shape) > _SIDE:
            rows, columns = reader.lattice(_SIDE, window)
            located = reader.locate(rows, columns, height_m)
            distances_m = length(to_ecef(located.longitude, located.latitude, 0) - target_ecef)
            best = np.nan_to_num(distances_m, nan=np.inf).argmin()
            row, column = int(rows[best]), int(columns[best])
            reach = [math.ceil(_KEPT_STEPS * size / (_SIDE - 1)) for size in window.shape]
            before, window = window, Window(row, column, 1, 1).grown(*reach).clipped(whole)
    down, across = whole.slices
    at_edge = row in (down.start, down.stop - 1) or column in (across.start, across.stop - 1)
    reach_m = (_EDGE_REACH if at_edge else _INNER_REACH) * math.hypot(*stack.pixel_size_m)
    return (row, column) if distances_m[best] <= reach_m else None


def _degrees(x: float, y: float, crs: Any) -> tuple[float, float]:
    try:
        longitude, latitude = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    except ProjError as error:
        raise InputError(f"The place's CRS, {crs!r:.80}, is unknown. Give one like EPSG:32633.") from error
    if not abs(latitude) <= 90:
        raise InputError(f"The place {x}, {y} is not on the Earth in {crs!r:.80}. Give its CRS as crs.")
    return longitude, latitude

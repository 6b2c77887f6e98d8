"""Find the pixel in which a place on the map was imaged."""

import math
import os
from numbers import Real

import numpy as np

from tomosar_plugin.geometry.earth import length, to_ecef
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.model.errors import InputError
from tomosar_plugin.model.stack import Stack
from tomosar_plugin.model.window import Window
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_SIDE, _KEPT_STEPS = 17, 3
_EDGE_REACH, _INNER_REACH = 0.55, 3.0
"""How far a place may be from its pixel, in pixel diagonals. Slopes stretch a radar's pixels."""


def find_pixel(
    stack: Stack | str | os.PathLike[str], longitude: float, latitude: float, *, height_m: float = 0.0
) -> tuple[int, int] | None:
    """Return the row and column that hold a place, or None if it is outside the stack.

    Args:
        stack: A stack, or the path of its layer.
        longitude: Degrees east on WGS 84.
        latitude: Degrees north.
        height_m: Above the reference surface, as a cloud's ``height_above_ref``. A tall point is laid over
            towards the sensor, into another pixel than the ground below it.
    """
    place = longitude, latitude, height_m
    if not (all(isinstance(each, Real) and math.isfinite(each) for each in place) and abs(latitude) <= 90):
        raise InputError(f"The place is {place!r}. Give longitude and latitude in degrees, and metres.")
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
            before, window = window, _around(row, column, window, whole)
    down, across = whole.slices
    at_edge = row in (down.start, down.stop - 1) or column in (across.start, across.stop - 1)
    reach_m = (_EDGE_REACH if at_edge else _INNER_REACH) * math.hypot(*stack.pixel_size_m)
    return (row, column) if distances_m[best] <= reach_m else None


def _around(row: int, column: int, window: Window, whole: Window) -> Window:
    """Return the pixels within a few steps of the lattice over `window`."""
    spans = []
    for middle, size, limits in zip((row, column), window.shape, whole.slices, strict=True):
        reach = math.ceil(_KEPT_STEPS * size / (_SIDE - 1))
        spans.append(range(max(limits.start, middle - reach), min(limits.stop, middle + reach + 1)))
    return Window(spans[0].start, spans[1].start, len(spans[0]), len(spans[1]))

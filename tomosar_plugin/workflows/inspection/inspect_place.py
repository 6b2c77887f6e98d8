"""From a place on the map to the stack and the pixel that imaged it, and to what that pixel holds."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import length, to_ecef
from tomosar_plugin.io.clouds.las import read_header
from tomosar_plugin.io.provenance import stack_paths, why_not_inverted
from tomosar_plugin.io.stack.layer import is_stack_layer
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.inspection import Inspection
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.inspection.inspect_pixel import inspect_pixel
from tomosar_plugin.workflows.stacks.import_stack import as_stack, open_stack

_SIDE, _KEPT_STEPS = 17, 3
_EDGE_REACH, _INNER_REACH = 0.55, 3.0
"""How far a place may be from its pixel, in pixel diagonals. Slopes stretch a radar's pixels."""


@dataclass(frozen=True)
class Place:
    """A place on the ground, or a point of a cloud.

    Attributes:
        longitude: Degrees east on WGS 84.
        latitude: Degrees north.
        height_m: Above the reference surface.
        cloud: The point's cloud, if it is a point and the file is known.
        pixel: The point's row and column in the stack that made that cloud.
    """

    longitude: float
    latitude: float
    height_m: float = 0.0
    cloud: Path | None = None
    pixel: tuple[int, int] | None = None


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

    Examples:
        >>> import tomosar_plugin as ts
        >>> longitude, latitude = ts.open_stack("city.tif").centre
        >>> ts.find_pixel("city.tif", longitude, latitude)
        (40, 39)
        >>> ts.find_pixel("city.tif", longitude + 1, latitude) is None
        True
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


def inspect_place(
    place: Place, rasters: Mapping[Path, str], clouds: Sequence[Path], feedback: Feedback
) -> tuple[Path, Inspection]:
    """Return the stack layer that suits a place best, and what its pixel there holds.

    The stack that made the point's cloud comes first, then calibrated ones, then the order of `rasters`,
    which gives each file's name on the map. If none is a stack layer, the clouds' own are sought beside them.
    """
    records = {cloud: read_header(cloud)[1] for cloud in filter(None, [place.cloud, *clouds])}
    beside = [path for cloud, record in records.items() for path in stack_paths(record, cloud)]
    stacks = _stacks(list(rasters), feedback) or _stacks(beside, feedback)
    if not stacks:
        raise InputError("There is no stack layer to inspect. Add one to the map, best the calibrated one.")
    made = {
        path: [cloud for cloud, record in records.items() if _made_from(record, path, stack)]
        for path, stack in stacks.items()
    }
    for path in sorted(stacks, key=lambda path: (place.cloud not in made[path], not stacks[path].screen)):
        feedback.check()
        pixel = place.pixel if place.cloud in made[path] else None
        pixel = pixel or find_pixel(stacks[path], place.longitude, place.latitude, height_m=place.height_m)
        if pixel:
            cloud = next(iter(made[path]), None)
            return path, inspect_pixel(stacks[path], *pixel, cloud=cloud, feedback=feedback)
    names = ", ".join(rasters.get(path, path.name) for path in stacks)
    raise InputError(f"This place is outside the stack ({names}). Click within its layer.")


def _degrees(x: float, y: float, crs: Any) -> tuple[float, float]:
    try:
        longitude, latitude = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    except ProjError as error:
        raise InputError(f"The place's CRS, {crs!r:.80}, is unknown. Give one like EPSG:32633.") from error
    if not abs(latitude) <= 90:
        raise InputError(f"The place {x}, {y} is not on the Earth in {crs!r:.80}. Give its CRS as crs.")
    return longitude, latitude


def _stacks(rasters: Sequence[Path], feedback: Feedback) -> dict[Path, Stack]:
    stacks, faults = {}, []
    for path in filter(is_stack_layer, dict.fromkeys(rasters)):
        try:
            stacks[path] = open_stack(path)
        except InputError as fault:
            faults.append(fault)
            feedback.warn(str(fault))
    if faults and not stacks:
        raise faults[0]
    return stacks


def _layer_name(record: dict[str, Any]) -> str:
    return str(record.get("stack", {}).get("layer") or "")


def _made_from(record: dict[str, Any], path: Path, stack: Stack) -> bool:
    """Nobody chose this pair, and two parts of one scene have the same dates, so the name must agree too."""
    return _layer_name(record) == path.name and not why_not_inverted(record, stack)

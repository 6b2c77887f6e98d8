"""Inspect a place on a map: choose the stack, the pixel and the settings from what the map holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomosar_plugin.io.clouds.las import read_header
from tomosar_plugin.io.provenance import why_not_inverted
from tomosar_plugin.io.stack.layer import is_stack_layer
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.inspection import Inspection
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.workflows.inspection.find_pixel import find_pixel
from tomosar_plugin.workflows.inspection.inspect_pixel import inspect_pixel
from tomosar_plugin.workflows.stacks.import_stack import open_stack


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


def inspect_place(
    place: Place, rasters: Mapping[Path, str], clouds: Sequence[Path], feedback: Feedback
) -> tuple[Path, Inspection]:
    """Return the stack layer that suits a place best, and what its pixel there holds.

    The stack that made the point's cloud comes first, then calibrated ones, then the order of `rasters`,
    which gives each file's name on the map. If none is a stack layer, the clouds' own are sought beside them.
    """
    records = {cloud: read_header(cloud)[1] for cloud in filter(None, [place.cloud, *clouds])}
    beside = [cloud.parent / _layer_name(record) for cloud, record in records.items()]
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

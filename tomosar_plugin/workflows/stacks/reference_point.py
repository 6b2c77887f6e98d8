"""Relate a reference point on the map to a stack's pixels."""

import math

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.calibration.datum import Reference, Tie
from tomosar_plugin.calibration.ps import cell_size
from tomosar_plugin.geometry.earth import length, to_ecef
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import ReferencePoint
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.stack import Stack

_LEAST_REACH_M = 50.0
_REACH_CELLS = 2
_LATTICE_SIDE = 17
_SUSPECT_SHIFT_M = 10.0


def check_in_scene(point: ReferencePoint, reader: StackReader) -> None:
    """Refuse a point that is plainly outside the stack's window."""
    stack = reader.stack
    axes = [np.rint(np.linspace(part.start, part.stop - 1, _LATTICE_SIDE)) for part in stack.window.slices]
    nearest_m = _distances_m(point, reader, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)).min()
    spacing_m = math.hypot(*np.multiply(stack.window.shape, stack.pixel_size_m)) / (_LATTICE_SIDE - 1)
    if math.isfinite(nearest_m) and nearest_m > _reach_m(stack) + 2 * spacing_m:
        raise InputError(
            f"The reference point {point.x:.10g}, {point.y:.10g} lies about {nearest_m / 1000:,.1f} km "
            "outside the part of the stack that is calibrated. Pick one inside it, and check the point's CRS."
        )


def as_reference(point: ReferencePoint, reader: StackReader, pixels: Integers) -> Reference:
    """Return the point as the estimate takes it, for the candidates at `pixels` (points, 2)."""
    return Reference(_distances_m(point, reader, pixels), point.height_m, _reach_m(reader.stack))


def report_tie(tie: Tie, search: Search, feedback: Feedback) -> None:
    """Log what the reference point changed, and warn if its height contradicts the ground's."""
    words = (AXIS_WORDS[axis] for axis in search.spans)
    shifts = [f"{shift:+.2f} {unit} of {name}" for (name, unit), shift in zip(words, tie.shift, strict=True)]
    feedback.info(
        f"The reference is the persistent scatterer {tie.distance_m:.0f} m from the chosen place. "
        f"Compared with tying to the ground, it adds {', '.join(shifts)}."
    )
    if abs(tie.shift[0]) > _SUSPECT_SHIFT_M:
        feedback.warn(
            f"The reference point puts the ground at {tie.shift[0]:+.0f} m from the reference surface. "
            "If that is wrong, pick open ground away from tall buildings, or give the point's true height."
        )


def _reach_m(stack: Stack) -> float:
    return max(_LEAST_REACH_M, _REACH_CELLS * cell_size(stack.window) * max(stack.pixel_size_m))


def _distances_m(point: ReferencePoint, reader: StackReader, pixels: Integers | Floats) -> Floats:
    """Return how far scatterers at the point's height would stand from it. Infinite where there are none."""
    located = reader.locate(pixels[:, 0], pixels[:, 1], point.height_m)
    offsets_m = to_ecef(located.longitude, located.latitude, 0.0) - to_ecef(*_degrees(point), 0.0)
    return np.asarray(np.nan_to_num(length(offsets_m), nan=np.inf))


def _degrees(point: ReferencePoint) -> tuple[Floats, Floats]:
    try:
        to_degrees = Transformer.from_crs(point.crs, "EPSG:4326", always_xy=True)
    except ProjError as error:
        raise InputError(
            f"The reference point's CRS, {str(point.crs)[:60]!r}, is unknown. Give a code such as EPSG:32633."
        ) from error
    longitude, latitude = to_degrees.transform(point.x, point.y)
    if not (abs(longitude) <= 360 and abs(latitude) <= 90):
        raise InputError(
            f"The reference point {point.x:.10g}, {point.y:.10g} is no place in its CRS. "
            "Give easting or longitude first, and the CRS that they are in."
        )
    return np.array([longitude]), np.array([latitude])

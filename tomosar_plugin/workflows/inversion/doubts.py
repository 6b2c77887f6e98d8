"""Warn of what an inversion's tiles show to be doubtful."""

from collections.abc import Iterable, Iterator

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.feedback import Feedback, warnings_so_far
from tomosar_plugin.records.points import Points
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import OrbitGeometry
from tomosar_plugin.records.stack_sources import LevelTerrain
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.inversion.tile_points import InversionJob
from tomosar_plugin.workflows.running.runner import Arrays
from tomosar_plugin.workflows.stacks.images_by_date import warn_of_coverage
from tomosar_plugin.workflows.stacks.stack_health import MISREAD

_FEWEST_BEYOND = 3
_STOREY_M = 3.0
_SAMPLE_STRIDE = 50


def with_doubts_reported(
    job: InversionJob, found: Iterable[tuple[Window, Arrays]], feedback: Feedback
) -> Iterator[Points]:
    """Yield each tile's points, then warn of those that are doubtful or were left out."""
    unplaced = total = at_limits = 0
    stack, search = job.stack, job.plan.search
    counts, beyond = np.zeros(stack.image_count + 1, int), [np.empty((0, 2))]
    stds_m, heights_m, elevations_m = [np.empty(0)], 0.0, 0.0
    for _, result in found:
        points = job.points(result)
        unplaced, total = unplaced + int(result["unplaced"]), total + len(points)
        at_limits += int(points.at_ends(search.height_m).sum())
        counts += result["coverage"]
        beyond.append(result["beyond"])
        stds_m.append(points.fields["height_std"][::_SAMPLE_STRIDE].copy())
        heights_m += float(abs(points.fields["height_above_ref"]).sum())
        elevations_m += float(abs(points.fields["elevation"]).sum())
        yield points
    if heights_m:
        _warn_of_terrain(stack, elevations_m / heights_m, feedback)
        _warn_of_rough_heights(float(np.median(np.concatenate(stds_m))), feedback)
    warn_of_coverage(stack, counts, feedback)
    _warn_of_calibration(stack, feedback)
    misread = any(each.startswith(MISREAD) for each in warnings_so_far(feedback))
    if not misread:
        _warn_of_ranges(np.concatenate(beyond), search, stack, feedback)
    if at_limits > 0.01 * total and not misread:
        feedback.warn(
            f"{at_limits:,} of {total:,} points lie at an end of the height range. "
            "They may belong beyond it. Widen the range, or filter them out."
        )
    if unplaced:
        feedback.warn(
            f"{unplaced:,} scatterers were left out: at their heights they have no place on the map. "
            "Check the viewing geometry, or narrow the height range."
        )


def _warn_of_terrain(stack: Stack, elevation_per_height: float, feedback: Feedback) -> None:
    """A stack lies on the bare ellipsoid only if neither the user nor the headers gave another height."""
    if stack.terrain != LevelTerrain(0.0):
        return
    sideways_m = 100 * np.sqrt(max(0, elevation_per_height**2 - 1))
    moved = f" and about {sideways_m:.0f} m too near the sensor" * isinstance(stack.geometry, OrbitGeometry)
    feedback.warn(
        "There is no DEM, so the ground is put at 0 m on the ellipsoid. For every 100 m that it really lies "
        f"higher, the points are 100 m too low{moved}. Make the stack again with a DEM, or with the height "
        "of flat ground."
    )


def _warn_of_rough_heights(std_m: float, feedback: Feedback) -> None:
    if std_m > _STOREY_M:
        feedback.warn(
            f"The heights are too rough for buildings: half of them have a standard deviation over "
            f"{std_m:.1f} m, which is more than a storey. Only tall structures will stand out. More images "
            "or longer baselines sharpen them."
        )


def _warn_of_calibration(stack: Stack, feedback: Feedback) -> None:
    for warning in stack.network.warnings if stack.network else ():
        feedback.warn(warning)
    if stack.screen and not stack.network:
        feedback.warn(
            "This calibration does not record how strong the atmosphere is, so the stated errors leave it "
            "out and are too small. Calibrate the stack again."
        )


def _warn_of_ranges(beyond: Floats, search: Search, stack: Stack, feedback: Feedback) -> None:
    for index, (axis, (low, high)) in enumerate(search.spans.items()):
        values, (name, unit) = beyond[beyond[:, 0] == index, 1], AXIS_WORDS[axis]
        if len(values) >= _FEWEST_BEYOND:
            least, most = np.percentile(values, [2, 98])
            follows = axis == "velocity_mm_yr" and not stack.network
            feedback.warn(
                f"The range of {name}, {low:g} to {high:g} {unit}, is too narrow: a spot check found "
                f"{len(values):,} scatterers beyond it. Such scatterers are lost, or get wrong values. "
                f"Widen it to at least {np.floor(min(least, low)):g} to {np.ceil(max(most, high)):g} {unit}."
                + " Or calibrate the stack, after which the range follows the ground's motion."
                * follows
            )

"""Put a calibration into words: its fit, its zero, and what an inversion must be warned of."""

import numpy as np

from tomosar_plugin.calibration.estimate import Calibration
from tomosar_plugin.calibration.seams import Seam
from tomosar_plugin.calibration.smoothing import Scene
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import ReferencePoint
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import LevelTerrain
from tomosar_plugin.workflows.stacks.images_by_date import named_dates

_POOR_COHERENCE = 0.7
_POOR_RESIDUAL_RAD = 1.0


def stated_zero(stack: Stack) -> str:
    """Return what the heights and the motion of a stack's points are relative to."""
    if stack.network:
        return stack.network.zero
    if stack.screen:
        return "Heights and motion are relative to the calibration's reference point or ground."
    return (
        "Heights are relative to the reference surface. The stack was not calibrated here, so motion is "
        "relative to whatever the processor of its images held still."
    )


def describe_zero(calibration: Calibration, stack: Stack, point: ReferencePoint | None) -> str:
    """Return what a new calibration holds still, and at what height."""
    if isinstance(stack.terrain, LevelTerrain):
        ground = "the lowest dense layer of scatterers, which is put on the level reference surface"
    else:
        ground = "the ground, which is put on the DEM and so shares its errors"
    if not (point and calibration.tie):
        return (
            f"Heights are relative to {ground}. Motion is relative to the ground's most common motion"
            f"{' in each part of the network' if calibration.islands > 1 else ''}, which is called zero."
        )
    return (
        f"Heights and motion are relative to the persistent scatterer {calibration.tie.distance_m:.0f} m "
        f"from the reference point {point.x:.10g}, {point.y:.10g}, which is held still at a height of "
        f"{point.height_m:g} m."
        + (" The network's other parts are each relative to their own ground." * (calibration.islands > 1))
    )


def lasting_warnings(calibration: Calibration, stack: Stack, search: Search) -> tuple[str, ...]:
    """Return the warnings that hold for every inversion of the calibrated stack."""
    warnings = [_of_seam(calibration.seam, stack, search)] if calibration.seam else []
    if calibration.islands > 1 and len(search.spans) > 1:
        warnings.append(
            f"The persistent scatterers form {calibration.islands} parts that no arc connects. Each has its "
            "own zero, so a part that sinks as a whole reads as still. Compare motion only between points "
            "with the same network_part. To join the parts, include a bridge or other land between them."
        )
    return tuple(warnings)


def _of_seam(seam: Seam, stack: Stack, search: Search) -> str:
    row, column = np.add(seam.pixel, (stack.window.row, stack.window.column))
    where = f"along row {row}" if not seam.normal[1] else f"along column {column}"
    where = f"through row {row}, column {column}" if seam.normal.all() else where
    sizes_rad = np.abs(seam.steps_rad)
    dates = named_dates(
        stack, sizes_rad > sizes_rad.max() / 2, [f"{each:+.1f} rad" for each in seam.steps_rad]
    )
    step = f" It gives a false step of {abs(seam.shift[1]):.1f} mm/yr." if search.velocity_mm_yr else ""
    return (
        f"The phase has a seam {where} on {dates}, as between bursts or frames.{step} Co-register those "
        "images again, exclude their dates, or calibrate each side as an area of its own."
    )


def report_fit(calibration: Calibration, asked_m: float | None, stack: Stack, feedback: Feedback) -> None:
    """Log how well the screens fit, and warn where they do not. `asked_m` is the user's smoothing."""
    feedback.info(
        f"The screens rest on {len(calibration.pixels):,} persistent scatterers and are smoothed over "
        f"{calibration.smoothing_m:.0f} m."
    )
    feedback.info(
        f"Median coherence of the persistent scatterers: {calibration.coherence_before:.3f} before, "
        f"{calibration.coherence_after:.3f} after."
    )
    for day, residual_rad in sorted(zip(stack.timing.dates, calibration.residual_rad, strict=True)):
        feedback.info(f"Residual phase on {day}: {residual_rad:.2f} rad.")
        if residual_rad > _POOR_RESIDUAL_RAD:
            feedback.warn(
                f"The image of {day} is mostly noise at the persistent scatterers. Check its "
                "co-registration and baseline, or exclude that date."
            )
    finest_m = Scene(stack.window.shape, stack.pixel_size_m).finest_scale_m
    if asked_m is not None and asked_m < finest_m:
        feedback.warn(
            f"The smoothing distance was raised from {asked_m:g} to {finest_m:.0f} m, the finest that the "
            "screens of a scene this large can hold. For finer ones, calibrate a smaller area."
        )
    if calibration.coherence_after < _POOR_COHERENCE:
        finer = "a shorter smoothing distance" if calibration.smoothing_m > finest_m else "a smaller area"
        feedback.warn(
            f"The coherence is still low after calibration. Try {finer}, and let the search include the "
            "motion that the scene has."
        )

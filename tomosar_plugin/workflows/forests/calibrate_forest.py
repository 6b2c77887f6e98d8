"""Remove the phase error of each track over a forest, where there are no persistent scatterers."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tomosar_plugin.forest.ground_screen import smooth_screens
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.workflows.forests.calibration_check import phase_fits
from tomosar_plugin.workflows.forests.tile_ground_phases import GroundPhaseJob
from tomosar_plugin.workflows.forests.tomogram_plan import plan_sampling
from tomosar_plugin.workflows.running.budget import MB, Needs, reading_needs
from tomosar_plugin.workflows.running.compiling import compiling_noted
from tomosar_plugin.workflows.running.runner import Resources, reserve, run_tiled
from tomosar_plugin.workflows.stacks.import_stack import as_stack
from tomosar_plugin.workflows.stacks.stack_layer import check_layer_output, draw_stack_layer, layer_needs

if TYPE_CHECKING:
    from distributed import Client

_TILE = 256
_WORKING_MATRICES = 6 * 256
"""The copies of a batch of covariance matrices while their phases are estimated."""
_MOST_PHASORS = 2_000_000
"""The layer holds them all, and every reader loads them."""
_CALIBRATED_FIT, _CALIBRATED_SHARE = 0.97, 0.6
_NOTABLE_FAILURES = 0.05
_ESTIMATED = 0.8
_LOST = "The terrain's own height is lost: the ground map shows the DEM, and forest heights are not affected."
_ZERO_BY_POLARIMETRY = f"Height zero is the ground, as the polarisations show it. {_LOST}"
_ZERO_BY_ENTROPY = (
    f"Height zero is the lowest clear layer, which is the ground wherever the radar sees it. {_LOST}"
)


@repeats_warnings
def calibrate_forest(
    stack: Stack | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    window_m: float | None = None,
    always: bool = False,
    threads: int | None = None,
    memory_mb: float | None = None,
    scheduler: "str | Client | None" = None,
    feedback: Feedback | None = None,
) -> Stack:
    """Write a stack layer that also holds each track's phase screen. The images are not copied.

    With several polarisations the screen is the phase of the ground, and with one it is found by least
    entropy. Either way the ground comes to lie at height zero. Windows where that fails are masked.

    Args:
        stack: A stack, or the path of its layer.
        output: The GeoTIFF to write.
        window_m: The side of the square of ground that gives one estimate. About 100 pixels' worth if None.
        always: Whether to calibrate a stack that looks calibrated too. Otherwise it is written as it is,
            which keeps the ground's own height.
        threads: How many cores to use. All if None.
        memory_mb: The most megabytes that the run may add to the process. It uses fewer threads if need be.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``, whose workers do the tiles.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The stack, with `output` as its path. ``screen.zero`` says what height zero means.

    Raises:
        InputError: An input, a setting or the output cannot be used, or no window is coherent.
        CancelledError: `feedback` cancelled the work.

    Examples:
        >>> import tomosar_plugin as ts
        >>> stack = ts.calibrate_forest("forest.tif", "calibrated_forest.tif", always=True)
        >>> stack.screen.zero.startswith("Height zero is")
        True
    """
    feedback = feedback or Feedback()
    stack = as_stack(stack, feedback)
    target = check_layer_output(output, stack.files)
    job = _plan(replace(stack, screen=None, network=None), window_m)
    limits = reserve(
        target, "layer", _needs(job), feedback, threads=threads, memory_mb=memory_mb, scheduler=scheduler
    )
    with limits as resources, compiling_noted(feedback):
        if not always and _looks_calibrated(stack, job.window, feedback):
            feedback.info(
                "The stack looks calibrated already, so its phase is left as it is, and height zero keeps "
                'its meaning. To put the ground at zero all the same, set "Calibrate in any case" (always).'
            )
        else:
            stack = replace(job.stack, screen=_screen(job, resources, feedback.part(0, _ESTIMATED)))
        return draw_stack_layer(stack, target, resources.budget.threads, feedback.part(_ESTIMATED, 1))


def _plan(stack: Stack, window_m: float | None) -> GroundPhaseJob:
    """Nodes lie half a window apart, or as much farther as the layer's size demands."""
    window = plan_sampling(stack, window_m, None).window
    if math.prod(window) < stack.image_count:
        raise InputError(
            f"A window of {window[0]} by {window[1]} pixels is too small for {stack.image_count} images. "
            "Widen it, or leave it out."
        )
    halves = [max(1, side // 2) for side in window]
    phasors = stack.image_count * math.prod(stack.window.shape) / math.prod(halves)
    rows, columns = (math.ceil(half * max(1, math.sqrt(phasors / _MOST_PHASORS))) for half in halves)
    return GroundPhaseJob(stack, (max(window[0], rows | 1), max(window[1], columns | 1)), (rows, columns))


def _needs(job: GroundPhaseJob) -> Needs:
    stack, layer = job.stack, layer_needs(job.stack)
    channels = stack.image_count * (1 + len(stack.other_images))
    pixels = math.prod(_TILE + side for side in job.window)
    matrices = pixels / math.prod(job.step) + _WORKING_MATRICES
    tile_mb = (64 * channels * pixels + 8 * channels**2 * matrices) / MB
    return reading_needs(stack, max(300, layer.shared_mb), max(40 + tile_mb, layer.thread_mb))


def _looks_calibrated(stack: Stack, window: tuple[int, int], feedback: Feedback) -> bool:
    with StackReader(stack) as reader:
        fits = phase_fits(reader, stack.window, window, feedback)
    return bool(fits and np.mean(np.array(fits) > _CALIBRATED_FIT) >= _CALIBRATED_SHARE)


def _screen(job: GroundPhaseJob, resources: Resources, feedback: Feedback) -> PhaseScreen:
    stack, scene = job.stack, job.scene
    names = ", ".join(stack.polarisations) or "the one polarisation"
    method = "the ground's phase" if stack.other_images else "least entropy"
    feedback.info(
        f"Calibrating by {method} in {names}, from windows of {job.window[0]} by {job.window[1]} pixels "
        f"that lie {job.step[0]} by {job.step[1]} apart."
    )
    phasors = np.zeros((stack.image_count, *(part.stop for part in job.nodes(scene))), np.complex64)
    with run_tiled(job, job.halo, scene.tiles(_TILE), resources, feedback) as found:
        for tile, result in found:
            rows, columns = job.nodes(tile)
            phasors[:, rows, columns] = result["phasors"]
    screens, failed = smooth_screens(phasors, stack.reference_index)
    if failed.all():
        raise InputError(
            "No window of the stack is coherent enough to calibrate. Check that the images are "
            "co-registered and flattened, or widen the window."
        )
    report = feedback.warn if failed.mean() > _NOTABLE_FAILURES else feedback.info
    report(
        f"{failed.mean():.1%} of the windows are masked: they have no data, no coherence, or phases unlike "
        "their neighbours'. They will give no heights."
    )
    zero = _ZERO_BY_POLARIMETRY if stack.other_images else _ZERO_BY_ENTROPY
    feedback.info(zero)
    masked = tuple(np.flatnonzero(failed).tolist())
    return PhaseScreen(*job.step, screens, scene.row, scene.column, failed=masked, zero=zero)

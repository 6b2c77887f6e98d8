"""Remove each date's phase offset and atmosphere from a stack."""

import os
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np

from tomosar_plugin.calibration.estimate import Calibration, check_space, estimate_screen
from tomosar_plugin.calibration.network import find_arcs
from tomosar_plugin.calibration.ps import (
    MOST_POINTS,
    Candidates,
    candidate_tiles,
    cell_size,
    joined,
    pick_candidates,
)
from tomosar_plugin.calibration.smoothing import Scene
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.feedback import Feedback, repeats_warnings, warnings_so_far
from tomosar_plugin.records.places import Area, ReferencePoint
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.settings import check_positive
from tomosar_plugin.records.side_by_side import both
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import MapGeometry
from tomosar_plugin.records.stack_sources import LevelTerrain
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.feasibility import check_kz, search_space
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.workflows.running.budget import (
    MB,
    Needs,
    announce,
    memory_budget,
    pixel_count,
    reading_needs,
)
from tomosar_plugin.workflows.running.compiling import compiling_noted
from tomosar_plugin.workflows.running.crew import Crew
from tomosar_plugin.workflows.running.threads import map_tiles, one_blas_thread, thread_count
from tomosar_plugin.workflows.stacks.area import crop_to_area
from tomosar_plugin.workflows.stacks.calibration_findings import describe_zero, lasting_warnings, report_fit
from tomosar_plugin.workflows.stacks.calibration_time import forecast
from tomosar_plugin.workflows.stacks.defaults import warn_if_above_ground
from tomosar_plugin.workflows.stacks.excluded_dates import without_dates
from tomosar_plugin.workflows.stacks.images_by_date import coverage, levelled, warn_of_coverage
from tomosar_plugin.workflows.stacks.import_stack import as_stack
from tomosar_plugin.workflows.stacks.later_work import WithLaterWork
from tomosar_plugin.workflows.stacks.polarisation import report_polarisation
from tomosar_plugin.workflows.stacks.reference_point import as_reference, check_in_scene, report_tie
from tomosar_plugin.workflows.stacks.stack_health import MISREAD, warn_before_calibrating
from tomosar_plugin.workflows.stacks.stack_layer import (
    check_layer_output,
    copy_stack_layer,
    current_layer,
    draw_stack_layer,
    layer_disk_bytes,
    layer_needs,
)

_PATIENCE_S = 10.0
"""A longer run first checks the sign and the flattening. A shorter one does so beside its serial steps."""


@repeats_warnings
def calibrate(
    stack: Stack | str | os.PathLike[str],
    search: Search,
    output: str | os.PathLike[str],
    *,
    reference_point: ReferencePoint | None = None,
    exclude_dates: Iterable[date | str] = (),
    area: Area | None = None,
    smoothing_m: float | None = None,
    level_gains: bool = True,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Stack:
    """Estimate a smooth phase screen for each date, and write a stack layer that removes it.

    The images are not changed. A calibration that the stack already has is replaced.

    Args:
        stack: A stack, or a path that `open_stack` opens.
        search: The heights and motion in the scene. Motion that is left out is removed as
            atmosphere where it is smooth.
        output: The stack layer to write, a GeoTIFF. It may be the layer that `stack` came from.
        reference_point: A place that does not move and whose height is known. If None, the ground is
            tied to the reference surface, and its most common motion is called zero.
        exclude_dates: The images to leave out of the new stack, as dates or as text such as 2016-06-14.
        area: Calibrate only the pixels that image this area. The new stack covers no others.
        smoothing_m: The screen's scale on the ground: the standard deviation of a Gaussian. If None,
            the scale that best predicts held-out points is used. It is at least 1/255 of the scene's length.
        level_gains: Whether to estimate each image's gain, and remove it too.
        threads: How many to use. All cores, if None. The result is the same for any number.
        memory_mb: The most memory that the work may add to the process. If None, what the threads need.
        feedback: Receives the log and the progress, and may cancel.

    Returns:
        The calibrated stack. Its `screen` has `coherence_before` and `coherence_after`.

    Raises:
        InputError: If a setting or the output cannot be used, there are too few persistent scatterers, or
            none is near the reference point.

    Examples:
        >>> import tomosar_plugin as ts
        >>> stack = ts.calibrate("city.tif", ts.default_search("city.tif"), "calibrated.tif")
        >>> stack.screen.coherence_after > 0.8
        True
    """
    feedback, threads = feedback or Feedback(), thread_count(threads)
    if smoothing_m is not None:
        smoothing_m = check_positive("smoothing distance", smoothing_m)
    stack = as_stack(stack, feedback)
    report_polarisation(stack, feedback)
    target = check_layer_output(output, replace(stack, path=None).files)
    if stack.screen:
        feedback.info("The stack is already calibrated. A new calibration will replace that one.")
    stack = without_dates(stack.uncalibrated, exclude_dates, feedback)
    warn_if_above_ground(stack, search.height_m, feedback)
    stack = crop_to_area(stack, area, search.height_m, feedback=feedback)
    with (
        memory_budget(memory_mb, threads, _needs(stack), feedback) as budget,
        one_blas_thread(),
        compiling_noted(feedback),
        StackReader(stack) as reader,
        Crew(budget.threads, feedback) as crew,
    ):
        space = _checked_space(reader, search, reference_point)
        expected = forecast(stack, space, budget.threads)
        announce(budget, sum(expected), target, layer_disk_bytes(stack), feedback)
        window, scene = stack.window, Scene(stack.window.shape, stack.pixel_size_m)
        examine = partial(warn_before_calibrating, reader, search, feedback, crew)
        if examined := sum(expected) > _PATIENCE_S:
            examine()
        reading = WithLaterWork(feedback.part(0, 0.3), expected.rest_s)
        candidates = _candidates(reader, budget.threads, reading)
        feedback.info(f"Found {len(candidates.pixels):,} candidates for persistent scatterers.")
        reference = as_reference(reference_point, reader, candidates.pixels) if reference_point else None
        candidates = candidates._replace(pixels=candidates.pixels - np.array([window.row, window.column]))
        arcs, stack = (
            both(  # The candidates do not depend on the gains, and a small scene is in GDAL's cache.
                crew,
                partial(find_arcs, candidates, space, scene, feedback.part(0.3, 0.6), crew),
                partial(levelled, stack, feedback, wanted=level_gains, files=reader.files),
            )
        )
        with nullcontext() if examined else crew.meanwhile(examine):
            calibration = estimate_screen(
                candidates,
                arcs,
                space,
                scene,
                feedback.part(0.6, 0.8),
                smoothing_m=smoothing_m,
                follow_ground=not isinstance(stack.terrain, LevelTerrain),
                reference=reference,
                seam_normals=_seam_normals(stack),
                run=crew,
            )
        if calibration.tie:
            report_tie(calibration.tie, search, feedback)
        report_fit(calibration, smoothing_m, stack, feedback)
        calibrated = _calibrated(stack, calibration, search, reference_point, feedback)
        if source := current_layer(calibrated):
            return copy_stack_layer(calibrated, source, target, feedback.part(0.8, 1))
        return draw_stack_layer(calibrated, target, budget.threads, feedback.part(0.8, 1))


def _needs(stack: Stack) -> Needs:
    """Return the memory that the network of persistent scatterers takes, and a tile on each thread."""
    points = min(MOST_POINTS, pixel_count([stack.window]) / 4)
    shared_mb = 200 + points * (3000 + 80 * stack.image_count) / MB
    return reading_needs(stack, shared_mb, max(90, layer_needs(stack).thread_mb))


def _checked_space(reader: StackReader, search: Search, point: ReferencePoint | None) -> Space:
    """Return the search's space, after the checks that need not wait for the work."""
    kz_samples = reader.kz_samples()
    check_kz(kz_samples)
    space = search_space(kz_samples.mean(axis=0, dtype=float), reader.stack.timing, search)
    check_space(space, list(search.spans))
    if point:
        check_in_scene(point, reader)
    return space


def _candidates(reader: StackReader, threads: int, feedback: Feedback) -> Candidates:
    cell = cell_size(reader.stack.window)
    tiles = candidate_tiles(reader.stack.window, cell, reader.stack.image_count)

    def pick(window: Window) -> tuple[Candidates, Integers]:
        tile = reader.read(window)
        return pick_candidates(tile, window, cell), coverage(tile.samples)

    parts, counts = zip(*map_tiles(pick, tiles, feedback, threads), strict=True)
    warn_of_coverage(reader.stack, np.sum(counts, axis=0), feedback)
    return joined(parts)


def _seam_normals(stack: Stack) -> list[Floats]:
    """Return the directions in which bursts and swaths follow each other, in rows and columns."""
    normals = list(np.eye(2))
    if isinstance(stack.geometry, MapGeometry):
        heading = np.radians(stack.geometry.viewing.heading_deg)
        for north, east in ((np.cos(heading), np.sin(heading)), (-np.sin(heading), np.cos(heading))):
            normal = np.array([-north, east]) * stack.pixel_size_m
            normals.append(normal / np.linalg.norm(normal))
    return normals


def _calibrated(
    stack: Stack, calibration: Calibration, search: Search, point: ReferencePoint | None, feedback: Feedback
) -> Stack:
    """Return the stack with its screens and its network's maps, and say what it is relative to."""
    row, column = stack.window.row, stack.window.column
    maps, misread = calibration.maps, [each for each in warnings_so_far(feedback) if each.startswith(MISREAD)]
    network = replace(
        maps,
        first_row=row,
        first_column=column,
        velocity_mm_yr=maps.velocity_mm_yr * bool(search.velocity_mm_yr),
        zero=describe_zero(calibration, stack, point),
        warnings=(*misread, *lasting_warnings(calibration, stack, search)),
    )
    feedback.info(network.zero)
    for warning in network.warnings:
        feedback.warn(warning)
    return replace(
        stack, screen=replace(calibration.screen, first_row=row, first_column=column), network=network
    )

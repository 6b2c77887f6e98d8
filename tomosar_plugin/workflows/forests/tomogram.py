"""Turn a stack of a forest into a geocoded cube of vertical profiles, and maps of its heights."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tomosar_plugin.forest.heights import HeightRule, above_floor, flank_width
from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.maps.profile_store import ProfileStore
from tomosar_plugin.io.provenance import described_stack, provenance_text
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.settings import check_positive
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.forests.calibration_check import warn_if_uncalibrated
from tomosar_plugin.workflows.forests.memory_needs import tomogram_needs
from tomosar_plugin.workflows.forests.profiles import EstimatorPlan, plan_estimator
from tomosar_plugin.workflows.forests.tile_profiles import PATCH, ProfileJob
from tomosar_plugin.workflows.forests.tomogram_outputs import CubeBlocks, TomogramOutputs, TomogramResult
from tomosar_plugin.workflows.forests.tomogram_plan import (
    plan_heights,
    plan_record,
    plan_sampling,
    report_plan,
)
from tomosar_plugin.workflows.running.compiling import compiling_noted
from tomosar_plugin.workflows.running.runner import Arrays, checked_tile_size, reserve, run_tiled
from tomosar_plugin.workflows.stacks.area import crop_to_area, tiles_in_area
from tomosar_plugin.workflows.stacks.defaults import warn_if_above_ground
from tomosar_plugin.workflows.stacks.import_stack import as_stack

if TYPE_CHECKING:
    from distributed import Client

LAYERS = ("both", "ground", "volume")

_PREPARED, _ESTIMATED = 0.1, 0.75
"""The progress at the end of each stage."""


@repeats_warnings
def tomogram(
    stack: Stack | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    method: str = "capon",
    height_m: tuple[float | None, float | None] | None = None,
    height_step_m: float | None = None,
    window_m: float | None = None,
    options: Mapping[str, Any] | None = None,
    model: str | os.PathLike[str] | None = None,
    canopy_loss_db: float = HeightRule.canopy_loss_db,
    ground_tolerance_m: float = HeightRule.ground_tolerance_m,
    crown_taper: bool = True,
    layer: str = "both",
    polarisation: str | None = None,
    cloud: bool = False,
    area: Area | None = None,
    crs: object = None,
    vertical_datum: str | None = None,
    cell_size_m: float | None = None,
    threads: int | None = None,
    tile_size: int = 128,
    memory_mb: float | None = None,
    scheduler: "str | Client | None" = None,
    feedback: Feedback | None = None,
) -> TomogramResult:
    """Write a cube of power with a band for each height, and styled maps of the ground and the canopy.

    The files appear together when all are complete. A failure or a cancel keeps earlier ones,
    and a rerun with the same output, inputs and settings goes on from the tiles that were finished.

    Args:
        stack: A calibrated stack, or the path of its layer.
        output: The cube, a GeoTIFF. The maps are named ``<cube>_<map>.tif``.
        method: ``beamforming``, ``capon``, ``wavelet-cs`` or ``forest-net``.
        height_m: The lowest and highest height above the stack's terrain. Either or both may be None,
            to be drawn from the stack.
        height_step_m: The height between bands. At most an eighth of the resolution if None.
        window_m: The side of the square of ground that is averaged. About 100 pixels' worth if None.
        options: Settings of the method, by name.
        model: For ``forest-net``, a trained model's file. If None, one is trained.
        canopy_loss_db: How far the power at the canopy top is below the canopy's peak.
        ground_tolerance_m: How far from the stack's terrain the ground is expected.
        crown_taper: Whether the canopy top is raised by as much as the crowns are seen to taper.
            Only ``capon`` shows that.
        layer: What the cube shows: ``both``, or with several polarisations the ``ground`` or the ``volume``.
            The maps are the same for each.
        polarisation: The only one to use. If None, all are, and set ground and volume apart.
        cloud: Whether to write the profiles' peaks as ``<cube>_peaks.las``.
        area: If given, only the cells whose middles lie in it are filled.
        crs: A projected CRS. The scene's UTM zone if None.
        vertical_datum: What the cloud's Z counts from, as in `invert`.
        cell_size_m: The side of the cells. A round size of about a third of the window if None.
        threads: How many cores to use. All if None. The result does not depend on it.
        tile_size: The side of the tiles read at once, a multiple of 64 pixels. Nor does it on this.
        memory_mb: The most megabytes that the run may add to the process. It uses fewer threads if need be.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``, whose workers do the tiles.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The files, and the height of each band.

    Raises:
        InputError: An input, a setting or an output cannot be used, or another run is writing the output.
        CancelledError: `feedback` cancelled the work.

    Examples:
        >>> import tomosar_plugin as ts
        >>> result = ts.tomogram("forest.tif", "cube.tif", height_m=(-10, 40), height_step_m=1)
        >>> len(result.heights_m)
        51
        >>> result.rasters["forest_height"].name
        'cube_forest_height.tif'
    """
    feedback, tile_size = feedback or Feedback(), checked_tile_size(tile_size, PATCH)

    # Check the outputs, and choose the window, the heights and the pixels.
    stack = as_stack(stack, feedback)
    outputs = TomogramOutputs(stack, output, cloud, feedback)
    source, stack = stack, _chosen(stack, polarisation, layer, feedback)
    rule = HeightRule(
        check_positive("canopy loss", canopy_loss_db),
        check_positive("ground tolerance", ground_tolerance_m),
        bool(crown_taper),
    )
    sampling, outline = plan_sampling(stack, window_m, cell_size_m), Outline(area) if area else None
    with StackReader(stack) as reader:
        kz_samples = reader.kz_samples()
        heights_m = plan_heights(kz_samples, height_m, height_step_m)
        warn_if_above_ground(stack, (heights_m[0], heights_m[-1]), feedback)
        span_m = min(float(heights_m[0]), 0), max(float(heights_m[-1]), 0)
        cropped = crop_to_area(source, area, span_m, feedback=feedback)
        tiles = _tiles(stack.window, cropped.window, tile_size)
        tiles = tiles_in_area(reader, tiles, outline, span_m, feedback) if outline else tiles
        warn_if_uncalibrated(reader, cropped.window, sampling.window, feedback)
    report_plan(heights_m, sampling, feedback)
    frame = MapFrame(stack.centre, crs, vertical_datum)
    frame.warn_if_foreign(feedback)
    needs = tomogram_needs(stack, tile_size, len(heights_m), sampling, method, has_model=model is not None)
    with (
        reserve(
            outputs.cube, "cube", needs, feedback, threads=threads, memory_mb=memory_mb, scheduler=scheduler
        ) as resources,
        compiling_noted(feedback),
        staged_outputs(feedback) as staging,
    ):
        # Make the estimator ready, which trains it if it is a network without a model.
        plan = plan_estimator(
            kz_samples,
            heights_m,
            method=method,
            looks=sampling.looks(stack),
            options=options,
            model=model,
            feedback=feedback.part(0, _PREPARED),
        )

        # Estimate each window's covariance and profile, tile by tile.
        job = ProfileJob(stack, plan, sampling, crs, vertical_datum)
        with run_tiled(job, sampling.halo, tiles, resources, feedback.part(_PREPARED, _ESTIMATED)) as found:
            store = _stored(job, found, staging.scratch(outputs.cube))

        # Stand the profiles upright on the map, and read the ground and the canopy from them.
        grid = store.grid(frame.map_length(sampling.cell_size_m))
        shown = layer if stack.other_images else None
        blocks = CubeBlocks(store, grid, frame, heights_m, rule, outline, _blur(plan, kz_samples), shown)
        record = plan.record | plan_record(heights_m, sampling) | asdict(rule)
        record |= {"stack": described_stack(cropped), "vertical_datum": frame.datum.name}
        record |= {"layer": layer, "polarisations": stack.polarisations}
        result = outputs.write(
            blocks, provenance_text(record), staging, resources.budget.threads, feedback.part(_ESTIMATED, 1)
        )
    feedback.info(f"Wrote {result.cube} and its maps, in {frame.crs.name}.")
    return result


def _chosen(stack: Stack, polarisation: str | None, layer: str, feedback: Feedback) -> Stack:
    """Return the stack of the polarisations to use, or refuse a layer that they cannot give."""
    if layer not in LAYERS:
        raise InputError(f"The layer is {layer!r}. Give {' or '.join(map(repr, LAYERS))}.")
    stack = stack if polarisation is None else stack.polarisation(str(polarisation))
    if stack.other_images:
        feedback.info(f"Setting ground and volume apart by {', '.join(stack.polarisations)}.")
    elif layer != "both":
        raise InputError(
            f"A single polarisation cannot give the {layer} alone. Use two or more, or show both layers."
        )
    return stack


def _blur(plan: EstimatorPlan, kz_samples: Floats) -> float:
    """Return the flank that the method gives a sharp top, in resolution cells. Infinite if it cannot tell."""
    estimator = plan.estimator(Feedback())
    if not estimator.shows_taper:
        return np.inf
    spreads = np.ptp(kz_samples, axis=1)
    usual = np.argsort(spreads)[len(spreads) // 2]
    profile = above_floor(estimator.edge_profile(kz_samples[usual]))
    cells = float(flank_width(profile, plan.heights_m)[0] * spreads[usual] / (2 * np.pi))
    return cells if cells > 0 else np.inf


def _tiles(whole: Window, needed: Window, tile_size: int) -> list[Window]:
    """Cover the needed pixels with whole patches, so that an area gets the values of the whole scene."""
    starts = [
        max(a.start, b.start // PATCH * PATCH) for a, b in zip(whole.slices, needed.slices, strict=True)
    ]
    stops = [
        min(a.stop, -(-b.stop // PATCH) * PATCH) for a, b in zip(whole.slices, needed.slices, strict=True)
    ]
    return Window(*starts, *np.subtract(stops, starts).tolist()).tiles(tile_size)


def _stored(job: ProfileJob, found: Iterable[tuple[Window, Arrays]], folder: Path) -> ProfileStore:
    store = ProfileStore(folder, job.plan.heights_m)
    for tile, result in found:
        for patch, profiles in job.patches(tile, result).items():
            store.add(patch, profiles)
    if not len(store):
        raise InputError(
            "No window holds enough valid pixels with a place on the map. Check the images' no-data, "
            "the DEM and the area of interest, or narrow the window."
        )
    return store

"""Invert a stack into a point cloud and its maps."""

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.io.provenance import described_stack
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.search import Detection, Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import NEIGHBOURHOOD, Window
from tomosar_plugin.urban.methods import method_named
from tomosar_plugin.urban.neighbours.windows import HALO
from tomosar_plugin.workflows.inversion.detector_plan import plan_detector
from tomosar_plugin.workflows.inversion.doubts import with_doubts_reported
from tomosar_plugin.workflows.inversion.inversion_outputs import InversionOutputs, InversionResult
from tomosar_plugin.workflows.inversion.memory_needs import inversion_needs
from tomosar_plugin.workflows.inversion.tile_points import InversionJob
from tomosar_plugin.workflows.inversion.walls import footprints_for, read_walls
from tomosar_plugin.workflows.running.budget import pixel_count
from tomosar_plugin.workflows.running.compiling import compiling_noted
from tomosar_plugin.workflows.running.runner import checked_tile_size, reserve, run_tiled
from tomosar_plugin.workflows.stacks.area import crop_to_area, tiles_in_area
from tomosar_plugin.workflows.stacks.calibration_findings import stated_zero
from tomosar_plugin.workflows.stacks.defaults import warn_if_above_ground
from tomosar_plugin.workflows.stacks.images_by_date import levelled
from tomosar_plugin.workflows.stacks.import_stack import as_stack
from tomosar_plugin.workflows.stacks.polarisation import report_polarisation
from tomosar_plugin.workflows.stacks.stack_health import warn_if_unexamined

if TYPE_CHECKING:
    from distributed import Client

_TUNED, _INVERTED = 0.1, 0.95
"""The progress at the end of each stage."""
_LAST_TILES = 2


@repeats_warnings
def invert(
    stack: Stack | str | os.PathLike[str],
    search: Search,
    output: str | os.PathLike[str],
    *,
    method: str = "hyperlista-abt",
    detection: Detection | None = None,
    neighbours: bool = False,
    as_published: bool = False,
    options: Mapping[str, Any] | None = None,
    model: str | os.PathLike[str] | None = None,
    footprints: str | os.PathLike[str] | None = None,
    footprints_layer: str | None = None,
    area: Area | None = None,
    crs: object = None,
    vertical_datum: str | None = None,
    level_gains: bool = True,
    rasters: bool = True,
    cell_size_m: float | None = None,
    threads: int | None = None,
    tile_size: int = 128,
    memory_mb: float | None = None,
    scheduler: "str | Client | None" = None,
    feedback: Feedback | None = None,
) -> InversionResult:
    """Find every pixel's scatterers, and write them as a geocoded point cloud with styled rasters.

    The files appear together when all are complete. A failure or a cancel keeps earlier ones,
    and a rerun with the same output, inputs and settings goes on from the tiles that were finished.

    Args:
        stack: A calibrated stack, or the path of its layer.
        search: The ranges of height and motion. `default_search` draws them from the stack.
        output: The cloud, ending in ``.las``, ``.laz`` or ``.copc.laz``.
        method: The solver, such as ``hyperlista-abt`` or ``sl1mmer``.
        detection: The false-alarm rate and the most scatterers per pixel. ``Detection()`` if None.
        neighbours: Whether to use the surfaces that adjacent pixels share, to find faint walls, roofs and
            streets, and to sharpen the points. The cloud gets the field ``looks``.
        as_published: Whether to keep to the solver's own candidates, and to choose their number by BIC. It is
            for comparing methods: it holds no false-alarm rate, and gives no ``first_date`` or ``last_date``.
        options: Settings of the solver, by name.
        model: For a method that is a network, a file from `train_network`. If None, one is trained.
        footprints: For ``m-sl1mmer``, a file of the buildings' polygons, in any CRS.
        footprints_layer: Their layer, if the file has several.
        area: If given, only the points that stand in it are sought and written.
        crs: A projected CRS, such as ``"EPSG:25833"``. The scene's UTM zone if None.
        vertical_datum: What Z counts from: ``ellipsoid``, ``egm96``, ``egm2008`` or a vertical CRS.
            If None, what `crs` says, or else the ellipsoid.
        level_gains: Whether to remove each image's gain. It is estimated here unless `calibrate` did so.
        rasters: Whether to write the maps, named ``<cloud>_<map>.tif``, beside the cloud.
        cell_size_m: The side of the maps' cells. A round size that holds about two pixels if None.
        threads: How many cores to use. All if None. The points do not depend on it.
        tile_size: The side of the tiles read at once, a multiple of 32 pixels. Nor do they on this.
        memory_mb: The most megabytes that the run may add to the process. It uses fewer threads if need be.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``, whose workers do the tiles.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The files and the number of points.

    Raises:
        InputError: An input, a setting or an output cannot be used, or another run is writing the output.
        CancelledError: `feedback` cancelled the work.

    Examples:
        >>> import tomosar_plugin as ts
        >>> stack = ts.open_stack("city.tif")
        >>> result = ts.invert(stack, ts.default_search(stack), "points.laz")
        >>> result.point_count > 1000
        True
        >>> result.rasters["top_height"].name
        'points_top_height.tif'
    """
    feedback, tile_size = feedback or Feedback(), checked_tile_size(tile_size, NEIGHBOURHOOD)

    # Choose the pixels, and check the outputs.
    outlines = footprints_for(method, footprints, footprints_layer)
    stack = as_stack(stack, feedback)
    report_polarisation(stack, feedback)
    warn_if_above_ground(stack, search.height_m, feedback)
    stack = crop_to_area(stack, area, search.height_m, feedback=feedback)
    stack = levelled(stack, feedback, wanted=level_gains)
    outputs = InversionOutputs(
        stack,
        search,
        output,
        crs=crs,
        vertical_datum=vertical_datum,
        rasters=rasters,
        cell_size_m=cell_size_m,
        feedback=feedback,
        neighbours=neighbours or method_named(method).halo > 0,
        dated=not as_published,
    )
    halo = max(method_named(method).halo, HALO * neighbours)
    needs = inversion_needs(stack, tile_size, halo, search, method, model)
    with (
        reserve(
            outputs.cloud, "cloud", needs, feedback, threads=threads, memory_mb=memory_mb, scheduler=scheduler
        ) as resources,
        compiling_noted(feedback),
        StackReader(stack) as reader,
    ):
        tiles = _tiles(reader, tile_size, area, search, feedback)
        walls = read_walls(outlines, reader, search.height_m, feedback) if outlines else None

        # Tune the method to the geometry, and set its CFAR thresholds.
        plan = plan_detector(
            reader.kz_samples(),
            stack.timing,
            search,
            method=method,
            detection=detection,
            neighbours=neighbours,
            as_published=as_published,
            options=options,
            model=model,
            threads=resources.budget.threads,
            feedback=feedback.part(0, _TUNED),
        )

        # Detect and geocode tile by tile. The points go to the cloud as they come, and the maps follow.
        job = InversionJob(stack, plan, area, crs, vertical_datum, walls)
        check = partial(warn_if_unexamined, reader, search, feedback)
        inverting = feedback.part(_TUNED, _INVERTED)
        with run_tiled(job, job.halo, tiles, resources, inverting, check=check) as found:
            where = f"{resources.budget.threads} thread(s)" if scheduler is None else "the cluster"
            feedback.info(f"Inverting {stack.window.rows} by {stack.window.columns} pixels on {where}.")
            points = with_doubts_reported(job, found, feedback)
            settings = {
                **plan.record,
                "stack": described_stack(stack, outputs.cloud),
                "relative_to": stated_zero(stack),
            }
            if outlines:
                settings["footprints"] = outlines.files[0].name
            writing, threads = feedback.part(_INVERTED, 1), resources.budget.threads
            result = outputs.write(points, settings, writing, pixels=pixel_count(tiles), threads=threads)
    feedback.info(stated_zero(stack))
    _report(result, outputs, feedback)
    return result


def _tiles(
    reader: StackReader, tile_size: int, area: Area | None, search: Search, feedback: Feedback
) -> list[Window]:
    """Return the tiles that reach the area. The last are cut in four, so that the threads finish together."""
    tiles = reader.stack.window.tiles(tile_size)
    if area:
        tiles = tiles_in_area(reader, tiles, Outline(area), search.height_m, feedback)
    side = tile_size if tile_size % (2 * NEIGHBOURHOOD) else tile_size // 2
    return [*tiles[:-_LAST_TILES], *(part for tile in tiles[-_LAST_TILES:] for part in tile.tiles(side))]


def _report(result: InversionResult, outputs: InversionOutputs, feedback: Feedback) -> None:
    feedback.progress(1.0)
    feedback.info(
        f"Wrote {result.point_count:,} points to {result.cloud}, in {outputs.frame.crs.name} "
        f"with Z in: {outputs.frame.datum.name}."
    )
    if not result.point_count:
        feedback.warn(
            "No scatterer was found. Calibrate the stack, check that the ranges and the area hold the scene, "
            "or allow more false alarms."
        )

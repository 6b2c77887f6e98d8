"""Fit a map of forest height to lidar or field heights, and map its error."""

import math
import os
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.forest.height_fit import (
    FEWEST_REFERENCES,
    HeightLine,
    HeightScores,
    error_scale,
    height_scores,
    held_out_heights,
    spatial_blocks,
)
from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.maps.cloud_rasters import NODATA
from tomosar_plugin.io.maps.cube import FOREST_MAPS, map_path, read_cells
from tomosar_plugin.io.provenance import PROVENANCE_TAG, provenance_text
from tomosar_plugin.io.rasters.raster import BLOCK, Raster, RasterWriter
from tomosar_plugin.io.reports import html_page
from tomosar_plugin.io.styles import check_style, ramp_style
from tomosar_plugin.io.vectors.height_points import read_height_points
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.import_stack import input_path

_MOST_CELLS, _SAMPLES_ACROSS = 40_000, 5
_HEIGHTS_M = -5.0, 130.0
"""No forest lies outside. Such values are codes for no data, or other units."""
_WEAK_CORRELATION = 0.5


@dataclass(frozen=True)
class HeightFitResult:
    """What `fit_forest_height` wrote and found.

    Attributes:
        height: The fitted map.
        std: The map of its standard error.
        report: The HTML page.
        references: How many references were used.
        offset_m: The fitted height is this, plus `slope` times the mapped one.
        slope: See `offset_m`.
        before: The ``bias_m``, ``rmse_m`` and ``correlation`` of the map as it was.
        held_out: The same after the fit, with each block of references left out of its own fit.
    """

    height: Path
    std: Path
    report: Path
    references: int
    offset_m: float
    slope: float
    before: HeightScores
    held_out: HeightScores


@repeats_warnings
def fit_forest_height(
    forest_height: str | os.PathLike[str],
    references: str | os.PathLike[str] | ArrayLike,
    output: str | os.PathLike[str],
    *,
    field: str | None = None,
    crs: object = None,
    feedback: Feedback | None = None,
) -> HeightFitResult:
    """Fit a straight line from mapped to reference heights, and write the fitted map, its error and a report.

    Args:
        forest_height: The map from `tomogram`.
        references: Heights above the ground in metres: a raster such as lidar's canopy height model,
            a file of points or plots with `field`, or rows of x, y and height.
        output: The fitted map, a GeoTIFF. ``<output>_std.tif`` and ``<output>_report.html`` go beside it.
        field: The field that holds the heights, in a file of points or plots.
        crs: The CRS of rows of x, y and height. The map's if None.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The files, the line, and the agreement before and after.

    Examples:
        >>> import tomosar_plugin as ts
        >>> mapped = ts.tomogram("forest.tif", "cube.tif").rasters["forest_height"]
        >>> fit = ts.fit_forest_height(mapped, "forest_data/true_forest_height.tif", "fitted.tif")
        >>> abs(fit.held_out.bias_m) < 0.5
        True
    """
    feedback = feedback or Feedback()
    with ExitStack() as opened:
        mapped = opened.enter_context(_height_raster(input_path(forest_height)))
        stated = _stated_errors(mapped, opened)
        cells, references_m, files = _references(references, field, crs, mapped.layout)
        inputs = [*mapped.files, *files, *(stated.files if stated else ())]
        height = check_output(output, suffixes=(".tif", ".tiff"), inputs=inputs)
        std = check_output(map_path(height, "std"), inputs=inputs)
        report = check_output(height.with_name(f"{height.stem}_report.html"), inputs=inputs)
        styles = [check_style(path, feedback, inputs) for path in (height, std)]

        cells, mapped_m, references_m = _usable(mapped, cells, references_m, feedback)
        line, blocks = HeightLine.through(mapped_m, references_m), spatial_blocks(cells)
        held_m = held_out_heights(mapped_m, references_m, blocks)
        shape = read_cells(stated, *cells.astype(int))[:, 0] if stated else np.ones(len(held_m))
        scale = error_scale(held_m - references_m, shape)
        scores = height_scores(mapped_m, references_m), height_scores(held_m, references_m)
        result = HeightFitResult(height, std, report, len(held_m), line.offset_m, line.slope, *scores)

        with staged_outputs(feedback) as staging:
            _write_maps(mapped, stated, line, scale, [staging.stage(height), staging.stage(std)], feedback)
            for style, name, values in zip(styles, _MAPS, (held_m, scale * shape), strict=True):
                reach = max(math.ceil(np.percentile(values, 98)), 1)
                staging.stage(style).write_text(ramp_style(FOREST_MAPS[name][2], 0, reach, "m"), "utf-8")
            staging.stage(report).write_text(_page(result, blocks.max() + 1, references_m.std()), "utf-8")
    after = result.held_out
    feedback.info(
        f"On {len(held_m):,} references held out in blocks, the bias is {after.bias_m:+.1f} m, the RMSE "
        f"{after.rmse_m:.1f} m and the correlation {after.correlation:.2f}. Wrote {height}."
    )
    if not after.correlation >= _WEAK_CORRELATION:
        feedback.warn(
            "The map follows the references poorly, so it tells little more than their mean. Check that they "
            "are heights above the ground and rightly placed, and that the stack is calibrated."
        )
    return result


_MAPS = "forest_height", "forest_height_std"


def _height_raster(path: Path) -> Raster:
    raster = Raster(path)
    layout = raster.layout
    if len(layout.bands) != 1 or "complex" in layout.dtype or not (layout.crs_wkt and layout.transform):
        raster.close()
        raise InputError(f"The raster {path} is no map of heights. Give one real band with a CRS.")
    return raster


def _stated_errors(mapped: Raster, opened: ExitStack) -> Raster | None:
    """Return the map of errors that the same run wrote, if it is still there."""
    path = map_path(mapped.path, "std")
    if not path.is_file():
        return None
    stated = opened.enter_context(Raster(path))
    ours, theirs = (
        (each.transform, each.rows, each.columns, each.tags.get(PROVENANCE_TAG))
        for each in (mapped.layout, stated.layout)
    )
    return stated if ours == theirs else None


def _references(
    source: str | os.PathLike[str] | ArrayLike, field: str | None, crs: object, layout: RasterLayout
) -> tuple[Floats, Floats, list[Path]]:
    """Return the references' rows and columns in the map, their heights, and their files."""
    files: list[Path] = []
    if not isinstance(source, str | os.PathLike):
        try:
            points = np.array(source, float)
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.shape[1:] != (3,):
            raise InputError(f"The references are {source!r:.80}. Give a file, or rows of x, y and height.")
    elif field:
        points, crs, files = read_height_points(input_path(source), field)
    else:
        try:
            raster = _height_raster(input_path(source))
        except InputError as error:
            raise InputError(f"{error} If the references are points, name their field of heights.") from error
        with raster:
            return *_cell_means(raster, layout), list(raster.files)
    return _cells_at(points[:, :2].T, crs or layout.crs_wkt, layout), points[:, 2], files


def _affine(layout: RasterLayout) -> Floats:
    """Return the matrix from 1, column and row to x and y."""
    return np.reshape(np.array(layout.transform, float), (2, 3))


def _cells_at(places: Floats, crs: object, layout: RasterLayout) -> Floats:
    """Return the rows and columns that hold places, (2, places). -1 for one that has none."""
    try:
        moved = np.array(Transformer.from_crs(crs, layout.crs_wkt, always_xy=True).transform(*places))
    except ProjError as error:
        raise InputError(
            f"The references' CRS {crs!r:.80} is unknown. Give one such as 'EPSG:4326'."
        ) from error
    matrix, moved = _affine(layout), np.where(np.isfinite(moved), moved, np.nan)
    cells = np.floor(np.linalg.inv(matrix[:, 1:]) @ (moved - matrix[:, :1]))[::-1]
    return np.asarray(np.nan_to_num(cells, nan=-1).clip(-1, 2**31))


def _cell_means(raster: Raster, layout: RasterLayout) -> tuple[Floats, Floats]:
    """Return a lattice of the map's cells where a raster has data, and its mean in each."""
    edge = np.array([[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 1, 1]]) * [
        [1],
        [raster.layout.columns],
        [raster.layout.rows],
    ]
    corners = _cells_at(_affine(raster.layout) @ edge, raster.layout.crs_wkt, layout)
    low, high = (
        corners.min(axis=1).clip(0),
        np.minimum(corners.max(axis=1) + 1, (layout.rows, layout.columns)),
    )
    step = max(1, math.ceil(math.sqrt(np.prod((high - low).clip(0)) / _MOST_CELLS)))
    cells = np.reshape(np.meshgrid(*(np.arange(a, b, step) for a, b in zip(low, high, strict=True))), (2, -1))
    within = (np.mgrid[:_SAMPLES_ACROSS, :_SAMPLES_ACROSS].reshape(2, 1, -1) + 0.5) / _SAMPLES_ACROSS
    rows, columns = (cells[..., None] + within).reshape(2, -1)
    samples = _cells_at(_affine(layout) @ [np.ones(len(rows)), columns, rows], layout.crs_wkt, raster.layout)
    values = read_cells(raster, *samples.astype(int)).reshape(-1, _SAMPLES_ACROSS**2)
    values[(values < _HEIGHTS_M[0]) | (values > _HEIGHTS_M[1])] = np.nan
    covered = np.isfinite(values).mean(axis=1) > 0.5
    return cells[:, covered], np.nanmean(values[covered], axis=1)


def _usable(
    mapped: Raster, cells: Floats, references_m: Floats, feedback: Feedback
) -> tuple[Floats, Floats, Floats]:
    """Return the cells, mapped heights and reference heights where there are both."""
    mapped_m = read_cells(mapped, *cells.astype(int))[:, 0]
    plausible = (references_m >= _HEIGHTS_M[0]) & (references_m <= _HEIGHTS_M[1])
    kept, limits = plausible & np.isfinite(mapped_m), "{:g} to {:g} m".format(*_HEIGHTS_M)
    if (wooded := np.count_nonzero(mapped_m[kept] > 0)) < FEWEST_REFERENCES:
        raise InputError(
            f"Only {wooded} references of {limits} lie on mapped forest. The fit needs "
            f"{FEWEST_REFERENCES}. Check their CRS, and that they are metres above the ground."
        )
    if not plausible.all():
        feedback.warn(
            f"Left out {np.count_nonzero(~plausible):,} references that have no height of {limits}."
        )
    if off := np.count_nonzero(plausible & ~kept):
        feedback.info(f"Left out {off:,} references where the map has no height.")
    return cells[:, kept], mapped_m[kept], references_m[kept]


def _write_maps(
    mapped: Raster,
    stated: Raster | None,
    line: HeightLine,
    scale: float,
    paths: list[Path],
    feedback: Feedback,
) -> None:
    record = provenance_text({"fitted": mapped.path.name, "line": asdict(line), "error_scale": scale})
    layout = replace(mapped.layout, dtype="float32", nodata=NODATA, unit="m", tags={PROVENANCE_TAG: record})
    with ExitStack() as opened:
        writers = [
            opened.enter_context(RasterWriter(path, replace(layout, bands=FOREST_MAPS[name][:1])))
            for path, name in zip(paths, _MAPS, strict=True)
        ]
        for window in Window(0, 0, layout.rows, layout.columns).tiles(BLOCK):
            feedback.check()
            mapped_m = mapped.read_values(window)
            shape = stated.read_values(window) if stated else 1.0
            std_m = np.hypot(scale * shape, line.slope_std * (mapped_m - line.middle_m))
            for writer, values in zip(writers, (line(mapped_m), std_m), strict=True):
                writer.write(np.nan_to_num(values, nan=NODATA).astype(np.float32), window)


def _page(result: HeightFitResult, blocks: int, spread_m: float) -> str:
    rows = [
        (name, f"{each.bias_m:+.2f}", f"{each.rmse_m:.2f}", f"{each.correlation:.2f}")
        for name, each in (("As mapped", result.before), ("Fitted, held out", result.held_out))
    ]
    parts = [
        html_page.text(
            f"Fitted height = {result.slope:.3f} times the mapped height {result.offset_m:+.2f} m."
        ),
        html_page.table(("Heights", "Bias (m)", "RMSE (m)", "Correlation"), rows),
        html_page.text(
            f"The {result.references:,} references lie in {blocks} square blocks. Each was compared with "
            f"the line through the others. A constant height would have an RMSE of {spread_m:.2f} m."
        ),
    ]
    return html_page.page(f"Fit of {result.height.name} to reference heights", parts)

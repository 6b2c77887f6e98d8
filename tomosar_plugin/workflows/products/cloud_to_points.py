"""Turn a cloud into a point layer that InSAR Explorer reads, with displacement series if wanted."""

import math
import os
from contextlib import closing
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.geopackage import check_replaceable, write_points
from tomosar_plugin.io.clouds.point_tiles import records
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS, check_style, graduated_style
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.workflows.products.point_series import (
    SERIES_NEEDS,
    check_stack,
    point_tables,
    series_tables,
)
from tomosar_plugin.workflows.running.runner import reserve
from tomosar_plugin.workflows.stacks.images_by_date import levelled
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_RENAMED = {"velocity": "mean_velocity", "velocity_std": "mean_velocity_std"}


@repeats_warnings
def cloud_to_points(
    cloud: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    stack: Stack | str | os.PathLike[str] | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write a styled point layer with every field of the cloud. ``velocity`` becomes ``mean_velocity``.

    Args:
        cloud: A cloud of ours.
        output: The GeoPackage to write.
        stack: The stack that was inverted. With it, a field ``DYYYYMMDD`` for each date holds the
            millimetres moved towards the sensor since the first: the fitted motion plus the measured
            phase that it leaves.
        threads: How many cores make the series. All if None. The result does not depend on it.
        memory_mb: The most megabytes that the run may add to the process. It uses fewer threads if need be.
        feedback: Gets the progress, and may cancel.

    Returns:
        The output's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> import sqlite3
        >>> layer = sqlite3.connect(ts.cloud_to_points("city.laz", "series.gpkg", stack="city.tif"))
        >>> first_date = min(ts.open_stack("city.tif").timing.dates)
        >>> layer.execute(f"SELECT max(abs(D{first_date:%Y%m%d})) FROM points").fetchone()
        (0.0,)
        >>> layer.close()
    """
    feedback, source = feedback or Feedback(), CloudSource(cloud)
    source.require("row", "column", "height_above_ref", "amplitude")
    if stack is not None:
        stack = levelled(as_stack(stack, feedback))
        check_stack(source, stack)
    target = check_output(output, suffixes=(".gpkg",), inputs=[source.path, *(stack.files if stack else ())])
    check_replaceable(target, "points")
    style = check_style(target, feedback)
    fields = {"z": False, "return_number": True, "number_of_returns": True}
    fields |= {_RENAMED.get(name, name): "int" in field.dtype for name, field in source.fields.items()}
    fields |= dict.fromkeys(sorted(_date_fields(stack)) if stack else (), False)
    provenance = source.provenance("cloud_to_points", {"series": stack is not None})
    with (
        reserve(target, "points", SERIES_NEEDS, feedback, threads=threads, memory_mb=memory_mb) as resources,
        staged_outputs(feedback) as staging,
    ):
        staging.stage(style).write_text(_style(source, feedback.part(0, 0.05)), "utf-8")
        rest = feedback.part(0.05, 0.95)
        tables = (
            series_tables(source, stack, staging.scratch(target), resources, rest)
            if stack
            else point_tables(source, rest)
        )
        with closing(tables):
            write_points(
                staging.stage(target),
                (_laid_out(table, stack) for table in tables),
                fields,
                source.frame.crs.to_wkt(),
                provenance,
            )
    feedback.info(f"Wrote {source.cloud.point_count:,} points to {target}.")
    return target


def _date_fields(stack: Stack) -> list[str]:
    return [f"D{day:%Y%m%d}" for day in stack.timing.dates]


def _style(source: CloudSource, feedback: Feedback) -> str:
    if "velocity" in source.fields:
        sample = np.nan_to_num(source.sample(("velocity",), feedback)[1])
        reach = len(RED_TO_BLUE) * max(1, round(np.percentile(abs(sample), 99) / len(RED_TO_BLUE) * 2)) / 2
        return graduated_style("marker", _RENAMED["velocity"], RED_TO_BLUE, -reach, reach, "mm/yr")
    low, high = np.percentile(source.sample(("height_above_ref",), feedback)[1], [2, 99.7])
    return graduated_style("marker", "height_above_ref", VIRIDIS, math.floor(low), math.floor(high) + 1, "m")


def _laid_out(table: Records, stack: Stack | None) -> Records:
    columns = {_RENAMED.get(name, name): table[name] for name in table.dtype.names or ()}
    if stack:
        columns |= dict(zip(_date_fields(stack), columns.pop("series_mm").T, strict=True))
    return records(columns)

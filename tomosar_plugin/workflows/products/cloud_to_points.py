"""Turn a cloud into a point layer that InSAR Explorer reads, with displacement series."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.geopackage import check_replaceable, write_points
from tomosar_plugin.io.clouds.point_tiles import records
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS, check_style, graduated_style
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.workflows.products.egms_fields import (
    SERIES_FIELDS,
    EgmsFields,
    write_csv_header,
    write_csv_rows,
)
from tomosar_plugin.workflows.products.point_series import (
    check_stack,
    find_stack,
    point_tables,
    series_needs,
    series_tables,
)
from tomosar_plugin.workflows.running.runner import reserve
from tomosar_plugin.workflows.stacks.images_by_date import levelled
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_ROWS_AT_ONCE = 5000
_RENAMED = {"velocity": "mean_velocity", "velocity_std": "mean_velocity_std"}


@repeats_warnings
def cloud_to_points(
    cloud: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    stack: Stack | str | os.PathLike[str] | None = None,
    series: bool = True,
    csv: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write a styled point layer with every field of the cloud. ``velocity`` becomes ``mean_velocity``.

    Args:
        cloud: A cloud of ours.
        output: The GeoPackage to write.
        stack: The stack that was inverted. If None, it is sought where the cloud's record says, and a
            warning tells if it is not found.
        series: Whether to add a field ``DYYYYMMDD`` for each date, with the millimetres moved towards the
            sensor since the point's first, and the fields of the European Ground Motion Service (EGMS).
        csv: A file to write too, with the series in the layout of EGMS.
        threads: How many cores make the series. All if None. The result does not depend on it.
        memory_mb: The most megabytes that the run may add to the process. It uses fewer threads if need be.
        feedback: Gets the progress, and may cancel.

    Returns:
        The output's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> import sqlite3
        >>> layer = sqlite3.connect(ts.cloud_to_points("city.laz", "series.gpkg"))
        >>> first_date = min(ts.open_stack("city.tif").timing.dates)
        >>> layer.execute(f"SELECT max(abs(D{first_date:%Y%m%d})) FROM points").fetchone()
        (0.0,)
        >>> layer.close()
    """
    feedback, source = feedback or Feedback(), CloudSource(cloud)
    source.require("row", "column", "height_above_ref", "amplitude")
    stack = _series_stack(source, stack, feedback, needed=csv is not None) if series else None
    if csv is not None and not series:
        raise InputError("The CSV holds the series, which are turned off. Turn them on, or ask for no CSV.")
    inputs = [source.path, *(stack.files if stack else ())]
    listing = None if csv is None else check_output(csv, suffixes=(".csv",), inputs=inputs)
    target = check_output(output, suffixes=(".gpkg",), inputs=inputs)
    check_replaceable(target, "points")
    style = check_style(target, feedback)
    fields: dict[str, bool | str] = {"z": False, "return_number": True, "number_of_returns": True}
    fields |= {_RENAMED.get(name, name): "int" in field.dtype for name, field in source.fields.items()}
    fields |= {name: "DATE" for name in ("first_date", "last_date") if name in fields}
    if stack:
        fields |= {**SERIES_FIELDS, **dict.fromkeys(sorted(_date_fields(stack)), False)}
    needs = series_needs(stack)
    provenance = source.provenance("cloud_to_points", {"series": stack is not None})
    with (
        reserve(target, "points", needs, feedback, threads=threads, memory_mb=memory_mb) as resources,
        staged_outputs(feedback) as staging,
        ExitStack() as opened,
    ):
        unpacked, all_cores = staging.scratch(target) / "records", resources.budget.all_cores
        source.cloud = source.cloud.unpack(unpacked, feedback.part(0, 0.04), all_cores=all_cores)
        staging.stage(style).write_text(_style(source, feedback.part(0.04, 0.05)), "utf-8")
        rest = feedback.part(0.05, 0.95)
        if stack:
            found = series_tables(source, stack, staging.scratch(target), resources, rest)
            file = (
                opened.enter_context(staging.stage(listing).open("w", encoding="ascii", newline=""))
                if listing
                else None
            )
            egms = EgmsFields(source, opened.enter_context(StackReader(stack)), feedback)
            tables = _with_series(opened.enter_context(closing(found)), stack, egms, file)
        else:
            found = opened.enter_context(closing(point_tables(source, rest)))
            tables = (records(_columns(table)) for table in found)
        write_points(staging.stage(target), tables, fields, source.frame.crs.to_wkt(), provenance, feedback)
    feedback.info(f"Wrote {source.cloud.point_count:,} points to {target}.")
    return target


def _series_stack(
    source: CloudSource, given: Stack | str | os.PathLike[str] | None, feedback: Feedback, *, needed: bool
) -> Stack | None:
    if given is not None:
        check_stack(source, stack := levelled(as_stack(given, feedback)))
        return stack
    if found := find_stack(source, feedback):
        feedback.info(f"The series come from the stack {found.path}.")
        return found
    if "merged" in source.record:
        why = "is merged, so it has no one stack. Give a single cloud"
    else:
        name = source.record.get("stack", {}).get("layer") or "layer"
        why = f"has no stack {name} that can be found and used. Give the stack that was inverted"
    if needed:
        raise InputError(f"The CSV needs series, but {source.path.name} {why}, or ask for no CSV.")
    feedback.warn(f"The points get no series: {source.path.name} {why}, or turn the series off.")
    return None


def _date_fields(stack: Stack) -> list[str]:
    return [f"D{day:%Y%m%d}" for day in stack.timing.dates]


def _style(source: CloudSource, feedback: Feedback) -> str:
    if "velocity" in source.fields:
        sample = np.nan_to_num(source.sample(("velocity",), feedback)[1])
        reach = len(RED_TO_BLUE) * max(1, round(np.percentile(abs(sample), 99) / len(RED_TO_BLUE) * 2)) / 2
        return graduated_style("marker", _RENAMED["velocity"], RED_TO_BLUE, -reach, reach, "mm/yr")
    low, high = np.percentile(source.sample(("height_above_ref",), feedback)[1], [2, 99.7])
    return graduated_style("marker", "height_above_ref", VIRIDIS, math.floor(low), math.floor(high) + 1, "m")


def _columns(table: Records) -> dict[str, NDArray[Any]]:
    return {_RENAMED.get(name, name): table[name] for name in table.dtype.names or ()}


def _with_series(
    tables: Iterable[Records], stack: Stack, egms: EgmsFields, csv: TextIO | None
) -> Iterator[Records]:
    """Yield the layer's rows, and write them to the CSV on the way."""
    if csv:
        write_csv_header(csv, stack.timing.dates)
    for tile in tables:
        for table in np.array_split(tile, math.ceil(len(tile) / _ROWS_AT_ONCE)):
            columns = _columns(table) | egms(table)
            columns |= dict(zip(_date_fields(stack), columns.pop("series_mm").T, strict=True))
            if csv:
                write_csv_rows(csv, columns, stack.timing.dates)
            yield records(columns)

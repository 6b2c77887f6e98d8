"""Turn a cloud into a point layer that InSAR Explorer reads, with displacement series if wanted."""

import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.geopackage import check_replaceable, write_points
from tomosar_plugin.io.clouds.point_tiles import PointTiles, records
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.provenance import recorded, why_not_inverted
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS, check_style, graduated_style
from tomosar_plugin.products.series import displacements_mm, residual_phases
from tomosar_plugin.records.arrays import Floats, Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import Needs
from tomosar_plugin.workflows.running.runner import Arrays, Cost, Resources, Tile, reserve, run_tiled
from tomosar_plugin.workflows.stacks.images_by_date import levelled
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_RENAMED = {"velocity": "mean_velocity", "velocity_std": "mean_velocity_std"}
_SAMPLES_AT_ONCE = 500_000
"""The pixels of a tile times the dates."""
_ROWS_AT_ONCE = 20_000
_NEEDS = Needs(shared_mb=200, thread_mb=80)
_SECONDS_PER_SAMPLE = 1.4e-6
"""For one point on one date, measured on one core."""
_MOST_DATES = 1900
"""SQLite allows 2000 columns."""
_REMEDY = "Give a single cloud with the stack that was inverted, or no stack."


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
        _check_stack(source, stack)
    target = check_output(output, suffixes=(".gpkg",), inputs=[source.path, *(stack.files if stack else ())])
    check_replaceable(target, "points")
    style = check_style(target, feedback)
    fields = {"z": False, "return_number": True, "number_of_returns": True}
    fields |= {_RENAMED.get(name, name): "int" in field.dtype for name, field in source.fields.items()}
    fields |= dict.fromkeys(sorted(_date_fields(stack)) if stack else (), False)
    provenance = source.provenance("cloud_to_points", {"series": stack is not None})
    with (
        reserve(target, "points", _NEEDS, feedback, threads=threads, memory_mb=memory_mb) as resources,
        staged_outputs(feedback) as staging,
    ):
        staging.stage(style).write_text(_style(source, feedback.part(0, 0.05)), "utf-8")
        rest = feedback.part(0.05, 0.95)
        tables = (
            _with_series(source, stack, staging.scratch(target), resources, rest)
            if stack
            else _tables(source, rest)
        )
        with closing(tables):
            write_points(staging.stage(target), tables, fields, source.frame.crs.to_wkt(), provenance)
    feedback.info(f"Wrote {source.cloud.point_count:,} points to {target}.")
    return target


def _date_fields(stack: Stack) -> list[str]:
    return [f"D{day:%Y%m%d}" for day in stack.timing.dates]


def _check_stack(source: CloudSource, stack: Stack) -> None:
    if fault := why_not_inverted(source.record, stack):
        raise InputError(f"The cloud {source.path} {fault}. {_REMEDY}")
    if not stack.image_count == len(set(stack.timing.dates)) <= _MOST_DATES:
        raise InputError(f"A series needs up to {_MOST_DATES} images, each of its own date. Give no stack.")


def _style(source: CloudSource, feedback: Feedback) -> str:
    if "velocity" in source.fields:
        sample = np.nan_to_num(source.sample(("velocity",), feedback)[1])
        reach = len(RED_TO_BLUE) * max(1, round(np.percentile(abs(sample), 99) / len(RED_TO_BLUE) * 2)) / 2
        return graduated_style("marker", _RENAMED["velocity"], RED_TO_BLUE, -reach, reach, "mm/yr")
    low, high = np.percentile(source.sample(("height_above_ref",), feedback)[1], [2, 99.7])
    return graduated_style("marker", "height_above_ref", VIRIDIS, math.floor(low), math.floor(high) + 1, "m")


def _tables(source: CloudSource, feedback: Feedback) -> Generator[Records, None, None]:
    for _, points in source.cloud.read(feedback):
        columns = {name: getattr(points, name) for name in ("z", "return_number", "number_of_returns")}
        columns |= {_RENAMED.get(name, name): values for name, values in points.fields.items()}
        table = records({"place": np.column_stack([points.x, points.y, points.z]), **columns})
        yield from np.array_split(table, 1 + len(table) // _ROWS_AT_ONCE)


def _with_series(
    source: CloudSource, stack: Stack, folder: Path, resources: Resources, feedback: Feedback
) -> Generator[Records, None, None]:
    tiles = PointTiles(folder, math.isqrt(_SAMPLES_AT_ONCE // stack.image_count))
    for table in _tables(source, feedback.part(0, 0.1)):
        if table["row"].max() >= stack.rows or table["column"].max() >= stack.columns:
            raise InputError(f"The cloud {source.path} has points beyond this stack's pixels. {_REMEDY}")
        tiles.add(table, np.column_stack([table["row"], table["column"]]).astype(float))
    job = _SeriesJob(source, stack, tiles)
    with run_tiled(job, 0, tiles.windows, resources, feedback.part(0.1, 1)) as results:
        for tile, found in results:
            table = tiles.read((tile.row, tile.column))
            series = dict(zip(_date_fields(stack), found["series_mm"].T, strict=True))
            yield records({name: table[name] for name in table.dtype.names or ()} | series)


@dataclass(frozen=True)
class _SeriesJob:
    """The `TileJob` of the series. A tile holds the points of a square of the stack's pixels."""

    source: CloudSource
    stack: Stack
    tiles: PointTiles

    @property
    def scene(self) -> Window:
        return self.tiles.scene

    @property
    def key(self) -> str:
        return fingerprint(self.stack, self.source.frame, self.source.record, self.tiles.digest)

    def cost(self, tiles: Sequence[Window]) -> Cost:
        points, dates = self.source.cloud.point_count, self.stack.image_count
        row_bytes = 100 + 8 * (len(self.source.fields) + dates)
        return Cost(points * row_bytes, 8 * points * dates, _SECONDS_PER_SAMPLE * points * dates)

    @contextmanager
    def open(self, feedback: Feedback) -> Iterator[Callable[[Tile], Arrays]]:
        def series(tile: Tile) -> Arrays:
            table = self.tiles.read((tile.write.row, tile.write.column))
            return {"series_mm": _series_mm(self.source, reader, table)}

        with StackReader(self.stack) as reader:
            yield series


def _series_mm(source: CloudSource, reader: StackReader, table: Records) -> Floats:
    """Return the displacement of one tile's points since the first date, (points, images)."""
    rows, columns, timing = table["row"].astype(int), table["column"].astype(int), reader.stack.timing
    window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
    tile, pixels = reader.read(window), (rows - window.row) * window.columns + columns - window.column
    rates = timing.motion_rates(recorded(Search, source.record))
    motion = np.zeros((len(table), len(timing.dates)))
    for name, rate in zip(source.motions, rates, strict=True):
        motion += np.outer(table[_RENAMED.get(name, name)], rate)
    phases = motion + tile.kz[pixels] * table["height_above_ref"][:, None]
    residuals, magnitudes = residual_phases(tile.samples, phases, pixels)
    alone = table["number_of_returns"] == 1
    if alone.any() and np.median(abs(magnitudes / table["amplitude"] - 1)[alone]) > 0.2:
        raise InputError(f"This stack's images do not hold the scatterers of {source.path}. {_REMEDY}")
    return displacements_mm(motion, residuals, timing)[0].round(2)

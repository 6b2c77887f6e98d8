"""A cloud's points with their displacement series, tile by tile, from the stack that was inverted."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomosar_plugin.io.clouds.point_tiles import PointTiles, records
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.provenance import recorded, stack_paths, why_not_inverted
from tomosar_plugin.io.stack.layer import is_stack_layer
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.products.series import REACH, follow_series, own_echoes, untied_places
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.scatterers import date_numbers
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import MB, Needs
from tomosar_plugin.workflows.running.runner import Arrays, Cost, Resources, Tile, run_tiled
from tomosar_plugin.workflows.stacks.images_by_date import levelled
from tomosar_plugin.workflows.stacks.import_stack import open_stack

_BYTES_PER_SAMPLE = 350
_SAMPLES_AT_ONCE = 300_000
"""The pixels of a tile times the dates."""
_FEWEST_CHECKED = 10
"""So many lone scatterers of a tile tell whether the images are the cloud's."""
_ROWS_AT_ONCE = 20_000
_SECONDS_PER_SAMPLE = 1.4e-6
"""For one point on one date, measured on one core."""
_MOST_DATES = 1900
"""SQLite allows 2000 columns."""
_REMEDY = "Give a single cloud with the stack that was inverted, or turn the series off."


def find_stack(source: CloudSource, feedback: Feedback | None = None) -> Stack | None:
    """Return the stack that the cloud's record names, levelled, if it is there and can give a series."""
    for path in filter(is_stack_layer, stack_paths(source.record, source.path)):
        try:
            stack = open_stack(path)
            check_stack(source, stack)
            return levelled(stack)
        except InputError as fault:
            (feedback or Feedback()).info(f"The stack {path} is passed over. {fault}")
    return None


def check_stack(source: CloudSource, stack: Stack) -> None:
    """Refuse a stack that is not the cloud's, or whose dates make no series."""
    if fault := why_not_inverted(source.record, stack):
        raise InputError(f"The cloud {source.path} {fault}. {_REMEDY}")
    if not stack.image_count == len(set(stack.timing.dates)) <= _MOST_DATES:
        raise InputError(f"A series needs up to {_MOST_DATES} images, each of its own date. Give no stack.")


def series_needs(stack: Stack | None) -> Needs:
    """Return the memory of a point layer. With very many dates, a tile's halo makes most of it."""
    if stack is None:
        return Needs(shared_mb=200, thread_mb=120)
    samples = (_tile_side(stack) + 2 * REACH) ** 2 * stack.image_count
    return Needs(shared_mb=300, thread_mb=_BYTES_PER_SAMPLE * samples / MB)


def _tile_side(stack: Stack) -> int:
    return max(math.isqrt(_SAMPLES_AT_ONCE // stack.image_count), 3 * REACH)


def point_tables(source: CloudSource, feedback: Feedback) -> Generator[Records, None, None]:
    """Yield the points with x, y and z as ``place``, ``z``, the returns and every field of the cloud."""
    for _, points in source.cloud.read(feedback):
        columns = {name: getattr(points, name) for name in ("z", "return_number", "number_of_returns")}
        table = records(
            {"place": np.column_stack([points.x, points.y, points.z]), **columns, **points.fields}
        )
        yield from np.array_split(table, 1 + len(table) // _ROWS_AT_ONCE)


def series_tables(
    source: CloudSource, stack: Stack, folder: Path, resources: Resources, feedback: Feedback
) -> Generator[Records, None, None]:
    """Yield the columns of `point_tables`, with ``series_mm``, ``doubtful`` and ``amplitude_dispersion``.

    The series are (points, images) in the stack's order, and NaN outside a point's span.

    Args:
        source: The cloud.
        stack: Its stack, levelled and checked.
        folder: An empty scratch folder.
        resources: From `reserve`, with at least `series_needs`.
        feedback: Gets the progress, and may cancel.
    """
    tiles = PointTiles(folder, _tile_side(stack), REACH)
    for table in point_tables(source, feedback.part(0, 0.1)):
        if table["row"].max() >= stack.rows or table["column"].max() >= stack.columns:
            raise InputError(f"The cloud {source.path} has points beyond this stack's pixels. {_REMEDY}")
        tiles.add(table, np.column_stack([table["row"], table["column"]]).astype(float))
    job = _SeriesJob(source, stack, tiles)
    with run_tiled(job, 0, tiles.windows, resources, feedback.part(0.1, 1)) as results:
        for tile, found in results:
            table = tiles.read((tile.row, tile.column))
            if len(table := table[_own(tiles, table, tile)]):
                yield records({name: table[name] for name in table.dtype.names or ()} | dict(found))


def _own(tiles: PointTiles, table: Records, tile: Window) -> Flags:
    """Return which of a tile's points are not of its halo."""
    return np.asarray(
        (table["row"] // tiles.side == tile.row) & (table["column"] // tiles.side == tile.column)
    )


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
            own = _own(self.tiles, table, tile.write)
            return {name: values[own] for name, values in _series(self.source, reader, table).items()}

        with StackReader(self.stack) as reader:
            yield series


def _series(source: CloudSource, reader: StackReader, table: Records) -> Arrays:
    """Return what `series_tables` adds for one tile's points."""
    rows, columns, timing = table["row"].astype(int), table["column"].astype(int), reader.stack.timing
    window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
    tile, pixels = reader.read(window), (rows - window.row) * window.columns + columns - window.column
    rates = timing.motion_rates(recorded(Search, source.record))
    motion = np.zeros((len(table), len(timing.dates)))
    for name, rate in zip(source.motions, rates, strict=True):
        motion += np.outer(table[name], rate)
    height, within = tile.kz[pixels] * table["height_above_ref"][:, None], np.ones(motion.shape, bool)
    if {"first_date", "last_date"} <= source.fields.keys():
        dates = date_numbers(timing.dates)
        within = (table["first_date"][:, None] <= dates) & (dates <= table["last_date"][:, None])
    samples = tile.samples[pixels] * within
    alone = np.flatnonzero(table["number_of_returns"] == 1)
    if len(alone) >= _FEWEST_CHECKED:
        some = alone[:: 1 + len(alone) // 500]
        steering = np.exp(1j * (height[some] + motion[some])) * (samples[some] != 0)
        magnitudes = own_echoes(samples, steering, some)[1]
        if np.median(abs(magnitudes / table["amplitude"][some] - 1)) > 0.2:
            raise InputError(f"This stack's images do not hold the scatterers of {source.path}. {_REMEDY}")
    places = untied_places(rows, columns, table["return_number"])
    series = follow_series(tile.samples, height, motion, pixels, places, within, timing)
    return {
        "series_mm": series.mm.round(2),
        "doubtful": series.doubtful,
        "amplitude_dispersion": _dispersion(samples),
    }


def _dispersion(samples: Complexes) -> Floats:
    """Return the standard deviation of each row's magnitudes over their mean. Zeros are missing dates."""
    sizes, dates = np.abs(samples), np.maximum(np.count_nonzero(samples, axis=1), 1)
    squared_mean = np.maximum((sizes.sum(axis=1) / dates) ** 2, 1e-30)
    return np.asarray(np.sqrt(np.maximum(np.sum(sizes**2, axis=1) / dates / squared_mean - 1, 0)))

"""Keep a run within a memory budget, and say before it starts what it will take."""

import math
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path

import numpy as np

from tomosar_plugin.io.cache import cache_folder
from tomosar_plugin.io.rasters.raster import BLOCK, bounded_cache
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import RasterBand
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.memory_watch import MemoryWatch
from tomosar_plugin.workflows.running.threads import one_blas_thread, thread_count

MB = 2**20

_LEAST_CACHE_MB, _USUAL_CACHE_MB, _MOST_CACHE_MB = 32, 64, 1024
_PLAINLY_TOO_SMALL = 0.2
"""Free space below this share of the expected size is refused. The size depends on what the scene holds."""
_FEWEST_PROBES, _MOST_PROBES, _PIECES_PER_PROBE = 4, 16, 64


@dataclass(frozen=True)
class Needs:
    """The memory that a kind of work adds to its process.

    Attributes:
        shared_mb: Whatever the number of threads.
        thread_mb: For each thread.
        cache_mb: As much of GDAL's cache as is of use. Less only costs time.
        leaner: Settings that take less, in words, each with its needs. The nearest comes first.
    """

    shared_mb: float
    thread_mb: float
    cache_mb: float = _USUAL_CACHE_MB
    leaner: tuple[tuple[str, "Needs"], ...] = ()


@dataclass(frozen=True)
class Budget:
    """How many threads to use, and the most memory that the work is then expected to add.

    Each tile is to be done within ``watch.turn()``, in case it adds more.
    """

    threads: int
    expected_mb: float
    watch: MemoryWatch = field(default_factory=lambda: MemoryWatch(None, Feedback()), compare=False)

    @property
    def all_cores(self) -> bool:
        """Whether there are several cores, and the work may use them all."""
        return self.threads >= thread_count(None) > 1


@contextmanager
def memory_budget(
    memory_mb: float | None, threads: int | None, needs: Needs, feedback: Feedback
) -> Iterator[Budget]:
    """Fit the threads and GDAL's cache to a budget. The cache gets its former size back afterwards.

    Args:
        memory_mb: The most that the work may add to the process. If None, what `threads` threads need.
        threads: The most threads to use. All cores, if None.
        needs: What the work takes.
        feedback: Is told if the budget allows fewer threads.

    Raises:
        InputError: If the budget is not a number, or too small for one thread.
    """
    threads, cache_mb = thread_count(threads), needs.cache_mb
    if memory_mb is not None:
        room_mb = _checked(memory_mb, needs) - needs.shared_mb
        if (fitting := int((room_mb - _LEAST_CACHE_MB) // needs.thread_mb)) < threads:
            feedback.info(f"The memory budget of {memory_mb:g} MB allows {fitting} of {threads} threads.")
            threads = fitting
        cache_mb = min(cache_mb, room_mb - threads * needs.thread_mb)
    with bounded_cache(int(cache_mb * MB)):
        expected_mb = needs.shared_mb + threads * needs.thread_mb + cache_mb
        yield Budget(threads, expected_mb, MemoryWatch(memory_mb, feedback))


def _least_mb(needs: Needs) -> int:
    return math.floor(needs.shared_mb + needs.thread_mb + _LEAST_CACHE_MB) + 1


def _checked(memory_mb: object, needs: Needs) -> float:
    least_mb = _least_mb(needs)
    if not (isinstance(memory_mb, Real) and least_mb <= float(memory_mb) < math.inf):
        given_mb = float(memory_mb) if isinstance(memory_mb, Real) else math.nan
        fitting = (
            f" It would fit with {setting}."
            for setting, leaner in needs.leaner
            if _least_mb(leaner) <= given_mb < math.inf
        )
        raise InputError(
            f"The memory budget is {memory_mb!r} MB, and this work needs at least {least_mb} MB. "
            f"Give that or more, or leave it out.{next(fitting, '')}"
        )
    return float(memory_mb)


def reading_needs(stack: Stack, shared_mb: float, thread_mb: float) -> Needs:
    """Return needs whose cache holds a row of tiles, so that images stored in strips are decoded once."""
    through_gdal = sum(isinstance(image.band, RasterBand) for image in stack.images if image)
    row_mb = 8 * through_gdal * min(BLOCK, stack.rows) * stack.columns / MB
    return Needs(shared_mb, thread_mb, min(_USUAL_CACHE_MB + row_mb, _MOST_CACHE_MB))


def pixel_count(tiles: Sequence[Window]) -> int:
    """Return how many pixels some tiles hold."""
    return sum(tile.rows * tile.columns for tile in tiles)


def sampled_seconds(work: Callable[[Window], object], tiles: Sequence[Window], side: int) -> float:
    """Return the time that one thread needs for the tiles, from `work` on a few pieces, `side` pixels wide.

    The pieces are spread over both the rows and the columns, since a side of a scene is often empty.
    Each is timed on its second run, when the compiled code and its block's geometry are loaded.
    """
    count = min(_MOST_PROBES, math.ceil(pixel_count(tiles) / side**2 / _PIECES_PER_PROBE))
    pieces = [
        Window(row - row % side, column - column % side, side, side).clipped(tile)
        for tile, row, column in _spread(tiles, count)
    ]
    seconds = 0.0
    with one_blas_thread():
        for piece in pieces:
            work(piece)
            started = time.perf_counter()
            work(piece)
            seconds += time.perf_counter() - started
    return seconds * pixel_count(tiles) / max(pixel_count(pieces), 1)


def spread_tiles(tiles: Sequence[Window]) -> list[Window]:
    """Return a few tiles, spread over the rows and the columns, whose pace stands for that of all."""
    count = min(_MOST_PROBES, _FEWEST_PROBES + len(tiles) // _PIECES_PER_PROBE)
    return list(dict.fromkeys(tile for tile, _, _ in _spread(tiles, count)))


def _spread(tiles: Sequence[Window], count: int) -> Iterator[tuple[Window, int, int]]:
    """Yield the tile, the row and the column of pixels that each stand for an equal share of all."""
    widths = np.zeros(max(tile.row + tile.rows for tile in tiles))
    for tile in tiles:
        widths[tile.slices[0]] += tile.columns
    for number in range(count):
        row = int(np.searchsorted(widths.cumsum(), (number + 0.5) / count * widths.sum()))
        band = sorted(
            (tile for tile in tiles if 0 <= row - tile.row < tile.rows), key=lambda tile: tile.column
        )
        ends, before = (
            np.cumsum([tile.columns for tile in band]),
            int((0.5 + 0.618 * number) % 1 * widths[row]),
        )
        index = int(np.searchsorted(ends, before, "right"))
        yield band[index], row, band[index].column + band[index].columns - int(ends[index] - before)


def announce_time(seconds: float, budget: Budget, feedback: Feedback) -> None:
    """Log the expected time, where `announce` could not yet."""
    feedback.info(f"Expected time, from the first tiles: {_duration(seconds)} on {budget.threads} thread(s).")


def announce(
    budget: Budget,
    seconds: float | None,
    output: str | os.PathLike[str],
    disk_bytes: float,
    feedback: Feedback,
    *,
    cache_bytes: float = 0,
) -> None:
    """Log the expected time, memory and disk. `cache_bytes` are those of the tiles kept for resuming.

    Raises:
        InputError: If the disk that is to hold `output` is plainly too small.
    """
    folder, cache = _existing_folder(Path(output)), _existing_folder(cache_folder() / "tiles")
    if _free_bytes(folder) < _PLAINLY_TOO_SMALL * disk_bytes:
        raise InputError(
            f"{_shortage(folder, disk_bytes)} Free some space, write to another disk, "
            "or choose a smaller area."
        )
    duration = "" if seconds is None else f"{_duration(seconds)} on {budget.threads} thread(s), "
    feedback.info(
        f"Expected: {duration}up to {_size(budget.expected_mb * MB)} of memory and "
        f"about {_size(disk_bytes + cache_bytes)} of disk."
    )
    if folder.stat().st_dev == cache.stat().st_dev:
        disk_bytes += cache_bytes
    elif _free_bytes(cache) < cache_bytes:
        feedback.warn(
            f"{_shortage(cache, cache_bytes)} Finished tiles are kept there. "
            "Free some space, or set TOMOSAR_CACHE_DIR to a folder on another disk."
        )
    if _free_bytes(folder) < disk_bytes:
        feedback.warn(f"{_shortage(folder, disk_bytes)} Free some space while it runs.")


def _existing_folder(path: Path) -> Path:
    return next(parent for parent in path.expanduser().absolute().parents if os.access(parent, os.X_OK))


def _free_bytes(folder: Path) -> float:
    disk = shutil.disk_usage(folder)
    return disk.free if disk.total else math.inf  # Some network drives report no size at all.


def _shortage(folder: Path, needed_bytes: float) -> str:
    return f"{folder} has {_size(_free_bytes(folder))} free, and this work needs about {_size(needed_bytes)}."


def _size(size_bytes: float) -> str:
    size_mb = size_bytes / MB
    if size_mb >= 10_000:
        return f"{size_mb / 1024:,.0f} GB"
    return f"{size_mb:,.0f} MB" if size_mb >= 10 else f"{size_mb:.2g} MB"


def _duration(seconds: float) -> str:
    if seconds < 10:
        return "a few seconds"
    if seconds < 100:
        return f"about {round(seconds, -1):.0f} s"
    return f"about {seconds / 60:.0f} min" if seconds < 6000 else f"about {seconds / 3600:.1f} h"

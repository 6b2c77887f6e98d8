"""The tile runner: threads or a cluster, a memory budget, a forecast, progress, cancelling and resuming.

A workflow first calls `reserve`, which refuses what cannot work before anything is tuned or trained.
Within that block it makes a `TileJob`, and reads each tile's result from `run_tiled`.
"""

import shutil
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import sha256
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.saved_tiles import KEPT_DAYS, SavedTiles, expire_tiles, lock_of, tiles_folder
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import (
    Budget,
    Needs,
    announce,
    announce_time,
    memory_budget,
    pixel_count,
    sampled_seconds,
    spread_tiles,
)
from tomosar_plugin.workflows.running.cluster import check_cluster, map_on_cluster
from tomosar_plugin.workflows.running.compiling import WorkClock
from tomosar_plugin.workflows.running.threads import map_tiles, one_blas_thread, thread_count

if TYPE_CHECKING:
    from distributed import Client

Arrays = Mapping[str, NDArray[Any]]
"""A tile's result. Named arrays can be sent between machines and saved as they are."""


@dataclass(frozen=True)
class Tile:
    """A piece of a scene.

    Attributes:
        write: The pixels that the job answers for. They belong to no other tile.
        read: `write` grown by the halo, and clipped to the scene.
        halo: The rows and columns of neighbours on each side.
    """

    write: Window
    read: Window
    halo: tuple[int, int]

    @classmethod
    def around(cls, write: Window, halo: tuple[int, int], scene: Window) -> "Tile":
        """Return the tile that answers for a window of a scene."""
        return cls(write, write.grown(*halo).clipped(scene), halo)

    def within(self, part: Window) -> tuple[slice, slice]:
        """Return the index of `write`, or of any other part, in an array of the pixels that were read."""
        return Window(part.row - self.read.row, part.column - self.read.column, *part.shape).slices

    def padded(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return what was read, (rows, columns, ...), with zeros where the halo lies beyond the scene."""
        sides = zip(self.write.grown(*self.halo).slices, self.read.slices, strict=True)
        margins = [(read.start - whole.start, whole.stop - read.stop) for whole, read in sides]
        return np.pad(values, margins + [(0, 0)] * (values.ndim - 2))


@dataclass(frozen=True)
class Cost:
    """What a job's tiles take.

    Attributes:
        disk_bytes: The outputs and their scratch files.
        saved_bytes: The tiles' results, which are kept for resuming.
        seconds: The time on one thread. If None, it is measured on a few pieces of the tiles.
        piece: The side of those pieces. If None, they are whole tiles, which the run does first and keeps.
    """

    disk_bytes: float
    saved_bytes: float
    seconds: float | None = None
    piece: int | None = 1


class TileJob(Protocol):
    """Plain values that another process can be sent: no open files, threads or feedback.

    What was tuned, simulated or trained is in the job, so whoever opens it gets the same results at once.
    """

    @property
    def scene(self) -> Window:
        """All the pixels that can be read."""

    @property
    def key(self) -> str:
        """A digest of all that decides the results: the inputs' files, the settings and the code."""

    def cost(self, tiles: Sequence[Window]) -> Cost:
        """Return what these tiles take."""

    def open(self, feedback: Feedback) -> AbstractContextManager[Callable[[Tile], Arrays]]:
        """Open the inputs, and give the function that does a tile. Threads may share it."""


@dataclass(frozen=True)
class Resources:
    """What `reserve` has set aside for making one output.

    Attributes:
        output: The main file.
        budget: The threads and the memory on this computer.
        scheduler: The address or the client of the Dask cluster that does the tiles, if any.
        folder: Where finished tiles are kept. None if the cache cannot be written.
    """

    output: Path
    budget: Budget
    scheduler: "str | Client | None"
    folder: Path | None


@contextmanager
def reserve(
    output: Path,
    kind: str,
    needs: Needs,
    feedback: Feedback,
    *,
    threads: int | None = None,
    memory_mb: float | None = None,
    scheduler: "str | Client | None" = None,
) -> Iterator[Resources]:
    """Hold threads, memory and the sole right to an output. Its saved tiles go if the block ends well.

    Args:
        output: The main file.
        kind: What it holds, such as ``cloud``.
        needs: The memory that the work takes.
        feedback: Takes messages, and may cancel.
        threads: The most threads to use. All cores, if None.
        memory_mb: The most that the work may add to the process.
        scheduler: The address or the client of a Dask cluster, to do the tiles there.

    Raises:
        InputError: The cluster is unfit, the budget is too small, or another run is making this output.
    """
    threads = thread_count(threads)
    if scheduler is not None:
        check_cluster(scheduler, feedback)
    with (
        memory_budget(memory_mb, threads, needs, feedback) as budget,
        _claimed(output, kind, feedback) as folder,
    ):
        yield Resources(output, budget, scheduler, folder)


@contextmanager
def run_tiled(
    job: TileJob,
    halo: int | tuple[int, int],
    tiles: Sequence[Window],
    resources: Resources,
    feedback: Feedback,
    *,
    check: Callable[[], object] = lambda: None,
) -> Iterator[Iterator[tuple[Window, Arrays]]]:
    """Say what a job will take, and give each tile with its result, in order, during a ``with`` block.

    Every result is saved as it is finished. Those that an earlier run saved are not computed again.

    Args:
        job: The work.
        halo: How many neighbours around a tile the job reads: one number, or rows and columns.
        tiles: The windows to answer for, within the job's scene.
        resources: From `reserve`.
        feedback: Gets messages, the progress and the time left, and may cancel.
        check: Runs on this computer before the first result, while the other threads start on the tiles.

    Raises:
        InputError: The output's disk is plainly too small.
    """
    with ExitStack() as opened:
        run = _Run(job, halo if isinstance(halo, tuple) else (halo, halo), tiles, resources, feedback, opened)
        run.forecast()
        with closing(run.results(check)) as results:
            yield results


def checked_tile_size(tile_size: int, multiple: int) -> int:
    """Return a user's tile size, or refuse one that would cut the blocks in which a job works."""
    if not isinstance(tile_size, Integral) or tile_size < 1 or tile_size % multiple:
        raise InputError(f"The tile size is {tile_size!r}. Give a multiple of {multiple}, such as 128.")
    return int(tile_size)


class _Run:
    """A job's tiles. Making one looks for those that an earlier run finished, and says what was found."""

    def __init__(
        self,
        job: TileJob,
        halo: tuple[int, int],
        tiles: Sequence[Window],
        resources: Resources,
        feedback: Feedback,
        opened: ExitStack,
    ) -> None:
        self._job, self._tiles, self._resources = job, tiles, resources
        self._feedback, self._opened, self._first_failure = feedback, opened, threading.Lock()
        self._with_halo = partial(Tile.around, halo=halo, scene=job.scene)
        self._saved = None
        if resources.folder:
            key = sha256(repr((job.key, job.scene, halo)).encode()).hexdigest()
            self._saved = SavedTiles(resources.folder, key)
        self._finished = self._find_finished(self._saved) if self._saved else set()
        self._left = [tile for tile in tiles if tile not in self._finished]
        self._probes: dict[Window, float] = {}
        self._clock = WorkClock()

    def forecast(self) -> None:
        cost, budget, seconds = self._job.cost(self._tiles), self._resources.budget, None
        if self._resources.scheduler is None and self._left:
            if cost.seconds is not None:
                seconds = cost.seconds * len(self._left) / len(self._tiles) / self._threads
            elif cost.piece:
                seconds = sampled_seconds(self._compute, self._left, cost.piece) / self._threads
            else:
                self._probes = dict.fromkeys(spread_tiles(self._left), 0.0)
                self._left = [*self._probes, *(tile for tile in self._left if tile not in self._probes)]
        output = self._resources.output
        announce(budget, seconds, output, cost.disk_bytes, self._feedback, cache_bytes=cost.saved_bytes)

    def results(self, check: Callable[[], object]) -> Generator[tuple[Window, Arrays], None, None]:
        rest = self._feedback.part(len(self._finished) / max(len(self._tiles), 1), 1)
        with self._clock.listening(), closing(self._new_results(rest, check)) as new:
            early = {tile: self._unless_saved(tile, next(new)) for tile in self._probes}
            if early:
                pace = sum(self._probes.values()) / pixel_count(list(early)) / self._threads
                announce_time(pace * pixel_count(self._left), self._resources.budget, self._feedback)
            for tile in self._tiles:
                done = tile in self._finished or tile in early
                yield tile, early.pop(tile, None) or self._recalled(tile) if done else next(new)
            next(new, None)  # It reports the last tile's progress, and ends.

    @property
    def _threads(self) -> int:
        return min(self._resources.budget.threads, len(self._left))

    def _unless_saved(self, tile: Window, result: Arrays) -> Arrays | None:
        """A result that is ready before its turn waits on the disk, if it can."""
        return None if self._saved and self._saved.has(tile) else result

    @cached_property
    def _work(self) -> Callable[[Tile], Arrays]:
        """The job, opened on this computer. With a cluster, that is seldom needed."""
        return self._opened.enter_context(self._job.open(self._feedback))

    def _compute(self, tile: Window) -> Arrays:
        return self._work(self._with_halo(tile))

    def _find_finished(self, saved: SavedTiles) -> set[Window]:
        feedback = self._feedback
        if discarded := saved.discard_others():
            feedback.info(
                "Starting afresh: the inputs, the settings or the version have changed since an earlier "
                f"run saved {discarded:,} tile(s) for this output."
            )
        finished = set()
        for tile in self._tiles:
            feedback.check()
            if saved.has(tile):
                finished.add(tile)
        if finished:
            feedback.info(
                f"Resuming: {len(finished):,} of {len(self._tiles):,} tiles were done by an earlier run."
            )
        feedback.info(f"Finished tiles are kept in {self._resources.folder} until the output is complete.")
        return finished

    def _new_results(self, feedback: Feedback, check: Callable[[], object]) -> Generator[Arrays, None, None]:
        scheduler, threads = self._resources.scheduler, self._resources.budget.threads
        tiles = [self._with_halo(tile) for tile in self._left]
        if scheduler is None:
            work = self._work  # Opened once, before the threads start.

            def timed(tile: Tile) -> Arrays:
                with self._resources.budget.watch.turn():
                    started, result = self._clock(), work(tile)
                    if tile.write in self._probes:
                        self._probes[tile.write] = self._clock() - started
                    return self._kept(tile, result)

            sizes = [tile.rows * tile.columns for tile in self._left]
            yield from map_tiles(timed, tiles, feedback, threads, check, sizes, self._clock)
            return
        check()
        if tiles:
            with closing(map_on_cluster(self._job, tiles, scheduler, feedback)) as results:
                yield from (self._kept(*pair) for pair in zip(tiles, results, strict=True))

    def _kept(self, tile: Tile, result: Arrays) -> Arrays:
        try:
            if self._saved:
                self._saved.save(tile.write, result)
        except OSError as error:
            if self._first_failure.acquire(blocking=False):
                self._feedback.warn(_not_kept(self._resources.folder, error))
        return result

    def _recalled(self, tile: Window) -> Arrays:
        """The cache may be emptied at any time, so a tile that has gone is done again."""
        self._feedback.check()
        if self._saved and (arrays := self._saved.load(tile)):
            return arrays
        with one_blas_thread():
            return self._compute(tile)


@contextmanager
def _claimed(output: Path, kind: str, feedback: Feedback) -> Iterator[Path | None]:
    """Keep other runs from an output, and give the folder for its tiles if that can be written."""
    folder = tiles_folder(output, kind)
    lock = lock_of(folder)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        expire_tiles()
        usable, busy = True, not lock.acquire(wait_s=0.1)
    except OSError as error:
        feedback.warn(_not_kept(folder, error))
        usable, busy = False, False
    if busy:
        raise InputError(
            f"Another run is writing the output {output}. Wait for it or cancel it, or choose another name."
        )
    try:
        yield folder if usable else None
    except BaseException:
        if usable and (count := len(list(folder.glob("*.tile")))):
            feedback.info(
                f"{count:,} finished tile(s) are kept in {folder} for {KEPT_DAYS} days. "
                "Run again with the same output and settings to go on from there."
            )
        raise
    else:
        shutil.rmtree(folder, ignore_errors=True)
    finally:
        lock.release()


def _not_kept(folder: Path | None, error: OSError) -> str:
    return (
        f"Finished tiles cannot be kept in {folder} ({error.strerror}), so a rerun would do them again. "
        "Set TOMOSAR_CACHE_DIR to a folder that can be written and has room."
    )

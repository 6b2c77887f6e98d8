"""One run at a time for an output, which goes on from the tiles that an earlier run finished."""

import shutil
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from numpy.typing import NDArray

from tomosar_plugin.io.saved_tiles import KEPT_DAYS, SavedTiles, expire_tiles, lock_of, tiles_folder
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import sampled_seconds
from tomosar_plugin.workflows.running.cluster import map_on_cluster
from tomosar_plugin.workflows.running.threads import map_tiles, one_blas_thread

Result_co = TypeVar("Result_co", covariant=True)


class TileJob(Protocol[Result_co]):
    """Plain values that another process can be sent: no open files, threads or feedback.

    What was tuned, simulated or trained is in the job, so whoever opens it gets the same results at once.
    """

    @property
    def key(self) -> str:
        """A digest of all that decides the results: the inputs' files, the settings and the code."""

    def open(self, feedback: Feedback) -> AbstractContextManager[Callable[[Window], Result_co]]:
        """Open the inputs, and give the function that does a tile. Threads may share it."""


Result = TypeVar("Result")


class ResumableJob(TileJob[Result], Protocol[Result]):
    """A job whose results can be stored as arrays."""

    def pack(self, result: Result) -> Mapping[str, NDArray[Any]]:
        """Return a tile's result as named arrays."""

    def unpack(self, tile: Window, arrays: Mapping[str, NDArray[Any]]) -> Result:
        """Return the result that was packed."""


@dataclass(frozen=True)
class Claim:
    """The sole right to make an output. Get one from `claim_output`.

    Attributes:
        folder: Where its finished tiles are kept. None if the cache cannot be written.
        feedback: Takes messages, and may cancel.
        opened: Closes what it is given when the claim ends.
    """

    folder: Path | None
    feedback: Feedback
    opened: ExitStack


class TileRun(Generic[Result]):
    """A job's tiles. Making one looks for those that an earlier run finished, and says what was found.

    Args:
        claim: The output that they are for.
        job: The work.
        tiles: All that the output needs.
        threads: How many to use, unless there is a cluster.
        scheduler: The address or the client of a Dask cluster, or None.
    """

    def __init__(
        self, claim: Claim, job: ResumableJob[Result], tiles: Sequence[Window], threads: int, scheduler: Any
    ) -> None:
        self._claim, self._job, self._tiles = claim, job, tiles
        self._threads, self._scheduler, self._first_failure = threads, scheduler, threading.Lock()
        self._saved = SavedTiles(claim.folder, job.key) if claim.folder else None
        self._finished = self._find_finished(self._saved, claim.feedback) if self._saved else set()
        self._left = [tile for tile in tiles if tile not in self._finished]

    def expected_seconds(self, side: int) -> float | None:
        """Return the time for the tiles that are left, from pieces `side` pixels wide. None on a cluster."""
        if self._scheduler is not None:
            return None
        return sampled_seconds(self._work, self._left, side) / max(min(self._threads, len(self._left)), 1)

    def results(
        self, feedback: Feedback, check: Callable[[], object] = lambda: None
    ) -> Generator[Result, None, None]:
        """Yield each tile's result in order, whether saved or new. Close the generator after use.

        `check` runs first, on this computer. The other threads start on the tiles meanwhile.
        """
        rest = feedback.part(len(self._finished) / max(len(self._tiles), 1), 1)
        with closing(self._new_results(rest, check)) as new:
            for tile in self._tiles:
                yield self._recalled(tile) if tile in self._finished else next(new)
            next(new, None)  # It reports the last tile's progress, and ends.

    @cached_property
    def _work(self) -> Callable[[Window], Result]:
        return self._claim.opened.enter_context(self._job.open(self._claim.feedback))

    def _find_finished(self, saved: SavedTiles, feedback: Feedback) -> set[Window]:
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
        feedback.info(f"Finished tiles are kept in {self._claim.folder} until the output is complete.")
        return finished

    def _new_results(self, feedback: Feedback, check: Callable[[], object]) -> Generator[Result, None, None]:
        if self._scheduler is None:
            work = partial(self._done, self._work)
            yield from map_tiles(work, self._left, feedback, self._threads, check)
            return
        check()
        if self._left:
            with closing(map_on_cluster(self._job, self._left, self._scheduler, feedback)) as results:
                yield from (self._kept(*pair) for pair in zip(self._left, results, strict=True))

    def _done(self, work: Callable[[Window], Result], tile: Window) -> Result:
        return self._kept(tile, work(tile))

    def _kept(self, tile: Window, result: Result) -> Result:
        try:
            if self._saved:
                self._saved.save(tile, self._job.pack(result))
        except OSError as error:
            if self._first_failure.acquire(blocking=False):
                self._claim.feedback.warn(_not_kept(self._claim.folder, error))
        return result

    def _recalled(self, tile: Window) -> Result:
        """The cache may be emptied at any time, so a tile that has gone is done again."""
        self._claim.feedback.check()
        if self._saved and (arrays := self._saved.load(tile)):
            return self._job.unpack(tile, arrays)
        with one_blas_thread():
            return self._work(tile)


@contextmanager
def claim_output(output: Path, kind: str, feedback: Feedback) -> Iterator[Claim]:
    """Keep other runs from an output during a ``with`` block. Its saved tiles go if the block ends well.

    Args:
        output: The main file.
        kind: What it holds, such as ``cloud``.
        feedback: Takes messages.

    Raises:
        InputError: Another run is making this output.
    """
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
        with ExitStack() as opened:
            yield Claim(folder if usable else None, feedback, opened)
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

"""A plain pool of threads, for `run_tiled` and for batches of work that are not the tiles of a scene."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import accumulate, islice
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

Tile = TypeVar("Tile")
Result = TypeVar("Result")

_POLL_S = 0.1


def thread_count(threads: int | None) -> int:
    """Return `threads`, or the number of usable cores if it is None."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads < 1:
        raise InputError(f"The number of threads is {threads}. Give 1 or more, or leave it out.")
    return threads


def map_tiles(
    work: Callable[[Tile], Result],
    tiles: Sequence[Tile],
    feedback: Feedback,
    threads: int | None = None,
    check: Callable[[], object] = lambda: None,
    sizes: Sequence[int] | None = None,
    clock: Callable[[], float] = time.monotonic,
) -> Generator[Result, None, None]:
    """Yield `work(tile)` for each tile, in order, with progress, time left and cancelling.

    At most two results per thread are held at once. A failure in a tile is raised here.
    `check` takes one of the threads at the start, and ends before the first result. The time left goes
    by what the finished tiles took on `clock`. `sizes` are the tiles' shares of the work, if these differ.
    """
    threads = thread_count(threads)
    waiting = iter(tiles)
    ends = list(accumulate(sizes or [1] * len(tiles)))
    spent = 0.0

    def timed(tile: Tile) -> tuple[Result, float]:
        started = clock()
        return work(tile), clock() - started

    with one_blas_thread():
        pool = ThreadPoolExecutor(threads, "tomosar-tile")
        try:
            checking = pool.submit(check)
            running = deque(pool.submit(timed, tile) for tile in islice(waiting, 2 * threads))
            _await(checking, feedback)
            for done in range(1, len(tiles) + 1):
                result, seconds = _await(running.popleft(), feedback)
                running.extend(pool.submit(timed, tile) for tile in islice(waiting, 1))
                yield result
                spent += seconds
                pace = spent / ends[done - 1] / min(threads, max(len(tiles) - done, 1))
                feedback.progress(done / len(tiles), pace * (ends[-1] - ends[done - 1]))
        finally:
            pool.shutdown(cancel_futures=True)


def _await(future: "Future[Result]", feedback: Feedback) -> Result:
    feedback.check()
    while not wait([future], _POLL_S).done:
        feedback.check()
    return future.result()


class _BlasLimit:
    """The process-wide limit on BLAS threads, shared by runs that overlap."""

    lock = threading.Lock()
    users = 0
    limit: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its own threads under ours make it many times slower."""
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limit = threadpool_limits(1, "blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.limit.restore_original_limits()

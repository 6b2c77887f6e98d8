"""What runs on a Dask worker: it keeps a job open for the tiles that come, until the run ends.

The worker's event loop imports this module, so it loads nothing heavy.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from tomosar_plugin.records.errors import CancelledError, InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.workflows.running.threads import one_blas_thread

_DELIVERY_S = 5.0
"""How long a tile waits for its job, on a worker that has only just joined."""
_IDLE_S = 600.0
"""How long a job is kept without tiles, since a client that crashed never releases it."""


class JobMissingError(TomoSARError):
    """The worker does not hold the tile's job. The client is to send both again."""


@dataclass(frozen=True)
class Reply:
    """A tile's result, with the warnings that its worker has given since its last reply."""

    result: Any
    warnings: list[str]


class _Run(Feedback):
    """One job on this worker, shared by its threads, and the feedback that the job is given."""

    def __init__(self, name: str, packed_job: bytes) -> None:
        self.ended, self.users = False, 0
        self._name, self._packed_job = name, packed_job
        self._opening, self._opened = threading.Lock(), ExitStack()
        self._work: Callable[[Any], Any] | None = None
        self._warnings: list[str] = []
        self._expiry: threading.Timer | None = None

    def warn(self, message: str) -> None:
        with _CHANGED:
            self._warnings.append(message)

    def cancelled(self) -> bool:
        return self.ended

    def reply(self, tile: Any) -> Reply:
        with self._opening:
            self.check()
            self._work = self._work or self._open()
        with threadpool_limits(1, "blas"):  # A BLAS built on OpenMP has a limit for each thread.
            result = self._work(tile)
        with _CHANGED:
            warnings, self._warnings = self._warnings, []
        return Reply(result, warnings)

    def settle(self) -> None:
        """Close the job if it has ended and no tile is using it. The caller holds `_CHANGED`."""
        if self._expiry:
            self._expiry.cancel()
        if self.users:
            return
        if self.ended:
            self._work = None
            self._opened.close()
        else:
            self._expiry = threading.Timer(_IDLE_S, _drop, [self._name])
            self._expiry.daemon = True
            self._expiry.start()

    def _open(self) -> Callable[[Any], Any]:
        from distributed.protocol.pickle import loads

        job = loads(self._packed_job)  # This loads the BLAS libraries that the limit must reach.
        with ExitStack() as opened:
            opened.enter_context(_one_blas_thread_throughout())
            work: Callable[[Any], Any] = opened.enter_context(job.open(self))
            self._opened = opened.pop_all()
        return work


@contextmanager
def _one_blas_thread_throughout() -> Iterator[None]:
    """Hold the limit on a thread of its own: threadpoolctl lets only the thread that set it lift it."""
    limit = ExitStack()
    with ThreadPoolExecutor(1, "tomosar-blas") as keeper:
        keeper.submit(limit.enter_context, one_blas_thread()).result()
        try:
            yield
        finally:
            keeper.submit(limit.close).result()


_CHANGED = threading.Condition()
_RUNS: dict[str, _Run] = {}
_RELEASED: deque[str] = deque(maxlen=1000)


def accept(name: str, packed_job: bytes) -> None:
    """Keep a run's job, which its first tile will open."""
    with _CHANGED:
        if name not in _RUNS and name not in _RELEASED:
            _RUNS[name] = _Run(name, packed_job)
            _RUNS[name].settle()
            _CHANGED.notify_all()


def release(name: str) -> None:
    """Stop a run's tiles. The last to stop closes the job."""
    with _CHANGED:
        _RELEASED.append(name)
        _drop(name)
        _CHANGED.notify_all()


def run_tile(name: str, packed_tile: bytes) -> Reply:
    """Return the result of one tile of a run."""
    from distributed import get_worker
    from distributed.protocol.pickle import loads

    with _using(name) as run:
        try:
            return run.reply(loads(packed_tile))
        except ImportError as error:
            raise InputError(
                f"The Dask worker {get_worker().address} lacks a package ({error}). "
                "Install TomoSAR there with all that it needs, and start the worker again."
            ) from error
        except (InputError, OSError) as error:
            raise InputError(
                f"The Dask worker {get_worker().address} cannot read its input. Every worker must see the "
                f"stack's files, and any geoid grid, under the same paths as this computer. It says: {error}"
            ) from error


@contextmanager
def _using(name: str) -> Iterator[_Run]:
    with _CHANGED:
        if not _CHANGED.wait_for(lambda: name in _RUNS or name in _RELEASED, _DELIVERY_S):
            raise JobMissingError("The job has not reached this worker.")
        if name in _RELEASED:
            raise CancelledError("The run has ended.")
        run = _RUNS[name]
        run.users += 1
        run.settle()
    try:
        yield run
    finally:
        with _CHANGED:
            run.users -= 1
            run.settle()


def _drop(name: str) -> None:
    with _CHANGED:
        if run := _RUNS.pop(name, None):
            run.ended = True
            run.settle()

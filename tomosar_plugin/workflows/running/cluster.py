"""Run a job's tiles on a ``dask.distributed`` cluster. Dask is imported only when one is asked for."""

import time
import uuid
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import wait
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.workflows.running.cluster_link import POLL_S, ClusterLink, in_background, on_worker
from tomosar_plugin.workflows.running.cluster_versions import check_versions
from tomosar_plugin.workflows.running.cluster_worker import JobMissingError, Reply

if TYPE_CHECKING:
    from distributed import Client

    from tomosar_plugin.workflows.running.tile_job import TileJob

Result = TypeVar("Result")

TILES_PER_THREAD = 4
"""The most tiles in flight for each of the workers' threads. Results wait on the workers."""
_WATCH_S = 0.5
_DESERTED_S = 30.0
"""How long a run waits for a worker to come back when all have gone."""
_DELIVERIES = 3


def check_cluster(scheduler: "str | Client", feedback: Feedback | None = None) -> int:
    """Return how many threads the cluster's workers have.

    Raises:
        InputError: Dask is missing, the scheduler cannot be reached, it has no workers, or their
            software differs from ours.
        CancelledError: `feedback` cancelled the wait.
    """
    with closing(ClusterLink(scheduler, feedback or Feedback())) as link:
        threads = _first_workers(link)
        check_versions(link, list(threads))
        return sum(threads.values())


def map_on_cluster(
    job: "TileJob[Result]", tiles: Sequence[Any], scheduler: "str | Client", feedback: Feedback
) -> Generator[Result, None, None]:
    """Yield the job's result for each tile, in order, with progress, time left and cancelling.

    Workers may join and leave. A failure in a tile is raised here. Close the generator after use.

    Args:
        job: Sent to each worker once, and opened there.
        tiles: What the open job is called with.
        scheduler: An address, or a client, which is left open.
        feedback: Also gets the workers' warnings, each text once.
    """
    started = time.monotonic()
    with closing(_ClusterRun(job, ClusterLink(scheduler, feedback), feedback)) as run:
        run.start()
        sent = 0
        for done in range(1, len(tiles) + 1):
            while sent < len(tiles) and run.has_room():
                run.send(tiles[sent], sent)
                sent += 1
            yield run.receive(tiles[done - 1], done - 1)
            pace = (time.monotonic() - started) / max(done, run.threads)
            feedback.progress(done / len(tiles), pace * (len(tiles) - done))


def _first_workers(link: ClusterLink) -> dict[str, int]:
    threads: dict[str, int] = link.ask(link.client.nthreads)
    if not threads:
        raise InputError(
            f"The Dask cluster at {link.address} has no workers. Start some with "
            f"'dask worker {link.address}', and run again when they have joined."
        )
    return threads


class _ClusterRun:
    """The tiles in flight, and the workers that have been checked and given the job."""

    def __init__(self, job: object, link: ClusterLink, feedback: Feedback) -> None:
        self.threads = 1
        self._job, self._link, self._feedback = job, link, feedback
        self._name = uuid.uuid4().hex
        self._flying: deque[Any] = deque()
        self._workers: set[str] = set()
        self._warned: set[str] = set()
        self._watched = self._staffed = time.monotonic()

    def start(self) -> None:
        self._admit(_first_workers(self._link))
        self._feedback.info(
            f"Working on the Dask cluster at {self._link.address}: "
            f"{len(self._workers)} worker(s) with {self.threads} thread(s) in all."
        )

    def has_room(self) -> bool:
        return len(self._flying) < TILES_PER_THREAD * self.threads

    def send(self, tile: object, index: int) -> None:
        self._flying.append(self._submit(tile, index))

    def receive(self, tile: object, index: int) -> Any:
        """Return the result of the oldest tile in flight, which is `tile`."""
        for _ in range(_DELIVERIES):
            try:
                reply = self._await(self._flying[0])
            except JobMissingError:
                self._flying[0] = self._submit(tile, index)
                continue
            self._flying.popleft().release()
            for message in reply.warnings:
                if message not in self._warned:
                    self._warned.add(message)
                    self._feedback.warn(message)
            return reply.result
        raise TomoSARError(f"The job does not reach the workers at {self._link.address}. Check their logs.")

    def close(self) -> None:
        def clear_up() -> None:
            self._link.client.cancel(list(self._flying))
            self._link.client.run(self._call("release"), on_error="ignore")

        self._link.close(clear_up)

    def _submit(self, tile: object, index: int) -> Any:
        from dask.utils import apply
        from distributed.protocol.pickle import dumps

        self._link.check()
        entry, key = on_worker("workflows.running.cluster_worker:run_tile"), f"tomosar-{uuid.uuid4().hex}"
        return self._link.client.submit(apply, entry, (self._name, dumps(tile)), key=key, priority=-index)

    def _call(self, function: str, *arguments: object) -> Any:
        from dask.task_spec import Task
        from dask.utils import apply

        return Task(
            None, apply, on_worker(f"workflows.running.cluster_worker:{function}"), (self._name, *arguments)
        )

    def _await(self, future: Any) -> Reply:
        outcome = in_background(future.result)
        self._watch()
        while not wait([outcome], POLL_S).done:
            self._watch()
        if error := outcome.exception():
            self._explain(error)
        reply: Reply = outcome.result()
        return reply

    def _explain(self, error: BaseException) -> None:
        """Raise the cause of a tile's failure, if it lies in the cluster."""
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        self._link.check()
        if isinstance(error, KilledWorker):
            raise TomoSARError(
                f"Several Dask workers died on one tile, the last at {error.last_worker.address}. "
                "See their logs. Give them more memory or fewer threads, or choose smaller tiles."
            ) from error
        if isinstance(error, FutureCancelledError):
            raise TomoSARError(
                f"The Dask cluster at {self._link.address} dropped the tiles ({error.reason}). "
                "Check that it is running, then run again."
            ) from error
        # The worker may be new, even at a known address, and so be unfit or lack the job.
        self._workers.clear()
        self._admit(self._link.ask(self._link.client.nthreads))

    def _watch(self) -> None:
        """Stop if cancelled, and follow the workers that come and go."""
        self._link.check()
        if time.monotonic() < self._watched + _WATCH_S:
            return
        threads = self._link.ask(self._link.client.nthreads)
        for worker in sorted(self._workers - set(threads)):
            self._feedback.info(f"The Dask worker {worker} has left. Its tiles will be done again.")
        self._admit(threads)
        self._watched = time.monotonic()
        if threads:
            self._staffed = self._watched
        elif self._watched > self._staffed + _DESERTED_S:
            raise TomoSARError(
                f"The Dask cluster at {self._link.address} has had no workers for {_DESERTED_S:g} s. "
                "Start them, then run again."
            )

    def _admit(self, threads: dict[str, int]) -> None:
        """Check the new workers, and give them the job."""
        from distributed.protocol.pickle import dumps

        if new := sorted(set(threads) - self._workers):
            check_versions(self._link, new)
            accept = self._call("accept", dumps(self._job))
            answers = self._link.ask(partial(self._link.client.run, accept, workers=new, on_error="return"))
            for worker, error in answers.items():
                if error is not None and not isinstance(error, OSError):
                    raise InputError(
                        f"The Dask worker {worker} cannot take the job ({error}). "
                        "Install TomoSAR there with all that it needs, and start the worker again."
                    )
        self._workers, self.threads = set(threads), max(1, sum(threads.values()))

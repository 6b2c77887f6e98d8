"""Run a job's tiles on a ``dask.distributed`` cluster. Dask is imported only when one is asked for."""

import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import closing
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, TypeVar

from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.version import VERSION
from tomosar_plugin.workflows.running.cluster_worker import JobMissingError, Reply

if TYPE_CHECKING:
    from distributed import Client

    from tomosar_plugin.workflows.running.runner import TileJob

Result = TypeVar("Result")

TILES_PER_THREAD = 4
"""The most tiles in flight for each of the workers' threads. Results wait on the workers."""
_WATCH_S = 0.5
_DESERTED_S = 30.0
"""How long a run waits for a worker to come back when all have gone."""
_DELIVERIES = 3
_POLL_S = 0.1
_CONNECT_S = 5.0
_ANSWER_S = 60.0
_CLOSE_S, _CANCELLED_CLOSE_S = 5.0, 0.3
"""How long clearing up may take before it is left to finish alone."""
_OLDEST_DASK = (2025, 1)
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})")
_AGREEING_PARTS = {"python": 2, "dask": 3, "distributed": 3, "numpy": 1}
"""How many parts of a version must agree for one process to read what another sends."""


def check_cluster(scheduler: "str | Client", feedback: Feedback | None = None) -> int:
    """Return how many threads the cluster's workers have.

    Raises:
        InputError: Dask is missing, the scheduler cannot be reached, it has no workers, or their
            software differs from ours.
        CancelledError: `feedback` cancelled the wait.
    """
    with closing(_ClusterLink(scheduler, feedback or Feedback())) as link:
        threads = _first_workers(link)
        _check_versions(link, list(threads))
        return sum(threads.values())


def map_on_cluster(
    job: "TileJob", tiles: Sequence[Any], scheduler: "str | Client", feedback: Feedback
) -> Generator[Any, None, None]:
    """Yield the job's result for each tile, in order, with progress, time left and cancelling.

    Workers may join and leave. A failure in a tile is raised here. Close the generator after use.

    Args:
        job: Sent to each worker once, and opened there.
        tiles: What the open job is called with.
        scheduler: An address, or a client, which is left open.
        feedback: Also gets the workers' warnings, each text once.
    """
    started = time.monotonic()
    with closing(_ClusterRun(job, _ClusterLink(scheduler, feedback), feedback)) as run:
        run.start()
        sent = 0
        for done in range(1, len(tiles) + 1):
            while sent < len(tiles) and run.has_room():
                run.send(tiles[sent], sent)
                sent += 1
            yield run.receive(tiles[done - 1], done - 1)
            pace = (time.monotonic() - started) / max(done, run.threads)
            feedback.progress(done / len(tiles), pace * (len(tiles) - done))


def _first_workers(link: "_ClusterLink") -> dict[str, int]:
    threads: dict[str, int] = link.ask(link.client.nthreads)
    if not threads:
        raise InputError(
            f"The Dask cluster at {link.address} has no workers. Start some with "
            f"'dask worker {link.address}', and run again when they have joined."
        )
    return threads


class _ClusterRun:
    """The tiles in flight, and the workers that have been checked and given the job."""

    def __init__(self, job: object, link: "_ClusterLink", feedback: Feedback) -> None:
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
        entry, key = _on_worker("workflows.running.cluster_worker:run_tile"), f"tomosar-{uuid.uuid4().hex}"
        return self._link.client.submit(apply, entry, (self._name, dumps(tile)), key=key, priority=-index)

    def _call(self, function: str, *arguments: object) -> Any:
        from dask.task_spec import Task
        from dask.utils import apply

        return Task(
            None, apply, _on_worker(f"workflows.running.cluster_worker:{function}"), (self._name, *arguments)
        )

    def _await(self, future: Any) -> Reply:
        outcome = _in_background(future.result)
        self._watch()
        while not wait([outcome], _POLL_S).done:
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
            _check_versions(self._link, new)
            accept = self._call("accept", dumps(self._job))
            answers = self._link.ask(partial(self._link.client.run, accept, workers=new, on_error="return"))
            for worker, error in answers.items():
                if error is not None and not isinstance(error, OSError):
                    raise InputError(
                        f"The Dask worker {worker} cannot take the job ({error}). "
                        "Install TomoSAR there with all that it needs, and start the worker again."
                    )
        self._workers, self.threads = set(threads), max(1, sum(threads.values()))


if TYPE_CHECKING:
    from distributed import Client


class _ClusterLink:
    """A client of ours for an address, or the user's own, which is left open.

    Attributes:
        client: The client.
        address: The scheduler's address.
    """

    def __init__(self, scheduler: "str | Client", feedback: Feedback) -> None:
        client_type = _client_type()
        self._feedback, self._owned = feedback, isinstance(scheduler, str)
        if isinstance(scheduler, str):
            self.address = _checked_address(scheduler)
            self.client = self._connect(client_type)
        elif not isinstance(scheduler, client_type):
            raise InputError(f"The scheduler is {scheduler!r}. Give its address or a distributed.Client.")
        elif scheduler.status != "running" or scheduler.asynchronous:
            state = "asynchronous" if scheduler.status == "running" else scheduler.status
            raise InputError(f"The Dask client is {state}. Give an open, blocking client, or an address.")
        else:
            self.client, self.address = scheduler, scheduler.scheduler.address

    def ask(self, question: Callable[[], Result]) -> Result:
        """Return what a blocking call of the client returns."""
        answer, deadline = _in_background(question), time.monotonic() + _ANSWER_S
        while not wait([answer], _POLL_S).done:
            self.check()
            if time.monotonic() > deadline:
                raise self._lost()
        self.check()
        if isinstance(answer.exception(), OSError):
            raise self._lost() from answer.exception()
        return answer.result()

    def check(self) -> None:
        """Raise if the work is cancelled or the scheduler is gone."""
        self._feedback.check()
        if self.client.status != "running":
            raise self._lost()

    def close(self, clear_up: Callable[[], object] = lambda: None) -> None:
        """Run `clear_up`, then close the client if it is ours. Their failure hides no other outcome."""

        def finish() -> None:
            try:
                if self.client.status == "running":
                    clear_up()
            finally:
                if self._owned:
                    self.client.close()

        wait([_in_background(finish)], _CANCELLED_CLOSE_S if self._feedback.cancelled() else _CLOSE_S)

    def _connect(self, client_type: Any) -> Any:
        attempt = _in_background(lambda: client_type(self.address, timeout=_CONNECT_S, set_as_default=False))
        deadline = time.monotonic() + _CONNECT_S + 1
        while not (
            wait([attempt], _POLL_S).done or self._feedback.cancelled() or time.monotonic() > deadline
        ):
            pass
        if attempt.done() and not attempt.exception():
            return attempt.result()
        attempt.add_done_callback(lambda late: late.exception() or late.result().close())
        self._feedback.check()
        reason = attempt.exception() if attempt.done() else "it did not answer"
        raise InputError(
            f"The Dask scheduler at {self.address} cannot be reached ({reason}). Check the address and that "
            "the scheduler is running, or leave it out to work on this computer."
        )

    def _lost(self) -> TomoSARError:
        return TomoSARError(
            f"The Dask cluster at {self.address} no longer answers. Check it and the network, then run again."
        )


def _in_background(call: Callable[[], Result]) -> "Future[Result]":
    """Start a call on a thread that may be left behind, as Dask's blocking calls cannot be interrupted."""
    outcome: Future[Result] = Future()

    def perform() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=perform, name="tomosar-cluster", daemon=True).start()
    return outcome


def _on_worker(name: str) -> Any:
    """Return a task that looks up ``module:attribute`` of this package where it runs.

    Our code is never sent. So the scheduler needs no TomoSAR, and a worker without it fails the
    task in the ordinary way and stays alive.
    """
    from dask.task_spec import Task

    return Task(None, resolve_name, f"tomosar_plugin.{name}")


def _client_type() -> Any:
    wanted = "dask[distributed]>={}.{}".format(*_OLDEST_DASK)
    remedy = (
        f'Install "{wanted}" with pip, in the version that the cluster has and for the Python that runs '
        "TomoSAR, or leave the scheduler out to work on this computer."
    )
    try:
        import distributed
    except ImportError as error:
        raise InputError(f"A cluster needs Dask, which cannot be imported ({error}). {remedy}") from error
    if tuple(map(int, re.findall(r"\d+", distributed.__version__)[:2])) < _OLDEST_DASK:
        raise InputError(f"Dask is version {distributed.__version__}, which is too old. {remedy}")
    return distributed.Client


def _checked_address(text: str) -> str:
    match = _ADDRESS.fullmatch(text.strip())
    if not match or not 0 < int(match["port"]) < 2**16:
        raise InputError(
            f"The scheduler's address is {text!r}. Give it as the scheduler prints it: tcp://HOST:PORT."
        )
    return match[0]


def _check_versions(link: "_ClusterLink", workers: Sequence[str]) -> None:
    """Raise `InputError` if the scheduler or one of these workers cannot work with this process."""
    found = link.ask(link.client.get_versions)
    _compare(f"scheduler {link.address}", found["scheduler"], found["client"], ("dask", "distributed"))
    for worker, theirs in found["workers"].items():
        _compare(f"worker {worker}", theirs, found["client"], tuple(_AGREEING_PARTS))
    probe = _on_worker("records.version:VERSION")
    answers = link.ask(lambda: link.client.run(probe, workers=list(workers), on_error="return"))
    for worker, answer in answers.items():
        # An OSError is a worker that has left, whose tiles go to the others.
        if answer != VERSION and not isinstance(answer, OSError):
            fault = f"has TomoSAR {answer}" if isinstance(answer, str) else f"has no TomoSAR ({answer})"
            raise InputError(
                f"The Dask worker {worker} {fault}, but this computer has version {VERSION}. "
                "Install that version on every worker, and start them again."
            )


def _compare(who: str, theirs: Mapping[str, Any], ours: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in names:
        there, here = (str(side["packages"].get(name) or "missing") for side in (theirs, ours))
        if there.split(".")[: _AGREEING_PARTS[name]] != here.split(".")[: _AGREEING_PARTS[name]]:
            raise InputError(
                f"On the Dask {who}, {name} is {there}, but on this computer it is {here}. "
                "Install the same version on both, and start the cluster again."
            )

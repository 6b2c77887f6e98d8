"""The connection to a Dask scheduler, with calls that can be cancelled and that never hang."""

import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, TypeVar

from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

POLL_S = 0.1
_CONNECT_S = 5.0
_ANSWER_S = 60.0
_CLOSE_S, _CANCELLED_CLOSE_S = 5.0, 0.3
"""How long clearing up may take before it is left to finish alone."""
_OLDEST_DASK = (2025, 1)
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})")


class ClusterLink:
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
        answer, deadline = in_background(question), time.monotonic() + _ANSWER_S
        while not wait([answer], POLL_S).done:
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

        wait([in_background(finish)], _CANCELLED_CLOSE_S if self._feedback.cancelled() else _CLOSE_S)

    def _connect(self, client_type: Any) -> Any:
        attempt = in_background(lambda: client_type(self.address, timeout=_CONNECT_S, set_as_default=False))
        deadline = time.monotonic() + _CONNECT_S + 1
        while not (wait([attempt], POLL_S).done or self._feedback.cancelled() or time.monotonic() > deadline):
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


def in_background(call: Callable[[], Result]) -> "Future[Result]":
    """Start a call on a thread that may be left behind, as Dask's blocking calls cannot be interrupted."""
    outcome: Future[Result] = Future()

    def perform() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=perform, name="tomosar-cluster", daemon=True).start()
    return outcome


def on_worker(name: str) -> Any:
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

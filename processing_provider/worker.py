"""Run the library on a Python thread while the thread of QGIS relays its messages.

pyproj crashes QGIS when it is called on a task's own thread, and numba cannot be interrupted while
it compiles. So the work gets a thread that never sees a QGIS object, and can be left behind.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from qgis.core import QgsProcessingFeedback

from tomosar_plugin import CancelledError, Feedback, TomoSARError
from tomosar_plugin.records.feedback import Run

from .dependencies import import_dependencies
from .held_files import HeldFiles
from .run_warnings import push_warning
from .translation import tr

Result = TypeVar("Result")

_POLL_S = 0.05
_PATIENCE_S = 0.4
"""How long cancelled work may take to clear up before it is left to finish that alone."""


def run_on_thread(work: Callable[[Feedback], Result], feedback: QgsProcessingFeedback) -> Result:
    """Return what `work` returns, with its log and progress passed on to `feedback`.

    Raises:
        TomoSARError: If the work is refused or cancelled, or a package is missing.
    """
    mailbox, time_left = _Mailbox(), _TimeLeft()
    outcome: Future[Result] = Future()
    thread = threading.Thread(target=_perform, args=(work, mailbox, outcome), name="tomosar", daemon=False)
    try:
        if not feedback.isCanceled():
            thread.start()
        while not feedback.isCanceled() and not wait([outcome], _POLL_S).done:
            mailbox.deliver(feedback)
            time_left.show(mailbox.seconds_left, feedback)
    finally:
        mailbox.stop.set()
    wait([outcome], _PATIENCE_S)
    mailbox.deliver(feedback)
    if not outcome.done() or isinstance(outcome.exception(), CancelledError):
        # In a model, the tools before this one have written theirs.
        raise CancelledError(tr("Cancelled. This tool wrote no output."))
    return outcome.result()


def _perform(work: Callable[[Feedback], Result], feedback: "_Mailbox", outcome: "Future[Result]") -> None:
    try:
        if advice := import_dependencies():
            raise TomoSARError(advice)
        from tomosar_plugin.io.atomic import RELEASE_FILES

        RELEASE_FILES.set(feedback.held_files.released)
        feedback.check()
        outcome.set_result(work(Run(feedback)))
    except BaseException as error:
        outcome.set_exception(error)


class _Mailbox(Feedback):
    """Keeps what the work reports until the thread of QGIS collects it."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self.held_files = HeldFiles()
        self.seconds_left: float | None = None
        self._fraction = 0.0
        self._messages: deque[tuple[bool, str]] = deque()

    def info(self, message: str) -> None:
        self._messages.append((False, message))

    def warn(self, message: str) -> None:
        self._messages.append((True, message))

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        self._fraction, self.seconds_left = fraction, seconds_left

    def cancelled(self) -> bool:
        return self.stop.is_set()

    def deliver(self, feedback: QgsProcessingFeedback) -> None:
        self.held_files.serve()
        while self._messages:
            is_warning, message = self._messages.popleft()
            if is_warning:
                push_warning(feedback, message)
            else:
                feedback.pushInfo(message)
        feedback.setProgress(100 * self._fraction)


class _TimeLeft:
    """Shows the estimate sparingly, since QGIS also writes each one into the log."""

    def __init__(self) -> None:
        self._due = 0.0

    def show(self, seconds_left: float | None, feedback: QgsProcessingFeedback) -> None:
        if seconds_left and time.monotonic() >= self._due:
            self._due = time.monotonic() + min(60, max(3, seconds_left / 10))
            feedback.setProgressText(describe_time_left(seconds_left))


def describe_time_left(seconds: float) -> str:
    """Return the estimate in words, no more precise than it deserves."""
    if seconds < 90:
        return tr("About {seconds} s left").format(seconds=max(1, round(seconds)))
    if seconds < 90 * 60:
        return tr("About {minutes} min left").format(minutes=round(seconds / 60))
    return tr("About {hours:.1f} h left").format(hours=seconds / 3600)

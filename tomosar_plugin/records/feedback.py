"""How long work talks to its caller: messages, progress and cancelling."""

import logging
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from tomosar_plugin.records.errors import CancelledError

_LOG = logging.getLogger("tomosar_plugin")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Feedback:
    """Sends messages to the ``tomosar_plugin`` logger and never cancels.

    Override `info`, `warn`, `progress` and `cancelled`. Any thread may call them.
    """

    def info(self, message: str) -> None:
        """Report what was found, assumed or done."""
        _LOG.info("%s", message)

    def warn(self, message: str) -> None:
        """Report something that may spoil the result, with its remedy."""
        _LOG.warning("%s", message)

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        """Report the share of the work that is done, from 0 to 1, and the time left if known."""

    def cancelled(self) -> bool:
        """Return whether the caller wants the work to stop."""
        return False

    def check(self) -> None:
        """Raise `CancelledError` if the caller wants the work to stop."""
        if self.cancelled():
            raise CancelledError("Cancelled. No output was written.")

    def step(self, fraction: float) -> None:
        """Report progress, and stop here if cancelled."""
        self.progress(fraction)
        self.check()

    def part(self, start: float, end: float) -> "Feedback":
        """Return the feedback for a stage that covers `start` to `end` of this work."""
        return _Part(self, start, end)


class Relay(Feedback):
    """Passes everything on to another feedback. Override what is to differ."""

    def __init__(self, whole: Feedback) -> None:
        self._whole = whole

    def info(self, message: str) -> None:
        """Pass a message on."""
        self._whole.info(message)

    def warn(self, message: str) -> None:
        """Pass a warning on."""
        self._whole.warn(message)

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        """Pass progress on."""
        self._whole.progress(fraction, seconds_left)

    def cancelled(self) -> bool:
        """Return whether the caller wants the work to stop."""
        return self._whole.cancelled()


class WarnOnce(Relay):
    """Passes each warning on once, however many threads raise it.

    Attributes:
        warnings: Those that were passed on, in order.
    """

    def __init__(self, whole: Feedback) -> None:
        super().__init__(whole)
        self.warnings: list[str] = []
        self._lock = threading.Lock()

    def warn(self, message: str) -> None:
        """Pass a warning on if it is new."""
        with self._lock:
            if message not in self.warnings:
                self.warnings.append(message)
                super().warn(message)


class NoProgress(Relay):
    """For side work that has no share of the progress."""

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        """Report nothing."""


class _Part(Relay):
    def __init__(self, whole: Feedback, start: float, end: float) -> None:
        super().__init__(whole)
        self._start, self._end = start, end

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        super().progress(self._start + fraction * (self._end - self._start), seconds_left)


class Run(WarnOnce):
    """The feedback of a whole run. Whoever makes one repeats its warnings, and the tasks within it do not."""


def repeats_warnings(task: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a task with a keyword-only `feedback` end, or fail, with its warnings in one `info` message."""

    def repeating(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        given: Any = keywords.get("feedback")
        if _run_of(given):
            return task(*arguments, **keywords)
        keywords["feedback"] = run = Run(given or Feedback())
        try:
            return task(*arguments, **keywords)
        except CancelledError:
            run.warnings.clear()
            raise
        finally:
            if run.warnings:
                lines = (f"{number}. {message}" for number, message in enumerate(run.warnings, 1))
                run.info("\n".join([f"This run gave {len(run.warnings)} warning(s):", *lines]))

    repeating.__kwdefaults__ = task.__kwdefaults__
    return wraps(task)(repeating)


def warnings_so_far(feedback: Feedback | None) -> tuple[str, ...]:
    """Return the warnings of the run that a feedback, or a part of one, belongs to. None outside a run."""
    run = _run_of(feedback)
    return tuple(run.warnings) if run else ()


def _run_of(feedback: Feedback | None) -> Run | None:
    while isinstance(feedback, Relay):
        if isinstance(feedback, Run):
            return feedback
        feedback = feedback._whole
    return None

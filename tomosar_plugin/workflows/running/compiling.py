"""Tell the user when a run waits for the compiler, and keep that wait out of the estimates of its time."""

import threading
import time
from contextlib import AbstractContextManager
from typing import Any, cast

from numba.core import event

from tomosar_plugin.records.feedback import Feedback


def compiling_noted(feedback: Feedback) -> AbstractContextManager[object]:
    """Say so once if one of our kernels is compiled during a ``with`` block."""
    return cast("AbstractContextManager[object]", event.install_listener("numba:compile", _Notice(feedback)))


class _Notice(event.Listener):  # type: ignore[misc]
    def __init__(self, feedback: Feedback) -> None:
        self._feedback, self._first = feedback, threading.Lock()

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith("tomosar_plugin.")
        if ours and self._first.acquire(blocking=False):
            self._feedback.info(
                "Compiling for this processor, which adds up to a minute. The code is kept for later runs."
            )

    def on_end(self, compilation: Any) -> None:
        pass


class WorkClock(event.Listener):  # type: ignore[misc]
    """Seconds that stand still for a thread while it compiles, loads compiled code, or waits for either."""

    def __init__(self) -> None:
        self._thread = threading.local()

    def __call__(self) -> float:
        """Return the calling thread's time."""
        return time.monotonic() - float(getattr(self._thread, "waited", 0))

    def listening(self) -> AbstractContextManager[object]:
        """Follow the compiler during a ``with`` block."""
        return cast("AbstractContextManager[object]", event.install_listener("numba:compiler_lock", self))

    def on_start(self, compilation: Any) -> None:
        """Note the time. The compiler's lock is taken many times within itself."""
        vars(self._thread).setdefault("starts", []).append(self())

    def on_end(self, compilation: Any) -> None:
        """Set the clock back to when the lock was asked for."""
        if starts := getattr(self._thread, "starts", None):
            self._thread.waited = time.monotonic() - starts.pop()

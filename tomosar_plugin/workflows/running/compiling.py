"""Tell the user when a run waits for the compiler, which no estimate of its time allows for."""

import threading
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

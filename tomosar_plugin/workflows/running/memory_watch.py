"""Run one tile at a time while the memory that a run has really added is near its budget."""

import mmap
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from tomosar_plugin.records.feedback import Feedback

_NEAR = 0.9


def resident_mb() -> float:
    """Return this process's resident memory. It is 0 where neither Linux nor psutil tells it."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE / 2**20
    with suppress(ImportError):
        return float(import_module("psutil").Process().memory_info().rss / 2**20)
    return 0.0


class MemoryWatch:
    """Watches the process's growth from now on. That may be QGIS's, so it only ever slows a run.

    Args:
        memory_mb: The budget. With None, nothing is held back.
        feedback: Is told the first time that a tile waits.
    """

    def __init__(self, memory_mb: float | None, feedback: Feedback) -> None:
        self._memory_mb, self._feedback, self._start_mb = memory_mb, feedback, resident_mb()
        self._changed, self._running, self._told = threading.Condition(), 0, False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until there is room or no other tile runs, and count as running during a ``with`` block."""
        with self._changed:
            while self._running and self._is_near():
                self._tell()
                self._changed.wait()
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def _is_near(self) -> bool:
        return self._memory_mb is not None and resident_mb() - self._start_mb > _NEAR * self._memory_mb

    def _tell(self) -> None:
        if not self._told:
            self._told = True
            self._feedback.info(
                f"The process has grown by {resident_mb() - self._start_mb:,.0f} MB, against a budget of "
                f"{self._memory_mb:g} MB. Tiles run one at a time until that falls."
            )

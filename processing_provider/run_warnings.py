"""End the log of a tool, or of a whole model, with its warnings."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qgis.core import QgsProcessingFeedback
from qgis.PyQt.QtCore import QObject, pyqtSignal

from .translation import tr

_GATHERED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
"""Those of the run on this thread. A model runs its steps on its own thread."""


class _Runs(QObject):
    warned = pyqtSignal(list)


RUNS = _Runs()
"""Its signal ``warned`` carries the warnings of a run that has ended, from any thread."""


def push_warning(feedback: QgsProcessingFeedback, message: str) -> None:
    """Show a warning now, and keep it for the end of the run."""
    feedback.pushWarning(message)
    if (gathered := _GATHERED.get()) is not None and message not in gathered:
        gathered.append(message)


@contextmanager
def warnings_repeated(feedback: QgsProcessingFeedback) -> Iterator[None]:
    """List the block's warnings when it ends or fails, unless it is cancelled or a step of another."""
    if _GATHERED.get() is not None:
        yield
        return
    gathered: list[str] = []
    token = _GATHERED.set(gathered)
    try:
        yield
    finally:
        _GATHERED.reset(token)
        if gathered and not feedback.isCanceled():
            feedback.pushInfo(tr("This run gave {count} warning(s):").format(count=len(gathered)))
            for number, message in enumerate(gathered, 1):
                feedback.pushInfo(f"{number}. {message}")
            RUNS.warned.emit(gathered)

"""The description of a run's work on tiles, which threads and other machines carry out alike."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window

Result_co = TypeVar("Result_co", covariant=True)


class TileJob(Protocol[Result_co]):
    """Plain values that another process can be sent: no open files, threads or feedback.

    What was tuned, simulated or trained is in the job, so whoever opens it gets the same results at once.
    """

    @property
    def key(self) -> str:
        """A digest of all that decides the results: the inputs' files, the settings and the code."""

    def open(self, feedback: Feedback) -> AbstractContextManager[Callable[[Window], Result_co]]:
        """Open the inputs, and give the function that does a tile. Threads may share it."""

"""A time left that holds for the whole task, and not only for the stage that measures its own pace."""

from tomosar_plugin.records.feedback import Feedback, Relay


class WithLaterWork(Relay):
    """Adds the expected seconds of the later stages to any time left."""

    def __init__(self, whole: Feedback, later_s: float) -> None:
        super().__init__(whole)
        self._later_s = later_s

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        """Pass progress on."""
        super().progress(fraction, None if seconds_left is None else seconds_left + self._later_s)

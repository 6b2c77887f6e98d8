"""Threads for a chain of short steps, of which some can be split and some run side by side."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.side_by_side import Piece, Result


class Crew:
    """The caller's thread and its helpers, as a context manager. It is a `Runner`.

    Whoever hands out pieces also does those that no helper has begun. So a piece may hand out pieces of
    its own, and no more than `threads` threads ever work.
    """

    def __init__(self, threads: int, feedback: Feedback) -> None:
        self._helpers = ThreadPoolExecutor(threads - 1, "tomosar-crew") if threads > 1 else None
        self._feedback = feedback

    def __call__(self, work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
        """Return the result of each piece, in order. None is begun after a cancel."""

        def checked(piece: Piece) -> Result:
            self._feedback.check()
            return work(piece)

        if not self._helpers:
            return [checked(piece) for piece in pieces]
        offered = {index: self._helpers.submit(checked, pieces[index]) for index in range(1, len(pieces))}
        try:
            own = {
                index: checked(piece)
                for index, piece in enumerate(pieces)
                if index not in offered or offered[index].cancel()
            }
            return [own[index] if index in own else offered[index].result() for index in range(len(pieces))]
        finally:
            wait([future for future in offered.values() if not future.cancel()])

    @contextmanager
    def meanwhile(self, task: Callable[[], object]) -> Iterator[None]:
        """Have a task done by the end of a ``with`` block, even of one that refuses its input."""
        if not self._helpers:
            task()
            yield
            return
        future = self._helpers.submit(task)
        try:
            yield
        except InputError:
            future.result()
            raise
        future.result()

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, *_: object) -> None:
        if self._helpers:
            self._helpers.shutdown()

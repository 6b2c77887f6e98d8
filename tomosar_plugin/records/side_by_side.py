"""How steps that know no threads hand out work that may be done side by side."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")
Other = TypeVar("Other")


class Runner(Protocol):
    """A workflow gives its own, with threads and cancelling. A piece's work may use the runner too."""

    def __call__(self, work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
        """Return the result of each piece, in order. The caller's own thread does the first."""


def in_turn(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """The `Runner` without threads."""
    return [work(piece) for piece in pieces]


def both(run: Runner, first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """Return the results of two independent tasks. Only the first may report progress."""
    tasks: list[Callable[[], Any]] = [first, second]
    one, other = run(lambda task: task(), tasks)
    return one, other

"""A table that is not a text file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Table:
    """The cells of a spreadsheet, a database table or a data frame.

    Attributes:
        rows: The headings, then each row. Cells are text, numbers, dates or None.
        name: What messages call it.
        path: Its file, if it has one. The files that it names are relative to that.
    """

    rows: Sequence[Sequence[object]]
    name: str = "(unnamed)"
    path: Path | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path) if self.path else None)

    def __str__(self) -> str:
        return self.name

"""A rectangle of pixels."""

from dataclasses import dataclass

NEIGHBOURHOOD = 32
"""The side of the blocks, fixed in the whole image, whose pixels share a noise estimate."""


@dataclass(frozen=True)
class Window:
    """`rows` by `columns` pixels whose first is at (`row`, `column`), counted from 0."""

    row: int
    column: int
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.rows, self.columns

    @property
    def slices(self) -> tuple[slice, slice]:
        """The index of this window in an array of the whole image."""
        return slice(self.row, self.row + self.rows), slice(self.column, self.column + self.columns)

    def grown(self, rows: int, columns: int) -> "Window":
        """Return the window with so many more rows and columns on each side."""
        return Window(
            self.row - rows, self.column - columns, self.rows + 2 * rows, self.columns + 2 * columns
        )

    def clipped(self, limits: "Window") -> "Window":
        """Return the part that lies within `limits`, which it must meet."""
        (row, bottom), (column, right) = (
            (max(own.start, other.start), min(own.stop, other.stop))
            for own, other in zip(self.slices, limits.slices, strict=True)
        )
        return Window(row, column, bottom - row, right - column)

    def tiles(self, size: int) -> list["Window"]:
        """Cut the window, row by row, along the whole image's multiples of `size`."""
        return [
            Window(row, column, rows, columns)
            for row, rows in _cuts(self.row, self.rows, size)
            for column, columns in _cuts(self.column, self.columns, size)
        ]


def _cuts(first: int, count: int, size: int) -> list[tuple[int, int]]:
    starts = [first, *range((first // size + 1) * size, first + count, size)]
    return [(start, end - start) for start, end in zip(starts, [*starts[1:], first + count], strict=True)]

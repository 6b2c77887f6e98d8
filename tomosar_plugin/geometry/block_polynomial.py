"""Fast stand-ins for exact geometry, fitted in blocks that are fixed to the image."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers

polynomial: Any = np.polynomial.polynomial  # NumPy 1 gives it no types.

BLOCK = 256
"""Rows and columns of a block. Block (i, j) starts at pixel (i, j) times this."""

_TERMS = (4, 3, 5)
"""Terms, and so lattice nodes, along height, rows and columns."""

_NODES = [-np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in _TERMS]
_SOLVERS = [np.linalg.inv(np.vander(nodes, increasing=True)) for nodes in _NODES]


class BlockPolynomial:
    """A smooth function of row, column and height, interpolated between exact values at Chebyshev nodes.

    Args:
        exact: Takes rows, columns and heights, each (points,), and returns (quantities, points).
        block: The block's row and column.
        low_m: The lowest height that will be asked for.
        high_m: The highest.
    """

    def __init__(
        self,
        exact: Callable[[Floats, Floats, Floats], Floats],
        block: tuple[int, ...],
        low_m: float,
        high_m: float,
    ) -> None:
        self._middle = ((low_m + high_m) / 2, (block[0] + 0.5) * BLOCK, (block[1] + 0.5) * BLOCK)
        self._half = ((high_m - low_m) / 2, BLOCK / 2, BLOCK / 2)
        axes = [self._middle[axis] + self._half[axis] * _NODES[axis] for axis in range(3)]
        heights_m, rows, columns = (grid.ravel() for grid in np.meshgrid(*axes, indexing="ij"))
        terms = exact(rows, columns, heights_m).T.reshape(*_TERMS, -1)
        for axis, solver in enumerate(_SOLVERS):
            terms = np.moveaxis(np.tensordot(solver, terms, (1, axis)), 0, axis)
        self._terms = terms.reshape(_TERMS[0], -1, terms.shape[-1])
        self._slope_terms = polynomial.polyder(self._terms, scl=1 / self._half[0]).reshape(
            -1, terms.shape[-1]
        )

    def evaluate(self, rows: Floats, columns: Floats, heights_m: Floats) -> tuple[Floats, Floats]:
        """Return the quantities and their derivatives over height, each (points, quantities)."""
        basis = (self._powers(0, heights_m)[:, None] * self._plane(rows, columns)).reshape(-1, len(rows))
        values = basis.T @ self._terms.reshape(len(basis), -1)
        return values, basis[: len(self._slope_terms)].T @ self._slope_terms

    def over_height(self, rows: Floats, columns: Floats) -> Callable[[Floats], Floats]:
        """Return the function from the heights of these pixels to (quantities, points)."""
        terms = self._terms.transpose(0, 2, 1) @ self._plane(rows, columns)
        return lambda heights_m: polynomial.polyval(self._scaled(0, heights_m), terms, tensor=False)

    def _scaled(self, axis: int, values: Floats) -> Floats:
        return (values - self._middle[axis]) / self._half[axis]

    def _powers(self, axis: int, values: Floats) -> Floats:
        return np.asarray(polynomial.polyvander(self._scaled(axis, values), _TERMS[axis] - 1).T)

    def _plane(self, rows: Floats, columns: Floats) -> Floats:
        return (self._powers(1, rows)[:, None] * self._powers(2, columns)).reshape(-1, len(rows))


def groups(*labels: Floats) -> Iterator[tuple[tuple[int, ...], Integers | slice]]:
    """Yield each combination of whole-numbered, finite labels, with the index of the points that bear it."""
    if not len(labels[0]):
        return
    if all(label.min() == label.max() for label in labels):
        yield tuple(int(label[0]) for label in labels), slice(None)
        return
    order = np.lexsort(labels)
    changes = np.any([np.diff(label[order]) != 0 for label in labels], axis=0)
    for members in np.split(order, np.flatnonzero(changes) + 1):
        yield tuple(int(label[members[0]]) for label in labels), members


def block_of(pixels: Floats) -> Floats:
    """Return the block in which each row, or each column, lies."""
    return np.asarray(np.floor(pixels / BLOCK))

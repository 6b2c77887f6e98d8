"""The matrices of maps ``x + W (g - R x) + D x``, in the coordinates in which they are learned.

With `D` this is ``W1 g + W2 x`` with both matrices free, in a form where a step in `W1` does not upset `W2`.

A shift of all heights leaves the problem nearly as it is. So each matrix is learned as the sum of a
part that all atoms share, which learns from every example, and a free part.
"""

from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Complexes
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.steering import Grid

_NEAR_ATOMS = 12
"""How far, to either side, the shared part of `D` reaches."""
_SMALL = 48

RATES = {
    "shared_forward": (0.06, 0.0),
    "free_forward": (0.04, 1.0),
    "shared_lateral": (0.006, 0.0),
    "free_lateral": (0.002, 2.0),
}


def rates_for(atoms: int, rates: dict[str, tuple[float, float]]) -> dict[str, float]:
    """Return learning rates, each from that of a small grid and the power of the size by which it falls."""
    return {name: rate * min(_SMALL / atoms, 1) ** fall for name, (rate, fall) in rates.items()}


class Matrices:
    """Turns learned weights into `W` and `D`, and slopes back.

    Args:
        grid: The atoms.
        lateral: Whether the maps have a `D`.
        precision: The complex type to compute in.

    Attributes:
        step: That of ISTA.
    """

    def __init__(self, grid: Grid, lateral: bool, precision: type) -> None:
        self._shape, self._lateral, self._precision = (grid.space.images, grid.size), lateral, precision
        self.step = float(np.linalg.norm(grid.matrix, 2)) ** -2
        reach = min(_NEAR_ATOMS, grid.size - 1)
        self._bands = [(max(offset, -offset * grid.size), offset) for offset in range(-reach, reach + 1)]

    def start(self, maps: int) -> dict[str, Any]:
        """Return the weights of so many gradient steps of ISTA."""
        (images, atoms), kind = self._shape, self._precision
        weights: dict[str, Any] = {
            "shared_forward": np.ones((maps, images), kind),
            "free_forward": np.zeros((maps, atoms, images), kind),
        }
        if self._lateral:
            weights["shared_lateral"] = np.zeros((maps, len(self._bands)), kind)
            weights["free_lateral"] = np.zeros((maps, atoms, atoms), kind)
        return weights

    def forward(self, weights: Weights, matrix: Complexes) -> Complexes:
        """Return `W`, (maps, atoms, images), with `matrix` as R."""
        gains = weights["shared_forward"][:, None] + weights["free_forward"]
        return np.asarray(gains * np.ascontiguousarray(self.step * matrix.conj().T))

    def lateral(self, weights: Weights) -> Complexes:
        """Return `D`, (maps, atoms, atoms)."""
        lateral = weights["free_lateral"].copy()
        for band, diagonal in enumerate(self._diagonals(lateral)):
            diagonal += weights["shared_lateral"][:, band, None]
        return lateral

    def slopes(
        self, by_forward: Complexes, by_lateral: Complexes | None, matrix: Complexes
    ) -> dict[str, Any]:
        """Return the slopes along the weights, from those along `W` and `D`."""
        free = by_forward * np.ascontiguousarray(self.step * matrix.T)
        found = {"shared_forward": free.sum(axis=1), "free_forward": free}
        if by_lateral is not None:
            sums = [diagonal.sum(axis=1) for diagonal in self._diagonals(by_lateral)]
            found.update(shared_lateral=np.stack(sums, axis=1), free_lateral=by_lateral)
        return found

    def _diagonals(self, matrices: Complexes) -> list[Complexes]:
        """Return views of the diagonals near the main one, each (maps, length)."""
        flat, atoms = matrices.reshape(len(matrices), -1), matrices.shape[1]
        return [flat[:, first :: atoms + 1][:, : atoms - abs(offset)] for first, offset in self._bands]


def uncoupled(forward: Complexes, lateral: Complexes, matrix: Complexes) -> Complexes:
    """Return `W2`, which goes with `W` as `W1`."""
    w2 = lateral - (forward.reshape(-1, len(matrix)) @ matrix).reshape(lateral.shape)
    np.einsum("...ii->...i", w2)[...] += 1
    return np.asarray(w2)


def carried_rows(w1: Complexes, w2: Complexes, trained: Complexes, here: Complexes) -> Complexes:
    """Return the conjugate of ``[W1 W2]`` for another steering matrix: `W` turns with it, and `D` stays."""
    turned = w1 * (trained / here).T
    both = np.concatenate([turned, w2 + w1 @ trained - turned @ here], axis=2)
    return np.ascontiguousarray(both.conj(), np.complex64)

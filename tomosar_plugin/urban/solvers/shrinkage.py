"""The steps that the iterative solvers share."""

import numpy as np

from tomosar_plugin.records.arrays import Complexes
from tomosar_plugin.signal.kernel import ZERO, inlined, subroutine
from tomosar_plugin.signal.lanes import Lanes, any_lane, maximum, mul_add, power, spread, sqrt
from tomosar_plugin.signal.matched_filter import correlate, inner

MOST_MOMENTUM = 0.9
TRUNCATION = 0.1
"""Singular values below this share of the largest are left out of a pseudo-inverse."""

_LOADING = 1.0


def analytic_weights(atoms: Complexes) -> Complexes:
    """Return the weights of least coherence with the atoms, one a row, each with unit gain on its atom.

    They are ``(R R^H + eps I)^-1 R``, the closed form of the Frobenius coherence criterion. Without the
    loading `eps`, a share of the largest eigenvalue, they would amplify noise a thousandfold.
    """
    matrix = atoms.T.astype(complex)
    covariance = matrix @ matrix.conj().T
    loaded = covariance + _LOADING * np.linalg.norm(covariance, 2) * np.eye(len(matrix))
    weights = np.linalg.solve(loaded, matrix)
    return np.ascontiguousarray((weights / np.sum(weights.conj() * matrix, axis=0).real).T, np.complex64)


@subroutine
def soft_threshold(value: Lanes, threshold: Lanes) -> Lanes:
    """Return the value with its magnitude less the threshold, and its phase kept."""
    return value * maximum(1 - threshold / sqrt(power(value) + 1e-30), 0.0)


@subroutine
def _next_used(weights: Lanes, atom: int, end: int) -> int:
    while atom < end and not any_lane(power(weights[atom]) > 0):
        atom += 1
    return atom


@inlined
def subtract_atoms(atoms: Complexes, first: int, end: int, weights: Lanes, residual: Lanes) -> None:
    """Take ``weights[first:end]`` of those atoms from the residual, skipping zeros, three to a pass."""
    a = _next_used(weights, first, end)
    while a < end:
        b = _next_used(weights, a + 1, end)
        c = _next_used(weights, b + 1, end)
        of_a = -weights[a]
        of_b, of_c = -weights[b] if b < end else spread(0j), -weights[c] if c < end else spread(0j)
        atom_a, atom_b, atom_c = atoms[a], atoms[min(b, end - 1)], atoms[min(c, end - 1)]
        for row in range(len(residual)):
            left = mul_add(atom_b[row], of_b, mul_add(atom_a[row], of_a, residual[row]))
            residual[row] = mul_add(atom_c[row], of_c, left)
        a = _next_used(weights, c + 1, end)


@subroutine
def start_matched(atoms: Complexes, data: Lanes, profile: Lanes, residual: Lanes) -> None:
    """Start from ``R^H g``, scaled to fit the data, and leave what it does not explain in `residual`."""
    for row in range(len(data)):
        residual[row] = spread(0j)
    correlate(atoms, ZERO, len(atoms), data, profile)
    subtract_atoms(atoms, ZERO, len(atoms), profile, residual)
    scale = inner(profile, profile).real / (inner(residual, residual).real + 1e-30)
    for atom in range(len(atoms)):
        profile[atom] *= scale
    for row in range(len(data)):
        residual[row] = mul_add(residual[row], scale, data[row])

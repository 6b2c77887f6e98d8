"""SL1MMER's scale-down: the minimiser of ``||g - R x||^2 + lambda ||x||_1`` over complex profiles.

Model selection and the unbiased estimate, its other two steps, are the detector's.

Few atoms are ever non-zero. So each round adds the atom that most violates optimality to a small
working set, and descends on that set by coordinates, until the duality gap proves convergence.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import ZERO, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    complex_lanes,
    conj,
    load,
    maximum,
    minimum,
    mul_add,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)
from tomosar_plugin.signal.matched_filter import inner, project, strongest_atom
from tomosar_plugin.signal.steering import Dictionary
from tomosar_plugin.urban.solvers.shrinkage import soft_threshold
from tomosar_plugin.urban.solvers.solver import Solver

_LEAST_PENALTY = 0.04
"""As a share of the samples' length. Less would fit the error of the grid, not the scene."""
_MOST_ROUNDS = 2000
_SWEEPS = 8
_OVER_RELAXATION = 1.8
"""Any step below 2 converges. Long ones move weight between nearly equal atoms several times faster."""


class Sl1mmer(Solver):
    r"""The scale-down of SL1MMER :cite:p:`sl1mmer`, solved to convergence.

    .. math:: \hat x = \arg\min_x \lVert g - R x \rVert_2^2 + \lambda \lVert x \rVert_1,
        \qquad \lambda = 2 \sigma \sqrt{\ln L}

    for the pixel's noise power :math:`\sigma^2` and :math:`L` atoms of unit length.
    """

    name = "sl1mmer"
    options: ClassVar = {"penalty_factor": Option(0.01, 100, 1.0), "tolerance": Option(1e-5, 0.5, 1e-3)}
    needs_noise = True

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the L1 solution. The penalty is twice the largest correlation expected from noise."""
        noise_peak = np.sqrt(noise_power * np.log(self.grid.size))
        penalty = np.maximum(2 * noise_peak, _LEAST_PENALTY * np.sqrt(samples.shape[1]))
        tolerance = self.settings["tolerance"]
        profiles, gaps = minimise_l1(
            samples, self.grid.dictionary, penalty * self.settings["penalty_factor"], tolerance
        )
        if (gaps > tolerance).any():
            self.feedback.warn(
                f"SL1MMER stopped short of the tolerance {tolerance:g} in some pixels. Their candidates "
                "were still refined. A larger tolerance or penalty factor lets it converge."
            )
        return profiles


def minimise_l1(
    samples: Complexes, dictionary: Dictionary, penalty: Floats, tolerance: float, rounds: int = _MOST_ROUNDS
) -> tuple[Complexes, Floats]:
    """Return each pixel's minimiser, (pixels, atoms), and its duality gap as a share of its objective.

    Args:
        samples: complex64, (pixels, images).
        dictionary: The matrix R.
        penalty: Each pixel's lambda.
        tolerance: The gap at which to stop.
        rounds: The most atoms to admit.
    """
    slots = 2 * dictionary.atoms.shape[1] + 4
    index = np.full((len(samples), slots), -1, np.float32)
    weights, gaps = np.zeros(index.shape, np.complex64), np.empty(len(samples), np.float32)
    thresholds = np.asarray(penalty / 2, np.float32)
    _solve(
        samples, dictionary.projection, dictionary.atoms, thresholds, tolerance, rounds, index, weights, gaps
    )
    profiles = np.zeros((len(samples), len(dictionary.atoms)), np.complex64)
    pixel, slot = np.nonzero(weights)
    profiles[pixel, index[pixel, slot].astype(np.intp)] = weights[pixel, slot]
    return profiles, gaps


class _WorkingSet(NamedTuple):
    """Each lane's chosen atoms. A slot that a lane has never filled holds a zero atom."""

    index: Lanes  # (slots,)
    atoms: Lanes  # (slots, rank)
    gram: Lanes  # (slots, slots)
    weights: Lanes  # (slots,)
    gradient: Lanes  # (slots,)


@subroutine
def _open_slot(chosen: _WorkingSet, slot: int) -> None:
    chosen.index[slot], chosen.weights[slot] = spread(-1.0), spread(0j)
    for row in range(chosen.atoms.shape[1]):
        chosen.atoms[slot, row] = spread(0j)
    for other in range(slot + 1):
        chosen.gram[slot, other] = chosen.gram[other, slot] = spread(0j)


@subroutine
def _admit(chosen: _WorkingSet, used: int, index: Lanes, atom: Lanes, wanted: Lanes) -> int:
    """Put an atom in each wanting lane's first idle slot, and return how many slots are in use."""
    for slot in range(used):
        wanted = wanted & ~(chosen.index[slot] == index)
    for slot in range(len(chosen.index)):
        if not any_lane(wanted):
            break
        if slot == used:
            _open_slot(chosen, slot)
            used += 1
        here = wanted & (power(chosen.weights[slot]) == 0)
        if any_lane(here):
            wanted = wanted & ~here
            chosen.index[slot] = where(here, index, chosen.index[slot])
            for row in range(len(atom)):
                chosen.atoms[slot, row] = where(here, atom[row], chosen.atoms[slot, row])
            for other in range(used):
                entry = where(here, inner(chosen.atoms[other], atom), chosen.gram[slot, other])
                chosen.gram[slot, other], chosen.gram[other, slot] = entry, conj(entry)
    return used


@subroutine
def _descend(chosen: _WorkingSet, used: int, residual: Lanes, threshold: Lanes, active: Lanes) -> None:
    weights, gradient = chosen.weights, chosen.gradient
    for slot in range(used):
        gradient[slot] = inner(chosen.atoms[slot], residual)
    for _ in range(_SWEEPS):
        for slot in range(used):
            value = mul_add(gradient[slot], _OVER_RELAXATION, weights[slot])
            value = where(active, soft_threshold(value, threshold * _OVER_RELAXATION), weights[slot])
            fall, weights[slot] = weights[slot] - value, value
            for other in range(used):
                gradient[other] = mul_add(chosen.gram[slot, other], fall, gradient[other])


@subroutine
def _objective(chosen: _WorkingSet, used: int, data: Lanes, threshold: Lanes, residual: Lanes) -> Lanes:
    """Fill in the residual, and return the objective."""
    total = spread(0.0)
    for slot in range(used):
        total += 2 * threshold * sqrt(power(chosen.weights[slot]))
    for row in range(len(data)):
        left = data[row]
        for slot in range(used):
            left = mul_add(-chosen.weights[slot], chosen.atoms[slot, row], left)
        residual[row] = left
    return total + inner(residual, residual).real


@kernel
def _solve(
    samples: Complexes,
    projection: Complexes,
    atoms: Complexes,
    thresholds: Floats,
    tolerance: float,
    rounds: int,
    indices: Floats,
    weights: Complexes,
    gaps: Floats,
) -> None:
    rank, slots = atoms.shape[1], indices.shape[1]
    pixel, data = complex_lanes(samples.shape[1]), complex_lanes(rank)
    residual, atom = complex_lanes(rank), complex_lanes(rank)
    chosen = _WorkingSet(
        real_lanes(slots),
        complex_lanes(slots * rank).reshape(slots, rank),
        complex_lanes(slots * slots).reshape(slots, slots),
        complex_lanes(slots),
        complex_lanes(slots),
    )
    for first in range(0, len(samples), LANES):
        project(samples, first, projection, pixel, data)
        threshold, used, gap = load(thresholds, first, ()), ZERO, spread(1.0)
        unreachable = maximum(inner(pixel, pixel).real - inner(data, data).real, 0.0)
        for _ in range(rounds):
            objective = _objective(chosen, used, data, threshold, residual)
            index, strength = strongest_atom(atoms, residual)
            feasible = minimum(threshold / sqrt(strength), 1.0)
            dual = feasible * (2 * inner(data, residual).real - feasible * inner(residual, residual).real)
            gap = (objective - dual) / (objective + unreachable)
            if not any_lane(gap > tolerance):
                break
            for row in range(rank):
                atom[row] = load(atoms, index, (row,))
            used = _admit(chosen, used, index, atom, (gap > tolerance) & (feasible < 1))
            _descend(chosen, used, residual, threshold, gap > tolerance)
        store(gaps, first, (), gap)
        for slot in range(used):
            store(indices, first, (slot,), chosen.index[slot])
            store(weights, first, (slot,), chosen.weights[slot])

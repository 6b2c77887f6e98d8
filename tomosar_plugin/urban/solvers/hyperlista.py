"""HyperLISTA with a global threshold and support selection: equations 7 to 12 of the ABT paper.

The departures from the paper, and their reasons, are in docs/methods.md.
"""

from functools import lru_cache
from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import ZERO, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    complex_lanes,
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
from tomosar_plugin.signal.matched_filter import correlate, project
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.urban.solvers.shrinkage import (
    MOST_MOMENTUM,
    TRUNCATION,
    analytic_weights,
    soft_threshold,
    start_matched,
    subtract_atoms,
)
from tomosar_plugin.urban.solvers.solver import Settings, Solver
from tomosar_plugin.urban.solvers.tuning import tune


class HyperLista(Solver):
    r"""HyperLISTA :cite:p:`hyperlista`, as :cite:t:`hyperlista_abt` apply it: shrinkage with momentum.

    With analytic weights :math:`W`, a step :math:`\mu` and the profile's last change :math:`\Delta x`:

    .. math::

        x &\leftarrow \eta_\theta^p\big(x + \mu W^H (g - R x) + \beta \Delta x\big) \\
        \theta &= c_1 \lVert R^+ (R x - g) \rVert_1, \qquad \beta = c_2 \lVert x \rVert_0, \qquad
        p = c_3 \ln \frac{\lVert R^+ g \rVert_1}{\lVert R^+ (R x - g) \rVert_1}

    The soft threshold :math:`\eta` spares the :math:`p` strongest atoms.
    """

    name = "hyperlista"
    options: ClassVar = {
        "threshold": Option(0, 100),
        "momentum": Option(0, 100),
        "support": Option(0, 1000),
        "layers": Option(1, 1000, 15, whole=True),
    }

    @classmethod
    def tuned(cls, space: Space, fixed: Settings, feedback: Feedback) -> dict[str, float]:
        """Return `fixed`, completed by a coarse-to-fine search for c1, c2 and c3."""
        spans = {"threshold": (0.0003, 0.3), "momentum": (0.002, 0.5), "support": (0.3, 20.0)}
        return tune(cls, space, fixed, spans, feedback)

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the last layer's output."""
        dictionary, settings = self.grid.dictionary, self.settings
        profiles = np.empty((len(samples), self.grid.size), np.complex64)
        # One more atom is selected each time that the error falls by this factor.
        fall = np.exp(-1 / max(settings["support"], 0.02))
        factors = np.array([settings["threshold"], settings["momentum"], fall], np.float32)
        matrices = dictionary.projection, dictionary.atoms, *_matrices(self.grid)
        _solve(samples, matrices, factors, int(settings["layers"]), profiles)
        return profiles


@lru_cache(8)
def _matrices(grid: Grid) -> tuple[Complexes, Complexes]:
    """Return the weights with the step ``1 / ||W^H R||`` in them, and the conjugate of ``R^+``."""
    atoms = grid.dictionary.atoms
    weights = analytic_weights(atoms)
    values, vectors = np.linalg.eigh(atoms.T @ atoms.conj())
    step = 1 / np.linalg.norm(weights.conj() @ vectors * np.sqrt(np.maximum(values, 0)), 2)
    inverse = np.linalg.pinv(atoms.T, TRUNCATION).conj()
    return (weights * step).astype(np.complex64), np.ascontiguousarray(inverse, np.complex64)


@subroutine
def _error(inverse: Complexes, residual: Lanes, products: Lanes) -> Lanes:
    """Return ``||R^+ residual||_1``."""
    correlate(inverse, ZERO, len(inverse), residual, products)
    total = spread(0.0)
    for atom in range(len(products)):
        total += sqrt(power(products[atom]))
    return total


@subroutine
def _least_selected(powers: Lanes, error: Lanes, first_error: Lanes, fall: np.float32) -> Lanes:
    """Return the power of the p-th strongest atom, for the p of equation 10, or infinity where p is 0."""
    least, bar = spread(np.inf), first_error * fall
    for _ in range(len(powers)):
        if not any_lane(error <= bar):
            break
        following = spread(0.0)
        for atom in range(len(powers)):
            following = maximum(where(powers[atom] < least, powers[atom], 0.0), following)
        least = where(error <= bar, following, least)
        bar *= fall
    return least


@kernel
def _solve(
    samples: Complexes,
    matrices: tuple[Complexes, Complexes, Complexes, Complexes],
    factors: Floats,
    layers: int,
    profiles: Complexes,
) -> None:
    projection, atoms, weights, inverse = matrices
    count, rank = atoms.shape
    pixel, data, residual = complex_lanes(samples.shape[1]), complex_lanes(rank), complex_lanes(rank)
    profile, change, moved = complex_lanes(count), complex_lanes(count), complex_lanes(count)
    powers = real_lanes(count)
    for first in range(0, len(samples), LANES):
        project(samples, first, projection, pixel, data)
        first_error = _error(inverse, data, moved)
        start_matched(atoms, data, profile, residual)
        for layer in range(layers):
            error, momentum = _error(inverse, residual, moved), spread(0.0)
            for atom in range(count if layer else 0):
                momentum += where(power(profile[atom]) > 0, factors[1], 0.0)
            momentum = minimum(momentum, MOST_MOMENTUM)
            correlate(weights, ZERO, count, residual, moved)
            for atom in range(count):
                moved[atom] = mul_add(momentum, change[atom], moved[atom] + profile[atom])
                powers[atom] = power(moved[atom])
            least = _least_selected(powers, error, first_error, factors[2])
            for atom in range(count):
                value = soft_threshold(moved[atom], where(powers[atom] >= least, 0.0, factors[0] * error))
                change[atom], profile[atom] = value - profile[atom], value
            subtract_atoms(atoms, ZERO, count, change, residual)
        for atom in range(count):
            store(profiles, first, (atom,), profile[atom])
            change[atom] = spread(0j)

"""The coarse-to-fine grid search for a solver's hyperparameters, on simulated pixels."""

import itertools
from collections.abc import Mapping

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.least_squares import refine
from tomosar_plugin.signal.steering import Space, unit_power
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.urban.solvers.solver import Settings, Solver, strongest_peaks

_POINTS_PER_AXIS = (5, 3, 3, 3)
_MOST_CELLS = (8.0, 3.0, 2.0)
"""A larger space is tuned on a part of this size, which keeps the search to seconds."""
_ATOMS_PER_LOSS = 100_000
_LOST_MISFIT = 2.0
"""A fit this much worse than the one from the truth, in units of the noise power, has missed."""


def tune(
    solver: type[Solver],
    space: Space,
    fixed: Settings,
    spans: Mapping[str, tuple[float, float]],
    feedback: Feedback,
) -> dict[str, float]:
    """Return `fixed`, with the best values for the options of `spans` that it lacks.

    Each round tries a grid, even in the logarithms, and the next zooms in on its best point.
    """
    free = [name for name in spans if name not in fixed]
    if not free:
        return dict(fixed)
    loss = CandidateLoss(solver, _middle_part(space), feedback)
    limits = np.log([spans[name] for name in free])
    centre, reach = limits.mean(axis=1), np.ptp(limits, axis=1) / 2
    total = sum(points ** len(free) for points in _POINTS_PER_AXIS)
    losses: dict[tuple[float, ...], float] = {}
    for points in _POINTS_PER_AXIS:
        for offset in itertools.product(np.linspace(-1, 1, points), repeat=len(free)):
            feedback.step(len(losses) / total)
            values = np.exp(np.clip(centre + reach * offset, *limits.T))
            point = tuple(float(f"{value:.3g}") for value in values)
            if point not in losses:
                losses[point] = loss({**fixed, **dict(zip(free, point, strict=True))})
        best = min(losses, key=losses.__getitem__)
        centre, reach = np.log(best), reach / (points - 1)
    return {**fixed, **dict(zip(free, best, strict=True))}


class CandidateLoss:
    """The share of simulated pairs of scatterers that a solver's own candidates fail to lead to.

    The papers' NMSE cannot steer the search: for scatterers off the grid, an empty profile scores
    nearly as well as a good one.
    """

    def __init__(self, solver: type[Solver], space: Space, feedback: Feedback) -> None:
        self._solver, self._space, self._feedback = solver, space, feedback
        generator = np.random.default_rng(1)
        pixels = int(np.clip(_ATOMS_PER_LOSS // solver.grid_of(space).size, 128, 1024))
        snr_db = generator.uniform(0, 10, (pixels, 1)) + generator.uniform(0, 6, (pixels, 2))
        # Scatterers in phase are the hardest to part, so they get more than their share.
        trials = scattered(space, snr_db, generator, (0.5, 2.0), np.pi * generator.random((pixels, 1)))
        self._samples, power = unit_power(trials.samples)
        self._noise_power = 1 / power
        self._kz = np.tile(space.rates[0].astype(np.float32), (pixels, 1))
        self._reachable = self._misfit(trials.positions)

    def __call__(self, settings: Settings) -> float:
        """Return the loss of these settings."""
        solver = self._solver(self._space, settings, self._feedback)
        profiles = solver.profiles(self._samples, self._noise_power)
        found = self._misfit(strongest_peaks(profiles, solver.grid, 2))
        usable = np.isfinite(self._reachable)
        excess = (found[usable] - self._reachable[usable]) / _LOST_MISFIT
        return float(
            (np.sum(np.clip(excess, 0, 1)) + solver.loss_per_atom * np.count_nonzero(profiles)) / len(found)
        )

    def _misfit(self, starts: Floats) -> Floats:
        return refine(self._samples, self._kz, self._space, starts[:, None]).misfit / self._noise_power


def _middle_part(space: Space) -> Space:
    reach = np.minimum(space.cells, _MOST_CELLS[: space.axes]) * space.resolution / 2
    return Space(space.rates, space.bounds.mean(axis=1)[:, None] + np.outer(reach, (-1, 1)))

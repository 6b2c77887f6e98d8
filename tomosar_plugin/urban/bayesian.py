"""Our own detector: evidence ratios choose the model order, and posterior means are the heights.

The best fit of two scatterers to a close, faint pair is often a freak, with huge opposite amplitudes or a
peak of noise far away. Averaging over all plausible heights, with amplitudes no larger than the pixel's, is
steadier. The average needs only the neighbourhood of a few modes: the best fit, and the fit of one scatterer
fewer with each of its scatterers split.
"""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from tomosar_plugin.model.arrays import Complexes, Floats
from tomosar_plugin.model.options import Option
from tomosar_plugin.urban.evidence import NODES, Windows, sum_windows
from tomosar_plugin.urban.fit import Fit
from tomosar_plugin.urban.refinement import refine
from tomosar_plugin.urban.scores import Scores
from tomosar_plugin.urban.sl1mmer import minimise_l1
from tomosar_plugin.urban.solver import Solver
from tomosar_plugin.urban.space import Space

_PENALTY, _ROUGH_TOLERANCE = 0.3, 0.03
_SIGMAS = 4.0
_SPLIT_REACH = 2.8
"""A pair that passes for one lies within this many cells of it, over the fourth root of its total SNR."""
_WIDEST_CELLS = 0.9
_LEAST_NOISE = 2e-4
"""Below this share of the pixel's power, single precision cannot form the sums. The best fit is as good."""


class Bayesian(Solver):
    """Finds the modes from a rough L1 profile and the finisher's starts, and weighs them."""

    name = "bayesian"
    options: ClassVar[dict[str, Option]] = {}
    weighs = True

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return a rough L1 solution, which is spared the sidelobes that mislead a greedy search."""
        penalty = np.full(len(samples), _PENALTY * np.sqrt(samples.shape[1]))
        return minimise_l1(samples, self.grid.dictionary, penalty, _ROUGH_TOLERANCE)[0]

    @staticmethod
    def weigh(
        samples: Complexes, kz: Floats, space: Space, fits: Sequence[Fit], scores: Scores
    ) -> tuple[list[Fit], Scores]:
        """Return the posterior means, and each order's negative log evidence as its cost."""
        means, cost = [], scores.cost.copy()
        for order, fit in enumerate(fits, 1):
            rows = np.flatnonzero(np.isfinite(fit.misfit))
            noise_power = (scores.noise_power * scores.phase_excess)[order, rows]
            below = fits[order - 2].take(rows) if order > 1 else None
            log_share, mean = _posterior(samples[rows], kz[rows], space, fit.take(rows), below, noise_power)
            cost[order, rows] -= log_share
            means.append(fit.replaced(rows, mean))
        # The evidence stops changing with the strength where the noise is held at its least.
        held = np.minimum(scores.noise_power * scores.phase_excess / _LEAST_NOISE, 1)
        return means, scores._replace(cost=cost, strength=scores.strength + np.log(held))


def _posterior(
    samples: Complexes, kz: Floats, space: Space, fit: Fit, below: Fit | None, noise_power: Floats
) -> tuple[Floats, Fit]:
    """Return the log of the evidence over the best fit's likelihood, and the mean of the strongest mode."""
    order, noise = fit.positions.shape[1], np.maximum(noise_power, _LEAST_NOISE)
    explained = np.maximum(space.images - fit.misfit, 1e-3)
    prior = [each.astype(np.float32) for each in (noise, noise * order * space.images / explained, explained)]
    best, positions, variances = np.full(len(samples), -np.inf), fit.positions.copy(), fit.variances.copy()
    for centres, reach in _modes(space, fit, below, noise):
        rising = np.arange(len(samples))[:, None], np.argsort(centres[..., 0], axis=1, kind="stable")
        centres, reach = centres[rising], reach[rising]
        steps = (2 * reach[..., 0] / NODES[order]).astype(np.float32)
        windows = Windows(centres, steps, _least_gaps(space, centres, steps), *prior)
        log_sum, heights, spread = sum_windows(samples, kz, space, windows)
        # Motion is integrated as a Gaussian about the mode, by Laplace's method.
        shares = np.minimum(
            np.sqrt(2 * np.pi) * reach[..., 1:] / _SIGMAS / np.ptp(space.bounds[1:], axis=1), 1
        )
        log_sum += np.log(shares).sum(axis=(1, 2))
        better = log_sum > best
        best[better], positions[better] = log_sum[better], centres[better]
        positions[better, :, 0], variances[better, :, 0] = heights[better], (spread / noise[:, None])[better]
    mean = refine(samples, kz, space, positions[:, None], steps=0)
    mean.variances[..., 0] = variances[..., 0]
    keep_best = np.flatnonzero(~np.isfinite(mean.misfit) | (noise_power < _LEAST_NOISE))
    mean.put(keep_best, fit.take(keep_best))
    return best + math.log(math.factorial(order)) - order * np.log(np.ptp(space.bounds[0])), mean


def _modes(space: Space, fit: Fit, below: Fit | None, noise: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the centres of each mode's scatterers and how far it reaches, each (pixels, scatterers, axes)."""
    yield fit.positions, _reach(space, fit, noise)
    if below is None:
        return
    reach = _reach(space, below, noise)
    for scatterer in range(reach.shape[1]):
        snr = space.images * np.abs(below.amplitudes[:, scatterer]) ** 2 / noise + 1e-9
        widened = np.concatenate([reach, reach[:, :1]], axis=1)
        widened[:, [scatterer, -1]] = (
            np.minimum(_SPLIT_REACH * snr**-0.25, _WIDEST_CELLS)[:, None, None] * space.resolution
        )
        yield np.concatenate([below.positions, below.positions[:, [scatterer]]], axis=1), widened


def _reach(space: Space, fit: Fit, noise: Floats) -> Floats:
    cells = _SIGMAS * np.sqrt(fit.variances * noise[:, None, None]) / space.resolution
    return np.asarray(np.clip(cells, 1e-4, _WIDEST_CELLS) * space.resolution)


def _least_gaps(space: Space, centres: Floats, steps: Floats) -> Floats:
    """Scatterers that move alike must keep their order, or each pair would be counted twice."""
    moves_alike = (
        np.linalg.norm(np.diff(centres, axis=1, prepend=0)[..., 1:] / space.resolution[1:], axis=2) < 0.5
    )
    return np.where(moves_alike, 0.01 * steps, -np.inf).astype(np.float32)

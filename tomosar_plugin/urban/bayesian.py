"""Our own detector: evidence ratios choose the model order, and posterior means are the heights.

The best fit of two scatterers to a close, faint pair is often a freak, with huge opposite amplitudes or a
peak of noise far away. Averaging over all plausible heights, with amplitudes no larger than the pixel's, is
steadier.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import WHITE, Whitening
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.evidence import evidence
from tomosar_plugin.urban.glrt import Scores
from tomosar_plugin.urban.solvers.sl1mmer import minimise_l1
from tomosar_plugin.urban.solvers.solver import Solver

_PENALTY, _ROUGH_TOLERANCE = 0.3, 0.03
_ROUNDS = 12
"""Further atoms only polish the profile, and change no peak that matters."""
_LEAST_NOISE = 2e-4
"""Below this share of the pixel's power, single precision cannot form the sums. The best fit is as good."""


class RoughL1(Solver):
    """The Bayesian detector's source of candidates."""

    name = "rough-l1"
    options: ClassVar[dict[str, Option]] = {}

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return a rough L1 solution, which is spared the sidelobes that mislead a greedy search."""
        penalty = np.full(len(samples), _PENALTY * np.sqrt(samples.shape[1]))
        return minimise_l1(samples, self.grid.dictionary, penalty, _ROUGH_TOLERANCE, _ROUNDS)[0]


class BayesianDetector(GlrtDetector):
    r"""Tests ratios of evidence in place of ratios of likelihood, and reports posterior means.

    The evidence for :math:`k` scatterers at heights :math:`h`, with steering matrix :math:`A_h`, noise
    power :math:`\sigma^2` and amplitudes of prior power :math:`\tau^2`, is

    .. math:: p(g \mid k) = \int \mathcal{CN}(g;\, 0,\, \tau^2 A_h A_h^H + \sigma^2 I) \, p(h) \, dh.
    """

    averages = True

    @staticmethod
    def weigh(
        samples: Complexes,
        kz: Floats,
        space: Space,
        fits: Sequence[Fit],
        scores: Scores,
        whitening: Whitening = WHITE,
    ) -> tuple[list[Fit], Scores]:
        """Return the fits moved to the posterior means, and each order's negative log evidence as cost."""
        means, cost = [], scores.cost.copy()
        for order, fit in enumerate(fits, 1):
            rows = np.flatnonzero(np.isfinite(fit.misfit))
            noise, below = scores.fit_noise[order, rows], fits[order - 2] if order > 1 else None
            found = evidence(samples, kz, space, fit, below, rows, np.maximum(noise, _LEAST_NOISE), whitening)
            cost[order, rows] -= found.log_share
            mean, noisy = (
                fit._replace(positions=fit.positions.copy(), variances=fit.variances.copy()),
                noise >= _LEAST_NOISE,
            )
            mean.positions[rows[noisy]], mean.variances[rows[noisy], :, 0] = (
                found.positions[noisy],
                found.variances[noisy],
            )
            means.append(mean)
        return means, _with_evidence(scores, cost)


def weigh_grades(
    samples: Complexes, kz: Floats, space: Space, fits: Sequence[Fit], grades: Sequence[Scores], lowest: int
) -> list[Scores]:
    """Return the scores of `BayesianDetector.weigh` for several beliefs about the noise, from order `lowest`.

    Beliefs move a pixel's noise power little, and the log of the evidence is nearly straight in its log.
    So the sums are formed at each pixel's least and greatest noise power, and interpolated.
    """
    costs = np.array([scores.cost for scores in grades])
    for order in range(max(lowest, 1), len(fits) + 1):
        rows = np.flatnonzero(np.isfinite(fits[order - 1].misfit))
        noise = np.maximum([scores.fit_noise[order, rows] for scores in grades], _LEAST_NOISE)
        pixels = samples, kz, space, fits[order - 1], fits[order - 2] if order > 1 else None, rows
        least, most = noise.min(axis=0), noise.max(axis=0)
        low, high = (evidence(*pixels, end).log_share for end in (least, most))
        costs[:, order, rows] -= low + (high - low) * np.log(noise / least) / (np.log(most / least) + 1e-12)
    return [_with_evidence(scores, cost) for scores, cost in zip(grades, costs, strict=True)]


def _with_evidence(scores: Scores, cost: Floats) -> Scores:
    """The evidence stops changing with the strength where the noise is held at its least."""
    held = np.minimum(scores.fit_noise / _LEAST_NOISE, 1)
    return scores._replace(cost=cost, strength=scores.strength + np.log(held))

"""Our own detector: evidence ratios choose the model order, and posterior means are the heights.

The best fit of two scatterers to a close, faint pair is often a freak, with huge opposite amplitudes or a
peak of noise far away. Averaging over all plausible heights, with amplitudes no larger than the pixel's, is
steadier.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import WHITE, Whitening
from tomosar_plugin.urban.cfar import PILOT_FALSE_ALARM
from tomosar_plugin.urban.detector import GlrtDetector, Pixels
from tomosar_plugin.urban.evidence import FLAT, Prior, evidence
from tomosar_plugin.urban.glrt import Scores, at_order
from tomosar_plugin.urban.solvers.sl1mmer import minimise_l1
from tomosar_plugin.urban.solvers.solver import Solver

PRIOR = Prior(separate=1.5, resolved_cells=0.95, unresolved=0.1, twin_share=0.19, twin_cells=0.45, lead=1.75)
"""It shares the false alarms between close pairs and faint scatterers far from a bright one.

Equal twins in phase each have a quarter of their echo's power. With a flat prior, pairs too close to be
placed take most of the false alarms, and the detector trails maximum likelihood on the faint ones.
"""

_PENALTY, _ROUGH_TOLERANCE = 0.3, 0.03
_ROUNDS = 12
"""Further atoms only polish the profile, and change no peak that matters."""
_LEAST_NOISE = 2e-4
"""Below this share of the pixel's power, single precision cannot form the sums. The best fit is as good."""
_TAIL_SCALE = 1.3
"""How far the best fits' threshold rises for each factor of e in the false-alarm rate."""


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
    ) -> Scores:
        """Return the scores with each order's negative log evidence as its cost."""
        cost = scores.cost.copy()
        for order, fit in enumerate(fits, 1):
            rows = np.flatnonzero(np.isfinite(fit.misfit))
            noise, below = np.maximum(scores.fit_noise[order, rows], _LEAST_NOISE), _below(fits, order)
            cost[order, rows] -= evidence(
                samples, kz, space, fit, below, rows, noise, PRIOR, whitening
            ).log_share
        return _with_evidence(scores, cost)

    def choose(
        self, pixels: Pixels, fits: Sequence[Fit], scores: Scores, grade: Integers, log_scale: Floats
    ) -> Integers:
        """Return the evidence's counts. Where its sums took too much noise, the best fits must agree."""
        count = super().choose(pixels, fits, scores, grade, log_scale)
        held = at_order(scores.fit_noise, count) < _LEAST_NOISE
        if not held.any():
            return count
        allowance = _TAIL_SCALE * max(np.log(PILOT_FALSE_ALARM / self.detection.false_alarm), 0)
        plain = self.pilot.count(self._score(pixels, fits)[1], grade, allowance + log_scale)
        return np.where(held, np.minimum(count, plain), count)

    def estimate(
        self, samples: Complexes, kz: Floats, fits: Sequence[Fit], noise_power: Floats, whitening: Whitening
    ) -> Fit:
        """Return the fit at the posterior means. Its errors are those of a flat prior, which assumes less."""
        best, noise = fits[-1], np.maximum(noise_power, _LEAST_NOISE)
        pixels = samples, kz, self.space, best, _below(fits, len(fits)), np.arange(len(noise)), noise
        found = evidence(*pixels, PRIOR, whitening)
        flat = evidence(*pixels, FLAT, whitening) if len(fits) > 1 else found
        apart_m = flat.positions[:, None, :, 0] - found.positions[:, :, None, 0]
        mean = refine(samples, kz, self.space, found.positions[:, None], 0, whitening)
        mean.variances[..., 0] = np.min(apart_m**2 / noise[:, None, None] + flat.variances[:, None], axis=2)
        keep_best = np.flatnonzero(~np.isfinite(mean.misfit) | (noise_power < _LEAST_NOISE))
        mean.put(keep_best, best.take(keep_best))
        return mean


def _below(fits: Sequence[Fit], order: int) -> Fit | None:
    return fits[order - 2] if order > 1 else None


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
        pixels = samples, kz, space, fits[order - 1], _below(fits, order), rows
        least, most = noise.min(axis=0), noise.max(axis=0)
        low, high = (evidence(*pixels, end, PRIOR).log_share for end in (least, most))
        costs[:, order, rows] -= low + (high - low) * np.log(noise / least) / (np.log(most / least) + 1e-12)
    return [_with_evidence(scores, cost) for scores, cost in zip(grades, costs, strict=True)]


def _with_evidence(scores: Scores, cost: Floats) -> Scores:
    """The evidence stops changing with the strength where the noise is held at its least."""
    held = np.minimum(scores.fit_noise / _LEAST_NOISE, 1)
    return scores._replace(cost=cost, strength=scores.strength + np.log(held))

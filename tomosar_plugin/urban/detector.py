"""The detector interface, from samples to scatterers, and the GLRT detector that wraps any solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers, std_name
from tomosar_plugin.records.search import Detection
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.steering import Space, unit_power
from tomosar_plugin.urban.cfar import Thresholds
from tomosar_plugin.urban.glrt import KNOWN, LEAST_NOISE, Misfits, NoisePrior, Scores, at_order, score
from tomosar_plugin.urban.kz_groups import GroupFitter
from tomosar_plugin.urban.noise import group_quantiles, neighbourhood_prior


class Detector(Protocol):
    """Turns samples into scatterers. It is made for one geometry, and threads may share it."""

    def detect(self, samples: Complexes, kz: Floats, neighbourhoods: Integers | None = None) -> Scatterers:
        """Return the scatterers of each pixel. A pixel that is all zero, or not finite, has none.

        Args:
            samples: (pixels, images).
            kz: In rad/m, (pixels, images).
            neighbourhoods: A label for each pixel. Pixels with one label may share their noise estimate,
                and depend on no others. If None, each pixel stands alone.
        """


class _Noise(NamedTuple):
    """What tells of the noise in pixels that were scaled to unit power."""

    scale: Floats  # The mean power that each had.
    groups: Integers | None  # Its neighbourhood, numbered from 0.
    known: Floats | None  # The user's noise power, scaled alike.

    def expected(self, own: Floats) -> Floats:
        """Return a rough noise power for each pixel, which is 0 if nothing but the pixel tells of it."""
        if self.known is not None:
            return self.known
        if self.groups is None:
            return np.zeros(len(own))
        return group_quantiles(own * self.scale, self.groups, 0.4)[self.groups] / self.scale


@dataclass(frozen=True, eq=False)
class GlrtDetector:
    r"""A sequential generalised likelihood ratio test (GLRT) on the candidates of any solver.

    One, two and three scatterers are fitted by non-linear least squares. A pixel gets scatterer
    :math:`k + 1` while

    .. math:: \ln \frac{\max p(g \mid k + 1)}{\max p(g \mid k)} > T_k,

    where each :math:`T_k` gives a constant false-alarm rate (CFAR).

    Attributes:
        space: What is searched, with the kz of the scene's middle.
        axes: The name of each of its axes.
        detection: How sure to be.
        fitter: Fits every order, from the solver's candidates.
        needs_noise: Whether the solver must be told the noise power.
        thresholds: For the false-alarm rate asked.
        pilot: For the lenient rate at which the noise is measured.
        averages: Whether `weigh` averages over the search, in place of taking the best fit.
    """

    space: Space
    axes: tuple[str, ...]
    detection: Detection
    fitter: GroupFitter
    needs_noise: bool
    thresholds: Thresholds
    pilot: Thresholds
    averages: ClassVar[bool] = False

    @staticmethod
    def weigh(
        samples: Complexes, kz: Floats, space: Space, fits: Sequence[Fit], scores: Scores
    ) -> tuple[Sequence[Fit], Scores]:
        """Return the estimates, and the scores by which the order is chosen: those of the best fits."""
        return fits, scores

    def detect(self, samples: Complexes, kz: Floats, neighbourhoods: Integers | None = None) -> Scatterers:
        """Fit every order, estimate the noise, choose the order, and state each estimate's error."""
        samples, power = unit_power(samples)
        found = Scatterers.none(len(samples), self.detection.max_scatterers, self.axes)
        valid = np.flatnonzero((power > 0) & np.isfinite(samples).all(axis=1) & np.isfinite(power))
        if len(valid):
            samples, power, kz = samples[valid], power[valid], np.ascontiguousarray(kz[valid], np.float32)
            groups = (
                None if neighbourhoods is None else np.unique(neighbourhoods[valid], return_inverse=True)[1]
            )
            given = self.detection.noise_power
            noise = _Noise(power, groups, None if given is None else given / power)
            fits, log_scale = self._fit(samples, kz, noise)
            grade, scores = self._judge(fits, noise)
            estimates, scores = self.weigh(samples, kz, self.space, fits, scores)
            # A larger kz puts more cells in the search. That raises a best fit by chance, but no average.
            count = self.thresholds.count(scores, grade, 0.0 if self.averages else log_scale)
            self._report(estimates, count, scores, power, valid, found)
        return found

    def _fit(self, samples: Complexes, kz: Floats, noise: _Noise) -> tuple[list[Fit], Floats]:
        """Fit every order. A solver that needs the noise power gets it from a first fit without it."""
        if noise.known is not None:
            return self.fitter.fit(samples, kz, noise.known, noise.expected)
        if not self.needs_noise:
            return self.fitter.fit(samples, kz, np.full(len(samples), np.nan), noise.expected)
        fits, _ = self.fitter.fit(samples, kz, None, noise.expected)
        grade, scores = self._judge(fits, noise)
        estimate = at_order(scores.noise_power, self.pilot.count(scores, grade))
        return self.fitter.fit(samples, kz, estimate, noise.expected, fits[0])

    def _judge(self, fits: Sequence[Fit], noise: _Noise) -> tuple[Integers, Scores]:
        """Return how well each pixel's noise is known, and the scores of its best fits."""
        misfits, pixels = Misfits.of(fits, self.space), len(noise.scale)
        if noise.known is not None:
            prior = NoisePrior(np.full(pixels, KNOWN), np.clip(noise.known, LEAST_NOISE, 1 / LEAST_NOISE))
        elif noise.groups is None:
            prior = NoisePrior.unknown(pixels)
        else:
            prior = neighbourhood_prior(misfits, noise.scale, noise.groups, self.pilot)
        return prior.grade, score(misfits, prior)

    def _report(
        self,
        fits: Sequence[Fit],
        count: Integers,
        scores: Scores,
        power: Floats,
        rows: Integers,
        found: Scatterers,
    ) -> None:
        found.count[rows] = count
        for order, fit in enumerate(fits, 1):
            chosen = np.flatnonzero(count == order)
            ranked = chosen[:, None], np.argsort(-fit.positions[chosen, :, 0], axis=1)
            into = rows[chosen], slice(order)
            noise_power = scores.noise_power[order, chosen, None]
            phase_power = noise_power * scores.phase_excess[order, chosen, None]
            for axis, name in enumerate(self.axes):
                getattr(found, name)[into] = fit.positions[..., axis][ranked]
                getattr(found, std_name(name))[into] = np.sqrt(fit.variances[..., axis][ranked] * phase_power)
            size = np.abs(fit.amplitudes[ranked])
            found.amplitude[into] = size * np.sqrt(power[chosen, None])
            found.snr_db[into] = 10 * np.log10(size**2 / noise_power + 1e-30)
            found.coherence[rows[chosen]] = fit.coherence[chosen]

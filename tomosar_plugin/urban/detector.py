"""The detector interface, from samples to scatterers, and the GLRT detector that wraps any solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers, std_name
from tomosar_plugin.records.search import Detection
from tomosar_plugin.signal.clutter import Clutter, Neighbours, estimate_clutter
from tomosar_plugin.signal.groups import group_quantiles, renumbered
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.side_lobes import doubt
from tomosar_plugin.signal.steering import Space, unit_power
from tomosar_plugin.signal.whitening import WHITE, Whitening
from tomosar_plugin.urban.cfar import Thresholds
from tomosar_plugin.urban.glrt import KNOWN, LEAST_NOISE, Misfits, NoisePrior, Scores, at_order, score
from tomosar_plugin.urban.kz_groups import GroupFitter
from tomosar_plugin.urban.noise import neighbourhood_prior
from tomosar_plugin.urban.orders import OrderFitter


class Detector(Protocol):
    """Turns samples into scatterers. It is made for one geometry, and threads may share it."""

    def detect(
        self,
        samples: Complexes,
        kz: Floats,
        neighbourhoods: Integers | None = None,
        shape: tuple[int, int] | None = None,
    ) -> Scatterers:
        """Return the scatterers of each pixel. A pixel that is all zero, or not finite, has none.

        Args:
            samples: (pixels, images), zero on the dates that a pixel lacks.
            kz: In rad/m, (pixels, images).
            neighbourhoods: A label for each pixel. Pixels with one label may share their noise estimate.
                If None, each pixel stands alone.
            shape: The rows and columns of the image that each neighbourhood makes, if these follow each other
                as images. Clutter is then estimated in small windows, and no image depends on another.
                Otherwise it is estimated in each neighbourhood, and faint clutter in all of them together.
        """


_SPARE_IMAGES = 3
"""A pixel that lacks dates must keep half of them, and this many more than one scatterer has unknowns."""


class Pixels(NamedTuple):
    """Pixels as the tests take them: whitened, and scaled to unit power."""

    samples: Complexes
    kz: Floats
    whitening: Whitening
    lacking: Integers  # How many dates each lacks.
    scale: Floats  # The mean power that each had.
    groups: Integers | None  # Its neighbourhood, numbered from 0.
    known: Floats | None  # The user's noise power, scaled alike.

    def expected_noise(self, own: Floats) -> Floats:
        """Return a rough noise power for each pixel, which is 0 if nothing but the pixel tells of it."""
        if self.known is not None:
            return self.known
        if self.groups is None:
            return np.zeros(len(own))
        return np.asarray(group_quantiles(own * self.scale, self.groups, 0.4)[0, self.groups] / self.scale)


class _Test(NamedTuple):
    """The outcome of the test on some pixels."""

    pixels: Pixels
    fits: Sequence[Fit]
    scores: Scores
    counts: Integers

    def cost(self, rows: Integers, count: Integers) -> Floats:
        """Return the negative log-likelihood of some pixels' fits, to compare models of their clutter."""
        misfit = np.array([fit.misfit[rows] for fit in self.fits])[count - 1, np.arange(len(rows))]
        dates = self.pixels.samples.shape[1] - self.pixels.lacking[rows]
        return np.asarray(dates * np.log(misfit * self.pixels.scale[rows] + 1e-30))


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
        orders: Fits every order, in `space`.
        fitter: Does so with each pixel's own kz, from the solver's candidates.
        needs_noise: Whether the solver must be told the noise power.
        thresholds: For the false-alarm rate asked.
        pilot: For the lenient rate at which the noise is measured.
        days: When each image was taken. If None, the clutter is taken to be white, and each scatterer
            to last and to move as the search says.
        averages: Whether `weigh` averages over the search, in place of taking the best fit.
    """

    space: Space
    axes: tuple[str, ...]
    detection: Detection
    orders: OrderFitter
    fitter: GroupFitter
    needs_noise: bool
    thresholds: Thresholds
    pilot: Thresholds
    days: Floats | None
    averages: ClassVar[bool] = False

    @staticmethod
    def weigh(
        samples: Complexes,
        kz: Floats,
        space: Space,
        fits: Sequence[Fit],
        scores: Scores,
        whitening: Whitening = WHITE,
    ) -> Scores:
        """Return the scores by which the order is chosen: those of the best fits."""
        return scores

    def choose(
        self, pixels: Pixels, fits: Sequence[Fit], scores: Scores, grade: Integers, log_scale: Floats
    ) -> Integers:
        """Return each pixel's number of scatterers. `log_scale` is that of its kz, against the middle's."""
        # A larger kz puts more cells in the search. That raises a best fit by chance, but no average.
        return self.thresholds.count(scores, grade, 0.0 if self.averages else log_scale)

    def estimate(
        self, samples: Complexes, kz: Floats, fits: Sequence[Fit], noise_power: Floats, whitening: Whitening
    ) -> Fit:
        """Return what to report of pixels whose order is that of the last of `fits`: the best fit."""
        return fits[-1]

    def detect(
        self,
        samples: Complexes,
        kz: Floats,
        neighbourhoods: Integers | None = None,
        shape: tuple[int, int] | None = None,
    ) -> Scatterers:
        """Test against white clutter, then against the neighbours' where that decorrelates over time."""
        found = Scatterers.none(len(samples), self.detection.max_scatterers, self.axes)
        dates = np.count_nonzero(samples, axis=1)
        valid = np.flatnonzero(self._usable(samples, dates))
        gappy = dates[valid] < self.space.images
        if neighbourhoods is not None:
            valid = valid[order := np.argsort(neighbourhoods[valid], kind="stable")]
            groups = renumbered(neighbourhoods[valid])
            gappy = np.bincount(groups, gappy[order])[groups] > 0
        # Pixels with gaps need a filter, which rounds otherwise. So it is kept from other neighbourhoods.
        for rows in (valid[~gappy], valid[gappy]):
            if len(rows):
                self._detect(samples[rows], kz[rows], rows, neighbourhoods, shape, found)
        return found

    def _detect(
        self,
        samples: Complexes,
        kz: Floats,
        rows: Integers,
        neighbourhoods: Integers | None,
        shape: tuple[int, int] | None,
        found: Scatterers,
    ) -> None:
        kz, labels = (
            np.ascontiguousarray(kz, np.float32),
            None if neighbourhoods is None else neighbourhoods[rows],
        )
        pixels = self._pixels(samples, kz, Whitening.of_gaps(samples != 0), labels)
        fits, log_scale = self._fit(pixels)
        white = self._test(pixels, fits, log_scale)
        if self.days is not None and pixels.groups is not None and (white.counts > self._spared).any():
            neighbours = Neighbours(0 * rows, pixels.groups, None)
            if shape:
                neighbours = Neighbours(pixels.groups, rows % (shape[0] * shape[1]), shape)
            if clutter := estimate_clutter(pixels.samples, kz, self.space, self.days, fits, neighbours):
                coloured = self._retest(samples, white, log_scale, clutter)
                self._report(coloured, rows[clutter.rows], found)
                self._mend_coherence(coloured, pixels, clutter.rows, rows, found)
        self._report(white, rows, found)

    @property
    def _spared(self) -> int:
        """Without motion, a first scatterer that is only clutter still has the right height: the ground's."""
        return int(self.space.axes == 1)

    def _usable(self, samples: Complexes, dates: Integers) -> Flags:
        scaled, images = unit_power(samples)[0].view(np.float32), self.space.images
        fewest = min(images, max(images / 2, 2 + self.space.axes + _SPARE_IMAGES))
        return np.asarray((abs(np.einsum("pi,pi->p", scaled, scaled) / images - 1) < 0.5) & (dates >= fewest))

    def _pixels(
        self, samples: Complexes, kz: Floats, whitening: Whitening, labels: Integers | None
    ) -> Pixels:
        scaled, power = unit_power(whitening.apply(samples))
        groups = None if labels is None else renumbered(labels)
        given, lacking = self.detection.noise_power, np.sum(samples == 0, axis=1)
        return Pixels(scaled, kz, whitening, lacking, power, groups, None if given is None else given / power)

    def _fit(self, pixels: Pixels) -> tuple[list[Fit], Floats]:
        """Fit every order. A solver that needs the noise power gets it from a first fit without it."""

        def fit(noise_power: Floats | None, single: Fit | None = None) -> tuple[list[Fit], Floats]:
            samples, kz, whitening = pixels[:3]
            return self.fitter.fit(samples, kz, noise_power, pixels.expected_noise, single, whitening)

        if pixels.known is not None:
            return fit(pixels.known)
        if not self.needs_noise:
            return fit(np.full(len(pixels.samples), np.nan))
        fits, _ = fit(None)
        grade, scores = self._score(pixels, fits)
        return fit(at_order(scores.noise_power, self.pilot.count(scores, grade)), fits[0])

    def _score(self, pixels: Pixels, fits: Sequence[Fit]) -> tuple[Integers, Scores]:
        """Return how well each pixel's noise is known, and the scores of its best fits."""
        misfits, size = Misfits.of(fits, self.space, pixels.lacking), len(pixels.scale)
        if pixels.known is not None:
            prior = NoisePrior(np.full(size, KNOWN), np.clip(pixels.known, LEAST_NOISE, 1 / LEAST_NOISE))
        elif pixels.groups is None:
            prior = NoisePrior.unknown(size)
        else:
            prior = neighbourhood_prior(misfits, pixels.scale, pixels.groups, self.pilot)
        return prior.grade, score(misfits, prior)

    def _test(self, pixels: Pixels, fits: Sequence[Fit], log_scale: Floats) -> _Test:
        grade, scores = self._score(pixels, fits)
        scores = self.weigh(pixels.samples, pixels.kz, self.space, fits, scores, pixels.whitening)
        return _Test(pixels, fits, scores, self.choose(pixels, fits, scores, grade, log_scale))

    def _retest(self, samples: Complexes, white: _Test, log_scale: Floats, clutter: Clutter) -> _Test:
        """Test the scatterers of some pixels again, whitened, and take those that fail out of `white`.

        A bright scatterer's own phase errors can outweigh the clutter. So a pixel's scatterers stay in
        `white` where that leaves the likelier residual, and move to the new test elsewhere.
        """
        rows, whitening, plain = clutter.rows, clutter.whitening, white.pixels
        labels = None if plain.groups is None else plain.groups[rows]
        pixels, most = self._pixels(samples[rows], plain.kz[rows], whitening, labels), white.counts[rows]
        fits = self.orders.whitened(
            pixels.samples, pixels.kz, [fit.positions[rows] for fit in white.fits], most, whitening
        )
        test = self._test(pixels, fits, log_scale[rows])
        count, own = np.maximum(test.counts, np.minimum(most, self._spared)), np.arange(len(rows))
        moved = test.cost(own, count) + whitening.log_determinant < white.cost(rows, count)
        moved &= most > self._spared
        test.counts[:], white.counts[rows] = count * moved, count * ~moved
        return test

    def _mend_coherence(
        self, coloured: _Test, plain: Pixels, among: Integers, rows: Integers, found: Scatterers
    ) -> None:
        """Temporal coherence is that of the plain phases. `among` are the retested of the `plain` pixels."""
        for order in range(1, self.orders.most + 1):
            at = among[coloured.counts == order]
            starts = np.stack([getattr(found, axis)[rows[at], None, :order] for axis in self.axes], axis=3)
            again = refine(plain.samples[at], plain.kz[at], self.space, starts, 0, plain.whitening.take(at))
            found.coherence[rows[at]] = again.coherence

    def _report(self, test: _Test, rows: Integers, found: Scatterers) -> None:
        """Enter the scatterers of a test's pixels, which are `rows` of `found`, from the top down."""
        pixels = test.pixels
        for order in range(1, len(test.fits) + 1):
            chosen = np.flatnonzero(test.counts == order)
            fits, fit_noise = (
                [fit.take(chosen) for fit in test.fits[:order]],
                test.scores.fit_noise[order, chosen],
            )
            samples, kz, whitening = pixels.samples[chosen], pixels.kz[chosen], pixels.whitening.take(chosen)
            fit = self.estimate(samples, kz, fits, fit_noise, whitening)
            variances = fit.variances * fit_noise[:, None, None]
            variances += doubt(samples, kz, self.space, fit, fit_noise, self.orders.lobes, whitening)
            ranked = np.arange(len(chosen))[:, None], np.argsort(-fit.positions[..., 0], axis=1)
            into = rows[chosen], slice(order)
            for axis, name in enumerate(self.axes):
                getattr(found, name)[into] = fit.positions[..., axis][ranked]
                getattr(found, std_name(name))[into] = np.sqrt(variances[..., axis][ranked])
            size = np.abs(fit.amplitudes[ranked])
            found.amplitude[into] = size * np.sqrt(pixels.scale[chosen, None])
            found.snr_db[into] = 10 * np.log10(size**2 / test.scores.noise_power[order, chosen, None] + 1e-30)
            found.count[rows[chosen]], found.coherence[rows[chosen]] = order, fit.coherence

"""The statistic of the generalised likelihood ratio test (GLRT): how well each order explains a pixel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.signal.kernel import ZERO, kernel, subroutine
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.steering import Space

WEIGHTS = np.array([0, 2, 6, 16, 50, 160, 1e7])
"""The grades of knowledge of the noise power, in complex samples: from none to certainty."""
KNOWN = len(WEIGHTS) - 1

LEAST_NOISE = 1e-7
"""Single precision fits no closer than this share of a pixel's power."""
NO_FIT = 1e10
"""What an order costs, beyond order 0, where it has no fit."""
_MOST_PHASE_NOISE = math.radians(15)


class NoisePrior(NamedTuple):
    """An inverse-gamma belief about each pixel's noise power.

    Attributes:
        grade: An index into `WEIGHTS`.
        power: The likely power, for samples of unit mean power.
    """

    grade: Integers
    power: Floats

    @classmethod
    def unknown(cls, pixels: int) -> "NoisePrior":
        """Return the belief of pixels that are on their own."""
        return cls(np.zeros(pixels, np.intp), np.ones(pixels))


class Misfits(NamedTuple):
    """The energy left by each order from 0, for samples of unit mean power.

    Attributes:
        total: (orders + 1, pixels). Not finite where the order has no fit.
        phase: The part in quadrature with the model, which phase errors could have caused.
        freedom: Its complex degrees of freedom, (orders + 1, pixels) or (orders + 1, 1).
        lacking: How many of the stack's images each pixel lacks, (pixels,) or (1,).
    """

    total: Floats
    phase: Floats
    freedom: Floats
    lacking: Integers

    @classmethod
    def of(cls, fits: Sequence[Fit], space: Space, lacking: Integers | None = None) -> "Misfits":
        """Gather the fits of one scatterer and up. An order that a pixel's dates cannot support has none."""
        lacking = np.zeros(1, np.intp) if lacking is None or not lacking.any() else lacking
        empty, floor = np.full(len(fits[0].misfit), float(space.images)), LEAST_NOISE * space.images
        freedom = np.array([space.freedom(order) - lacking for order in range(len(fits) + 1)])
        share = 1 - lacking / space.images
        total = (np.array([empty, *(fit.misfit for fit in fits)]) + floor) * share
        total[1:] = np.where(freedom[1:] < 1, np.inf, total[1:])
        phase = (np.array([empty / 2, *(fit.phase_misfit for fit in fits)]) + floor / 2) * share
        return cls(total, phase, np.maximum(freedom, 1), lacking)


class Scores(NamedTuple):
    """Each order's standing. All are (orders + 1, pixels).

    Attributes:
        cost: The negative log-likelihood, up to a constant of the pixel. Huge where the order has no fit.
        strength: The log of the fitted energy over the noise power, on which thresholds depend.
        noise_power: The noise power if this is the order.
        own_noise_power: The same from this pixel's residual alone.
        tried: Whether a fit was tried.
        fit_noise: The power that disturbs the fit: with the phase errors, and more for missing dates.
    """

    cost: Floats
    strength: Floats
    noise_power: Floats
    own_noise_power: Floats
    tried: Flags
    fit_noise: Floats


def score(misfits: Misfits, prior: NoisePrior) -> Scores:
    """Score each order, with the noise power integrated out.

    Calibration leaves small phase errors, and in a bright pixel they outweigh the noise and would pass
    for another scatterer. So the variance in quadrature with the model is fitted too, up to a bound.
    """
    values = np.empty((5, *misfits.total.shape))
    _score(misfits, WEIGHTS[prior.grade], np.ascontiguousarray(prior.power, float), values)
    return Scores(values[0], values[1], values[2], values[3], ~np.isnan(misfits.total), values[4])


@subroutine
def _standing(
    misfits: Misfits, order: int, pixel: int, weight: float, power: float
) -> tuple[float, float, float, float, float]:
    """Return one order's cost, strength, noise power, own noise power and fit noise."""
    column = min(pixel, len(misfits.lacking) - 1)
    images, freedom, lacking = (
        misfits.freedom[0, column],
        misfits.freedom[order, column],
        misfits.lacking[column],
    )
    total, phase = misfits.total[order, pixel], misfits.phase[order, pixel]
    total = total if math.isfinite(total) else images
    believed, radial = weight * power, max(total - phase, 0.01 * LEAST_NOISE)
    signal = max(1 - total / images, 0) + LEAST_NOISE
    precision = (weight + images / 2) / (believed + radial)
    snr = signal * precision
    excess = min(max(2 * phase * precision / images, 1), 1 + 2 * snr * _MOST_PHASE_NOISE**2)
    # A phase error also shortens the sample along the model, by half its square.
    radial_excess = 1 + (excess - 1) ** 2 / (4 * snr)
    energy = radial / radial_excess + phase / excess
    # One more scatterer could absorb a few of the phase errors, and must gain nothing by those.
    unabsorbed = max(misfits.freedom[1, column] - images / 2 - 0.5, 0.5)
    # The thresholds are those of the whole stack. With fewer dates, this keeps the tail of the gains theirs.
    spare = weight + misfits.freedom[-1, column]
    exponent = (weight + images + lacking) * (spare / (spare + lacking))
    cost = exponent * math.log(believed + energy) + unabsorbed * math.log(excess * radial_excess)
    # Only phase errors beyond chance are kept out of the noise estimate, which would else be biased.
    if (excess - 1) ** 2 * freedom <= 64:
        energy, excess = total, 1.0
    noise = (believed + energy) / (weight + freedom)
    strength = math.log(images * signal / (noise * excess))
    return cost, strength, noise, energy / freedom, noise * excess * (1 + lacking / images)


@kernel
def _score(misfits: Misfits, weights: Floats, powers: Floats, values: Floats) -> None:
    for pixel in range(len(weights)):
        empty = _standing(misfits, ZERO, pixel, weights[pixel], powers[pixel])
        for order in range(len(misfits.total)):
            total, standing = misfits.total[order, pixel], empty
            if order and not math.isnan(total):
                standing = _standing(misfits, order, pixel, weights[pixel], powers[pixel])
            for index in range(5):
                values[index, order, pixel] = standing[index]
            if not math.isfinite(total):
                values[0, order, pixel] = empty[0] + NO_FIT


def at_order(values: Floats, count: Integers) -> Floats:
    """Return each pixel's entry of (orders + 1, pixels) values."""
    return np.asarray(values[count, np.arange(len(count))])

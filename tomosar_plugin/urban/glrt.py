"""The statistic of the generalised likelihood ratio test (GLRT): how well each order explains a pixel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.steering import Space

WEIGHTS = np.array([0, 2, 6, 16, 50, 160, 1e7])
"""The grades of knowledge of the noise power, in complex samples: from none to certainty."""
KNOWN = len(WEIGHTS) - 1

LEAST_NOISE = 1e-7
"""Single precision fits no closer than this share of a pixel's power."""
NO_FIT = 1e10
"""What an order costs, beyond order 0, where it has no fit."""
_MOST_PHASE_NOISE = np.radians(15)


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
        lacking: How many of the stack's images each pixel lacks.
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
    images, weight = misfits.freedom[0], WEIGHTS[prior.grade]
    fitted = np.isfinite(misfits.total)
    total = np.where(fitted, misfits.total, images)
    believed, radial = weight * prior.power, np.maximum(total - misfits.phase, 0.01 * LEAST_NOISE)
    signal = np.maximum(1 - total / images, 0) + LEAST_NOISE
    radial_noise = (believed + radial) / (weight + images / 2)
    snr = signal / radial_noise
    excess = np.clip(2 * misfits.phase / (images * radial_noise), 1, 1 + 2 * snr * _MOST_PHASE_NOISE**2)
    # A phase error also shortens the sample along the model, by half its square.
    radial_excess = 1 + (excess - 1) ** 2 / (4 * snr)
    energy = radial / radial_excess + misfits.phase / excess
    # One more scatterer could absorb a few of the phase errors, and must gain nothing by those.
    unabsorbed = np.maximum(images / 2 - (images - misfits.freedom[1]) - 0.5, 0.5)
    # The thresholds are those of the whole stack. With fewer dates, this keeps the tail of the gains theirs.
    spare = weight + misfits.freedom[-1]
    exponent = (weight + images + misfits.lacking) * (spare / (spare + misfits.lacking))
    cost = exponent * np.log(believed + energy) + unabsorbed * np.log(excess * radial_excess)
    # Only phase errors beyond chance are kept out of the noise estimate, which would else be biased.
    beyond_chance = excess > 1 + 4 * np.sqrt(4 / misfits.freedom)
    energy = np.where(beyond_chance, energy, total)
    noise_power = (believed + energy) / (weight + misfits.freedom)
    excess = np.where(beyond_chance, excess, 1)
    return Scores(
        np.where(fitted, cost, cost[0] + NO_FIT),
        np.log(images * signal / (noise_power * excess)),
        noise_power,
        energy / misfits.freedom,
        ~np.isnan(misfits.total),
        noise_power * excess * (1 + misfits.lacking / images),
    )


def at_order(values: Floats, count: Integers) -> Floats:
    """Return each pixel's entry of (orders + 1, pixels) values."""
    return np.asarray(values[count, np.arange(len(count))])

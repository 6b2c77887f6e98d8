"""Find the windows whose profiles, by any method, hold no heights that can be trusted."""

import numpy as np
from scipy.special import gammainccinv

from tomosar_plugin.forest.capon import Capon
from tomosar_plugin.forest.heights import LEAST_STRAY_PEAK, above_floor, maxima
from tomosar_plugin.records.arrays import Complexes, Flags, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.covariance import correlation
from tomosar_plugin.signal.resolution import ambiguity

_FALSE_ALARM = 0.001
"""The share of windows of noise that pass as coherent."""
_MOST_LAGS = 3
_TALLEST_TREES_M = 60.0
_STEPS_PER_CELL = 8
_LOADING = 0.1
"""Widens Capon's peaks, so that none falls between two steps."""


def pixels_per_look(samples: Complexes, window: tuple[int, int]) -> float:
    """Return how many pixels of oversampled images, (rows, columns, images), are worth an independent one.

    The variance of a mean of products grows by the sum, over lags, of the speckle's squared autocorrelation.
    """
    clean, factor = np.where(np.isfinite(samples), samples, 0).astype(complex), 1.0
    power = np.einsum("rci,rci->i", clean, clean.conj()).real
    for pixels, size in zip((clean, clean.swapaxes(0, 1)), window, strict=True):
        along = 1.0
        for lag in range(1, min(size, len(pixels), _MOST_LAGS + 1)):
            products = np.einsum("rci,rci->i", pixels[lag:], pixels[:-lag].conj())
            alike = abs(products) / np.where(power > 0, power, 1) * len(pixels) / (len(pixels) - lag)
            along += 2 * (1 - lag / size) * float(np.mean(alike**2))
        factor *= along
    return factor


def incoherent(covariance: Complexes, looks: Floats) -> Flags:
    r"""Return which matrices, (pixels, images, images), of so many independent looks, noise could give.

    In noise, the squared coherence of two images is Beta(1, looks - 1), and any two pairs are independent.
    The sum over the pairs is tested against the gamma distribution of its mean and variance:

    .. math:: \sum_{m<n} |\gamma_{mn}|^2 \sim \operatorname{Gamma} \Big( \frac{P}{L s}, s \Big),
        \qquad s = \frac{L - 1}{L (L + 1)}

    for :math:`P` pairs and :math:`L` looks.
    """
    first, second = np.triu_indices(covariance.shape[1], 1)
    total = (abs(correlation(covariance)[:, first, second]) ** 2).sum(axis=1)
    counts, index = np.unique(np.maximum(looks, 1.001), return_inverse=True)
    scale = (counts - 1) / (counts * (counts + 1))
    limit = scale * gammainccinv(len(first) / (counts * scale), _FALSE_ALARM)
    return np.asarray(total <= limit[index])


def layer_outside(covariance: Complexes, kz: Floats, heights_m: Floats) -> Flags:
    """Return which matrices hold a strong layer at or beyond an end of the heights.

    Capon's filter, which has low side lobes, looks a tree's height farther each way. It stops where the
    grating lobes of the heights themselves would begin, so it sees nothing if they span the ambiguity height.
    """
    spreads = np.nan_to_num(np.ptp(kz, axis=1))
    if not spreads.any():
        return np.zeros(len(kz), bool)
    step_m = 2 * np.pi / spreads.max() / _STEPS_PER_CELL
    reach_m = min(ambiguity(kz[spreads.argmax()]) - float(np.ptp(heights_m)), _TALLEST_TREES_M)
    if reach_m <= 0:
        return np.zeros(len(kz), bool)
    wider_m = np.arange(heights_m[0] - reach_m - step_m, heights_m[-1] + reach_m + step_m, step_m)
    power = above_floor(Capon(wider_m, {"loading": _LOADING}, Feedback()).profiles(covariance, kz))
    strong = maxima(power) & (power >= LEAST_STRAY_PEAK * power.max(axis=1, keepdims=True))
    outside = (wider_m < heights_m[:2].mean()) | (wider_m > heights_m[-2:].mean())
    return np.asarray(strong[:, outside].any(axis=1))

"""The phase of the ground in each image of a forest, which holds that image's phase error."""

import numpy as np

from tomosar_plugin.forest.skp import split_ground_and_volume
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.covariance import correlation

_LOADING = 0.02
_LINKING_SWEEPS = 8
_ENTROPY_STEPS = 12
_FIRST_STEP_RAD = 0.15
_HEIGHTS_PER_IMAGE = 6
_LEAST_GROUND_PEAK = 0.25
"""The share of the strongest peak that one beneath it must reach to be the ground."""
_TALLEST_TREES_M = 60.0
_FARTHEST_GROUND_M = 100.0


def by_polarimetry(covariance: Complexes, kz: Floats) -> Complexes:
    """Return unit phasors, (cells, images): the linked phases of the ground's matrix from SKP.

    The first polarisation must be a co-polar one, which holds more of the ground than the others do. A thin
    crown can be more coherent than a faint ground, and pass for it. So where the layer that was found is
    weaker in the first polarisation, or where SKP fails, that one alone is used, by least entropy.
    """
    cells, images = kz.shape
    ground, _, valid = split_ground_and_volume(covariance, images, kz)
    phasors, count = linked_phases(ground), covariance.shape[1] // images
    each = np.einsum("cpipj->cpij", covariance.reshape(cells, count, images, count, images))
    shares = ((correlation(each) @ phasors[:, None, :, None])[..., 0] @ phasors.conj()[:, :, None]).real[
        ..., 0
    ]
    doubtful = ~valid | (shares[:, 0] < shares[:, 1:].mean(axis=1))
    if doubtful.any():
        phasors[doubtful] = by_least_entropy(each[doubtful, 0], kz[doubtful])
    return phasors


def by_least_entropy(covariance: Complexes, kz: Floats) -> Complexes:
    """Return unit phasors, (cells, images), that sharpen Capon's profile most, after Pardini (2012).

    The descent starts from the linked phases, where the paper starts from a neighbour's answer, so that no
    cell depends on another. Sharpness cannot see a phase proportional to kz. That term is chosen to put
    the lowest clear peak at zero.
    """
    inverse, phasors = _inverse(covariance), linked_phases(covariance)
    heights_m, steering = _one_period(kz)
    entropy, slope, power = _entropy(inverse, steering, phasors)
    step_rad = np.full((len(kz), 1), _FIRST_STEP_RAD, np.float32)
    for _ in range(_ENTROPY_STEPS):
        tried = phasors * _phasors(-step_rad * slope / (abs(slope).max(axis=1, keepdims=True) + 1e-12))
        found = _entropy(inverse, steering, tried)
        better = found[0] < entropy
        for kept, new in zip((entropy, slope, power, phasors), (*found, tried), strict=True):
            kept[better] = new[better]
        step_rad[~better] /= 2
    return np.asarray(phasors * _phasors(kz * _lowest_peak_m(power, heights_m)[:, None]))


def linked_phases(covariance: Complexes) -> Complexes:
    """Return the unit phasors, (cells, images), of the most point-like layer: those of most Capon power."""
    inverse = _inverse(covariance)
    phasors = _phasors(np.angle(np.linalg.eigh(inverse)[1][:, :, 0]))
    inverse *= 1 - np.eye(inverse.shape[1], dtype=np.float32)
    for _ in range(_LINKING_SWEEPS):
        for image in range(inverse.shape[1]):
            pull = -np.einsum("ci,ci->c", inverse[:, image], phasors)
            phasors[:, image] = _phasors(np.angle(pull))
    return phasors


def fit_to_a_height(phasors: Complexes, kz: Floats) -> Floats:
    """Return the coherence, (cells,), of phasors with the one height that suits them best. 1 is perfect."""
    resolution_m = 2 * np.pi / float(np.ptp(kz, axis=1).max())
    heights_m = np.arange(-_FARTHEST_GROUND_M, _FARTHEST_GROUND_M, resolution_m / 32, dtype=np.float32)
    heights_m = heights_m[abs(heights_m) <= resolution_m * kz.shape[1] / 2]
    sums = _phasors(-heights_m[:, None] * kz[:, None]) @ phasors[:, :, None]
    return np.asarray(abs(sums[:, :, 0]).max(axis=1) / kz.shape[1])


def mean_over_polarisations(covariance: Complexes, images: int) -> Complexes:
    """Return (cells, images, images) from matrices with polarisation as the outer index."""
    count = covariance.shape[1] // images
    return np.asarray(np.einsum("cpipj->cij", covariance.reshape(-1, count, images, count, images)) / count)


def _one_period(kz: Floats) -> tuple[Floats, Complexes]:
    """Return heights around zero that span the ambiguity of evenly spaced tracks, and their steering."""
    count = _HEIGHTS_PER_IMAGE * kz.shape[1]
    period_m = 2 * np.pi * (kz.shape[1] - 1) / np.ptp(kz, axis=1, keepdims=True)
    heights_m = period_m * (np.arange(count, dtype=np.float32) / count - 0.5)
    return heights_m, _phasors(heights_m[:, :, None] * kz[:, None])


def _inverse(covariance: Complexes) -> Complexes:
    loaded = correlation(covariance) + _LOADING * np.eye(covariance.shape[1], dtype=np.float32)
    return np.asarray(np.linalg.inv(loaded), np.complex64)


def _entropy(inverse: Complexes, steering: Complexes, phasors: Complexes) -> tuple[Floats, Floats, Floats]:
    """Return the profile's Renyi entropy of order 2, its slope with each phase, and the profile."""
    turned = inverse * phasors.conj()[:, :, None] * phasors[:, None]
    terms = steering.conj() * (steering @ turned.swapaxes(1, 2))
    power = 1 / np.einsum("chi->ch", terms.real)
    squares = power**2
    second, fourth = squares.sum(axis=1, keepdims=True), (squares**2).sum(axis=1, keepdims=True)
    weights = power * (squares**2 / fourth - squares / second)
    slope = np.einsum("ch,chi->ci", weights, terms.imag)
    return np.log(second**2 / fourth)[:, 0], slope, power


def _lowest_peak_m(power: Floats, heights_m: Floats) -> Floats:
    power = power - power.min(axis=1, keepdims=True)
    below, above = np.roll(power, 1, axis=1), np.roll(power, -1, axis=1)
    peaks = (power >= below) & (power >= above) & (power >= _LEAST_GROUND_PEAK * power.max(axis=1)[:, None])
    peaks &= heights_m > np.maximum(-_TALLEST_TREES_M, 0.8 * heights_m[:, :1])
    at = np.arange(len(power)), np.where(peaks.any(axis=1), peaks.argmax(axis=1), power.argmax(axis=1))
    offset = 0.5 * (above - below)[at] / np.maximum((2 * power - above - below)[at], 1e-12)
    return np.asarray(heights_m[at] + offset * (heights_m[:, 1] - heights_m[:, 0]))


def _phasors(phase_rad: Floats) -> Complexes:
    phasors = np.empty(phase_rad.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phase_rad), np.sin(phase_rad)
    return phasors

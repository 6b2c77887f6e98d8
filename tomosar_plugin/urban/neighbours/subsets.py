"""Choose which of a few known atoms a pixel holds, and say where its echoes pull them."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.kernel import allocator, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    load,
    maximum,
    mul_add,
    phasor,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)
from tomosar_plugin.signal.matched_filter import inner
from tomosar_plugin.signal.steering import Space

_LEAST_SNR = 3.0
"""Of an amplitude's prior, in all images together."""
_BARRED = 1e10


class Subset(NamedTuple):
    """The chosen atoms of some pixels, fitted by least squares. All is single precision.

    Attributes:
        powers: Each atom's squared amplitude, and 0 if it was not chosen, (pixels, atoms).
        gains: The energy that it alone explains, (pixels, atoms).
        shares: The share of its slope along height that the chosen atoms leave, (pixels, atoms).
        pulls: Half the misfit's descent along each axis, (pixels, atoms, axes).
        misfit: The residual's energy, (pixels,).
        coherence: Agreement of the measured and the modelled phases, (pixels,).
        residual: (pixels, images), or with no images if it was not asked for.
    """

    powers: Floats
    gains: Floats
    shares: Floats
    pulls: Floats
    misfit: Floats
    coherence: Floats
    residual: Complexes


def best_subset(
    samples: Complexes,
    kz: Floats,
    space: Space,
    positions: Floats,
    prices: Floats,
    noise: Floats,
    most: int,
    *,
    residual: bool = False,
) -> Subset:
    r"""Return the most probable subset, with Gaussian amplitudes that each have half the pixel's signal.

    With :math:`M = A^H A + \rho I`, where :math:`\rho` is the noise's power over an amplitude's, it maximises

    .. math:: g^H A M^{-1} A^H g / \sigma^2 - \ln \det (M / \rho) - \text{the atoms' prices}.

    Args:
        samples: complex64, and zero on a missing date, (pixels, images).
        kz: Centred on their mean, float32, (pixels, images).
        space: Gives the motion rates.
        positions: (pixels, atoms, axes). An atom with NaN is never chosen.
        prices: The log of each atom's prior odds of being absent, (pixels, atoms).
        noise: Its power, (pixels,).
        most: The size of the largest subset, up to 3.
        residual: Whether to return the residual.
    """
    pixels, atoms, axes = positions.shape
    each = np.empty((3, pixels, atoms), np.float32)
    found = Subset(
        each[0],
        each[1],
        each[2],
        np.empty((pixels, atoms, axes), np.float32),
        np.empty(pixels, np.float32),
        np.empty(pixels, np.float32),
        np.empty((pixels, space.images * residual), np.complex64),
    )
    given = [
        np.ascontiguousarray(each, np.float32) for each in (space.centred_rates, positions, prices, noise)
    ]
    _choose(samples, kz, given[0], given[1], given[2], given[3], most, found)
    return found


class _Work(NamedTuple):
    pixel: Lanes  # (images,), and later the residual
    rates: Lanes  # (axes, images)
    atoms: Lanes  # (atoms, images), of unit length
    gram: Lanes  # (atoms, atoms), and later the inverse for the chosen atoms
    matches: Lanes  # (atoms,)
    prices: Lanes  # (atoms,)
    chosen: Lanes  # (atoms,), 1 or 0
    amplitudes: Lanes  # (atoms,)
    slope: Lanes  # (images,)
    overlaps: Lanes  # (atoms,)


@allocator
def _new_work(images: int, atoms: int, axes: int) -> _Work:
    return _Work(
        complex_lanes(images),
        real_lanes(axes * images).reshape(axes, images),
        complex_lanes(atoms * images).reshape(atoms, images),
        complex_lanes(atoms * atoms).reshape(atoms, atoms),
        complex_lanes(atoms),
        real_lanes(atoms),
        real_lanes(atoms),
        complex_lanes(atoms),
        complex_lanes(images),
        complex_lanes(atoms),
    )


@subroutine
def _lay_atoms(
    work: _Work, positions: Floats, prices: Floats, first: int, scale: Lanes, ridge: Lanes
) -> None:
    atoms, images = work.atoms.shape
    for k in range(atoms):
        known = load(positions, first, (k, 0)) > -np.inf
        work.prices[k] = where(known, load(prices, first, (k,)), _BARRED)
        for axis in range(len(work.rates)):
            turns = where(known, load(positions, first, (k, axis)), 0.0) * (0.5 / np.pi)
            for image in range(images):
                work.slope[image] = (work.slope[image] if axis else spread(0j)) + turns * work.rates[
                    axis, image
                ]
        for image in range(images):
            work.atoms[k, image] = phasor(work.slope[image].real) * where(
                power(work.pixel[image]) > 0, scale, 0.0
            )
        work.matches[k] = inner(work.atoms[k], work.pixel)
        work.gram[k, k] = ridge + (1 + 0j)
        for j in range(k):
            work.gram[k, j] = inner(work.atoms[k], work.atoms[j])
            work.gram[j, k] = conj(work.gram[k, j])


@subroutine
def _cost(match: Lanes, pivot: Lanes, noise: Lanes, ridge: Lanes) -> Lanes:
    """Return what one more atom adds to the negative log evidence. Roots stand in for the logarithm."""
    root = sqrt(sqrt(sqrt(maximum(pivot / ridge, 1.0))))
    return 4 * (root - 1 / root) - power(match) / (pivot * noise)


@subroutine
def _search(work: _Work, noise: Lanes, ridge: Lanes, most: int) -> None:
    """Try every subset, with one more step of the Gram matrix's factorisation in each nested loop."""
    gram, matches, prices, atoms = work.gram, work.matches, work.prices, len(work.matches)
    least, pivot_i = spread(0.0), 1 + ridge
    one = two = three = spread(-1.0)
    for i in range(atoms):
        cost_i = _cost(matches[i], pivot_i, noise, ridge) + prices[i]
        better = cost_i < least
        least, one = where(better, cost_i, least), where(better, i, one)
        two, three = where(better, -1.0, two), where(better, -1.0, three)
        for j in range(i + 1, atoms if most > 1 else 0):
            lower_j = gram[j, i] / pivot_i
            pivot_j, match_j = pivot_i - power(lower_j) * pivot_i, matches[j] - lower_j * matches[i]
            cost_j = cost_i + _cost(match_j, pivot_j, noise, ridge) + prices[j]
            better = cost_j < least
            least, one = where(better, cost_j, least), where(better, i, one)
            two, three = where(better, j, two), where(better, -1.0, three)
            for k in range(j + 1, atoms if most > 2 else 0):
                lower_k = gram[k, i] / pivot_i
                entry = gram[k, j] - lower_k * gram[i, j]
                pivot_k = pivot_i - power(lower_k) * pivot_i - power(entry) / pivot_j
                match_k = matches[k] - lower_k * matches[i] - entry * match_j / pivot_j
                cost_k = cost_j + _cost(match_k, pivot_k, noise, ridge) + prices[k]
                better = cost_k < least
                least, one = where(better, cost_k, least), where(better, i, one)
                two, three = where(better, j, two), where(better, k, three)
    for k in range(atoms):
        work.chosen[k] = where(
            (power(one - k) < 0.5) | (power(two - k) < 0.5) | (power(three - k) < 0.5), 1.0, 0.0
        )


@subroutine
def _solve(work: _Work) -> None:
    """Invert the chosen atoms' Gram matrix in place, and fit their amplitudes."""
    gram, chosen, atoms = work.gram, work.chosen, len(work.chosen)
    for k in range(atoms):
        for j in range(atoms):
            if j != k:
                gram[k, j] *= chosen[k] * chosen[j]
    for k in range(atoms):
        inverse = 1 / gram[k, k].real
        gram[k, k] = spread(1 + 0j)
        for j in range(atoms):
            gram[k, j] *= inverse
        for i in range(atoms):
            if i != k:
                factor, gram[i, k] = gram[i, k], spread(0j)
                for j in range(atoms):
                    gram[i, j] -= factor * gram[k, j]
    for k in range(atoms):
        total = spread(0j)
        for j in range(atoms):
            total = mul_add(gram[k, j], work.matches[j], total)
        work.amplitudes[k] = total * chosen[k]


@subroutine
def _store_atom(work: _Work, k: int, scale: Lanes, noise: Lanes, found: Subset, first: int) -> None:
    atoms, images = work.atoms.shape
    pull = explained = spread(0.0)
    for axis in range(len(work.rates) - 1, -1, -1):
        for image in range(images):
            work.slope[image] = work.atoms[k, image] * work.rates[axis, image]
        pull = (conj(work.amplitudes[k]) * inner(work.slope, work.pixel)).imag
        store(found.pulls, first, (k, axis), pull)
    for j in range(atoms):
        work.overlaps[j] = inner(work.atoms[j], work.slope) * work.chosen[j]
        pull += noise * (work.gram[k, j] * work.overlaps[j]).imag * work.chosen[k]  # The determinant's share.
    store(found.pulls, first, (k, 0), pull)
    for i in range(atoms):
        for j in range(atoms):
            explained += (conj(work.overlaps[i]) * work.gram[i, j] * work.overlaps[j]).real
    store(
        found.shares, first, (k,), maximum(1 - explained / (inner(work.slope, work.slope).real + 1e-20), 0.02)
    )
    store(found.powers, first, (k,), power(work.amplitudes[k] * scale))
    store(found.gains, first, (k,), power(work.amplitudes[k]) / work.gram[k, k].real)


@kernel
def _choose(
    samples: Complexes,
    kz: Floats,
    rates: Floats,
    positions: Floats,
    prices: Floats,
    noise: Floats,
    most: int,
    found: Subset,
) -> None:
    (pixels, atoms, axes), images = positions.shape, samples.shape[1]
    work = _new_work(images, atoms, axes)
    for axis in range(1, axes):
        for image in range(images):
            work.rates[axis, image] = spread(rates[axis, image])
    for first in range(0, pixels, LANES):
        dates = spread(1e-9)
        for image in range(images):
            work.pixel[image], work.rates[0, image] = (
                load(samples, first, (image,)),
                load(kz, first, (image,)),
            )
            dates += where(power(work.pixel[image]) > 0, 1.0, 0.0)
        scale, own_noise = 1 / sqrt(dates), load(noise, first, ())
        signal = (inner(work.pixel, work.pixel).real - dates * own_noise) / 2
        ridge = maximum(own_noise / maximum(signal, _LEAST_SNR * own_noise), 1e-4)
        _lay_atoms(work, positions, prices, first, scale, ridge)
        _search(work, own_noise, ridge, most)
        _solve(work)
        agreement = spread(0j)
        for image in range(images):
            model = spread(0j)
            for k in range(atoms):
                model = mul_add(work.amplitudes[k], work.atoms[k, image], model)
            product = work.pixel[image] * conj(model)
            agreement += product / sqrt(power(product) + 1e-30)
            work.pixel[image] -= model
        for image in range(found.residual.shape[1]):
            store(found.residual, first, (image,), work.pixel[image])
        store(found.misfit, first, (), inner(work.pixel, work.pixel).real)
        store(found.coherence, first, (), sqrt(power(agreement)) / dates)
        for k in range(atoms):
            _store_atom(work, k, scale, own_noise, found, first)

"""Choose which of a few known atoms a pixel holds, and say where its echoes pull them."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.kernel import allocator, inlined, kernel, subroutine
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


class Rates(NamedTuple):
    """How height and motion turn into phase, for kernels.

    Attributes:
        centred: float32, (axes, images). Each pixel's own kz take the place of the first row.
        inverse: Of their covariance, float32, (axes, axes).
        kz_std: That of the first row.
    """

    centred: Floats
    inverse: Floats
    kz_std: float

    @classmethod
    def of(cls, space: Space) -> "Rates":
        """Return those of a space."""
        inverse = np.linalg.pinv(space.centred_rates @ space.centred_rates.T / space.images)
        centred = np.ascontiguousarray(space.centred_rates, np.float32)
        return cls(centred, inverse.astype(np.float32), float(space.rates[0].std()))


class Subset(NamedTuple):
    """The chosen atoms of some pixels, fitted by least squares. All is single precision.

    Attributes:
        powers: Each atom's squared amplitude, and 0 if it was not chosen, (..., atoms).
        gains: The energy that it alone explains, (..., atoms).
        offsets: How far the pixel alone would move it, (..., atoms, axes).
        variances: Of those, for noise of unit power. They are huge for an atom not chosen.
        misfit: The residual's energy, (...).
        coherence: Agreement of the measured and the modelled phases, (...).
        residual: (..., images).
    """

    powers: Floats
    gains: Floats
    offsets: Floats
    variances: Floats
    misfit: Floats
    coherence: Floats
    residual: Complexes


def best_subset(
    samples: Complexes,
    kz: Floats,
    pixels: Integers,
    rates: Rates,
    positions: Floats,
    prices: Floats | float,
    noise: Floats,
    most: int,
) -> Subset:
    r"""Return the most probable subset, with Gaussian amplitudes that each have half the pixel's signal.

    With :math:`M = A^H A + \rho I`, where :math:`\rho` is the noise's power over an amplitude's, it maximises

    .. math:: g^H A M^{-1} A^H g / \sigma^2 - \ln \det (M / \rho) - \text{the atoms' prices}.

    Args:
        samples: complex64, and zero on a missing date, (pixels, images).
        kz: Centred on their mean, float32, (pixels, images).
        pixels: Those that are fitted, in any shape (...).
        rates: Of the motions.
        positions: (..., atoms, axes). An atom with NaN is never chosen.
        prices: The log of each atom's prior odds of being absent, (..., atoms).
        noise: Its power, (...).
        most: The size of the largest subset, up to 3.
    """
    atoms, axes = positions.shape[-2:]
    shapes = (atoms,), (atoms,), (atoms, axes), (atoms, axes), (), ()
    residual = np.empty((pixels.size, samples.shape[1]), np.complex64)
    found = Subset._make([*(np.empty((pixels.size, *shape), np.float32) for shape in shapes), residual])
    numbers, positions, prices, noise = (
        np.array(each, np.float32, order="C").reshape(pixels.size, *each.shape[pixels.ndim :])
        for each in (pixels, positions, np.broadcast_to(prices, positions.shape[:-1]), noise)
    )
    _choose(samples, kz, numbers, rates, positions, prices, noise, most, found)
    return Subset._make(each.reshape(*pixels.shape, *each.shape[1:]) for each in found)


class SubsetWork(NamedTuple):
    """The lanes of `fit_subset`: two that it is given, the results that `Subset` describes, and its own."""

    positions: Lanes  # (atoms, axes)
    prices: Lanes  # (atoms,)
    powers: Lanes
    gains: Lanes
    offsets: Lanes
    variances: Lanes
    residual: Lanes
    atoms: Lanes  # (atoms, images), of unit length
    gram: Lanes  # (atoms, atoms), and later the inverse for the chosen atoms
    overlaps: Lanes  # (atoms, atoms), of each atom with each one's slope along height
    matches: Lanes  # (atoms,)
    chosen: Lanes  # (atoms,), 1 or 0
    amplitudes: Lanes  # (atoms,)
    seen: Lanes  # (images,), an atom's magnitude
    terms: Lanes  # (images,)
    pulls: Lanes  # (axes,), half the misfit's descent


@allocator
def new_subset_work(images: int, atoms: int, axes: int) -> SubsetWork:
    """Return room for `fit_subset`."""
    return SubsetWork(
        real_lanes(atoms * axes).reshape(atoms, axes),
        real_lanes(atoms),
        real_lanes(atoms),
        real_lanes(atoms),
        real_lanes(atoms * axes).reshape(atoms, axes),
        real_lanes(atoms * axes).reshape(atoms, axes),
        complex_lanes(images),
        complex_lanes(atoms * images).reshape(atoms, images),
        complex_lanes(atoms * atoms).reshape(atoms, atoms),
        complex_lanes(atoms * atoms).reshape(atoms, atoms),
        complex_lanes(atoms),
        real_lanes(atoms),
        complex_lanes(atoms),
        real_lanes(images),
        real_lanes(images),
        real_lanes(axes),
    )


@inlined
def _lay_atom(work: SubsetWork, k: int, pixel: Lanes, kz: Lanes, rates: Floats) -> None:
    """Make an atom, and its inner products with the pixel and with the atoms before it."""
    atom, terms, turns = work.atoms[k], work.terms, work.positions[k, 0] * (0.5 / np.pi)
    for image in range(len(atom)):
        terms[image] = turns * kz[image]
    for axis in range(1, len(rates)):
        turns = work.positions[k, axis] * (0.5 / np.pi)
        for image in range(len(atom)):
            terms[image] = mul_add(turns, rates[axis, image], terms[image])
    for image in range(len(atom)):
        atom[image] = phasor(terms[image]) * work.seen[image]
    work.matches[k] = inner(atom, pixel)
    for j in range(k):
        gram = overlap = spread(0j)
        for image in range(len(atom)):
            product = conj(atom[image]) * work.atoms[j, image]
            gram, overlap = gram + product, mul_add(product, kz[image], overlap)
        work.gram[k, j], work.gram[j, k] = gram, conj(gram)
        work.overlaps[k, j], work.overlaps[j, k] = overlap, conj(overlap)


@inlined
def _cost(match: Lanes, pivot: Lanes, noise: Lanes, ridge: Lanes) -> Lanes:
    """Return what one more atom adds to the negative log evidence. Roots stand in for the logarithm."""
    root = sqrt(sqrt(sqrt(maximum(pivot / ridge, 1.0))))
    return 4 * (root - 1 / root) - power(match) / (pivot * noise)


@inlined
def _search(work: SubsetWork, noise: Lanes, ridge: Lanes, most: int) -> None:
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


@inlined
def _solve(work: SubsetWork) -> None:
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


@inlined
def _pull(work: SubsetWork, k: int, kz: Lanes, rates: Floats, noise: Lanes) -> Lanes:
    """Fill `pulls` for an atom, and return how much of its slope along height the chosen atoms explain."""
    atom, terms, amplitude = work.atoms[k], work.terms, work.amplitudes[k]
    by_height = explained = spread(0.0)
    for image in range(len(atom)):
        terms[image] = (conj(amplitude * atom[image]) * work.residual[image]).imag
        by_height = mul_add(terms[image], kz[image], by_height)
    for axis in range(1, len(rates)):
        total = spread(0.0)
        for image in range(len(atom)):
            total = mul_add(terms[image], rates[axis, image], total)
        work.pulls[axis] = total
    for i in range(len(work.chosen)):
        overlap = work.overlaps[i, k] * work.chosen[i]
        by_height += noise * (work.gram[k, i] * overlap).imag * work.chosen[k]  # The determinant's share.
        for j in range(len(work.chosen)):
            explained += (conj(overlap) * work.gram[i, j] * work.overlaps[j, k]).real * work.chosen[j]
    work.pulls[0] = by_height
    return explained


@subroutine
def fit_subset(work: SubsetWork, pixel: Lanes, kz: Lanes, rates: Rates, noise: Lanes, most: int) -> Lanes:
    """Do the work of `best_subset` for one pixel in each lane and finite positions. Return the misfit."""
    (atoms, axes), seen, residual = work.positions.shape, work.seen, work.residual
    dates = spread(1e-9)
    energy = kz_sum = kz_squares = all_squares = spread(0.0)
    for image in range(len(pixel)):
        residual[image], seen[image] = pixel[image], where(power(pixel[image]) > 0, 1.0, 0.0)
        dates, energy, square = dates + seen[image], energy + power(pixel[image]), power(kz[image])
        kz_sum, kz_squares = mul_add(seen[image], kz[image], kz_sum), mul_add(seen[image], square, kz_squares)
        all_squares += square
    scale = 1 / sqrt(dates)
    for image in range(len(pixel)):
        seen[image] *= scale
    ridge = maximum(noise / maximum((energy - dates * noise) / 2, _LEAST_SNR * noise), 1e-4)
    for k in range(atoms):
        _lay_atom(work, k, pixel, kz, rates.centred)
        work.gram[k, k], work.overlaps[k, k] = ridge + (1 + 0j), kz_sum / dates + 0j
    _search(work, noise, ridge, most)
    _solve(work)
    for k in range(atoms):
        amplitude = -work.amplitudes[k]
        for image in range(len(pixel)):
            residual[image] = mul_add(amplitude, work.atoms[k, image], residual[image])
    stretch = where(all_squares > 0, rates.kz_std * sqrt(len(kz) / all_squares), 1.0)
    for k in range(atoms):
        share = maximum(1 - _pull(work, k, kz, rates.centred, noise) / (kz_squares / dates + 1e-20), 0.02)
        strength = power(work.amplitudes[k])
        work.powers[k], work.gains[k] = strength / dates, strength / work.gram[k, k].real
        variance = 1 / (strength * share + 1e-12)
        work.pulls[0] *= stretch
        for axis in range(axes):
            offset, unit = spread(0.0), spread(1.0) if axis else stretch
            for other in range(axes):
                offset = mul_add(work.pulls[other], rates.inverse[other, axis], offset)
            work.offsets[k, axis] = offset * unit * variance
            work.variances[k, axis] = 0.5 * rates.inverse[axis, axis] * power(unit) * variance
    return inner(residual, residual).real


@kernel
def _choose(
    samples: Complexes,
    kz: Floats,
    numbers: Floats,
    rates: Rates,
    positions: Floats,
    prices: Floats,
    noise: Floats,
    most: int,
    found: Subset,
) -> None:
    (pixels, atoms, axes), images = positions.shape, samples.shape[1]
    work, pixel, own_kz = new_subset_work(images, atoms, axes), complex_lanes(images), real_lanes(images)
    for first in range(0, pixels, LANES):
        rows = load(numbers, first, ())
        for image in range(images):
            pixel[image], own_kz[image] = load(samples, rows, (image,)), load(kz, rows, (image,))
        for k in range(atoms):
            known = load(positions, first, (k, 0)) > -np.inf
            work.prices[k] = where(known, load(prices, first, (k,)), _BARRED)
            for axis in range(axes):
                work.positions[k, axis] = where(known, load(positions, first, (k, axis)), 0.0)
        store(found.misfit, first, (), fit_subset(work, pixel, own_kz, rates, load(noise, first, ()), most))
        agreement, dates = spread(0j), spread(1e-9)
        for image in range(images):
            product = pixel[image] * conj(pixel[image] - work.residual[image])
            agreement += product * (1 / sqrt(power(product) + 1e-30))
            dates += where(work.seen[image] > 0, 1.0, 0.0)
            store(found.residual, first, (image,), work.residual[image])
        store(found.coherence, first, (), sqrt(power(agreement)) / dates)
        for k in range(atoms):
            store(found.powers, first, (k,), work.powers[k])
            store(found.gains, first, (k,), work.gains[k])
            for axis in range(axes):
                store(found.offsets, first, (k, axis), work.offsets[k, axis])
                store(found.variances, first, (k, axis), work.variances[k, axis])

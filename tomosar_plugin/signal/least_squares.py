"""Non-linear least squares: a few scatterers fitted off the grid, by damped Gauss-Newton steps."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.kernel import ZERO, allocator, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    complex_lanes,
    conj,
    load,
    maximum,
    minimum,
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
from tomosar_plugin.signal.whitening import WHITE, Filter, Whitening, load_filter, new_filter, whiten

_MOST_STEPS = 16
_SCOUTING_STEPS = 3
"""Several starts are compared after this many steps, and only the best goes on."""
_LONGEST_STEP_CELLS = 0.3
_TOLERANCE = 3e-4
"""A fit ends when a step promises less than this share of the misfit."""
_DAMPING = 3e-6
_LEAST_DISTINCT = 0.015
"""The share of each atom's energy that the others must leave unexplained: about 0.07 cells.

Closer atoms fit noise with huge amplitudes of opposite sign.
"""
_UNFIT = 1e30


class Fit(NamedTuple):
    """The same number of scatterers fitted to each of some pixels. All is single precision.

    Attributes:
        positions: Height and motion, (pixels, scatterers, axes).
        variances: Of the positions, for unit noise power, (pixels, scatterers, axes).
        amplitudes: Complex amplitudes, (pixels, scatterers).
        residual: Samples less the model, (pixels, images).
        misfit: The residual's energy, (pixels,). Infinite where no start was usable, and NaN
            where no fit was tried.
        phase_misfit: The part of `misfit` in quadrature with the model, (pixels,).
        coherence: Agreement of the measured and the modelled phases, (pixels,).
    """

    positions: Floats
    variances: Floats
    amplitudes: Complexes
    residual: Complexes
    misfit: Floats
    phase_misfit: Floats
    coherence: Floats

    @classmethod
    def empty(cls, pixels: int, order: int, space: Space) -> "Fit":
        """Return room for the fits of some pixels."""
        positions, variances = np.empty((2, pixels, order, space.axes), np.float32)
        amplitudes, residual = (np.empty((pixels, size), np.complex64) for size in (order, space.images))
        return cls(positions, variances, amplitudes, residual, *np.empty((3, pixels), np.float32))

    @classmethod
    def missing(cls, pixels: int, order: int, space: Space) -> "Fit":
        """Return pixels that have no fit yet."""
        fit = cls.empty(pixels, order, space)
        for field in fit:
            field.fill(np.nan if field is fit.positions or field is fit.misfit else 0)
        return fit

    def take(self, rows: Integers) -> "Fit":
        """Return the fits of some pixels."""
        return Fit._make(field.take(rows, axis=0) for field in self)

    def put(self, rows: Integers, part: "Fit") -> None:
        """Replace the fits of some pixels."""
        for field, values in zip(self, part, strict=True):
            field[rows] = values


def refine(
    samples: Complexes,
    kz: Floats,
    space: Space,
    starts: Floats,
    steps: int = _MOST_STEPS,
    whitening: Whitening = WHITE,
) -> Fit:
    """Descend from each start, and keep each pixel's best fit.

    Args:
        samples: complex64, (pixels, images).
        kz: Each pixel's own wavenumbers, float32, (pixels, images).
        space: Gives the motion rates and the bounds.
        starts: (pixels, starts, scatterers, axes). A start that holds NaN is passed over.
        steps: The most steps from one start. With 0, the starts are only compared.
        whitening: What `samples` went through. The steering vectors go through it too.
    """
    pixels, _, order, _ = starts.shape
    fit = Fit.empty(pixels, order, space)
    limits = np.column_stack([space.bounds, _LONGEST_STEP_CELLS * space.resolution]).astype(np.float32)
    rates = np.ascontiguousarray(space.centred_rates, np.float32)
    _refine(samples, kz, rates, limits, np.ascontiguousarray(starts, np.float32), steps, whitening, fit)
    return fit


class _Work(NamedTuple):
    """One block's scratch memory.

    A scatterer's terms are its phase and its axes; its unknowns are its magnitude and those terms.
    """

    pixel: Lanes  # (images,)
    rates: Lanes  # (terms, images), of which the first row is 1
    rate_moments: Lanes  # (terms, terms)
    atoms: Lanes  # (scatterers, images)
    overlap: Lanes  # (images,)
    lower: Lanes  # (scatterers, scatterers)
    pivots: Lanes  # (scatterers,)
    amplitudes: Lanes  # (scatterers,)
    residual: Lanes  # (images,)
    normal: Lanes  # (unknowns, unknowns)
    update: Lanes  # (unknowns,)
    filter: Filter
    slopes: Lanes  # (scatterers, terms, images): the plain atom, then the whitened slopes along its axes


@allocator
def _new_work(images: int, order: int, axes: int, whitening: Whitening) -> _Work:
    """Return the scratch memory for `order` scatterers."""
    terms, unknowns = axes + 1, order * (axes + 2)
    return _Work(
        complex_lanes(images),
        real_lanes(terms * images).reshape(terms, images),
        real_lanes(terms * terms).reshape(terms, terms),
        complex_lanes(order * images).reshape(order, images),
        complex_lanes(images),
        complex_lanes(order * order).reshape(order, order),
        real_lanes(order),
        complex_lanes(order),
        complex_lanes(images),
        real_lanes(unknowns * unknowns).reshape(unknowns, unknowns),
        real_lanes(unknowns),
        new_filter(whitening),
        complex_lanes(order * terms * images).reshape(order, terms, images),
    )


@subroutine
def _moment(values: Lanes, rates: Lanes, one: int, other: int) -> Lanes:
    total = spread(0j)
    for image in range(len(values)):
        total = mul_add(rates[one, image] * rates[other, image], values[image], total)
    return total


@subroutine
def _evaluate(work: _Work, positions: Lanes) -> Lanes:
    """Fit amplitudes at these positions, and return the misfit."""
    atoms, lower, pivots, amplitudes = work.atoms, work.lower, work.pivots, work.amplitudes
    order, images = atoms.shape
    distinct = spread(1.0)
    for k in range(order):
        for image in range(images):
            phase = positions[k, 0] * work.rates[1, image]
            for axis in range(1, positions.shape[1]):
                phase = mul_add(positions[k, axis], work.rates[axis + 1, image], phase)
            atoms[k, image] = phasor(phase * (0.5 / np.pi))
        energy = spread(images)
        if len(work.filter.sequence):
            for image in range(images):
                work.slopes[k, 0, image] = atoms[k, image]
            whiten(work.filter, atoms[k])
            energy = inner(atoms[k], atoms[k]).real
        pivots[k], amplitudes[k] = energy, inner(atoms[k], work.pixel)
        for j in range(k):
            entry = inner(atoms[k], atoms[j])
            for i in range(j):
                entry -= lower[k, i] * conj(lower[j, i]) * pivots[i]
            lower[k, j] = entry / pivots[j]
            pivots[k] -= power(entry) / pivots[j]
            amplitudes[k] -= lower[k, j] * amplitudes[j]
        distinct = minimum(distinct, pivots[k] / energy)
    for k in range(order - 1, -1, -1):
        amplitudes[k] /= pivots[k]
        for j in range(k + 1, order):
            amplitudes[k] -= conj(lower[j, k]) * amplitudes[j]
    misfit = spread(0.0)
    for image in range(images):
        left = work.pixel[image]
        for k in range(order):
            left = mul_add(-amplitudes[k], atoms[k, image], left)
        work.residual[image] = left
        misfit += power(left)
    return where(distinct > _LEAST_DISTINCT, misfit, _UNFIT)


@subroutine
def _linearise_whitened(work: _Work) -> None:
    """Do as `_linearise` does. Whitening mixes the images, so no product serves two entries."""
    slopes, normal = work.slopes, work.normal
    order, terms, images = slopes.shape
    for k in range(order):
        for term in range(1, terms):
            for image in range(images):
                slopes[k, term, image] = slopes[k, 0, image] * work.rates[term, image]
            whiten(work.filter, slopes[k, term])
        row = k * (terms + 1)
        work.update[row] = spread(0.0)
        for one in range(terms):
            left = slopes[k, one] if one else work.atoms[k]
            work.update[row + 1 + one] = (conj(work.amplitudes[k]) * inner(left, work.residual)).imag
            for j in range(k + 1):
                column, scale = j * (terms + 1), conj(work.amplitudes[k]) * work.amplitudes[j]
                for other in range(terms):
                    entry = scale * inner(left, slopes[j, other] if other else work.atoms[j])
                    normal[row + 1 + one, column + 1 + other] = entry.real
                    if other == 0:
                        normal[row + 1 + one, column] = entry.imag
                    if one == 0:
                        normal[row, column + 1 + other] = -entry.imag
                normal[row, column] = normal[row + 1, column + 1]


@subroutine
def _linearise(work: _Work) -> None:
    """Fill the lower triangle of the normal matrix, and the gradient, at the last evaluation."""
    if len(work.filter.sequence):
        _linearise_whitened(work)
        return
    atoms, normal, overlap, rates = work.atoms, work.normal, work.overlap, work.rates
    terms, images = rates.shape
    for k in range(len(atoms)):
        row = k * (terms + 1)
        for image in range(images):
            overlap[image] = conj(atoms[k, image]) * work.residual[image]
        work.update[row] = spread(0.0)
        for one in range(terms):
            work.update[row + 1 + one] = (conj(work.amplitudes[k]) * _moment(overlap, rates, one, 0)).imag
        for j in range(k + 1):
            column = j * (terms + 1)
            scale = conj(work.amplitudes[k]) * work.amplitudes[j]
            if j < k:
                for image in range(images):
                    overlap[image] = conj(atoms[k, image]) * atoms[j, image]
            for one in range(terms):
                for other in range(one + 1):
                    if j < k:
                        entry = scale * _moment(overlap, rates, one, other)
                    else:
                        entry = scale * work.rate_moments[one, other]
                    normal[row + 1 + one, column + 1 + other] = entry.real
                    normal[row + 1 + other, column + 1 + one] = entry.real
                    if other == 0:
                        normal[row + 1 + one, column] = entry.imag
                        normal[row, column + 1 + one] = -entry.imag
            normal[row, column] = normal[row + 1, column + 1]


@subroutine
def _hold_at_bounds(work: _Work, positions: Lanes, limits: Floats) -> None:
    """Take out of the step each coordinate that is pressing against its bound."""
    order, axes = positions.shape
    for k in range(order):
        for axis in range(axes):
            at = k * (axes + 2) + 2 + axis
            held = (positions[k, axis] <= limits[axis, 0]) & (work.update[at] < 0)
            held = held | (positions[k, axis] >= limits[axis, 1]) & (work.update[at] > 0)
            work.normal[at, at] *= where(held, 1e8, 1.0)


@subroutine
def _factorise(normal: Lanes) -> None:
    """Replace the lower triangle by its Cholesky factor, with the diagonal inverted."""
    for row in range(len(normal)):
        floor = mul_add(normal[row, row], _DAMPING, 1e-20)
        for column in range(row + 1):
            entry = normal[row, column]
            for earlier in range(column):
                entry = mul_add(-normal[row, earlier], normal[column, earlier], entry)
            if column < row:
                normal[row, column] = entry * normal[column, column]
            else:
                normal[row, row] = 1 / sqrt(maximum(entry, 0.0) + floor)


@subroutine
def _substitute(factor: Lanes, vector: Lanes, start: int) -> Lanes:
    """Solve in place with the lower factor, from row `start` on, and return the squared length."""
    length = spread(0.0)
    for row in range(start, len(vector)):
        entry = vector[row]
        for column in range(start, row):
            entry = mul_add(-factor[row, column], vector[column], entry)
        vector[row] = entry * factor[row, row]
        length += power(vector[row])
    return length


@subroutine
def _gauss_newton(work: _Work, positions: Lanes, limits: Floats) -> Lanes:
    """Leave the step in `work.update`, and return the fall in misfit that it promises."""
    normal, update = work.normal, work.update
    _linearise(work)
    _hold_at_bounds(work, positions, limits)
    _factorise(normal)
    promise = _substitute(normal, update, ZERO)
    for row in range(len(update) - 1, -1, -1):
        for column in range(row + 1, len(update)):
            update[row] = mul_add(-normal[column, row], update[column], update[row])
        update[row] *= normal[row, row]
    return promise


@subroutine
def _load_block(work: _Work, samples: Complexes, kz: Floats, rates: Floats, first: int) -> None:
    """Load some pixels with their own kz, centred, and the motion rates."""
    terms, images = work.rates.shape
    mean = spread(0.0)
    for image in range(images):
        work.pixel[image] = load(samples, first, (image,))
        work.rates[1, image] = load(kz, first, (image,))
        mean += work.rates[1, image] / images
    for image in range(images):
        work.rates[0, image] = spread(1.0)
        work.rates[1, image] -= mean
        for term in range(2, terms):
            work.rates[term, image] = spread(rates[term - 1, image])
        work.overlap[image] = spread(1 + 0j)
    for one in range(terms):
        for other in range(one + 1):
            work.rate_moments[one, other] = _moment(work.overlap, work.rates, one, other).real


@subroutine
def _descend(work: _Work, places: Lanes, limits: Floats, steps: int, usable: Lanes) -> Lanes:
    """Descend from ``places[0]``, leave the lowest point in ``places[1]``, and return its misfit."""
    trial, lowest, step = places[0], places[1], places[2]
    order, axes = trial.shape
    least, active = spread(_UNFIT), usable
    for taken in range(steps + 1):
        misfit = _evaluate(work, trial)
        better = active & (misfit < least)
        least = where(better, misfit, least)
        for k in range(order):
            for axis in range(axes):
                lowest[k, axis] = where(better, trial[k, axis], lowest[k, axis])
        if taken == steps:
            break
        settled = better & ~(_gauss_newton(work, trial, limits) > _TOLERANCE * least)
        excess, length = spread(1.0), spread(0.0)
        for k in range(order):
            for axis in range(axes):
                excess = maximum(power(work.update[k * (axes + 2) + 2 + axis] / limits[axis, 2]), excess)
        shrink = 1 / sqrt(excess)
        for k in range(order):
            for axis in range(axes):
                fresh = work.update[k * (axes + 2) + 2 + axis] * shrink
                step[k, axis] = where(better, fresh, step[k, axis] * 0.3)
                length += power(step[k, axis] / limits[axis, 2])
                moved = lowest[k, axis] + step[k, axis]
                trial[k, axis] = minimum(maximum(moved, limits[axis, 0]), limits[axis, 1])
        # One scatterer's last small step needs no check, and keeps the result from hanging on its start.
        for axis in range(axes if order == 1 else 0):
            lowest[0, axis] = where(settled & (length < 0.01), trial[0, axis], lowest[0, axis])
        active = active & ~settled & (least < _UNFIT) & (better | (length > 1e-3))
        if not any_lane(active):
            break
    return least


@subroutine
def _store_block(work: _Work, positions: Lanes, least: Lanes, fit: Fit, first: int) -> None:
    order, axes = positions.shape
    _evaluate(work, positions)
    phase_misfit, agreement, present = spread(0.0), spread(0j), spread(1e-9)
    for image in range(len(work.pixel)):
        model = conj(work.pixel[image] - work.residual[image])
        phase_misfit += power((work.residual[image] * model).imag) / (power(model) + 1e-20)
        product = work.pixel[image] * model
        present += where(power(work.pixel[image]) > 0, 1.0, 0.0)
        agreement += product / sqrt(power(product) + 1e-30)
        store(fit.residual, first, (image,), work.residual[image])
    store(fit.misfit, first, (), where(least < _UNFIT, least, np.inf))
    store(fit.phase_misfit, first, (), where(least < _UNFIT, minimum(phase_misfit, least), 0.0))
    store(fit.coherence, first, (), minimum(sqrt(power(agreement)) / present, 1.0))
    _linearise(work)
    _factorise(work.normal)
    for k in range(order):
        store(fit.amplitudes, first, (k,), work.amplitudes[k])
        for axis in range(axes):
            at = k * (axes + 2) + 2 + axis
            for row in range(at, len(work.update)):
                work.update[row] = spread(1.0 if row == at else 0.0)
            store(fit.variances, first, (k, axis), 0.5 * _substitute(work.normal, work.update, at))
            store(fit.positions, first, (k, axis), positions[k, axis])


@subroutine
def _copy(source: Lanes, target: Lanes) -> None:
    for k in range(len(source)):
        for axis in range(source.shape[1]):
            target[k, axis] = source[k, axis]


@kernel
def _refine(
    samples: Complexes,
    kz: Floats,
    rates: Floats,
    limits: Floats,
    starts: Floats,
    steps: int,
    whitening: Whitening,
    fit: Fit,
) -> None:
    pixels, tries, order, axes = starts.shape
    work = _new_work(samples.shape[1], order, axes, whitening)
    places = real_lanes(4 * order * axes).reshape(4, order, axes)
    trial, lowest, best = places[0], places[1], places[3]
    for first in range(0, pixels, LANES):
        _load_block(work, samples, kz, rates, first)
        load_filter(work.filter, whitening, first)
        least = spread(_UNFIT)
        for attempt in range(tries):
            usable = least > -1
            for k in range(order):
                for axis in range(axes):
                    start = load(starts, first, (attempt, k, axis))
                    usable = usable & (start > -np.inf)
                    trial[k, axis] = minimum(maximum(start, limits[axis, 0]), limits[axis, 1])
            misfit = _descend(
                work, places, limits, min(steps, _SCOUTING_STEPS) if tries > 1 else steps, usable
            )
            for k in range(order):
                for axis in range(axes):
                    kept = best[k, axis] if attempt else trial[k, axis]
                    best[k, axis] = where(misfit < least, lowest[k, axis], kept)
            least = minimum(misfit, least)
        if tries > 1 and steps > _SCOUTING_STEPS:
            _copy(best, trial)
            _copy(best, lowest)
            least = _descend(work, places, limits, steps - _SCOUTING_STEPS, least < _UNFIT)
            _copy(lowest, best)
        _store_block(work, best, least, fit, first)

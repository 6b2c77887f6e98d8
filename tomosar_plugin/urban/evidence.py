"""The evidence for a number of scatterers: their likelihood, averaged over heights and amplitudes.

The average needs only the neighbourhood of a few modes: the best fit, and the fit of one scatterer fewer
with each of its scatterers split. Heights are summed on nodes there, and motion by Laplace's method.

With a circular Gaussian prior on the amplitudes, atoms A have the likelihood
``exp(b^H M^-1 b / noise) det(R) / det(M)``, where ``b = A^H g``, ``M = A^H A + R`` and the diagonal `R` holds
the noise power over each prior's. M is factorised one atom at a time in nested loops.
"""

import math
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.kernel import allocator, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    exp,
    load,
    log,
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
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.matched_filter import inner, inner_pair
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import WHITE, Filter, Whitening, load_filter, new_filter, whiten

NODES = (0, 12, 16, 10)
"""Heights tried in each window, by the number of scatterers."""
SIGMAS = 4.0
"""How far a window reaches to each side."""
_SPLIT_REACH = 2.8
"""A pair that passes for one lies within this many cells of it, over the fourth root of its total SNR."""
_WIDEST_CELLS = 0.9
_ALIKE_CELLS = 0.5
"""Scatterers whose motion is closer must keep their order in height, or each pair would be counted twice."""


class Evidence(NamedTuple):
    """What the strongest mode of each of some pixels gives.

    Attributes:
        log_share: The log of the evidence over the best fit's likelihood, (pixels,).
        positions: The mean heights with the mode's motion, in rising order, (pixels, scatterers, axes).
        variances: Of those heights, for unit noise power, (pixels, scatterers).
    """

    log_share: Floats
    positions: Floats
    variances: Floats


def evidence(
    samples: Complexes,
    kz: Floats,
    space: Space,
    fit: Fit,
    below: Fit | None,
    rows: Integers,
    noise_power: Floats,
    whitening: Whitening = WHITE,
) -> Evidence:
    """Return the evidence for as many scatterers as `fit` has.

    Args:
        samples: complex64 of unit power, (pixels, images).
        kz: float32, (pixels, images).
        space: What is searched.
        fit: The best fit.
        below: That of one scatterer fewer, whose splits are modes too.
        rows: The pixels to answer for.
        noise_power: Of each of those.
        whitening: What the samples went through. The prior is then on the whitened amplitudes.
    """
    order, axes = fit.positions.shape[1:]
    found = Evidence(*(np.empty((len(rows), *shape), np.float32) for shape in ((), (order, axes), (order,))))
    limits = np.column_stack([space.bounds, space.resolution]).astype(np.float32)
    rates, noise = np.ascontiguousarray(space.centred_rates, np.float32), noise_power.astype(np.float32)
    pixels = _Pixels(samples, kz, rates, limits, rows.astype(np.float32), noise)
    _evidence(pixels, fit, below or fit, order if below else 1, NODES[order], whitening.take(rows), found)
    found.log_share[:] += math.log(math.factorial(order)) - order * math.log(np.ptp(space.bounds[0]))
    return found


class _Pixels(NamedTuple):
    samples: Complexes
    kz: Floats
    rates: Floats
    limits: Floats  # (axes, 3): the bounds and the resolution
    rows: Floats
    noise_power: Floats


class _Block(NamedTuple):
    """One block's tables, scaled so that atoms have unit length."""

    pixel: Lanes  # (images,), over the noise's standard deviation
    kz: Lanes  # (images,)
    windows: Lanes  # (scatterers, 2, axes): each one's middle, and how far it reaches
    heights: Lanes  # (scatterers, nodes)
    inside: Lanes  # (scatterers, nodes)
    atoms: Lanes  # (scatterers, nodes, images)
    matches: Lanes  # (scatterers, nodes)
    overlaps: Lanes  # (pairs, nodes, nodes) for the pairs 1-0, 2-0 and 2-1
    gaps: Lanes  # (scatterers,): the least height above the one before
    diagonal: Lanes  # (scatterers,): that of M
    sums: Lanes  # (scatterers, nodes): the likelihood summed over the other scatterers
    best: Lanes  # (scatterers, axes + 1): the strongest mode's position, and its variance in height


@allocator
def _new_block(images: int, order: int, axes: int, nodes: int) -> _Block:
    tables = real_lanes(3 * order * nodes).reshape(3, order, nodes)
    return _Block(
        complex_lanes(images),
        real_lanes(images),
        real_lanes(order * 2 * axes).reshape(order, 2, axes),
        tables[0],
        tables[1],
        complex_lanes(order * nodes * images).reshape(order, nodes, images),
        complex_lanes(order * nodes).reshape(order, nodes),
        complex_lanes(3 * nodes * nodes).reshape(3, nodes, nodes),
        real_lanes(order),
        real_lanes(order),
        tables[2],
        real_lanes(order * (axes + 1)).reshape(order, axes + 1),
    )


@subroutine
def _place_windows(block: _Block, limits: Floats, fit: Fit, rows: Lanes, noise: Lanes, split: int) -> None:
    """Put a window on each scatterer of a fit, and two on the one that is `split`, in rising order."""
    windows, (order, _, axes) = block.windows, block.windows.shape
    for k in range(order):
        source = k if k < fit.positions.shape[1] else split
        for axis in range(axes):
            if source == split:
                snr = len(block.pixel) * power(load(fit.amplitudes, rows, (source,))) / noise + 1e-9
                cells = _SPLIT_REACH / sqrt(sqrt(snr))
            else:
                cells = SIGMAS * sqrt(load(fit.variances, rows, (source, axis)) * noise) / limits[axis, 2]
            windows[k, 0, axis] = load(fit.positions, rows, (source, axis))
            windows[k, 1, axis] = minimum(maximum(cells, 1e-4), _WIDEST_CELLS) * limits[axis, 2]
        for above in range(k, 0, -1):
            swap = windows[above, 0, 0] < windows[above - 1, 0, 0]
            for part in range(2):
                for axis in range(axes):
                    upper, lower = windows[above, part, axis], windows[above - 1, part, axis]
                    windows[above, part, axis] = where(swap, lower, upper)
                    windows[above - 1, part, axis] = where(swap, upper, lower)


@subroutine
def _lay_atoms(block: _Block, rates: Floats, limits: Floats) -> Lanes:
    """Fill the nodes of the windows, and return the log of the volume for which one set of nodes stands."""
    (order, nodes, images), windows, log_volume = block.atoms.shape, block.windows, spread(0.0)
    for k in range(order):
        step, apart = windows[k, 1, 0] * (2 / nodes), spread(0.0)
        volume = step
        for axis in range(1, len(rates)):
            apart += power((windows[k, 0, axis] - windows[max(k - 1, 0), 0, axis]) / limits[axis, 2])
            width = windows[k, 1, axis] * (math.sqrt(2 * math.pi) / SIGMAS)
            volume *= minimum(width / (limits[axis, 1] - limits[axis, 0]), 1.0)
        block.gaps[k] = where(apart < _ALIKE_CELLS**2, 0.01 * step, -np.inf)
        log_volume += log(volume)
        for node in range(nodes):
            height = mul_add(step, node - (nodes - 1) / 2, windows[k, 0, 0])
            block.heights[k, node], block.sums[k, node] = height, spread(0.0)
            block.inside[k, node] = where((height >= limits[0, 0]) & (height <= limits[0, 1]), 1.0, 0.0)
        for image in range(images):
            phase = block.heights[k, 0] * block.kz[image]
            for axis in range(1, len(rates)):
                phase = mul_add(windows[k, 0, axis], rates[axis, image], phase)
            atom = phasor(phase * (0.5 / np.pi)) * (1 / math.sqrt(images))
            turn = phasor(block.kz[image] * step * (0.5 / np.pi))
            for node in range(nodes):
                block.atoms[k, node, image] = atom
                atom *= turn
    return log_volume


@subroutine
def _match_twins(block: _Block) -> None:
    """Do as `_match` does for two windows that are the same, in white noise: only the nodes' lag counts."""
    atoms, overlaps = block.atoms[0], block.overlaps[0]
    for lag in range(len(atoms)):
        block.matches[0, lag], overlap = inner_pair(atoms[lag], block.pixel, atoms[0])
        block.matches[1, lag] = block.matches[0, lag]
        for node in range(len(atoms) - lag):
            overlaps[node + lag, node], overlaps[node, node + lag] = conj(overlap), overlap


@subroutine
def _match(block: _Block, filters: Filter) -> None:
    """Fill the inner products of the atoms with the pixel and with each other."""
    atoms, (order, nodes, images) = block.atoms, block.atoms.shape
    for k in range(order):
        for node in range(nodes):
            if len(filters.sequence):
                whiten(filters, atoms[k, node])
                scale = 1 / sqrt(inner(atoms[k, node], atoms[k, node]).real)
                for image in range(images):
                    atoms[k, node, image] *= scale
            block.matches[k, node] = inner(atoms[k, node], block.pixel)
            for below in range(k):
                for other in range(0, nodes, 2):
                    one, two = inner_pair(atoms[k, node], atoms[below, other], atoms[below, other + 1])
                    block.overlaps[k + below - 1, other, node] = one
                    block.overlaps[k + below - 1, other + 1, node] = two


@subroutine
def _third(block: _Block, i: int, j: int, pivots: Lanes, lower: Lanes, solved: Lanes, gain: Lanes) -> Lanes:
    """Return the sum over the third scatterer, for the first two at nodes `i` and `j`."""
    total = spread(0.0)
    for k in range(block.heights.shape[1]):
        first = block.overlaps[1, i, k]
        second = mul_add(-first, conj(lower), block.overlaps[2, j, k])
        inverse = 1 / (block.diagonal[2] - power(first) * pivots[0] - power(second) * pivots[1])
        left = mul_add(-second, solved[1], mul_add(-first, solved[0], block.matches[2, k]))
        weight = exp(mul_add(power(left), inverse, gain)) * inverse * (pivots[2] * block.inside[2, k])
        weight = where(
            (block.heights[2, k] - block.heights[1, j] > block.gaps[2]) & (inverse > 0), weight, 0.0
        )
        block.sums[2, k] += weight
        total += weight
    return total


@subroutine
def _nested(block: _Block, offset: Lanes) -> None:
    """Add to the sums the likelihood, times the exponential of `offset`, but for the determinant of R."""
    order, nodes = block.heights.shape
    first = 1 / block.diagonal[0]
    for i in range(nodes):
        solved, share = block.matches[0, i] * first, block.inside[0, i] * first
        gain = mul_add(power(block.matches[0, i]), first, offset)
        if order == 1:
            block.sums[0, i] += exp(gain) * share
            continue
        for j in range(nodes):
            overlap = block.overlaps[0, i, j]
            second = 1 / (block.diagonal[1] - power(overlap) * first)
            left = mul_add(-overlap, solved, block.matches[1, j])
            allowed = (block.heights[1, j] - block.heights[0, i] > block.gaps[1]) & (second > 0)
            weight = where(allowed, share * second * block.inside[1, j], 0.0)
            both = mul_add(power(left), second, gain)
            if order == 2:
                weight *= exp(both)
            else:
                solutions = solved, left * second
                weight = _third(block, i, j, (first, second, weight), overlap * first, solutions, both)
            block.sums[0, i] += weight
            block.sums[1, j] += weight


@subroutine
def _keep_better(block: _Block, log_scale: Lanes, strongest: Lanes) -> Lanes:
    """Note this mode's means and variances where it is the strongest so far, and return the log of that."""
    (order, nodes), axes, total = block.sums.shape, block.windows.shape[2], spread(1e-37)
    for node in range(nodes):
        total += block.sums[0, node]
    log_sum = log(total) + log_scale
    better = ~(log_sum <= strongest)
    for k in range(order):
        mean = square = spread(0.0)
        for node in range(nodes):
            share, offset = block.sums[k, node] / total, node - (nodes - 1) / 2
            mean, square = mul_add(share, offset, mean), mul_add(share, offset**2, square)
        step = block.windows[k, 1, 0] * (2 / nodes)
        for axis in range(axes):
            place = block.windows[k, 0, axis] if axis else mul_add(mean, step, block.windows[k, 0, 0])
            block.best[k, axis] = where(better, place, block.best[k, axis])
        variance = maximum(square - power(mean), 1 / 12) * power(step)
        block.best[k, axes] = where(better, variance, block.best[k, axes])
    return where(better, log_sum, strongest)


@kernel
def _evidence(
    pixels: _Pixels, fit: Fit, below: Fit, modes: int, nodes: int, whitening: Whitening, found: Evidence
) -> None:
    (_, order, axes), images = fit.positions.shape, pixels.samples.shape[1]
    block, filters = _new_block(images, order, axes, nodes), new_filter(whitening)
    for first in range(0, len(pixels.rows), LANES):
        load_filter(filters, whitening, first)
        rows, noise = load(pixels.rows, first, ()), load(pixels.noise_power, first, ())
        scale, explained = 1 / sqrt(noise), maximum(images - load(fit.misfit, rows, ()), 1e-3)
        for image in range(images):
            block.pixel[image] = load(pixels.samples, rows, (image,)) * scale
            block.kz[image] = load(pixels.kz, rows, (image,))
        ridge, strongest = noise * order / explained, spread(-np.inf)
        for mode in range(modes):
            _place_windows(block, pixels.limits, below if mode else fit, rows, noise, mode - 1)
            log_volume = _lay_atoms(block, pixels.rates, pixels.limits)
            if mode and order == 2 and not len(filters.sequence):
                _match_twins(block)
            else:
                _match(block, filters)
            for k in range(order):
                block.diagonal[k] = 1 + ridge
            _nested(block, -explained / noise)
            strongest = _keep_better(block, log_volume + order * log(ridge), strongest)
        store(found.log_share, first, (), strongest)
        for k in range(order):
            store(found.variances, first, (k,), block.best[k, axes] / noise)
            for axis in range(axes):
                store(found.positions, first, (k, axis), block.best[k, axis])

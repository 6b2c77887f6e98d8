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


class Prior(NamedTuple):
    """A mixture of two accounts of a pixel. Distances are in resolution cells, over height and motion.

    In the first, the scatterers are separate, and each has an equal share of the pixel's power as its prior
    power. In the second, two of them are twins, which together made one echo of the fit below.

    Attributes:
        separate: The weight of two separate scatterers far apart, against twins'.
        resolved_cells: The distance d at which that has risen half way, as 1 / (1 + (d / distance)^8).
        unresolved: The share of that weight which is added at any distance.
        twin_share: A twin's prior power, over that of its echo. With 0, it is that of a separate scatterer.
        twin_cells: The same for the twins' weight, which rises as 1 / (1 + (d / distance)^2).
        lead: The heights are the twins' unless the first account is likelier by this factor.
    """

    separate: float
    resolved_cells: float
    unresolved: float
    twin_share: float
    twin_cells: float
    lead: float


FLAT = Prior(separate=1, resolved_cells=0, unresolved=0, twin_share=0, twin_cells=0, lead=1)
"""All spacings are as likely, and all amplitudes alike."""


class Evidence(NamedTuple):
    """What the modes of some pixels give.

    Attributes:
        log_share: The log of the evidence over the best fit's likelihood, (pixels,).
        positions: The strongest mode's mean heights and its motion, rising, (pixels, scatterers, axes).
        variances: Of all modes about those heights, for unit noise power, (pixels, scatterers).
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
    prior: Prior,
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
        prior: On the amplitudes and the spacing.
        whitening: What the samples went through. The prior is then on the whitened amplitudes.
    """
    order, axes = fit.positions.shape[1:]
    found = Evidence(*(np.empty((len(rows), *shape), np.float32) for shape in ((), (order, axes), (order,))))
    limits = np.column_stack([space.bounds, space.resolution]).astype(np.float32)
    rates, noise = np.ascontiguousarray(space.centred_rates, np.float32), noise_power.astype(np.float32)
    pixels = _Pixels(
        samples, kz, rates, limits, rows.astype(np.float32), noise, Prior._make(map(float, prior))
    )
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
    prior: Prior


class _Block(NamedTuple):
    """One block's tables, scaled so that atoms have unit length."""

    pixel: Lanes  # (images,), over the noise's standard deviation
    kz: Lanes  # (images,)
    windows: Lanes  # (scatterers, 3, axes): each one's middle, its reach, and its echo's power if it is split
    heights: Lanes  # (scatterers, nodes)
    inside: Lanes  # (scatterers, nodes)
    atoms: Lanes  # (scatterers, nodes, images)
    matches: Lanes  # (scatterers, nodes)
    overlaps: Lanes  # (pairs, nodes, nodes) for the pairs 1-0, 2-0 and 2-1
    spacings: Lanes  # (scatterers - 1, nodes, nodes): the prior weight of each node and the next scatterer's
    diagonal: Lanes  # (scatterers,): that of M
    sums: Lanes  # (scatterers, nodes): the likelihood summed over the other scatterers
    logs: Lanes  # (modes,): the log of each one's evidence
    means: Lanes  # (modes, scatterers, axes + 1): each one's positions, and their variances in height


@allocator
def _new_block(images: int, order: int, axes: int, nodes: int) -> _Block:
    tables = real_lanes(3 * order * nodes).reshape(3, order, nodes)
    return _Block(
        complex_lanes(images),
        real_lanes(images),
        real_lanes(order * 3 * axes).reshape(order, 3, axes),
        tables[0],
        tables[1],
        complex_lanes(order * nodes * images).reshape(order, nodes, images),
        complex_lanes(order * nodes).reshape(order, nodes),
        complex_lanes(3 * nodes * nodes).reshape(3, nodes, nodes),
        real_lanes(2 * nodes * nodes).reshape(2, nodes, nodes),
        real_lanes(order),
        tables[2],
        real_lanes(order),
        real_lanes(order * order * (axes + 1)).reshape(order, order, axes + 1),
    )


@subroutine
def _place_windows(block: _Block, limits: Floats, fit: Fit, rows: Lanes, noise: Lanes, split: int) -> None:
    """Put a window on each scatterer of a fit, and two on the one that is `split`, in rising order."""
    windows, (order, _, axes) = block.windows, block.windows.shape
    for k in range(order):
        source = k if k < fit.positions.shape[1] else split
        windows[k, 2, 0] = (
            power(load(fit.amplitudes, rows, (source,))) + 1e-9 if source == split else spread(0.0)
        )
        for axis in range(axes):
            if source == split:
                cells = _SPLIT_REACH / sqrt(sqrt(len(block.pixel) * windows[k, 2, 0] / noise))
            else:
                cells = SIGMAS * sqrt(load(fit.variances, rows, (source, axis)) * noise) / limits[axis, 2]
            windows[k, 0, axis] = load(fit.positions, rows, (source, axis))
            windows[k, 1, axis] = minimum(maximum(cells, 1e-4), _WIDEST_CELLS) * limits[axis, 2]
        for above in range(k, 0, -1):
            swap = windows[above, 0, 0] < windows[above - 1, 0, 0]
            for part in range(3):
                for axis in range(axes):
                    upper, lower = windows[above, part, axis], windows[above - 1, part, axis]
                    windows[above, part, axis] = where(swap, lower, upper)
                    windows[above - 1, part, axis] = where(swap, upper, lower)


@subroutine
def _lay_atoms(block: _Block, rates: Floats, limits: Floats) -> Lanes:
    """Fill the nodes of the windows, and return the log of the volume for which one set of nodes stands."""
    (order, nodes, images), windows, log_volume = block.atoms.shape, block.windows, spread(0.0)
    for k in range(order):
        step = volume = windows[k, 1, 0] * (2 / nodes)
        for axis in range(1, len(rates)):
            width = windows[k, 1, axis] * (math.sqrt(2 * math.pi) / SIGMAS)
            volume *= minimum(width / (limits[axis, 1] - limits[axis, 0]), 1.0)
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
def _weigh_spacings(block: _Block, limits: Floats, prior: Prior) -> None:
    """Fill in the prior of each scatterer's distance from the one below."""
    windows, (order, nodes) = block.windows, block.heights.shape
    for k in range(1, order):
        moved, twins = spread(0.0), (windows[k - 1, 2, 0] > 0) & (windows[k, 2, 0] > 0)
        for axis in range(1, len(limits)):
            moved += power((windows[k, 0, axis] - windows[k - 1, 0, axis]) / limits[axis, 2])
        least = where(moved < _ALIKE_CELLS**2, 1e-6, -np.inf)
        for i in range(nodes):
            for j in range(nodes):
                cells = (block.heights[k, j] - block.heights[k - 1, i]) * (1 / limits[0, 2])
                inverse = 1 / mul_add(cells, cells, moved)
                resolved = 1 / (1 + power(power(prior.resolved_cells**2 * inverse)))
                weight = prior.separate * (prior.unresolved + resolved)
                weight = where(twins, 1 / (1 + prior.twin_cells**2 * inverse), weight)
                block.spacings[k - 1, i, j] = where(cells > least, weight * block.inside[k, j], 0.0)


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
        weight = exp(mul_add(power(left), inverse, gain)) * inverse * (pivots[2] * block.spacings[1, j, k])
        weight = where((block.spacings[1, j, k] > 0) & (inverse > 0), weight, 0.0)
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
            weight = where(second > 0, share * second * block.spacings[0, i, j], 0.0)
            both = mul_add(power(left), second, gain)
            if order == 2:
                weight *= exp(both)
            else:
                solutions = solved, left * second
                weight = _third(block, i, j, (first, second, weight), overlap * first, solutions, both)
            block.sums[0, i] += weight
            block.sums[1, j] += weight


@subroutine
def _note_mode(block: _Block, mode: int, log_scale: Lanes) -> None:
    """Turn the sums into a mode's evidence, means and variances."""
    (order, nodes), axes, total = block.sums.shape, block.windows.shape[2], spread(1e-37)
    for node in range(nodes):
        total += block.sums[0, node]
    block.logs[mode] = log(total) + log_scale
    for k in range(order):
        mean = square = spread(0.0)
        for node in range(nodes):
            share, offset = block.sums[k, node] / total, node - (nodes - 1) / 2
            mean, square = mul_add(share, offset, mean), mul_add(share, offset**2, square)
        step = block.windows[k, 1, 0] * (2 / nodes)
        for axis in range(axes):
            block.means[mode, k, axis] = block.windows[k, 0, axis]
        block.means[mode, k, 0] += mean * step
        block.means[mode, k, axes] = maximum(square - power(mean), 1 / 12) * power(step)


@subroutine
def _store_modes(block: _Block, modes: int, noise: Lanes, found: Evidence, first: int, prior: Prior) -> None:
    """Store the modes' summed evidence, the strongest one's means, and the variance of all about those."""
    (_, order, columns), logs, means = block.means.shape, block.logs, block.means
    strongest, most, total = spread(0.0), logs[0] - math.log(prior.lead), spread(0.0)
    for mode in range(1, modes):
        strongest, most = where(logs[mode] > most, mode, strongest), maximum(logs[mode], most)
    for mode in range(modes):
        logs[mode] = exp(logs[mode] - most)
        total += logs[mode]
    store(found.log_share, first, (), most + log(total))
    for k in range(order):
        place = variance = spread(0.0)
        for axis in range(columns - 2, -1, -1):
            for mode in range(modes):
                place = where(strongest == mode, means[mode, k, axis], place)
            store(found.positions, first, (k, axis), place)
        for mode in range(modes):
            nearest = spread(np.inf)
            for other in range(order):
                nearest = minimum(power(means[mode, other, 0] - place) + means[mode, other, -1], nearest)
            variance += logs[mode] * where(strongest == mode, means[mode, k, -1], nearest)
        store(found.variances, first, (k,), variance / (total * noise))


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
        for mode in range(modes):
            _place_windows(block, pixels.limits, below if mode else fit, rows, noise, mode - 1)
            log_volume = _lay_atoms(block, pixels.rates, pixels.limits)
            if mode and order == 2 and not len(filters.sequence):
                _match_twins(block)
            else:
                _match(block, filters)
            for k in range(order):
                shared = pixels.prior.twin_share * images * block.windows[k, 2, 0]
                ridge = noise / where(shared > 0, shared, explained / order)
                block.diagonal[k], log_volume = 1 + ridge, log_volume + log(ridge)
                if order > 2:  # A faint echo's twins must pay for amplitudes as wide as the pixel's too.
                    share = minimum(images * block.windows[k, 2, 0] * (order - 1) / explained, 1.0)
                    log_volume += where(shared > 0, log(share), 0.0)
            _weigh_spacings(block, pixels.limits, pixels.prior)
            _nested(block, -explained / noise)
            _note_mode(block, mode, log_volume)
        _store_modes(block, modes, noise, found, first, pixels.prior)

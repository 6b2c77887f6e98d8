"""Our own detector: evidence ratios choose the model order, and posterior means are the heights.

The best fit of two scatterers to a close, faint pair is often a freak, with huge opposite amplitudes or a
peak of noise far away. Averaging over all plausible heights, with amplitudes no larger than the pixel's, is
steadier. The average needs only the neighbourhood of a few modes: the best fit, and the fit of one scatterer
fewer with each of its scatterers split.

With a circular Gaussian prior on the amplitudes, atoms A have the likelihood
``exp(b^H M^-1 b / noise) / det(M / ridge)``, where ``b = A^H g``, ``M = A^H A + ridge I`` and `ridge` is the
noise power over the prior's. M is factorised one atom at a time in nested loops.
"""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    exp,
    load,
    mul_add,
    phasor,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.matched_filter import inner
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import WHITE, Filter, Whitening, load_filter, new_filter, whiten
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.glrt import Scores
from tomosar_plugin.urban.solvers.sl1mmer import minimise_l1
from tomosar_plugin.urban.solvers.solver import Solver

_PENALTY, _ROUGH_TOLERANCE = 0.3, 0.03
_SIGMAS = 4.0
_SPLIT_REACH = 2.8
"""A pair that passes for one lies within this many cells of it, over the fourth root of its total SNR."""
_WIDEST_CELLS = 0.9
_LEAST_NOISE = 2e-4
"""Below this share of the pixel's power, single precision cannot form the sums. The best fit is as good."""


class RoughL1(Solver):
    """The Bayesian detector's source of candidates."""

    name = "rough-l1"
    options: ClassVar[dict[str, Option]] = {}

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return a rough L1 solution, which is spared the sidelobes that mislead a greedy search."""
        penalty = np.full(len(samples), _PENALTY * np.sqrt(samples.shape[1]))
        return minimise_l1(samples, self.grid.dictionary, penalty, _ROUGH_TOLERANCE)[0]


class BayesianDetector(GlrtDetector):
    r"""Tests ratios of evidence in place of ratios of likelihood, and reports posterior means.

    The evidence for :math:`k` scatterers at heights :math:`h`, with steering matrix :math:`A_h`, noise
    power :math:`\sigma^2` and amplitudes of prior power :math:`\tau^2`, is

    .. math:: p(g \mid k) = \int \mathcal{CN}(g;\, 0,\, \tau^2 A_h A_h^H + \sigma^2 I) \, p(h) \, dh.
    """

    averages = True

    @staticmethod
    def weigh(
        samples: Complexes,
        kz: Floats,
        space: Space,
        fits: Sequence[Fit],
        scores: Scores,
        whitening: Whitening = WHITE,
    ) -> tuple[list[Fit], Scores]:
        """Return the posterior means, and each order's negative log evidence as its cost."""
        means, cost = [], scores.cost.copy()
        for order, fit in enumerate(fits, 1):
            rows = np.flatnonzero(np.isfinite(fit.misfit))
            noise_power = scores.fit_noise[order, rows]
            below = fits[order - 2].take(rows) if order > 1 else None
            log_share, mean = _posterior(
                samples[rows], kz[rows], space, fit.take(rows), below, noise_power, whitening.take(rows)
            )
            cost[order, rows] -= log_share
            means.append(fit.replaced(rows, mean))
        return means, _with_evidence(scores, cost)


def weigh_grades(
    samples: Complexes, kz: Floats, space: Space, fits: Sequence[Fit], grades: Sequence[Scores], lowest: int
) -> list[Scores]:
    """Return the scores of `BayesianDetector.weigh` for several beliefs about the noise, from order `lowest`.

    Beliefs move a pixel's noise power little, and the log of the evidence is nearly straight in its log.
    So the sums are formed at each pixel's least and greatest noise power, and interpolated.
    """
    costs = np.array([scores.cost for scores in grades])
    for order in range(max(lowest, 1), len(fits) + 1):
        rows = np.flatnonzero(np.isfinite(fits[order - 1].misfit))
        noise = np.maximum([scores.fit_noise[order, rows] for scores in grades], _LEAST_NOISE)
        below = fits[order - 2].take(rows) if order > 1 else None
        pixels = samples[rows], kz[rows], space, fits[order - 1].take(rows), below
        least, most = noise.min(axis=0), noise.max(axis=0)
        low, high = (_strongest_mode(*pixels, end, WHITE)[0] for end in (least, most))
        costs[:, order, rows] -= low + (high - low) * np.log(noise / least) / (np.log(most / least) + 1e-12)
    return [_with_evidence(scores, cost) for scores, cost in zip(grades, costs, strict=True)]


def _with_evidence(scores: Scores, cost: Floats) -> Scores:
    """The evidence stops changing with the strength where the noise is held at its least."""
    held = np.minimum(scores.fit_noise / _LEAST_NOISE, 1)
    return scores._replace(cost=cost, strength=scores.strength + np.log(held))


def _posterior(
    samples: Complexes,
    kz: Floats,
    space: Space,
    fit: Fit,
    below: Fit | None,
    noise_power: Floats,
    whitening: Whitening,
) -> tuple[Floats, Fit]:
    """Return the log of the evidence over the best fit's likelihood, and the mean of the strongest mode."""
    noise = np.maximum(noise_power, _LEAST_NOISE)
    log_share, positions, variances = _strongest_mode(samples, kz, space, fit, below, noise, whitening)
    mean = refine(samples, kz, space, positions[:, None], steps=0, whitening=whitening)
    mean.variances[..., 0] = variances[..., 0]
    keep_best = np.flatnonzero(~np.isfinite(mean.misfit) | (noise_power < _LEAST_NOISE))
    mean.put(keep_best, fit.take(keep_best))
    return log_share, mean


def _strongest_mode(
    samples: Complexes,
    kz: Floats,
    space: Space,
    fit: Fit,
    below: Fit | None,
    noise: Floats,
    whitening: Whitening,
) -> tuple[Floats, Floats, Floats]:
    """Return the log of the evidence over the best fit's likelihood, the mean positions and variances."""
    order = fit.positions.shape[1]
    explained = np.maximum(space.images - fit.misfit, 1e-3)
    prior = [each.astype(np.float32) for each in (noise, noise * order * space.images / explained, explained)]
    best, positions, variances = np.full(len(samples), -np.inf), fit.positions.copy(), fit.variances.copy()
    for centres, reach in _modes(space, fit, below, noise):
        rising = np.arange(len(samples))[:, None], np.argsort(centres[..., 0], axis=1, kind="stable")
        centres, reach = centres[rising], reach[rising]
        steps = (2 * reach[..., 0] / NODES[order]).astype(np.float32)
        windows = Windows(centres, steps, _least_gaps(space, centres, steps), *prior)
        log_sum, heights, spread = sum_windows(samples, kz, space, windows, whitening)
        # Motion is integrated as a Gaussian about the mode, by Laplace's method.
        shares = np.minimum(
            np.sqrt(2 * np.pi) * reach[..., 1:] / _SIGMAS / np.ptp(space.bounds[1:], axis=1), 1
        )
        log_sum += np.log(shares).sum(axis=(1, 2))
        better = log_sum > best
        best[better], positions[better] = log_sum[better], centres[better]
        positions[better, :, 0], variances[better, :, 0] = heights[better], (spread / noise[:, None])[better]
    log_prior = math.log(math.factorial(order)) - order * np.log(np.ptp(space.bounds[0]))
    return best + log_prior, positions, variances


def _modes(space: Space, fit: Fit, below: Fit | None, noise: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the centres of each mode's scatterers and how far it reaches, each (pixels, scatterers, axes)."""
    yield fit.positions, _reach(space, fit, noise)
    if below is None:
        return
    reach = _reach(space, below, noise)
    for scatterer in range(reach.shape[1]):
        snr = space.images * np.abs(below.amplitudes[:, scatterer]) ** 2 / noise + 1e-9
        widened = np.concatenate([reach, reach[:, :1]], axis=1)
        widened[:, [scatterer, -1]] = (
            np.minimum(_SPLIT_REACH * snr**-0.25, _WIDEST_CELLS)[:, None, None] * space.resolution
        )
        yield np.concatenate([below.positions, below.positions[:, [scatterer]]], axis=1), widened


def _reach(space: Space, fit: Fit, noise: Floats) -> Floats:
    cells = _SIGMAS * np.sqrt(fit.variances * noise[:, None, None]) / space.resolution
    return np.asarray(np.clip(cells, 1e-4, _WIDEST_CELLS) * space.resolution)


def _least_gaps(space: Space, centres: Floats, steps: Floats) -> Floats:
    """Scatterers that move alike must keep their order, or each pair would be counted twice."""
    squared_cells = np.zeros(steps.shape)
    for axis, cell in enumerate(space.resolution[1:], 1):
        squared_cells[:, 1:] += (np.diff(centres[..., axis]) / cell) ** 2
    return np.where(squared_cells < 0.5**2, 0.01 * steps, -np.inf).astype(np.float32)


NODES = (0, 12, 16, 10)
"""Heights tried in each window, by the number of scatterers."""


class Windows(NamedTuple):
    """Where to sum, and with what prior. All is float32, with the scatterers in rising order of height.

    Attributes:
        centres: Each window's middle and its fixed motion, (pixels, scatterers, axes).
        steps: The height between its nodes, (pixels, scatterers).
        gaps: The least height of each scatterer above the one before, (pixels, scatterers).
        noise_power: (pixels,).
        ridge: (pixels,).
        explained: The energy against which likelihoods are measured, so that they stay in range, (pixels,).
    """

    centres: Floats
    steps: Floats
    gaps: Floats
    noise_power: Floats
    ridge: Floats
    explained: Floats


def sum_windows(
    samples: Complexes, kz: Floats, space: Space, windows: Windows, whitening: Whitening = WHITE
) -> tuple[Floats, Floats, Floats]:
    """Return the log of each pixel's integral over its heights, and their means and variances.

    Args:
        samples: complex64, (pixels, images).
        kz: float32, (pixels, images).
        space: Gives the motion rates and the bounds.
        windows: Where to sum.
        whitening: What the samples went through. The prior is then on the whitened amplitudes.
    """
    pixels, order, _ = windows.centres.shape
    sums, nodes = np.empty((pixels, order, NODES[order]), np.float32), _offsets(NODES[order])
    heights = (windows.centres[..., :1] + windows.steps[..., None] * nodes).astype(np.float32)
    inside = ((heights >= space.bounds[0, 0]) & (heights <= space.bounds[0, 1])).astype(np.float32)
    _sum(
        samples,
        kz,
        np.ascontiguousarray(space.centred_rates, np.float32),
        windows,
        heights,
        inside,
        whitening,
        sums,
    )
    total = sums[:, 0].sum(axis=1, dtype=float) + 1e-300
    mean, square = (np.einsum("pkn,n->pk", sums, each) / total[:, None] for each in (nodes, nodes**2))
    variance = np.maximum(square - mean**2, 1 / 12)
    volume = np.log(windows.steps * windows.ridge[:, None] / space.images).sum(axis=1)
    return np.log(total) + volume, windows.centres[..., 0] + mean * windows.steps, variance * windows.steps**2


def _offsets(nodes: int) -> Floats:
    return np.arange(nodes) - (nodes - 1) / 2


class _Block(NamedTuple):
    """One block's tables, scaled so that atoms have unit length."""

    heights: Lanes  # (scatterers, nodes)
    inside: Lanes  # (scatterers, nodes)
    matches: Lanes  # (scatterers, nodes)
    overlaps: Lanes  # (pairs, nodes, nodes) for the pairs 1-0, 2-0 and 2-1
    gaps: Lanes  # (scatterers,)
    sums: Lanes  # (scatterers, nodes): the likelihood summed over the other scatterers


@subroutine
def _third(block: _Block, i: int, j: int, pivots: Lanes, lower: Lanes, solved: Lanes, gain: Lanes) -> Lanes:
    """Return the sum over the third scatterer, for the first two at nodes `i` and `j`."""
    total = spread(0.0)
    for k in range(block.heights.shape[1]):
        first = block.overlaps[1, i, k]
        second = mul_add(-first, conj(lower), block.overlaps[2, j, k])
        inverse = 1 / (pivots[0] - power(first) * pivots[1] - power(second) * pivots[2])
        left = mul_add(-second, solved[1], mul_add(-first, solved[0], block.matches[2, k]))
        weight = exp(mul_add(power(left), inverse, gain)) * inverse * (pivots[3] * block.inside[2, k])
        weight = where(
            (block.heights[2, k] - block.heights[1, j] > block.gaps[2]) & (inverse > 0), weight, 0.0
        )
        block.sums[2, k] += weight
        total += weight
    return total


@subroutine
def _nested(block: _Block, diagonal: Lanes, offset: Lanes) -> None:
    order, nodes = block.heights.shape
    first = 1 / diagonal
    for i in range(nodes):
        solved, share = block.matches[0, i] * first, block.inside[0, i] * first
        gain = mul_add(power(block.matches[0, i]), first, offset)
        if order == 1:
            block.sums[0, i] = exp(gain) * share
            continue
        for j in range(nodes):
            overlap = block.overlaps[0, i, j]
            second, left = (
                1 / (diagonal - power(overlap) * first),
                mul_add(-overlap, solved, block.matches[1, j]),
            )
            allowed = (block.heights[1, j] - block.heights[0, i] > block.gaps[1]) & (second > 0)
            weight = where(allowed, share * second * block.inside[1, j], 0.0)
            both = mul_add(power(left), second, gain)
            if order == 2:
                weight *= exp(both)
            else:
                pivots = diagonal, first, second, weight
                weight = _third(block, i, j, pivots, overlap * first, (solved, left * second), both)
            block.sums[0, i] += weight
            block.sums[1, j] += weight


@subroutine
def _lay_atoms(kz: Floats, rates: Floats, windows: Windows, first: int, block: _Block, atoms: Lanes) -> None:
    order, nodes, images = atoms.shape
    for k in range(order):
        step = load(windows.steps, first, (k,)) * (0.5 / np.pi)
        for image in range(images):
            rate = load(kz, first, (image,))
            phase = block.heights[k, 0] * rate
            for axis in range(1, len(rates)):
                phase = mul_add(load(windows.centres, first, (k, axis)), rates[axis, image], phase)
            atom, turn = phasor(phase * (0.5 / np.pi)) * images**-0.5, phasor(rate * step)
            for node in range(nodes):
                atoms[k, node, image] = atom
                atom *= turn


@subroutine
def _whiten_atom(filters: Filter, atom: Lanes) -> None:
    whiten(filters, atom)
    scale = 1 / sqrt(inner(atom, atom).real)
    for image in range(len(atom)):
        atom[image] *= scale


@kernel
def _sum(
    samples: Complexes,
    kz: Floats,
    rates: Floats,
    windows: Windows,
    heights: Floats,
    inside: Floats,
    whitening: Whitening,
    sums: Floats,
) -> None:
    (pixels, order, nodes), images = sums.shape, samples.shape[1]
    pixel, atoms = complex_lanes(images), complex_lanes(order * nodes * images).reshape(order, nodes, images)
    tables = real_lanes(3 * order * nodes).reshape(3, order, nodes)
    matches = complex_lanes(order * nodes).reshape(order, nodes)
    overlaps = complex_lanes(3 * nodes * nodes).reshape(3, nodes, nodes)
    block = _Block(tables[0], tables[1], matches, overlaps, real_lanes(order), tables[2])
    filters = new_filter(whitening)
    for first in range(0, pixels, LANES):
        load_filter(filters, whitening, first)
        precision = 1 / load(windows.noise_power, first, ())
        for image in range(images):
            pixel[image] = load(samples, first, (image,)) * sqrt(precision)
        for k in range(order):
            block.gaps[k] = load(windows.gaps, first, (k,))
            for node in range(nodes):
                block.heights[k, node] = load(heights, first, (k, node))
                block.inside[k, node], block.sums[k, node] = load(inside, first, (k, node)), spread(0.0)
        _lay_atoms(kz, rates, windows, first, block, atoms)
        for k in range(order):
            for node in range(nodes):
                if len(filters.sequence):
                    _whiten_atom(filters, atoms[k, node])
                matches[k, node] = inner(atoms[k, node], pixel)
                for below in range(k):
                    for other in range(nodes):
                        overlaps[k + below - 1, other, node] = inner(atoms[k, node], atoms[below, other])
        diagonal = 1 + load(windows.ridge, first, ()) / images
        _nested(block, diagonal, -load(windows.explained, first, ()) * precision)
        for k in range(order):
            for node in range(nodes):
                store(sums, first, (k, node), block.sums[k, node])

"""Candidates for persistent scatterers (PS), by amplitude dispersion: a bounded number in any scene."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.kernel import kernel

MOST_POINTS = 40_000
_USUAL_CELL = 4
_FEW_CELLS = 1000
_SAMPLES_PER_TILE = 2_000_000
_MOST_DISPERSION = 0.45
"""Pure noise has 0.52. The limit is loose, because the arcs make the real test."""
_CLUTTER_WINDOW, _LONG_LAG = 7, 4
_PRIOR_IMAGES = 4
"""The weight, in images, of a cell's typical variance in each of its pixels' own."""


class Candidates(NamedTuple):
    """Some pixels and their phases.

    Attributes:
        pixels: Row and column, (points, 2).
        phasors: The samples at unit magnitude, complex64, (points, images). Zero on a missing date.
        kz: float32, (points, images), in rad/m.
        clutter: The coherence of the clutter around each from one date to the next, (points,).
            None if it is white.
    """

    pixels: Integers
    phasors: Complexes
    kz: Floats
    clutter: Floats | None = None

    def take(self, chosen: Integers | Flags) -> "Candidates":
        """Return some of the points."""
        return Candidates._make(each if each is None else each[chosen] for each in self)


def joined(parts: Iterable[Candidates]) -> Candidates:
    """Return the points of all parts, in order."""
    return Candidates(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def unit(values: Complexes) -> Complexes:
    """Return the values at unit magnitude, as complex64. Zero becomes 1."""
    phasors = np.empty(values.shape, np.complex64)
    _to_unit(
        np.ascontiguousarray(values, np.complex64).ravel().view(np.float32), phasors.ravel().view(np.float32)
    )
    return phasors


@kernel
def _to_unit(parts: Floats, scaled: Floats) -> None:
    for index in range(len(parts) // 2):
        real, imag = np.float64(parts[2 * index]), np.float64(parts[2 * index + 1])
        size = math.sqrt(real * real + imag * imag)
        scaled[2 * index], scaled[2 * index + 1] = (real / size, imag / size) if size > 0 else (1.0, 0.0)


def cell_size(window: Window) -> int:
    """Return the side, in pixels, of the cells that give one candidate each."""
    pixels = window.rows * window.columns
    cell = max(2, min(_USUAL_CELL, math.isqrt(pixels // _FEW_CELLS)))
    while math.ceil(window.rows / cell) * math.ceil(window.columns / cell) > MOST_POINTS:
        cell += 1
    return cell


def candidate_tiles(window: Window, cell: int, images: int) -> list[Window]:
    """Return the tiles to read: whole cells, or the corner of each cell if one is too large to hold."""
    side = max(_USUAL_CELL, math.isqrt(_SAMPLES_PER_TILE // images))
    return [
        Window(tile.row, tile.column, min(tile.rows, side), min(tile.columns, side))
        for tile in window.tiles(cell * max(1, side // cell))
    ]


def pick_candidates(tile: StackTile, window: Window, cell: int) -> Candidates:
    """Return the pixel of each cell whose amplitude is steadiest, if it is steady at all."""
    amplitudes = np.abs(tile.samples)
    images = amplitudes.shape[1]
    lags = np.array([1, max(min(_LONG_LAG, images // 6), 1), 2 * images // 3])
    valid, counts, mean, variance, variogram = _amplitude_statistics(amplitudes, lags)
    pixels = np.column_stack(np.divmod(valid, window.columns)) + np.array([window.row, window.column])
    down, across = (pixels // cell - np.array([window.row, window.column]) // cell).T
    cells = down * (window.columns // cell + 2) + across
    best, clutter = valid, np.empty(0)
    if len(valid):
        dispersion = _dispersion(mean, variance, counts, cells)
        best = _least_of_cells(dispersion, cells)
        best = best[dispersion[best] < _MOST_DISPERSION]
        clutter = _clutter_coherence(variogram, lags, images, valid, window)[best]
    samples = tile.samples[valid[best]]
    return Candidates(pixels[best], unit(samples) * (samples != 0), tile.kz[valid[best]], clutter)


@kernel
def _amplitude_statistics(
    amplitudes: Floats, lags: Integers
) -> tuple[Integers, Integers, Floats, Floats, Floats]:
    """Return the pixels that have half of the images, and of these: how many, mean, variance and variogram.

    The images' gains are levelled first. The variogram is (lags, pixels), of changes scaled to unit power.
    """
    pixels, images = amplitudes.shape
    valid, counts, found = np.empty(pixels, np.int64), np.empty(pixels, np.int64), 0
    sums, seen = np.zeros(images), np.zeros(images)
    for pixel in range(pixels):
        count = 0
        for image in range(images):
            count += amplitudes[pixel, image] > 0
        if 2 * count >= images:
            valid[found], counts[found] = pixel, count
            found += 1
            for image in range(images):
                sums[image] += amplitudes[pixel, image]
                seen[image] += amplitudes[pixel, image] > 0
    for image in range(images):
        sums[image] = seen[image] / sums[image] if seen[image] else 0
    levelling, changes = sums, np.empty(images)
    means, variances, variogram = np.empty(found), np.empty(found), np.empty((len(lags), found))
    for index in range(found):
        own, total, power = amplitudes[valid[index]], 0.0, 0.0
        for image in range(images):
            total += own[image] * levelling[image]
        mean = total / counts[index]
        for image in range(images):
            changes[image] = (own[image] * levelling[image] - mean) * (own[image] > 0)
            power += changes[image] ** 2
        means[index], variances[index] = mean, power / (counts[index] - 1)
        for row, lag in enumerate(lags):
            total = 0.0
            for image in range(lag, images):
                total += (changes[image] - changes[image - lag]) ** 2
            variogram[row, index] = total / ((images - lag) * (power + 1e-20))
    return valid[:found], counts[:found], means, variances, variogram


def _least_of_cells(values: Floats, cells: Integers) -> Integers:
    """Return the index of the least value in each cell, the first of equals, in the order of the cells."""
    order = np.argsort(cells, kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    least = np.repeat(np.fmin.reduceat(values[order], starts), np.diff(starts, append=len(order)))
    lowest = order[values[order] == least]
    return np.asarray(lowest[np.diff(cells[lowest], prepend=-1) > 0])


def _dispersion(mean: Floats, variance: Floats, images: Integers, cells: Integers) -> Floats:
    """Return each pixel's standard deviation over its mean.

    With few images a dim pixel is often steady by chance. Drawing each variance towards its cell's
    geometric mean lets the bright pixel win.
    """
    typical = np.exp(np.bincount(cells, np.log(variance + 1e-12))[cells] / np.bincount(cells)[cells])
    variance = (images * variance + _PRIOR_IMAGES * typical) / (images + _PRIOR_IMAGES)
    return np.asarray(np.sqrt(variance) / mean)


def _clutter_coherence(
    variogram: Floats, lags: Integers, images: int, valid: Integers, window: Window
) -> Floats:
    """Return the coherence between consecutive images around each pixel, where it is clearly not zero.

    The atmosphere is still in the phases. But speckle's amplitudes correlate by about its coherence squared,
    which their variogram shows. Where the coherence falls slowly, a longer lag gives the higher figure.
    """
    maps = np.zeros((len(lags) + 1, window.rows * window.columns), np.float32)
    maps[:-1, valid] = variogram
    maps[-1, valid] = 1
    side = (1, _CLUTTER_WINDOW, _CLUTTER_WINDOW)
    maps = uniform_filter(maps.reshape(-1, *window.shape), side, mode="constant").reshape(len(maps), -1)
    *near, far, share = maps[:, valid]
    correlations = np.clip(1 - np.array(near) / (far + 1e-20), 0, 0.95)
    clear = correlations[0] > 6 / (_CLUTTER_WINDOW * np.sqrt(share * images))
    return np.asarray(np.max(correlations ** (0.5 / lags[:2, None]), axis=0) * clear)

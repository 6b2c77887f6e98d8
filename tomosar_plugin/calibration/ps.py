"""Candidates for persistent scatterers (PS), by amplitude dispersion: a bounded number in any scene."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window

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
    size = np.abs(values)
    return np.asarray(np.divide(values, size, out=np.ones_like(values), where=size > 0), np.complex64)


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
    valid = np.flatnonzero(2 * np.count_nonzero(amplitudes, axis=1) >= amplitudes.shape[1])
    pixels = np.column_stack(np.divmod(valid, window.columns)) + np.array([window.row, window.column])
    down, across = (pixels // cell - np.array([window.row, window.column]) // cell).T
    cells = down * (window.columns // cell + 2) + across
    best, clutter = valid, np.empty(0)
    if len(valid):
        dispersion, changes = _dispersion(amplitudes[valid], cells)
        order = np.lexsort((dispersion, cells))
        best = order[np.unique(cells[order], return_index=True)[1]]
        best = best[dispersion[best] < _MOST_DISPERSION]
        clutter = _clutter_coherence(changes, valid, window)[best]
    samples = tile.samples[valid[best]]
    return Candidates(pixels[best], unit(samples) * (samples != 0), tile.kz[valid[best]], clutter)


def _dispersion(amplitudes: Floats, cells: Integers) -> tuple[Floats, Floats]:
    """Return each pixel's standard deviation over its mean, and its amplitudes less that mean.

    The images' gains are levelled first. With few images a dim pixel is often steady by chance. Drawing
    each variance towards its cell's geometric mean lets the bright pixel win.
    """
    present = amplitudes > 0
    gains = amplitudes.sum(axis=0, dtype=float) / np.maximum(present.sum(axis=0), 1)
    amplitudes, images = amplitudes / np.where(gains > 0, gains, 1).astype(np.float32), present.sum(axis=1)
    mean = amplitudes.sum(axis=1) / images.astype(np.float32)
    changes = (amplitudes - mean[:, None]) * present
    variance = np.einsum("pi,pi->p", changes, changes) / (images - 1)
    typical = np.exp(np.bincount(cells, np.log(variance + 1e-12))[cells] / np.bincount(cells)[cells])
    variance = (images * variance + _PRIOR_IMAGES * typical) / (images + _PRIOR_IMAGES)
    return np.asarray(np.sqrt(variance) / mean), changes


def _clutter_coherence(changes: Floats, valid: Integers, window: Window) -> Floats:
    """Return the coherence between consecutive images around each pixel, where it is clearly not zero.

    The atmosphere is still in the phases. But speckle's amplitudes correlate by about its coherence squared,
    which their variogram shows. Where the coherence falls slowly, a longer lag gives the higher figure.
    """
    images = changes.shape[1]
    lags = np.array([1, max(min(_LONG_LAG, images // 6), 1), 2 * images // 3])
    scaled = changes / (np.linalg.norm(changes, axis=1, keepdims=True) + np.float32(1e-10))
    maps = np.zeros((len(lags) + 1, window.rows * window.columns), np.float32)
    maps[:-1, valid] = [np.mean((scaled[:, lag:] - scaled[:, :-lag]) ** 2, axis=1) for lag in lags]
    maps[-1, valid] = 1
    side = (1, _CLUTTER_WINDOW, _CLUTTER_WINDOW)
    maps = uniform_filter(maps.reshape(-1, *window.shape), side, mode="constant").reshape(len(maps), -1)
    *near, far, share = maps[:, valid]
    correlations = np.clip(1 - np.array(near) / (far + 1e-20), 0, 0.95)
    clear = correlations[0] > 6 / (_CLUTTER_WINDOW * np.sqrt(share * images))
    return np.asarray(np.max(correlations ** (0.5 / lags[:2, None]), axis=0) * clear)

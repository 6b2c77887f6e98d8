"""Candidates for persistent scatterers (PS), by amplitude dispersion: a bounded number in any scene."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window

MOST_POINTS = 40_000
_USUAL_CELL = 4
_FEW_CELLS = 1000
_SAMPLES_PER_TILE = 2_000_000
_MOST_DISPERSION = 0.45
"""Pure noise has 0.52. The limit is loose, because the arcs make the real test."""
_PRIOR_IMAGES = 4
"""The weight, in images, of a cell's typical variance in each of its pixels' own."""


class Candidates(NamedTuple):
    """Some pixels and their phases.

    Attributes:
        pixels: Row and column, (points, 2).
        phasors: The samples at unit magnitude, complex64, (points, images).
        kz: float32, (points, images), in rad/m.
    """

    pixels: Integers
    phasors: Complexes
    kz: Floats

    def take(self, chosen: Integers | Flags) -> "Candidates":
        """Return some of the points."""
        return Candidates(self.pixels[chosen], self.phasors[chosen], self.kz[chosen])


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
    valid = np.flatnonzero(amplitudes.any(axis=1))
    pixels = np.column_stack(np.divmod(valid, window.columns)) + np.array([window.row, window.column])
    down, across = (pixels // cell - np.array([window.row, window.column]) // cell).T
    cells = down * (window.columns // cell + 2) + across
    best = valid
    if len(valid):
        dispersion = _dispersion(amplitudes[valid], cells)
        order = np.lexsort((dispersion, cells))
        best = order[np.unique(cells[order], return_index=True)[1]]
        best = best[dispersion[best] < _MOST_DISPERSION]
    return Candidates(pixels[best], unit(tile.samples[valid[best]]), tile.kz[valid[best]])


def _dispersion(amplitudes: Floats, cells: Integers) -> Floats:
    """Return each pixel's standard deviation over its mean, after levelling the images' gains.

    With few images a dim pixel is often steady by chance. Drawing each variance towards its cell's
    geometric mean lets the bright pixel win.
    """
    gains = amplitudes.mean(axis=0, dtype=float)
    amplitudes = amplitudes / np.where(gains > 0, gains, 1).astype(np.float32)
    images, variance = amplitudes.shape[1], amplitudes.var(axis=1, ddof=1)
    typical = np.exp(np.bincount(cells, np.log(variance + 1e-12))[cells] / np.bincount(cells)[cells])
    variance = (images * variance + _PRIOR_IMAGES * typical) / (images + _PRIOR_IMAGES)
    return np.asarray(np.sqrt(variance) / amplitudes.mean(axis=1))

"""How a focused image spreads a point over its pixels, and the noise that has the same spectrum."""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csc_matrix

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.window import Window

REACH = 4
"""The pixels to either side of a scatterer's own that get a part of its echo."""

_BANDWIDTH, _HAMMING = 0.8, 0.75
"""The share of the sampled band that the signal fills, and the coefficient of the window on it."""
_TAPS = np.arange(-REACH, REACH + 1)
_NOISE_PATCH = 64


def response(offset: Floats) -> Floats:
    """Return the amplitude at offsets in pixels from a point, along one axis. It is 1 at the point."""
    cells = _BANDWIDTH * offset
    return np.asarray(
        np.sinc(cells) + (1 - _HAMMING) / (2 * _HAMMING) * (np.sinc(cells - 1) + np.sinc(cells + 1))
    )


def focus(echoes: Complexes, position: Floats, window: Window) -> Complexes:
    """Return a window of the images of points, (images, rows, columns).

    Args:
        echoes: (images, points).
        position: Row and column, (2, points). A pixel's centre is half a pixel beyond its number.
        window: Points up to `REACH` pixels outside it count too.
    """
    within = (position - np.c_[[window.row, window.column]])[..., None]
    pixels = np.floor(within).astype(np.int32) + _TAPS.astype(np.int32)
    last = np.reshape(window.shape, (2, 1, 1)) - 1
    down, across = (response(pixels + 0.5 - within) * ((pixels >= 0) & (pixels <= last))).astype(np.float32)
    rows, columns = pixels.clip(0, last).astype(np.int32)
    weights, numbers = down[..., None] * across[:, None], rows[..., None] * window.columns + columns[:, None]
    spread = csc_matrix(
        (weights.ravel(), numbers.ravel(), np.arange(len(rows) + 1) * len(_TAPS) ** 2),
        (window.rows * window.columns, len(rows)),
    )
    parts = spread @ np.ascontiguousarray(echoes.T, np.complex64).view(np.float32)
    return np.asarray(parts.view(np.complex64).T.reshape(-1, *window.shape))


def band_limited_noise(images: int, window: Window, seed: int) -> Complexes:
    """Return noise of unit power, (images, rows, columns). A pixel's is the same in any window."""
    (row, top), (column, left) = divmod(window.row, _NOISE_PATCH), divmod(window.column, _NOISE_PATCH)
    height, width = window.rows + 2 * REACH, window.columns + 2 * REACH
    patches = [
        [_white(images, [seed, row + down, 10, column + across]) for across in _patches(left + width)]
        for down in _patches(top + height)
    ]
    noise = np.block(patches)[:, top : top + height, left : left + width]
    taps = response(_TAPS.astype(float))
    for axis in (1, 2):
        noise = correlate1d(noise, taps / np.linalg.norm(taps), axis)
    return np.ascontiguousarray(noise[:, REACH:-REACH, REACH:-REACH])


def _patches(pixels: int) -> range:
    return range(-(-pixels // _NOISE_PATCH))


def _white(images: int, seed: list[int]) -> Complexes:
    parts = np.random.default_rng(seed).standard_normal((images, _NOISE_PATCH, _NOISE_PATCH, 2), np.float32)
    return np.asarray((parts * np.float32(0.5**0.5)).view(np.complex64)[..., 0])

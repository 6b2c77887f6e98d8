"""Statistics of many groups of pixels at once. No group's result depends on which others come with it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.signal.kernel import kernel, subroutine


def renumbered(labels: Integers) -> Integers:
    """Return labels that come in runs as numbers from 0, one for each run."""
    return np.cumsum(np.diff(labels, prepend=labels[:1]) != 0)


def runs(groups: Integers) -> list[slice]:
    """Return each group's pixels, for groups from `renumbered`."""
    ends = np.cumsum(np.bincount(groups)).tolist()
    return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]


def group_quantiles(values: Floats, groups: Integers, shares: ArrayLike) -> Floats:
    """Return the value below which each share of each group lies, (shares, groups). NaN if it is empty."""
    sizes, shares = np.bincount(groups), np.atleast_1d(np.asarray(shares, float))
    quantiles = np.full((len(shares), len(sizes)), np.nan)
    _quantiles(np.ascontiguousarray(values, float), groups, sizes, np.cumsum(sizes), shares, quantiles)
    return quantiles


def group_medians(values: Floats, groups: Integers) -> Floats:
    """Return the median of each column of (pixels, columns) values, (groups, columns)."""
    return np.column_stack([group_quantiles(column, groups, 0.5)[0] for column in values.T])


def window_means(images: Floats, reach: int, mode: str) -> Floats:
    """Return float32 (images, rows, columns, values) averaged over so many pixels to each side.

    `mode` says what lies beyond an image's edge, as in `scipy.ndimage`.
    """
    down, across = (
        uniform_filter1d(np.eye(size, dtype=np.float32), 2 * reach + 1, axis=0, mode=mode)
        for size in images.shape[1:3]
    )
    return np.asarray(across @ (down @ images.reshape(*images.shape[:2], -1)).reshape(images.shape))


@subroutine
def _select(values: Floats, low: int, high: int, rank: int) -> float:
    """Return the value that would stand at `rank` if those from `low` to `high` were sorted (quickselect)."""
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return float(values[rank])


@kernel
def _quantiles(
    values: Floats, groups: Integers, sizes: Integers, ends: Integers, shares: Floats, quantiles: Floats
) -> None:
    grouped = np.empty(len(values))
    for pixel in range(len(values)):
        ends[groups[pixel]] -= 1
        grouped[ends[groups[pixel]]] = values[pixel]
    for group in range(len(sizes)):
        first, size = ends[group], sizes[group]
        for index in range(len(shares) if size else 0):
            quantiles[index, group] = _select(
                grouped, first, first + size - 1, first + int(shares[index] * size)
            )

"""Vertical and eastward velocity from several lines of sight, with no motion to the north."""

import numpy as np

from tomosar_plugin.products.isolation import MEDIAN_TO_STD
from tomosar_plugin.records.arrays import Floats, Integers

LEAST_ANGLE_DEG = 25.0
"""Between two lines of sight, seen from the south. At this angle an error grows threefold."""
_STRAY_DEVIATIONS = 4.0


def cell_velocities(cells: Integers, velocity: Floats, std: Floats, size: int) -> Floats:
    r"""Return each cell's mean velocity, its variance and its number of points, (3, size).

    Points far from the cell's median are left out, and the rest weighted by :math:`w = \sigma^{-2}`.
    Neighbours share the atmosphere's error, which no mean reduces. That is part of each point's stated
    error, so it is at most the cell's least, :math:`s`. The variance is the bound

    .. math:: s^2 + \sum w^2 (\sigma^2 - s^2) \, / \, \big( \sum w \big)^2

    in which the points' scatter replaces the second term if it gives more. An empty cell holds NaN.
    """
    apart = np.abs(velocity - _medians(cells, velocity, size)[cells])
    spread = MEDIAN_TO_STD * _medians(cells, apart, size)[cells]
    kept = apart <= _STRAY_DEVIATIONS * np.hypot(std, spread)
    cells, velocity, variance = cells[kept], velocity[kept], std[kept] ** 2
    counts, shared = np.bincount(cells, minlength=size), np.full(size, np.inf)
    np.minimum.at(shared, cells, variance)
    shares = 1 / variance / np.bincount(cells, 1 / variance, size)[cells]
    mean = np.bincount(cells, shares * velocity, size)
    stated = np.bincount(cells, shares**2 * (variance - shared[cells]), size)
    seen = np.bincount(cells, shares * (velocity - mean[cells]) ** 2, size) / np.maximum(counts - 1, 1)
    return np.where(counts > 0, [mean, shared + np.maximum(stated, seen), counts], np.nan)


def angle_deg(sights: Floats) -> Floats:
    """Return the widest angle, seen from the south, between (views, east north up, ...). NaN is no view."""
    tilts = np.degrees(np.arctan2(sights[:, 0], sights[:, 2]))
    return np.asarray(np.fmax.reduce(tilts) - np.fmin.reduce(tilts))


def up_and_east(velocity: Floats, variance: Floats, sights: Floats) -> Floats:
    """Return up, east and their standard deviations by weighted least squares, (4, cells).

    Args:
        velocity: Towards each sensor, (views, cells). NaN where a view has none.
        variance: Of those. The views' errors are independent.
        sights: Unit vectors to the sensors, (views, east north up, cells).

    Returns:
        NaN in a cell that is not seen from two directions `LEAST_ANGLE_DEG` apart.
    """
    seen = np.isfinite(velocity)
    sights = np.where(seen[:, None], sights, np.nan)
    design, weights = np.nan_to_num(sights[:, [2, 0]]), np.where(seen, 1 / variance, 0)
    solvable, result = angle_deg(sights) >= LEAST_ANGLE_DEG, np.full((4, velocity.shape[1]), np.nan)
    covariance = np.linalg.inv(np.einsum("vic,vjc,vc->cij", design, design, weights)[solvable])
    sums = np.einsum("vic,vc->ci", design, weights * np.nan_to_num(velocity))[solvable]
    result[:2, solvable] = np.einsum("cij,cj->ic", covariance, sums)
    result[2:, solvable] = np.sqrt(np.einsum("cii->ic", covariance))
    return result


def _medians(cells: Integers, values: Floats, size: int) -> Floats:
    ordered, counts = (
        np.append(values[np.lexsort((values, cells))], np.nan),
        np.bincount(cells, minlength=size),
    )
    starts = np.cumsum(counts) - counts
    return np.asarray((ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2)

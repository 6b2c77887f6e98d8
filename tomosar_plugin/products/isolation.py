"""How far points lie from their neighbours, and which distances are unusual for a cloud."""

import math

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.records.arrays import Floats

NEIGHBOURS = 16
MEDIAN_TO_STD = 1.4826
"""The standard deviation of a normal variable over the median of its absolute deviations."""

_DEVIATIONS = 3.0
_POINTS_AT_ONCE = 4000
_LEAST_GAP = 0.01


def isolation_m(places_m: Floats, among_m: Floats) -> Floats:
    """Measure how alone points are.

    Args:
        places_m: The points to measure, (points, 3).
        among_m: These and all other points nearby, (more points, 3).

    Returns:
        For each point, the distance to the nearest one, the mean distance to the `NEIGHBOURS` nearest,
        and the distance from the plane that fits those best. Infinite if there are too few points.
    """
    found = np.full((len(places_m), 3), np.inf)
    if len(among_m) <= NEIGHBOURS:
        return found
    tree, axes_m = KDTree(among_m, balanced_tree=False), np.ascontiguousarray(among_m.T)
    # Points that follow each other closely find the same part of the tree in the processor's cache.
    order = KDTree(places_m, 256, compact_nodes=False, balanced_tree=False).indices
    for first in range(0, len(places_m), _POINTS_AT_ONCE):
        part = order[first : first + _POINTS_AT_ONCE]
        distances_m, nearest = (each[:, 1:] for each in tree.query(places_m[part], NEIGHBOURS + 1))
        around_m = axes_m.take(nearest.T, axis=1)
        middle_m = around_m.mean(axis=1)
        around_m -= middle_m[:, None]
        normals = _least_axes(np.einsum("ikp,jkp->ijp", around_m, around_m))
        off_plane_m = abs(((middle_m - places_m[part].T) * normals).sum(axis=0))
        found[part] = np.column_stack([distances_m[:, 0], distances_m.mean(axis=1), off_plane_m])
    return found


def _least_axes(scatter: Floats) -> Floats:
    """Return the unit eigenvectors, (3, points), of the least eigenvalues of matrices, (3, 3, points).

    The cubic is solved in closed form. LAPACK takes over where the least two eigenvalues nearly meet.
    """
    identity = np.eye(3)[:, :, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        shifted = scatter - identity * np.trace(scatter) / 3
        shifted /= np.sqrt((shifted**2).sum(axis=(0, 1)) / 6)
        determinant = (shifted[0] * np.cross(shifted[1], shifted[2], axis=0)).sum(axis=0)
        shifted -= identity * 2 * np.cos((np.arccos(np.clip(determinant / 2, -1, 1)) + 2 * np.pi) / 3)
        crossed = np.array([np.cross(shifted[row - 1], shifted[row], axis=0) for row in range(3)])
        lengths = np.sqrt((crossed**2).sum(axis=1))
        axes = crossed[lengths.argmax(axis=0), :, np.arange(scatter.shape[2])].T / lengths.max(axis=0)
    unclear = ~(lengths.max(axis=0) > _LEAST_GAP)
    axes[:, unclear] = np.linalg.eigh(scatter[:, :, unclear].T)[1][:, :, 0].T
    return np.asarray(axes)


def unusually_large(values: Floats) -> float:
    r"""Return three robust deviations above the median, on a log scale.

    .. math:: \exp \big( m + \max(3 \cdot 1.4826 \operatorname{median} |\ln x - m|, \ln 3) \big),
        \qquad m = \operatorname{median} \ln x

    It is at least three times the median, since a wall seen at a slant is far sparser than the ground.
    """
    logs = np.log(values[np.isfinite(values) & (values > 0)])
    if not logs.size:
        return math.inf
    middle = np.median(logs)
    return math.exp(middle + max(_DEVIATIONS * MEDIAN_TO_STD * np.median(abs(logs - middle)), math.log(3)))


def surface_tolerance_m(isolation: Floats, height_std_m: Floats) -> float:
    """Return how far from its neighbours' plane a good point may lie.

    That is the greatest of what the heights' noise, the surfaces' roughness and a corner explain.
    A corner stands out by about the points' spacing.
    """
    known, height_std_m = isolation[np.isfinite(isolation[:, 0])], height_std_m[np.isfinite(height_std_m)]
    if not (known.size and height_std_m.size):
        return math.inf
    spacing_m, _, off_plane_m = np.median(known, axis=0)
    noise_m = max(np.median(height_std_m), MEDIAN_TO_STD * off_plane_m)
    return float(max(_DEVIATIONS * noise_m, spacing_m))


def cell_size_m(places_m: Floats) -> float:
    """Return a round size of cells that hold two or three of these points, (points, 2), each."""
    if len(places_m) < 2:
        return 1.0
    reach_m = np.median(KDTree(places_m).query(places_m, [min(9, len(places_m))])[0])
    return float(f"{reach_m:.1g}") or 1.0

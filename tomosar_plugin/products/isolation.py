"""How far points lie from their neighbours, and which distances are unusual for a cloud."""

import math

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.records.arrays import Floats

NEIGHBOURS = 16
MEDIAN_TO_STD = 1.4826
"""The standard deviation of a normal variable over the median of its absolute deviations."""

_DEVIATIONS = 3.0
_POINTS_AT_ONCE = 20_000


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
    tree = KDTree(among_m, balanced_tree=False)
    for first in range(0, len(places_m), _POINTS_AT_ONCE):
        part = slice(first, first + _POINTS_AT_ONCE)
        distances_m, nearest = (each[:, 1:] for each in tree.query(places_m[part], NEIGHBOURS + 1))
        around_m = among_m[nearest] - places_m[part, None]
        middle_m = around_m.mean(axis=1)
        around_m -= middle_m[:, None]
        normals = np.linalg.eigh(around_m.transpose(0, 2, 1) @ around_m)[1][:, :, 0]
        off_plane_m = abs((middle_m * normals).sum(axis=1))
        found[part] = np.column_stack([distances_m[:, 0], distances_m.mean(axis=1), off_plane_m])
    return found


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

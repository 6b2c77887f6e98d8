"""How far points lie from their neighbours, and which distances are unusual for a cloud."""

import math

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.products.neighbourhoods import NEIGHBOURS, neighbourhoods
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.signal.kernel import kernel

MEDIAN_TO_STD = 1.4826
"""The standard deviation of a normal variable over the median of its absolute deviations."""

_DEVIATIONS = 3.0
_LEAST_GAP = 0.01
_SCATTER = [[5, 8, 9], [8, 6, 10], [9, 10, 7]]
"""The columns of `neighbourhoods` that make a scatter matrix."""


def isolation_m(places_m: Floats, chosen: Flags) -> Floats:
    """Measure how alone points are.

    Args:
        places_m: The points to measure and all others nearby, (points, 3).
        chosen: Which of them to measure.

    Returns:
        For each of those, the distance to the nearest one, the mean distance to the `NEIGHBOURS` nearest,
        and the distance from the plane that fits those best. Infinite if there are too few points.
    """
    if len(places_m) <= NEIGHBOURS:
        return np.full((np.count_nonzero(chosen), 3), np.inf)
    around = neighbourhoods(places_m, chosen)
    found = np.empty((len(around), 3))
    _measure(around, found)
    unclear = np.isnan(found[:, 2])
    normals = np.linalg.eigh(around[unclear][:, _SCATTER])[1][:, :, 0]
    found[unclear, 2] = abs((around[unclear, 2:5] * normals).sum(axis=1))
    return found


@kernel
def _measure(around: Floats, found: Floats) -> None:
    """A plane's normal is the eigenvector of the scatter's least eigenvalue, which a cubic gives.

    Where the least two nearly meet, that is too coarse, and the distance from the plane is NaN.
    """
    for point in range(len(around)):
        row = around[point]
        xx, yy, zz, xy, xz, yz = row[5], row[6], row[7], row[8], row[9], row[10]
        third = (xx + yy + zz) / 3
        xx, yy, zz = xx - third, yy - third, zz - third
        scale = 1 / np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
        xx, yy, zz, xy, xz, yz = scale * xx, scale * yy, scale * zz, scale * xy, scale * xz, scale * yz
        determinant = xx * (yy * zz - yz * yz) + xy * (xz * yz - xy * zz) + xz * (xy * yz - xz * yy)
        least = 2 * np.cos((np.arccos(min(max(determinant / 2, -1.0), 1.0)) + 2 * np.pi) / 3)
        xx, yy, zz = xx - least, yy - least, zz - least
        longest, distance = _LEAST_GAP**2, np.nan
        for east, north, up in (  # The cross products of the rows all lie along the normal.
            (yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy),
            (xz * yz - xy * zz, xx * zz - xz * xz, xy * xz - xx * yz),
            (xy * yz - xz * yy, xy * xz - xx * yz, xx * yy - xy * xy),
        ):
            squared = east * east + north * north + up * up
            if squared > longest:
                longest, distance = squared, abs(east * row[2] + north * row[3] + up * row[4])
        found[point, 0], found[point, 1], found[point, 2] = row[0], row[1], distance / np.sqrt(longest)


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

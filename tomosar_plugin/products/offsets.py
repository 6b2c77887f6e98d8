"""The height offset between clouds of one place."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.products.isolation import MEDIAN_TO_STD
from tomosar_plugin.records.arrays import Floats

FEWEST_PAIRS = 100
_ROUNDS = 8
_SETTLED_M = 0.005


@dataclass(frozen=True)
class Offset:
    """How far a cloud lies above others.

    Attributes:
        height_m: The offset.
        spread_m: The robust standard deviation of the pairs' differences about it.
        pairs: The number of points that have a point of the others above or below them.
    """

    height_m: float
    spread_m: float
    pairs: int


def elevation_direction(places_m: Floats, rows: Floats, columns: Floats, above_m: Floats) -> Floats:
    """Return how a point moves, east, north and up, when its height in its pixel grows by a metre.

    A point's place is a smooth function of its pixel and the reference surface there, plus this
    direction times its height above that surface. So the cloud itself tells the direction.
    """
    down, across = ((each - each.mean()) / (each.std() or 1) for each in (rows, columns))
    smooth = [down**first * across**second for first in range(4) for second in range(4 - first)]
    design = np.column_stack([above_m, places_m[:, 2] - above_m, *smooth])
    return np.append(np.linalg.lstsq(design, places_m[:, :2], rcond=1e-9)[0][0], 1.0)


def height_offset(places_m: Floats, direction: Floats, others_m: Floats) -> Offset | None:
    """Return how far points, (points, 3), must move back along `direction` to lie on the others.

    Each point is paired with the nearest other on the map. Ground and roofs that both clouds see give
    the same difference, and walls give any, so the commonest is taken. None if the clouds hardly overlap.
    """
    if min(len(places_m), len(others_m)) < FEWEST_PAIRS:
        return None
    tree = KDTree(others_m[:, :2], balanced_tree=False)
    reach_m = np.median(tree.query(others_m[:: 1 + len(others_m) // 10_000, :2], [5])[0])
    height_m = 0.0
    for _ in range(_ROUNDS):
        moved_m = places_m - height_m * direction
        distances_m, nearest = tree.query(moved_m[:, :2], distance_upper_bound=reach_m)
        paired = np.isfinite(distances_m)
        if paired.sum() < FEWEST_PAIRS:
            return None
        differences_m = moved_m[paired, 2] - others_m[nearest[paired], 2]
        step_m = _commonest(differences_m)
        height_m += step_m
        if abs(step_m) < _SETTLED_M:
            break
    return Offset(height_m, MEDIAN_TO_STD * float(np.median(abs(differences_m - step_m))), int(paired.sum()))


def _commonest(values: Floats) -> float:
    """Return the median of the values near the shortest interval that holds a quarter of them."""
    ordered, quarter = np.sort(values), len(values) // 4
    first = int(np.argmin(ordered[quarter:] - ordered[:-quarter]))
    middle, width = ordered[first + quarter // 2], ordered[first + quarter] - ordered[first]
    for _ in range(3):
        middle = np.median(values[abs(values - middle) <= 3 * width])
    return float(middle)

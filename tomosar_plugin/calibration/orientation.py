"""Tell from stable points' heights whether the phase has the wrong sign."""

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.calibration.arcs import Arcs
from tomosar_plugin.calibration.integration import FEWEST_POINTS, integrate
from tomosar_plugin.model.arrays import Floats, Integers
from tomosar_plugin.model.feedback import Feedback
from tomosar_plugin.urban.space import Space

_FEWEST_POINTS = 100
_CLEARLY_ROUGHER = 1.3
_DISTRICT_POINTS = 300
_MOST_DISTRICTS = 200
_OUTLIER_SHARE = 0.01
_SLAB_SHARE = 0.3
"""Of the span of heights."""
_CROWDING = 4.0
_LEAST_DEEP_SHARE = 0.05
"""Real networks hold a few per cent of points at wrong heights, on either side."""
_LEAST_SPAN_CELLS = 0.3


def is_upside_down(arcs: Arcs, other_arcs: Arcs, places_m: Floats, space: Space, feedback: Feedback) -> bool:
    """Return whether the other sign of the stored phase makes the likelier town.

    With the wrong sign, flattening doubles the phase of the reference surface, so the ground is steep or
    hilly. If the images came flattened, both signs give a level ground, and the buildings decide.

    Args:
        arcs: The trusted arcs.
        other_arcs: The same, fitted with the other sign.
        places_m: Where all candidates lie on the ground, (points, 2).
        space: The space of the search.
        feedback: For cancelling.
    """
    (members, heights_m), (_, other_m) = (
        _island_heights(each, len(places_m), space, feedback) for each in (arcs, other_arcs)
    )
    if min(len(heights_m), len(other_m)) < _FEWEST_POINTS:
        return False
    relief_m, other_relief_m = np.median(np.abs(heights_m)), np.median(np.abs(other_m))
    if max(relief_m, other_relief_m) > _CLEARLY_ROUGHER * min(relief_m, other_relief_m):
        return bool(relief_m > other_relief_m)
    return _hangs_down(places_m[members], heights_m, space)


def _island_heights(arcs: Arcs, count: int, space: Space, feedback: Feedback) -> tuple[Integers, Floats]:
    """Return the points of the larger islands, and their heights above their island's median."""
    positions, islands, _ = integrate(arcs, count, space.resolution, feedback)
    members = np.flatnonzero(np.bincount(islands)[islands] >= FEWEST_POINTS)
    heights_m, islands = positions[members, 0], islands[members]
    for island in np.unique(islands):
        heights_m[islands == island] -= np.median(heights_m[islands == island])
    return members, heights_m


def _hangs_down(places_m: Floats, heights_m: Floats, space: Space) -> bool:
    """Return whether the points crowd at the top of their span of heights, and thin out downwards.

    A town does the opposite: the ground is its floor, and few buildings are as tall as its tallest.
    Heights count from their district's median, so relief and a drifting ground do not matter.
    """
    local_m = heights_m - _district_medians(places_m, heights_m)
    low_m, high_m = np.quantile(local_m, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE])
    slab_m = _SLAB_SHARE * (high_m - low_m)
    top, bottom = np.count_nonzero(local_m > high_m - slab_m), np.count_nonzero(local_m < low_m + slab_m)
    deep, tall = np.count_nonzero(local_m < -slab_m), np.count_nonzero(local_m > slab_m)
    many_deep = deep > max(_CROWDING * tall, _LEAST_DEEP_SHARE * len(local_m), FEWEST_POINTS)
    resolved = high_m - low_m > _LEAST_SPAN_CELLS * space.resolution[0]
    return bool(resolved and many_deep and top > _CROWDING * bottom)


def _district_medians(places_m: Floats, heights_m: Floats) -> Floats:
    centres_m = places_m[:: 1 + len(places_m) // _MOST_DISTRICTS]
    members = KDTree(places_m).query(centres_m, min(_DISTRICT_POINTS, len(places_m)))[1]
    return np.asarray(np.median(heights_m[members], axis=1)[KDTree(centres_m).query(places_m)[1]])

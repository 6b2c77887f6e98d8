"""The Delaunay triangulation, by Bowyer and Watson's insertion, from left to right.

A network is joined anew four times, on one thread. SciPy's Qhull would take a sixth of the calibration.

A triangle's corners run anticlockwise. Side ``3 * triangle + k`` leaves its corner k, and its twin is the
same side in the triangle next door. Beyond each side of the hull lies a triangle with a corner at infinity.
"""

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.signal.kernel import inlined, kernel

_INFINITY = -1


def delaunay_triangles(places_m: Floats) -> Integers:
    """Return the indices of each triangle's corners, rising, as (triangles, 3). Places are (points, 2)."""
    if len(places_m) < 3:
        return np.empty((0, 3), np.int64)
    # Pixels on a grid are often in line or on one circle. A fixed nudge settles the ties.
    nudged = places_m + np.random.default_rng(0).uniform(-0.01, 0.01, places_m.shape)
    order = np.argsort(nudged[:, 0])
    corners, twins, waiting, free = np.empty((4, 6 * (len(order) - 1)), np.int64)
    _insert_all(np.ascontiguousarray(nudged[order]), corners, twins, waiting, free)
    corners = corners.reshape(-1, 3)
    return np.sort(order[corners[(corners != _INFINITY).all(axis=1)]], axis=1)


@inlined
def _encircles(places: Floats, corners: Integers, triangle: int, point: int) -> bool:
    """Return whether a point lies in a triangle's circumcircle. With a far corner, that is a half plane."""
    a, b, c = corners[3 * triangle], corners[3 * triangle + 1], corners[3 * triangle + 2]
    if a == _INFINITY:
        a, b, c = b, c, a
    elif b == _INFINITY:
        a, b, c = c, a, b
    x, y = places[point, 0], places[point, 1]
    ax, ay, bx, by = places[a, 0] - x, places[a, 1] - y, places[b, 0] - x, places[b, 1] - y
    if c == _INFINITY:
        return bool(ax * by > ay * bx)
    cx, cy = places[c, 0] - x, places[c, 1] - y
    return bool(
        (ax * ax + ay * ay) * (bx * cy - by * cx)
        + (bx * bx + by * by) * (cx * ay - cy * ax)
        + (cx * cx + cy * cy) * (ax * by - ay * bx)
        > 0
    )


@kernel
def _insert_all(
    places: Floats, corners: Integers, twins: Integers, waiting: Integers, free: Integers
) -> None:
    """Each point removes the triangles that encircle it, and is joined to the rim of the hole.

    It lies to the right of all before it, so it sees one of the hull's two sides at the last point.
    `waiting` and `free` are stacks, of the sides around the hole and of the triangles to use again.
    """
    for side in range(6):
        corners[side], twins[side] = (0, 1, _INFINITY, 1, 0, _INFINITY)[side], (3, 5, 4, 0, 2, 1)[side]
    outer, other_outer = 0, 1
    for point in range(2, len(places)):
        seen = outer if _encircles(places, corners, outer, point) else other_outer
        for k in range(3):
            waiting[k] = twins[3 * seen + 2 - k]
        free[0], free[1], free[2] = 2 * point - 2, 2 * point - 1, seen
        count, first, last = 3, -1, -1
        while count:
            count -= 1
            side = waiting[count]
            beyond = side // 3
            after, before = 3 * beyond + (side + 1) % 3, 3 * beyond + (side + 2) % 3
            if _encircles(places, corners, beyond, point):
                waiting[count], waiting[count + 1], free[count + 1] = twins[before], twins[after], beyond
                count += 2
                continue
            new = 3 * free[count]
            corners[new], corners[new + 1], corners[new + 2] = corners[after], corners[side], point
            twins[new], twins[side] = side, new
            if last < 0:
                first = new
            else:
                twins[new + 2], twins[last + 1] = last + 1, new + 2
            last = new
            if corners[new] == _INFINITY or corners[new + 1] == _INFINITY:
                outer, other_outer = new // 3, outer
        twins[first + 2], twins[last + 1] = last + 1, first + 2

"""From differences along arcs to each point's own height and motion, island by island."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from tomosar_plugin.calibration.arcs import Arcs
from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback

FEWEST_POINTS = 20
"""The size of the smallest island that is used."""
_REWEIGHTINGS = 6
_TOLERATED_CELLS = 0.05
_REJECTED_CELLS = 0.2
_ISLAND_GAP_M = 150.0


class Integrated(NamedTuple):
    """Every point's height and motion, up to one constant per island.

    Attributes:
        positions: (points, axes).
        islands: The same number for points that arcs connect, (points,).
        arcs: The arcs that agree with `positions`.
    """

    positions: Floats
    islands: Integers
    arcs: Arcs


def integrate(arcs: Arcs, count: int, resolution: Floats, feedback: Feedback) -> Integrated:
    """Solve for `count` points by least squares, reweighted until arcs that disagree have no say.

    Args:
        arcs: The network.
        count: The number of points. One without arcs is an island of its own.
        resolution: The size of a resolution cell on each axis, in which disagreement is measured.
        feedback: For progress and cancelling.
    """
    weights = np.ones(len(arcs.ends))
    for done in range(1, _REWEIGHTINGS + 1):
        positions = _least_squares(arcs, count, weights)[0]
        misses = (positions[arcs.ends[:, 1]] - positions[arcs.ends[:, 0]] - arcs.differences) / resolution
        miss_cells = np.abs(misses).max(axis=1)
        weights = 1 / (1 + (miss_cells / _TOLERATED_CELLS) ** 2)
        feedback.step(done / _REWEIGHTINGS)
        if (miss_cells < _TOLERATED_CELLS).all():
            break
    agreed = miss_cells < _REJECTED_CELLS
    return Integrated(*_least_squares(arcs.take(agreed), count, weights[agreed]), arcs.take(agreed))


def usable_points(islands: Integers, places_m: Floats) -> Flags:
    """Flag the points of islands that are large enough, and apart from every larger one.

    An island amid a larger one is likely a building. Tying it to the ground would pull it down, and
    the larger island's screen covers it anyway.
    """
    sizes = np.bincount(islands, minlength=1)
    large = np.flatnonzero(sizes[islands] >= FEWEST_POINTS)
    usable = np.zeros(len(islands), bool)
    tree = KDTree(places_m[large])
    for island in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= FEWEST_POINTS)]:
        members = islands == island
        probes = places_m[members][:: max(1, sizes[island] // FEWEST_POINTS)]
        overlaps = [usable[large[near]].any() for near in tree.query_ball_point(probes, _ISLAND_GAP_M)]
        usable[members] = np.mean(overlaps) < 0.5
    return usable


def _least_squares(arcs: Arcs, count: int, weights: Floats) -> tuple[Floats, Integers]:
    """Return the positions, with the first point of each island at zero, and the islands."""
    signs, rows = np.tile([-1.0, 1.0], len(weights)), np.repeat(np.arange(len(weights)), 2)
    incidence = sparse.csr_matrix((signs, (rows, arcs.ends.ravel())), (len(weights), count))
    weighted = incidence.T @ sparse.diags(weights)
    laplacian = weighted @ incidence
    islands = connected_components(laplacian, directed=False)[1]
    pinned = np.zeros(count)
    pinned[np.unique(islands, return_index=True)[1]] = 1
    factors = splu((laplacian + sparse.diags(pinned)).tocsc(), diag_pivot_thresh=0)
    return factors.solve(weighted @ arcs.differences), islands

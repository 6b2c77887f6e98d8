"""Join neighbouring points by arcs, and keep the arcs that can be trusted.

Neighbours share their atmosphere, so the phase difference along an arc holds only the difference in
height and motion.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from tomosar_plugin.calibration.fitting import Fitter
from tomosar_plugin.calibration.stable_points import Candidates
from tomosar_plugin.model.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.model.feedback import Feedback

_NOISE_CHANCE = 0.03
"""The share of arcs between noise pixels that pass as coherent. Few of those close a triangle."""
_LEAST_ARCS = (1, 2, 3)
"""The coherent arcs that a point needs to stay, in each round of thinning."""
_CLOSURE_CELLS = 0.15
_LONGEST_ARC_M = 1000.0
_LONGEST_ARC_MEDIANS = 4.0


class Arcs(NamedTuple):
    """Measured differences between points.

    Attributes:
        ends: The indices of two points, the lower first, (arcs, 2).
        differences: Height and motion of the second point less those of the first, (arcs, axes).
        coherence: Of the fit, (arcs,).
    """

    ends: Integers
    differences: Floats
    coherence: Floats

    def take(self, chosen: Integers | Flags) -> "Arcs":
        """Return some of the arcs."""
        return Arcs(self.ends[chosen], self.differences[chosen], self.coherence[chosen])


def trusted_arcs(points: Candidates, places_m: Floats, fitter: Fitter, feedback: Feedback) -> Arcs:
    """Return the sides of the triangles whose three arcs are coherent and add up to zero.

    Points with too few coherent arcs are dropped and the rest joined anew, in rounds, so that good
    points find each other across bad ones.

    Args:
        points: The candidates.
        places_m: Where they lie on the ground, (points, 2).
        fitter: Searches the space of differences.
        feedback: For progress and cancelling.
    """
    book = _ArcBook(points, fitter)
    least_coherence = fitter.noise_coherence(_NOISE_CHANCE)
    members: Integers = np.arange(len(places_m))
    for done, least_arcs in enumerate(_LEAST_ARCS, 1):
        book.look_up(_triangle_sides(places_m, members))
        coherent = book.arcs.ends[book.arcs.coherence > least_coherence]
        members = np.flatnonzero(np.bincount(coherent.ravel(), minlength=1) >= least_arcs)
        feedback.step(1 - 0.5**done)
    sides = book.look_up(_triangle_sides(places_m, members))
    first, second, across = book.arcs.differences[sides.T]
    closed = np.abs(first + second - across) < _CLOSURE_CELLS * fitter.grid.space.resolution
    trusted = closed.all(axis=1) & (book.arcs.coherence[sides] > least_coherence).all(axis=1)
    return book.arcs.take(np.unique(sides[trusted]))


def along_arcs(points: Candidates, ends: Integers) -> tuple[Complexes, Floats]:
    """Return the phasors of each arc's second point relative to its first, and their mean kz."""
    first, second = ends.T
    return points.phasors[second] * points.phasors[first].conj(), (points.kz[first] + points.kz[second]) / 2


def _triangle_sides(places_m: Floats, members: Integers) -> Integers:
    """Return the sides a-b, b-c and a-c of each short Delaunay triangle, as (triangles, 3, 2)."""
    if len(members) < 4:
        return np.empty((0, 3, 2), np.int64)
    # Pixels on a grid are often in line or on one circle. A fixed nudge settles the ties.
    nudged = places_m[members] + np.random.default_rng(0).uniform(-0.01, 0.01, (len(members), 2))
    corners = np.sort(members[Delaunay(nudged - nudged.mean(axis=0)).simplices], axis=1)
    sides = corners[:, [[0, 1], [1, 2], [0, 2]]]
    lengths_m = np.linalg.norm(places_m[sides[..., 1]] - places_m[sides[..., 0]], axis=2)
    longest_m = max(_LONGEST_ARC_M, _LONGEST_ARC_MEDIANS * float(np.median(lengths_m)))
    return np.asarray(sides[lengths_m.max(axis=1) <= longest_m], np.int64)


class _ArcBook:
    """Every arc solved so far, sorted by its ends, so that none is solved twice."""

    def __init__(self, points: Candidates, fitter: Fitter) -> None:
        self._points, self._fitter = points, fitter
        self.arcs = Arcs(np.empty((0, 2), np.int64), np.empty((0, fitter.grid.space.axes)), np.empty(0))

    def look_up(self, ends: Integers) -> Integers:
        """Solve those of the arcs (..., 2) that are new, and return where each is in `arcs`."""
        keys = np.setdiff1d(self._keys(ends), self._keys(self.arcs.ends))
        new = np.column_stack(np.divmod(keys, len(self._points.kz)))
        fresh = Arcs(
            new, *self._fitter.fit_made(len(new), lambda piece: along_arcs(self._points, new[piece]))
        )
        arcs = Arcs(*(np.concatenate(pair) for pair in zip(self.arcs, fresh, strict=True)))
        self.arcs = arcs.take(np.argsort(self._keys(arcs.ends)))
        return np.asarray(np.searchsorted(self._keys(self.arcs.ends), self._keys(ends)))

    def _keys(self, ends: Integers) -> Integers:
        return np.asarray(ends[..., 0] * len(self._points.kz) + ends[..., 1])

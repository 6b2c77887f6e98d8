"""Signs that a stack is uncalibrated, upside down or wrongly flattened, read from a sample of its PS."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.calibration.arcs import Arcs, PhaseFitter, along_arcs, difference_space, trusted_arcs
from tomosar_plugin.calibration.flattening import Ground, likelier_flattenings
from tomosar_plugin.calibration.network import FEWEST_POINTS, integrate
from tomosar_plugin.calibration.ps import Candidates
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.side_by_side import Runner, in_turn
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Grid, Space

_MOST_PRODUCTS = 400_000
"""Atoms times images."""
_LEAST_STABLE_SHARE = 0.05
_LEAST_COHERENCE_SHARE = 0.9
"""An arc has the noise of two points, so calibrated points fit better than their arcs."""


class Fault(Enum):
    """What may be wrong with a stack."""

    UNCALIBRATED = "uncalibrated"
    UPSIDE_DOWN = "upside down"


class WrongFlattening(NamedTuple):
    """The images have not lost the phase that the stack says they have.

    Attributes:
        likelier: The flattenings that fit, the best first.
    """

    likelier: list[str]


class Sample(NamedTuple):
    """The same candidates for persistent scatterers, read in three ways.

    Attributes:
        calibrated: As an inversion gets them. None if it does not matter whether they are calibrated.
        raw: Without the stack's screens.
        other_sign: Without them, and with the stored phase conjugated before it is flattened.
            None if the images came flattened, so that this only conjugates the samples.
        ground: The reference surface at them.
        flattening: What the stack declares: ``none``, ``ellipsoid`` or ``terrain``.
    """

    calibrated: Candidates | None
    raw: Candidates
    other_sign: Candidates | None
    ground: Ground
    flattening: str


def diagnose(
    sample: Sample, places_m: Floats, space: Space, feedback: Feedback, run: Runner = in_turn
) -> Fault | WrongFlattening | None:
    """Return the fault that the points show. Too few persistent scatterers show none.

    Neighbours share their phase errors, so arcs find the persistent scatterers and their heights
    whether or not the stack is calibrated. Only in a calibrated stack do these points also fit on their own.
    """
    arc_fitter = PhaseFitter(_affordable(difference_space(space)), run)
    arcs = trusted_arcs(sample.raw, places_m, arc_fitter, feedback)
    stable = np.unique(arcs.ends)
    if len(stable) < max(FEWEST_POINTS, _LEAST_STABLE_SHARE * len(places_m)):
        return None
    heights = _island_heights(arcs, len(places_m), space, feedback)
    if len(heights.members) >= _FEWEST_POINTS:
        ground = Ground(*(values[heights.members] for values in sample.ground))
        if likelier := likelier_flattenings(heights.above_m, heights.islands, ground, sample.flattening):
            return WrongFlattening(likelier)
    other_m = -heights.above_m
    if sample.other_sign:
        other_arcs = Arcs(arcs.ends, *arc_fitter.fit(*along_arcs(sample.other_sign, arcs.ends)))
        other_m = _island_heights(other_arcs, len(places_m), space, feedback).above_m
    if _is_upside_down(heights, other_m, places_m, space):
        return Fault.UPSIDE_DOWN
    if not sample.calibrated:
        return None
    points = sample.calibrated.take(stable)
    alone = PhaseFitter(_affordable(_mirrored(space))).fit(points.phasors, points.kz)
    poor = np.median(alone.coherence) < _LEAST_COHERENCE_SHARE * np.median(arcs.coherence)
    return Fault.UNCALIBRATED if poor else None


def _mirrored(space: Space) -> Space:
    """Return the space that holds the scatterers with either sign."""
    reach = np.abs(space.bounds).max(axis=1)
    return Space(space.rates, np.column_stack([-reach, reach]))


def _affordable(space: Space) -> Grid:
    """Return a grid of bounded cost for a space about zero, near which most scatterers are."""
    while (grid := matching_grid(space)).size * space.images > _MOST_PRODUCTS and space.cells.max() > 2:
        shrink = np.where(space.cells == space.cells.max(), 0.8, 1)
        space = Space(space.rates, space.bounds * shrink[:, None])
    return grid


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


class _Heights(NamedTuple):
    members: Integers
    above_m: Floats
    islands: Integers


def _is_upside_down(heights: _Heights, other_m: Floats, places_m: Floats, space: Space) -> bool:
    """Return whether the other sign of the stored phase makes the likelier town.

    With the wrong sign, flattening doubles the phase of the reference surface, so the ground is steep or
    hilly. If the images came flattened, both signs give a level ground, and the buildings decide.

    Args:
        heights: What the trusted arcs give.
        other_m: The heights that those arcs give with the other sign.
        places_m: Where all candidates lie on the ground, (points, 2).
        space: The space of the search.
    """
    members, heights_m, _ = heights
    if min(len(heights_m), len(other_m)) < _FEWEST_POINTS:
        return False
    relief_m, other_relief_m = np.median(np.abs(heights_m)), np.median(np.abs(other_m))
    if max(relief_m, other_relief_m) > _CLEARLY_ROUGHER * min(relief_m, other_relief_m):
        return bool(relief_m > other_relief_m)
    return _hangs_down(places_m[members], heights_m, space)


def _island_heights(arcs: Arcs, count: int, space: Space, feedback: Feedback) -> _Heights:
    """Return the points of the larger islands, and their heights above their island's median."""
    positions, islands, _ = integrate(arcs, count, space.resolution, feedback)
    members = np.flatnonzero(np.bincount(islands)[islands] >= FEWEST_POINTS)
    heights_m, islands = positions[members, 0], islands[members]
    for island in np.unique(islands):
        heights_m[islands == island] -= np.median(heights_m[islands == island])
    return _Heights(members, heights_m, islands)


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

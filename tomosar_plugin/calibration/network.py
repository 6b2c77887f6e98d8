"""The network of persistent scatterers: from differences along arcs to each point's height and motion."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from tomosar_plugin.calibration.aps import without_own_phase
from tomosar_plugin.calibration.arcs import (
    Arcs,
    PhaseFitter,
    along_arcs,
    difference_space,
    phase_noise,
    sensitivity,
    trusted_arcs,
)
from tomosar_plugin.calibration.datum import tie_islands
from tomosar_plugin.calibration.ps import Candidates
from tomosar_plugin.calibration.smoothing import Scene
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.side_by_side import Runner, in_turn
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space, unit_phasors

FEWEST_POINTS = 20
"""The size of the smallest island that is used."""
_REWEIGHTINGS = 6
_TOLERATED_CELLS = 0.05
_REJECTED_CELLS = 0.2
_ISLAND_GAP_M = 150.0
_MOST_JUDGED_ARCS = 4000


class Network(NamedTuple):
    """The persistent scatterers, with their heights and motion relative to the ground of their island.

    Attributes:
        points: Their pixels and phases.
        candidates: Which of the candidates they are.
        positions: (points, axes).
        islands: The same number for points that arcs connect, (points,).
        weights: About 1 for a point of typical phase noise, (points,).
        cleanest_image: The image that the arcs fit best.
    """

    points: Candidates
    candidates: Integers
    positions: Floats
    islands: Integers
    weights: Floats
    cleanest_image: int

    def residual_phasors(self, space: Space) -> Complexes:
        """Return the points' phasors less those of their height and motion."""
        return self.points.phasors * _modelled(self.positions, self.points.kz, space).conj()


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


def find_arcs(
    candidates: Candidates, space: Space, scene: Scene, feedback: Feedback, run: Runner = in_turn
) -> Arcs:
    """Return the arcs between candidates that can be trusted. `space` holds the scatterers themselves."""
    places_m = scene.places_m(candidates.pixels)
    _require_points(len(places_m), f"only {len(places_m)} pixels have a steady amplitude")
    fitter = PhaseFitter(matching_grid(difference_space(space)), run)
    return trusted_arcs(candidates, places_m, fitter, feedback)


def solve_network(
    candidates: Candidates, arcs: Arcs, space: Space, scene: Scene, feedback: Feedback
) -> Network:
    """Integrate the arcs between the candidates, and tie each island to its ground."""
    places_m = scene.places_m(candidates.pixels)
    positions, islands, arcs = integrate(arcs, len(places_m), space.resolution, feedback)
    largest = np.bincount(islands).max()
    _require_points(largest, f"of {len(places_m)} candidates, no more than {largest} agree in phase")
    feedback.check()
    usable = usable_points(islands, places_m)
    feedback.check()
    noise_rad = _point_noise(arcs, len(places_m), space)[usable]
    typical_rad = float(np.median(noise_rad))
    return Network(
        candidates.take(usable),
        np.flatnonzero(usable),
        tie_islands(positions[usable], islands[usable], typical_rad * sensitivity(space)),
        islands[usable],
        2 / (1 + (noise_rad / typical_rad) ** 2),
        _cleanest_image(candidates, arcs, space),
    )


def integrate(arcs: Arcs, count: int, resolution: Floats, feedback: Feedback) -> Integrated:
    """Solve for `count` points by least squares, reweighted until arcs that disagree have no say.

    Args:
        arcs: The network.
        count: The number of points. One without arcs is an island of its own.
        resolution: The size of a resolution cell on each axis, in which disagreement is measured.
        feedback: For progress and cancelling.
    """
    weights, solver = np.ones(len(arcs.ends)), _LeastSquares(count)
    islands = _islands(arcs, count)
    for done in range(1, _REWEIGHTINGS + 1):
        positions = solver.solve(arcs, weights, islands).T
        misses = positions[:, arcs.ends[:, 1]] - positions[:, arcs.ends[:, 0]] - arcs.differences.T
        miss_cells = np.abs(misses / resolution[:, None], order="C").max(axis=0)
        weights = 1 / (1 + (miss_cells / _TOLERATED_CELLS) ** 2)
        feedback.step(done / _REWEIGHTINGS)
        if (miss_cells < _TOLERATED_CELLS).all():
            break
    agreed = miss_cells < _REJECTED_CELLS
    arcs = arcs.take(agreed)
    islands = _islands(arcs, count)
    return Integrated(solver.solve(arcs, weights[agreed], islands), islands, arcs)


def usable_points(islands: Integers, places_m: Floats) -> Flags:
    """Flag the points of islands that are large enough, and apart from every larger one.

    An island amid a larger one is likely a building. Tying it to the ground would pull it down, and
    the larger island's screen covers it anyway. One that is long and lies to one side is a far shore.
    """
    sizes = np.bincount(islands, minlength=1)
    large = np.flatnonzero(sizes[islands] >= FEWEST_POINTS)
    usable = np.zeros(len(islands), bool)
    tree = KDTree(places_m[large])
    for island in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= FEWEST_POINTS)]:
        members = islands == island
        probes = places_m[members][:: max(1, sizes[island] // FEWEST_POINTS)]
        nearby = [large[near] for near in tree.query_ball_point(probes, _ISLAND_GAP_M)]
        offsets_m = [places_m[near[usable[near]]] - probe for probe, near in zip(probes, nearby, strict=True)]
        long = np.linalg.norm(np.ptp(places_m[members], axis=0)) > _ISLAND_GAP_M
        usable[members] = (
            np.mean([len(each) > 0 and (not long or _surround(each)) for each in offsets_m]) < 0.5
        )
    return usable


def _surround(offsets_m: Floats) -> bool:
    """Return whether the directions of (points, 2) leave no half of the horizon empty."""
    angles = np.sort(np.arctan2(*offsets_m.T))
    return bool(np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi)


def _islands(arcs: Arcs, count: int) -> Integers:
    links = sparse.csr_matrix((np.ones(len(arcs.ends)), tuple(arcs.ends.T)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


class _LeastSquares:
    """Solves one network again and again. The order that keeps its factors sparse is sought only once."""

    def __init__(self, count: int) -> None:
        self._ranks, self._ordering = np.arange(count), "MMD_AT_PLUS_A"

    def solve(self, arcs: Arcs, weights: Floats, islands: Integers) -> Floats:
        """Return the positions, with the first point of each island at zero."""
        ranks, count = self._ranks, len(self._ranks)
        first, second = ranks[arcs.ends.T]
        diagonal = np.bincount(first, weights, count) + np.bincount(second, weights, count)
        diagonal[ranks[np.unique(islands, return_index=True)[1]]] += 1
        entries = np.r_[first, second, np.arange(count)], np.r_[second, first, np.arange(count)]
        laplacian = sparse.csc_matrix((np.r_[-weights, -weights, diagonal], entries), (count, count))
        sums = [
            np.bincount(second, pulls, count) - np.bincount(first, pulls, count)
            for pulls in weights * arcs.differences.T
        ]
        factors = splu(laplacian, self._ordering, 0, relax=1, panel_size=1, options={"SymmetricMode": True})
        self._ranks, self._ordering = factors.perm_c[ranks], "NATURAL"
        return np.asarray(factors.solve(np.array(sums, float).T)[ranks])


def _require_points(count: int, finding: str) -> None:
    if count < FEWEST_POINTS:
        raise InputError(
            f"The stack has too few persistent scatterers to calibrate: {finding}, and {FEWEST_POINTS} are "
            "needed. Include buildings or bare rock in the scene, check that the images are co-registered "
            "and their baselines right, and let the search ranges cover the real heights and motion."
        )


def _point_noise(arcs: Arcs, count: int, space: Space) -> Floats:
    """Return each point's phase noise, taken as an equal share of its arcs'."""
    ends = arcs.ends.ravel()
    variances = np.repeat(phase_noise(arcs.coherence, space) ** 2 / 2, 2)
    arc_counts = np.maximum(np.bincount(ends, minlength=count), 1)
    return np.asarray(np.sqrt(np.bincount(ends, variances, count) / arc_counts))


def _cleanest_image(points: Candidates, arcs: Arcs, space: Space) -> int:
    arcs = arcs.take(np.arange(0, len(arcs.ends), 1 + len(arcs.ends) // _MOST_JUDGED_ARCS))
    phasors, kz = along_arcs(points, arcs.ends)
    left = without_own_phase(phasors * _modelled(arcs.differences, kz, space).conj())
    return int(np.argmax(left.real.mean(axis=0)))


def _modelled(positions: Floats, kz: Floats, space: Space) -> Complexes:
    phase = positions[:, :1] * kz + positions[:, 1:] @ space.rates[1:]
    return unit_phasors(phase.astype(np.float32))

"""Join neighbouring points by arcs, and keep the arcs that can be trusted.

Neighbours share their atmosphere, so the phase difference along an arc holds only the difference in
height and motion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomosar_plugin.calibration.ps import Candidates, unit
from tomosar_plugin.calibration.triangulation import delaunay_triangles
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.side_by_side import Runner, in_turn
from tomosar_plugin.signal.least_squares import refine
from tomosar_plugin.signal.matched_filter import best_match
from tomosar_plugin.signal.side_lobes import high_side_lobes, on_probable_lobes
from tomosar_plugin.signal.steering import Grid, Space

SPARE_IMAGES = 4
"""The images, beyond one for each axis, that it takes to tell a persistent scatterer from noise."""
_PRODUCTS_PER_PIECE = 200_000_000
_NOISE_TRIALS = 2048


class Fitted(NamedTuple):
    """One scatterer for each row.

    Attributes:
        positions: Height and motion, (rows, axes).
        coherence: Agreement of the measured and the fitted phases, 0 to 1, (rows,).
    """

    positions: Floats
    coherence: Floats


@dataclass(frozen=True)
class PhaseFitter:
    """A matched filter on a grid, refined off it.

    Attributes:
        grid: Where to look.
        run: Works through the pieces. They are the same whatever it is, and so is the result.
    """

    grid: Grid
    run: Runner = in_turn

    def fit(self, phasors: Complexes, kz: Floats) -> Fitted:
        """Fit each row of `phasors`, seen with the same row of `kz`. Both are (rows, images)."""
        return self.fit_made(len(kz), lambda piece: (phasors[piece], kz[piece]))

    def fit_made(self, count: int, make: Callable[[slice], tuple[Complexes, Floats]]) -> Fitted:
        """Fit `count` rows that are never all in memory: `make` returns some rows' phasors and kz."""
        space = self.grid.space
        size = 64 * int(np.clip(_PRODUCTS_PER_PIECE // (64 * self.grid.size * space.images), 1, 64))
        pieces = [slice(first, first + size) for first in range(0, count, size)]
        parts = self.run(lambda piece: self._fit_piece(*make(piece)), pieces)
        nothing = Fitted(np.empty((0, space.axes)), np.empty(0))
        return Fitted(*(np.concatenate(arrays) for arrays in zip(nothing, *parts, strict=True)))

    def noise_coherence(self, chance: float, clutter: float = 0.0) -> float:
        """Return the coherence that clutter exceeds with the given chance, by seeded trials.

        Args:
            chance: From 0 to 1.
            clutter: Its coherence from one image to the next.
        """
        space, generator = self.grid.space, np.random.default_rng(0)
        phasors = np.exp(2j * np.pi * generator.random((_NOISE_TRIALS, space.images)))
        if clutter:
            phasors *= generator.rayleigh(size=phasors.shape)
            for image in range(1, space.images):
                phasors[:, image] = (
                    clutter * phasors[:, image - 1] + np.sqrt(1 - clutter**2) * phasors[:, image]
                )
        kz = np.tile(space.rates[0], (_NOISE_TRIALS, 1))
        return float(np.quantile(self.fit(unit(phasors), kz).coherence, 1 - chance))

    @cached_property
    def _lobes(self) -> Floats:
        return high_side_lobes(Space(self.grid.space.rates, self.grid.space.bounds / 2))[0]

    def _fit_piece(self, phasors: Complexes, kz: Floats) -> Fitted:
        phasors, kz = np.ascontiguousarray(phasors, np.complex64), np.ascontiguousarray(kz, np.float32)
        space = self.grid.space
        starts = best_match(phasors, self.grid)
        # The grid has the scene's mean kz, and a row's own is nearly a multiple of that.
        starts[:, 0] *= space.rates[0].std() / np.maximum(kz.std(axis=1), 1e-12)
        fit = on_probable_lobes(
            phasors, kz, space, refine(phasors, kz, space, starts[:, None, None]), self._lobes
        )
        return Fitted(fit.positions[:, 0], fit.coherence)


def difference_space(space: Space) -> Space:
    """Return the space in which the difference between two neighbours is sought.

    A roof may lie beside the ground, so heights differ by up to their whole range. Motion differs by
    up to half of its range: that keeps the grid small, and loses only arcs that others replace.
    """
    reach = np.ptp(space.bounds, axis=1) * np.array([1.0] + [0.5] * (space.axes - 1))
    return Space(space.rates, np.column_stack([-reach, reach]))


def phase_noise(coherence: Floats, space: Space) -> Floats:
    """Return the phase noise, in radians, that leaves this coherence after a fit in `space`."""
    fitted_share = (1 + space.axes) / space.images
    return np.asarray(np.sqrt(-2 * np.log(np.clip(coherence, 0.05, 0.9999)) / (1 - fitted_share)))


def sensitivity(space: Space) -> Floats:
    """Return each axis's standard deviation for one radian of phase noise in every image."""
    return np.asarray(np.sqrt(np.diag(np.linalg.pinv(space.centred_rates @ space.centred_rates.T))))


_NOISE_CHANCE = 0.03
"""The share of arcs between noise pixels that pass as coherent. Few of those close a triangle."""
_CLUTTER_CHANCE = 0.002
"""The same for clutter, of which each cell has given its steadiest pixel."""
_CLUTTER_LEVELS = (0.0, 0.5, 0.75, 0.9, 0.98)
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

    def beat(self, least: Floats) -> Flags:
        """Flag the arcs that are more coherent than both their ends need. `least` is (points,)."""
        return np.asarray(self.coherence > np.maximum(*least[self.ends.T]))


def trusted_arcs(points: Candidates, places_m: Floats, fitter: PhaseFitter, feedback: Feedback) -> Arcs:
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
    members: Integers = np.arange(len(places_m))
    least = _least_coherences(points, fitter)
    sides = book.look_up(_triangle_sides(places_m, members))
    for done, least_arcs in enumerate(_LEAST_ARCS, 1):
        coherent = book.arcs.ends[book.arcs.beat(least)]
        staying = np.flatnonzero(np.bincount(coherent.ravel(), minlength=1) >= least_arcs)
        feedback.step(1 - 0.5**done)
        if not np.array_equal(staying, members):
            members = staying
            sides = book.look_up(_triangle_sides(places_m, members))
    first, second, across = book.arcs.differences[sides.T]
    closed = np.abs(first + second - across) < _CLOSURE_CELLS * fitter.grid.space.resolution
    clear = book.arcs.beat(least)
    trusted = closed.all(axis=1) & clear[sides].all(axis=1)
    return book.arcs.take(np.flatnonzero(np.bincount(sides[trusted].ravel())))


def _least_coherences(points: Candidates, fitter: PhaseFitter) -> Floats:
    """Return the coherence that each point's arcs need, lest the clutter around it gave that by chance.

    Clutter misleads only about motion: its height is that of the ground.
    """
    white = points.clutter is None or fitter.grid.space.axes == 1
    clutter = np.zeros(len(points.kz)) if white else np.asarray(points.clutter)
    levels = _CLUTTER_LEVELS[: 1 + np.searchsorted(_CLUTTER_LEVELS, clutter.max(initial=0))]
    least = fitter.run(
        lambda each: fitter.noise_coherence(_CLUTTER_CHANCE if each else _NOISE_CHANCE, each), levels
    )
    return np.asarray(np.interp(clutter, levels, least))


def along_arcs(points: Candidates, ends: Integers) -> tuple[Complexes, Floats]:
    """Return the phasors of each arc's second point relative to its first, and their mean kz."""
    first, second = ends.T
    return points.phasors[second] * points.phasors[first].conj(), (points.kz[first] + points.kz[second]) / 2


def _triangle_sides(places_m: Floats, members: Integers) -> Integers:
    """Return the sides a-b, b-c and a-c of each short Delaunay triangle, as (triangles, 3, 2)."""
    if len(members) < 4:
        return np.empty((0, 3, 2), np.int64)
    sides = members[delaunay_triangles(places_m[members])][:, [[0, 1], [1, 2], [0, 2]]]
    down_m, across_m = (axis[sides[..., 1]] - axis[sides[..., 0]] for axis in places_m.T)
    lengths_m = np.sqrt(down_m**2 + across_m**2)
    longest_m = max(_LONGEST_ARC_M, _LONGEST_ARC_MEDIANS * float(np.median(lengths_m)))
    return np.asarray(sides[lengths_m.max(axis=1) <= longest_m], np.int64)


class _ArcBook:
    """Every arc solved so far, sorted by its ends, so that none is solved twice."""

    def __init__(self, points: Candidates, fitter: PhaseFitter) -> None:
        self._points, self._fitter = points, fitter
        self.arcs = Arcs(np.empty((0, 2), np.int64), np.empty((0, fitter.grid.space.axes)), np.empty(0))

    def look_up(self, ends: Integers) -> Integers:
        """Solve those of the arcs (..., 2) that are new, and return where each is in `arcs`."""
        asked, where = np.unique(self._keys(ends).ravel(), return_inverse=True)
        keys = np.setdiff1d(asked, self._keys(self.arcs.ends), assume_unique=True)
        new = np.column_stack(np.divmod(keys, len(self._points.kz)))
        fresh = Arcs(
            new, *self._fitter.fit_made(len(new), lambda piece: along_arcs(self._points, new[piece]))
        )
        arcs = Arcs(*(np.concatenate(pair) for pair in zip(self.arcs, fresh, strict=True)))
        self.arcs = arcs.take(np.argsort(self._keys(arcs.ends), kind="stable"))
        found = np.asarray(np.searchsorted(self._keys(self.arcs.ends), asked))
        return np.asarray(found[where].reshape(ends.shape[:-1]))

    def _keys(self, ends: Integers) -> Integers:
        return np.asarray(ends[..., 0] * len(self._points.kz) + ends[..., 1])

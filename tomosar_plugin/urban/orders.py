"""From a solver's candidates to the non-linear least-squares fit of each model order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.matched_filter import best_match, best_pair, matching_grid
from tomosar_plugin.signal.side_lobes import on_best_lobes
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.signal.whitening import WHITE, Whitening
from tomosar_plugin.urban.solvers.solver import Solver

Proposer = Callable[[Integers], Floats]
"""Returns some pixels' candidates, (pixels, most, axes), strongest first and NaN where there are fewer."""

FEW_IMAGES = 16
"""With fewer, sidelobes are so high that building on the fit below often goes astray."""

_MOST_CELLS_FOR_PAIRS = 30
_HALF_SPLIT_CELLS = 0.25
_SETTLED = 1.5
"""The solver is still asked about a residual that gains this much less than `_usual_gain`."""
_MISTAKEN_POWER = 0.55
"""The matched filter's grid is fine enough not to take a lower side lobe for the main one."""


@dataclass(frozen=True, eq=False)
class OrderFitter:
    """Fits one scatterer to every pixel, then two, and so on.

    Each order starts from the solver's strongest candidates. The extra starts build on the fit of
    the order below: with the peak of its residual added, and with each scatterer split in two.

    Attributes:
        space: What is searched.
        most: The highest order.
        false_alarm: The highest rate at which the fits will be judged.
        extra_starts: False leaves the solver on its own, to judge it.
        lobes: From `high_side_lobes`. Each fit is tried on them too.
    """

    space: Space
    most: int
    false_alarm: float
    extra_starts: bool = True
    lobes: tuple[Floats, Floats] = (np.empty((0, 0)), np.empty(0))

    def single(self, samples: Complexes, kz: Floats, whitening: Whitening = WHITE) -> Fit:
        """Return the fit of one scatterer, from the matched filter."""
        starts = best_match(samples, matching_grid(self.space))[:, None, None]
        return self._best(samples, kz, starts, whitening)

    def rough_noise(self, single: Fit) -> Floats:
        """Return each pixel's noise power if it holds no more than one scatterer."""
        images = self.space.images
        found = images * np.log(images / (single.misfit + 1e-30)) > self._usual_gain
        return np.where(found, single.misfit / self.space.freedom(1), 1.0)

    def fit(
        self,
        samples: Complexes,
        kz: Floats,
        propose: Proposer | None = None,
        single: Fit | None = None,
        noise_power: Floats | None = None,
        whitening: Whitening = WHITE,
    ) -> list[Fit]:
        """Return the fit of each order. Where it was not worth trying, its misfit is NaN.

        Args:
            samples: complex64 of unit power, (pixels, images).
            kz: float32, (pixels, images).
            propose: The solver, if there is one. It is spared the pixels that hold only noise.
            single: The result of `single`, if it is at hand. It is changed.
            noise_power: A rough value for each pixel, with which more are seen to hold only noise.
            whitening: What the samples went through.
        """
        rows, grid = np.arange(len(samples)), matching_grid(self.space)
        if propose and not self.extra_starts:
            found = propose(rows)
            return [
                refine(samples, kz, self.space, found[:, None, : order + 1], whitening=whitening)
                for order in range(self.most)
            ]
        fit = single or self.single(samples, kz, whitening)
        noise = np.zeros(len(rows)) if noise_power is None else noise_power
        rows = rows[self._promising(np.full(len(rows), self.space.images), fit.misfit, 1, noise)]
        # Neighbours in height go through the solver together, so that it can skip the same blocks.
        rows = rows[np.argsort(fit.positions[rows, 0, 0])]
        samples, kz, below, whitening = samples[rows], kz[rows], fit.take(rows), whitening.take(rows)
        candidates, left = np.empty((len(rows), 0, self.space.axes)), best_match(below.residual, grid)
        if propose:
            candidates = np.full((len(rows), self.most, self.space.axes), np.nan, np.float32)
            asked = np.flatnonzero(self._unsettled(below, left, kz))
            candidates[asked] = propose(rows[asked])
            first = np.stack([below.positions, candidates[:, :1]], axis=1)
            before, below = below.misfit, refine(samples, kz, self.space, first, whitening=whitening)
            moved = np.flatnonzero(below.misfit < 0.99 * before)
            left[moved] = best_match(below.residual[moved], grid)
            fit.put(rows, below)
        fits = [fit]
        for order in range(2, self.most + 1):
            peaks = left if order == 2 else best_match(below.residual, grid)
            starts = _starts_above(below, peaks, grid) + ([candidates[:, :order]] if propose else [])
            if order == 2 and self._tries_all_pairs:
                starts.append(best_pair(samples, self.space.grid(12, 1)))
            above = self._best(samples, kz, np.stack(starts, axis=1), whitening)
            fits.append(Fit.missing(len(fit.misfit), order, self.space))
            fits[-1].put(rows, above)
            going = np.flatnonzero(self._promising(below.misfit, above.misfit, order, noise[rows]))
            rows, samples, kz, candidates = rows[going], samples[going], kz[going], candidates[going]
            below, whitening = above.take(going), whitening.take(going)
            if order > 2:
                fits[-2].put(rows, self._refitted(samples, kz, fits[-2].take(rows), below, whitening))
        return fits

    def whitened(
        self, samples: Complexes, kz: Floats, white: Sequence[Floats], count: Integers, whitening: Whitening
    ) -> list[Fit]:
        """Fit whitened samples, from each order's positions in `white` clutter and up to their `count`."""
        fits = []
        for order in range(1, self.most + 1):
            rows = np.flatnonzero(count >= order)
            starts = [
                np.where((count[rows] > above)[:, None, None], white[above][rows][:, some], np.nan)
                for above in range(order - 1, self.most)
                for some in combinations(range(above + 1), order)
            ]
            fits.append(Fit.missing(len(samples), order, self.space))
            fits[-1].put(rows, self._best(samples[rows], kz[rows], np.stack(starts, 1), whitening.take(rows)))
        return fits

    def _unsettled(self, single: Fit, peaks: Floats, kz: Floats) -> Flags:
        """Return where the solver is needed: not where one scatterer leaves only what looks like noise."""
        if self.space.images < FEW_IMAGES:
            return np.ones(len(kz), bool)
        left = refine(single.residual, kz, self.space, peaks[:, None, None], steps=0).misfit
        return np.asarray(
            self.space.freedom(1) * np.log(single.misfit / (left + 1e-30) + 1e-30)
            > self._usual_gain - _SETTLED
        )

    def _best(self, samples: Complexes, kz: Floats, starts: Floats, whitening: Whitening) -> Fit:
        fit = refine(samples, kz, self.space, starts, whitening=whitening)
        return on_best_lobes(
            samples, kz, self.space, fit, self.lobes[0][self.lobes[1] > _MISTAKEN_POWER], whitening
        )

    @property
    def _tries_all_pairs(self) -> bool:
        space = self.space
        return space.axes == 1 and space.images < FEW_IMAGES and bool(space.cells[0] < _MOST_CELLS_FOR_PAIRS)

    def _refitted(self, samples: Complexes, kz: Floats, fit: Fit, above: Fit, whitening: Whitening) -> Fit:
        """Try the strongest scatterers of the order above, lest it win only by escaping a poor fit."""
        strongest = np.argsort(-np.abs(above.amplitudes), axis=1)[:, :-1, None]
        starts = np.stack([fit.positions, np.take_along_axis(above.positions, strongest, axis=1)], axis=1)
        return refine(samples, kz, self.space, starts, whitening=whitening)

    @property
    def _usual_gain(self) -> float:
        """The gain in log-likelihood that noise reaches about three times as often as any threshold."""
        return float(np.log(1 + 3 * self.space.cells).sum() - np.log(3 * self.false_alarm))

    def _promising(self, before: Floats, after: Floats, order: int, noise_power: Floats) -> Flags:
        """Return where a scatterer explained enough of what was left for another to be worth seeking.

        It must explain more than noise usually does. Several equal scatterers hide each other, so a smaller
        share will do if it stands out from the noise power. With few images scatterers can all but cancel,
        and no bar is safe.
        """
        if self.space.images < FEW_IMAGES:
            return np.isfinite(after)
        clear = after <= before * np.exp(-self._usual_gain / self.space.freedom(order - 1))
        one_of_several = after <= before * (1 - 0.8 / (self.most - order + 1))
        return np.asarray(clear | one_of_several & (before >= after + self._usual_gain * noise_power))


def _starts_above(fit: Fit, peaks: Floats, grid: Grid) -> list[Floats]:
    below = fit.positions
    starts = [np.concatenate([below, peaks[:, None]], axis=1)]
    shift = min(_HALF_SPLIT_CELLS * grid.space.resolution[0], np.ptp(grid.space.bounds[0]) / 2)
    for scatterer in range(below.shape[1]):
        start = np.concatenate([below, below[:, scatterer, None]], axis=1)
        start[:, scatterer, 0] -= shift
        start[:, -1, 0] += shift
        starts.append(start)
    return starts


def proposer(solver: Solver, samples: Complexes, noise_power: Floats, most: int) -> Proposer:
    """Return what gives the orders a solver's candidates for any of these pixels."""
    return lambda rows: solver.candidates(samples[rows], noise_power[rows], most)

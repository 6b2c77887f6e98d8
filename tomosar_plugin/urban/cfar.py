"""Thresholds for a constant false-alarm rate (CFAR), from simulation on the stack's own geometry.

A pixel gets one more scatterer when that lowers its cost by more than a threshold. Each threshold is
set so that pixels with the lower order pass it at the rate asked. It depends on how well the noise is
known, and a little on the pixel's strength.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.kernel import kernel
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space, unit_power
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.urban.glrt import NO_FIT, WEIGHTS, Misfits, NoisePrior, Scores, score
from tomosar_plugin.urban.orders import FEW_IMAGES, OrderFitter, proposer
from tomosar_plugin.urban.solvers.solver import Solver

PILOT_FALSE_ALARM = 0.05
"""The lenient rate at which scatterers are taken out before the noise is measured."""

_STRENGTH_BINS = 6
_BEYOND = 5.0
"""How far the trend is extended past the strongest bin, in the log of the strength."""
_FEWEST_TRIALS = 100
"""With fewer, the lower order is hardly ever found, and a high bar stands in for the curve."""
_FEWEST_IN_TAIL, _AVERAGED_MARGIN = 60, 0.8
_TAIL_SHARE = 0.012
"""Rarer events are extrapolated along the exponential tail of this share of the trials."""


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The thresholds of one false-alarm rate.

    Attributes:
        strengths: Rising strengths of the lower order's fit, (grades, orders, knots).
        values: The threshold at each, for going from that order to the next.
    """

    strengths: Floats
    values: Floats

    def count(self, scores: Scores, grade: Integers, allowance: Floats | float = 0.0) -> Integers:
        """Return each pixel's number of scatterers.

        Args:
            scores: Of each order.
            grade: Of each pixel's noise prior.
            allowance: Is added to every threshold.
        """
        counts, allowances = np.empty(len(grade), np.intp), np.zeros(len(grade)) + allowance
        tables = np.ascontiguousarray(self.strengths), np.ascontiguousarray(self.values)
        _count(scores.cost, scores.strength, grade, allowances, *tables, counts)
        return counts


@kernel
def _count(
    cost: Floats,
    strength: Floats,
    grade: Integers,
    allowance: Floats,
    knots: Floats,
    values: Floats,
    counts: Integers,
) -> None:
    """Go down through the orders as `_gains` does, and keep the lowest that fails its threshold."""
    for pixel in range(len(counts)):
        each, count, beyond = grade[pixel], len(cost) - 1, 0.0
        for order in range(len(cost) - 2, -1, -1):
            knot, at = 1, strength[order, pixel]
            while knot < knots.shape[2] - 1 and knots[each, order, knot] < at:
                knot += 1
            low, high = knots[each, order, knot - 1], knots[each, order, knot]
            share = 0.0 if at <= low else 1.0 if at >= high else (at - low) / (high - low)
            limit = (1 - share) * values[each, order, knot - 1] + share * values[each, order, knot]
            beyond += cost[order, pixel] - cost[order + 1, pixel] - limit - allowance[pixel]
            if not beyond > 0:
                count, beyond = order, 0.0
        counts[pixel] = count


class Standing(NamedTuple):
    """The part of many pixels' `Scores` from which thresholds are fitted."""

    cost: Floats
    strength: Floats
    tried: Flags

    @classmethod
    def of(cls, scores: Scores) -> "Standing":
        """Return that part, which shares its arrays with the scores."""
        return cls(scores.cost, scores.strength, scores.tried)

    @classmethod
    def joined(cls, batches: Sequence["Standing"]) -> "Standing":
        """Return the pixels of all batches."""
        return cls._make(map(np.hstack, zip(*batches, strict=True)))


def fit_thresholds(
    trials: Sequence[Standing], false_alarm: float, averaged: bool = False
) -> tuple[Floats, Floats]:
    """Return one grade's strengths and thresholds, from the scores of pixels with 0, 1, ... scatterers.

    The tail of `averaged` likelihoods changes its shape with the strength. So each bin's level is then taken
    nearer to a rare rate, and a margin covers what the common tail still misses.
    """
    share, margin = (1 / 50, _AVERAGED_MARGIN) if averaged and false_alarm < _TAIL_SHARE else (1 / 8, 1)
    strengths, values = np.zeros((2, len(trials), _STRENGTH_BINS + 1))
    for order, scores in reversed(list(enumerate(trials))):
        limits = np.zeros_like(scores.cost[order + 1 :])
        for above in range(order + 1, len(trials)):
            limits[above - order] = np.interp(scores.strength[above], strengths[above], values[above])
        gains = _gains(scores.cost[order:], limits)[0]
        tried = scores.tried[order + 1] & (scores.cost[order] - scores.cost[0] < NO_FIT / 2)
        gains, strength = np.where(gains > -NO_FIT / 2, gains, -np.inf)[tried], scores.strength[order, tried]
        if order:
            strengths[order], values[order] = _curve(strength, gains, margin * false_alarm, share)
        else:
            strengths[order], values[order] = (
                np.arange(_STRENGTH_BINS + 1),
                _upper_quantile(gains, false_alarm),
            )
    return strengths, values


def _gains(cost: Floats, limits: Floats) -> Floats:
    """Return what each order gains by the next, counting what the orders above gain beyond their limits."""
    gains = cost[:-1] - cost[1:]
    for order in reversed(range(len(gains) - 1)):
        gains[order] += np.maximum(gains[order + 1] - limits[order + 1], 0)
    return gains


def _curve(strength: Floats, gains: Floats, false_alarm: float, share: float) -> tuple[Floats, Floats]:
    """Take the gains' level and spread from bins of strength, and the far tail from all of them at once."""
    if len(gains) < _FEWEST_TRIALS:
        return np.arange(_STRENGTH_BINS + 1.0), np.full(_STRENGTH_BINS + 1, -np.log(false_alarm) + _BEYOND)
    share = max(share, min(_FEWEST_IN_TAIL * _STRENGTH_BINS / len(gains), 1 / 8))
    # In order of strength the bins are slices, and interpolation is quick.
    rising = np.argsort(strength.astype(np.float32))
    strength, gains = strength[rising], gains[rising]
    bins = [slice(*ends) for ends in pairwise(np.linspace(0, len(gains), _STRENGTH_BINS + 1).astype(int))]
    knots = np.array([strength[(members.start + members.stop) // 2] for members in bins])
    knots, level = np.append(knots, knots[-1] + _BEYOND), np.zeros(_STRENGTH_BINS + 1)
    for _ in range(2):  # The second round is free of the trend within each bin.
        rest = gains - np.interp(strength, knots, level)
        change, spread = np.array([_exponential_tail(rest[members], share) for members in bins]).T
        level[:-1] += change
        level[-1] = level[-2] + _BEYOND * (level[-2] - level[-4]) / (knots[-2] - knots[-4])
    # The spread changes slowly, and its sampling error would be multiplied in the far tail.
    spread = np.convolve(np.pad(spread, (2, 3), "symmetric"), np.array([1, 2, 3, 2, 1]) / 9, "valid")
    standard = (gains - np.interp(strength, knots, level)) / np.interp(strength, knots, spread)
    return knots, level + spread * _upper_quantile(standard, false_alarm)


def _upper_quantile(values: Floats, share: float) -> float:
    start, scale = _exponential_tail(values, max(share, _TAIL_SHARE))
    return float(start + scale * np.log(max(_TAIL_SHARE / share, 1)))


def _exponential_tail(values: Floats, share: float) -> tuple[float, float]:
    """Return the value that this share of them exceeds, and their mean excess over it.

    Infinite values are trials in which the solver proposed too few. If they reach into the share,
    the tail of the rest is extended downwards.
    """
    wanted = max(round(share * len(values)), 2)
    top = values[np.isfinite(values)]
    top = np.partition(top, -wanted)[-wanted:] if len(top) > wanted else np.sort(top)
    if len(top) < 2:
        return 0.0, 1.0
    scale = float(np.mean(top[1:] - top[0])) + 1e-6
    return float(top[0] + scale * np.log(len(top) / wanted)), scale


_SNR_DB = (-6.0, 34.0)
_ATOMS_AT_ONCE = 12_000_000
_MOST_ATOMS = 105_000_000
_PILOT_TRIALS = 20_000
_PLAIN_ENERGY = 100
"""Where the echoes hold so many noise powers, the search for one scatterer would only lead to a true one."""


class Batch(NamedTuple):
    """Pixels with `order` scatterers. The first two values seed them."""

    order: int
    first: int
    size: int


class Judged(NamedTuple):
    """A batch's standing for each grade of the noise prior: by the method, and by the best fits alone."""

    weighed: list[Standing]
    plain: list[Standing]


@dataclass(frozen=True, eq=False)
class NullTrials:
    """The seeded trials for a solver and a detector. Threads may judge batches in any order.

    Attributes:
        orders: Fits the trials.
        solver: Proposes their scatterers, where the truth cannot stand in for it.
        weigh: Turns each grade's scores into the detector's, from a given order up. None if they are its own.
        false_alarm: The rate asked.
    """

    orders: OrderFitter
    solver: Solver
    weigh: Callable[[Complexes, Floats, Space, Sequence[Fit], Sequence[Scores], int], list[Scores]] | None
    false_alarm: float

    @property
    def batches(self) -> list[Batch]:
        """The same number of pixels for each order below the highest."""
        atoms, rate = matching_grid(self.orders.space).size, min(self.false_alarm, PILOT_FALSE_ALARM)
        pixels = int(np.clip(min(7000 * rate**-0.35, _MOST_ATOMS / atoms), 12_000, 80_000))
        size = int(np.clip(_ATOMS_AT_ONCE // atoms, 64, 4096))
        return [
            Batch(order, first, min(size, pixels - first))
            for order in range(self.orders.most)
            for first in range(0, pixels, size)
        ]

    def judge(self, batch: Batch, feedback: Feedback) -> Judged:
        """Simulate a batch, fit it and score it."""
        space, generator = self.orders.space, np.random.default_rng(batch[:2])
        snr_db = generator.uniform(*_SNR_DB, (batch.size, 1))
        trials = scattered(space, snr_db + generator.uniform(-3, 3, (batch.size, batch.order)), generator)
        samples, power = unit_power(trials.samples)
        kz = np.tile(space.rates[0].astype(np.float32), (batch.size, 1))
        fits = self._fits(samples, kz, 1 / power, trials.positions)
        feedback.check()
        misfits = Misfits.of(fits, space)
        plain = [score(misfits, _drawn_prior(grade, 1 / power, generator)) for grade in range(len(WEIGHTS))]
        weighed = self.weigh(samples, kz, space, fits, plain, batch.order) if self.weigh else plain
        return Judged(list(map(Standing.of, weighed)), list(map(Standing.of, plain)))

    def thresholds(self, judged: Sequence[Judged], feedback: Feedback) -> tuple[Thresholds, Thresholds]:
        """Return the method's thresholds, and those of the best fits at the pilot's rate."""
        early = [
            each for each, batch in zip(judged, self.batches, strict=True) if batch.first < _PILOT_TRIALS
        ]
        return (
            self._fitted([each.weighed for each in judged], self.false_alarm, bool(self.weigh), feedback),
            self._fitted([each.plain for each in early], PILOT_FALSE_ALARM, False, feedback),
        )

    def _fits(self, samples: Complexes, kz: Floats, noise_power: Floats, truth: Floats) -> list[Fit]:
        orders = self.orders
        if depends_on_solver(orders):
            return orders.fit(samples, kz, proposer(self.solver, samples, noise_power, orders.most))
        padded = np.pad(truth, ((0, 0), (0, orders.most - truth.shape[1]), (0, 0)), constant_values=np.nan)
        energy = orders.space.images * (1 / noise_power - 1)
        single, plain = (
            Fit.empty(len(samples), 1, orders.space),
            (energy > _PLAIN_ENERGY) & bool(truth.shape[1]),
        )
        some, others = np.flatnonzero(plain), np.flatnonzero(~plain)
        single.put(others, orders.single(samples[others], kz[others]))
        if len(some):
            single.put(some, refine(samples[some], kz[some], orders.space, truth[some, :, None]))
        return orders.fit(samples, kz, padded.__getitem__, single, noise_power)

    def _fitted(
        self, judged: Sequence[list[Standing]], false_alarm: float, averaged: bool, feedback: Feedback
    ) -> Thresholds:
        curves, each = [], len(judged) // self.orders.most
        for batches in zip(*judged, strict=True):
            feedback.check()
            by_order = [
                Standing.joined(batches[first : first + each]) for first in range(0, len(batches), each)
            ]
            curves.append(fit_thresholds(by_order, false_alarm, averaged))
        return Thresholds(*np.swapaxes(curves, 0, 1))


def depends_on_solver(orders: OrderFitter) -> bool:
    """Return whether the trials must run the solver.

    With enough images, any solver leads to the true scatterers, and the extra starts find the best fit to
    the noise. The truth then stands in for the solver, which saves most of the time.
    """
    return not orders.extra_starts or orders.space.images < FEW_IMAGES


def _drawn_prior(grade: int, noise_power: Floats, generator: np.random.Generator) -> NoisePrior:
    """Return a belief that errs from the true noise power as much as its grade admits."""
    weight = max(WEIGHTS[grade], 1)
    error = generator.gamma(weight, 1 / weight, len(noise_power))
    return NoisePrior(np.full(len(noise_power), grade), noise_power * error)

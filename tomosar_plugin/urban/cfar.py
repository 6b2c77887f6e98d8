"""Model-order selection at a stated false-alarm rate, with thresholds from simulation.

A pixel gets one more scatterer when that lowers its cost by more than a threshold. Each threshold is
set so that pixels with the lower order pass it at the rate asked. It depends on how well the noise is
known, and a little on the pixel's strength.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.urban.glrt import NO_FIT, Scores

_STRENGTH_BINS = 6
_BEYOND = 5.0
"""How far the trend is extended past the strongest bin, in the log of the strength."""
_FEWEST_TRIALS = 100
"""With fewer, the lower order is hardly ever found, and a high bar stands in for the curve."""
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
        limits = np.empty_like(scores.cost[1:])
        for each in np.flatnonzero(np.bincount(grade)):
            chosen = grade == each
            for order, curve in enumerate(zip(self.strengths[each], self.values[each], strict=True)):
                limits[order, chosen] = np.interp(scores.strength[order, chosen], *curve)
        limits += allowance
        passed = _gains(scores.cost, limits) > limits
        return np.asarray(np.cumprod(passed, axis=0).sum(axis=0))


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


def fit_thresholds(trials: Sequence[Standing], false_alarm: float) -> tuple[Floats, Floats]:
    """Return one grade's strengths and thresholds, from the scores of pixels with 0, 1, ... scatterers."""
    strengths, values = np.zeros((2, len(trials), _STRENGTH_BINS + 1))
    for order, scores in reversed(list(enumerate(trials))):
        curves = zip(scores.strength, strengths, values, strict=False)
        gains = _gains(scores.cost, np.array([np.interp(*curve) for curve in curves]))[order]
        tried = scores.tried[order + 1] & (scores.cost[order] - scores.cost[0] < NO_FIT / 2)
        gains, strength = np.where(gains > -NO_FIT / 2, gains, -np.inf)[tried], scores.strength[order, tried]
        if order:
            strengths[order], values[order] = _curve(strength, gains, false_alarm)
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


def _curve(strength: Floats, gains: Floats, false_alarm: float) -> tuple[Floats, Floats]:
    """Take the gains' level and spread from bins of strength, and the far tail from all of them at once."""
    if len(gains) < _FEWEST_TRIALS:
        return np.arange(_STRENGTH_BINS + 1.0), np.full(_STRENGTH_BINS + 1, -np.log(false_alarm) + _BEYOND)
    bins = np.array_split(np.argsort(strength), _STRENGTH_BINS)
    knots = np.array([np.median(strength[members]) for members in bins])
    knots, level = np.append(knots, knots[-1] + _BEYOND), np.zeros(_STRENGTH_BINS + 1)
    for _ in range(2):  # The second round is free of the trend within each bin.
        rest = gains - np.interp(strength, knots, level)
        change, spread = np.array([_exponential_tail(rest[members], 1 / 8) for members in bins]).T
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
    top = np.sort(values[np.isfinite(values)])[-wanted:]
    if len(top) < 2:
        return 0.0, 1.0
    scale = float(np.mean(top[1:] - top[0])) + 1e-6
    return float(top[0] + scale * np.log(len(top) / wanted)), scale

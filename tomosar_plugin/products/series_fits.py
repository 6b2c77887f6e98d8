"""What a displacement series says: the fits of the European Ground Motion Service, and a change of pace."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import betainc

from tomosar_plugin.records.arrays import Flags, Floats, Integers

CHANGE_FALSE_ALARM = 0.001
"""The chance, at most, that steady and annual motion in white noise is given a change."""
FIT_FIELDS = (
    "rmse",
    "temporal_coherence",
    "series_velocity",
    "series_velocity_std",
    "acceleration",
    "acceleration_std",
    "seasonality",
    "seasonality_std",
)
_SPARE_DATES = 3
"""A fit needs so many more dates than terms, and a change so many on either side."""
_MOST_KNOTS = 48
_USUAL_TERMS = np.array([3.0, 3.0, np.inf, 10.0])
"""The prior deviations of the annual cosine and sine, the constant, and the velocity before a change."""
_SECOND_KNOT_F = 5.0
"""How many noise variances a return to the old velocity must explain to be preferred."""
_POINTS_AT_ONCE = 2000


def egms_fits(series_mm: Floats, years: Floats, wavelength_m: float) -> dict[str, Floats]:
    """Return `FIT_FIELDS` for series, (points, dates), as the EGMS product description evaluates them.

    There are three fits, each with a constant and an annual cosine and sine. A line gives the velocity and
    the temporal coherence, a parabola the acceleration, and a cubic the RMSE and the seasonality.
    Dates that hold NaN are passed over, and a fit with too few is NaN.
    """
    found = {name: np.full(len(series_mm), np.nan) for name in FIT_FIELDS}
    for points, values, times in _by_dates(series_mm, years):
        for degree, name in enumerate(("series_velocity", "acceleration", "seasonality"), 1):
            if (design := _design(times, degree)) is None:
                break
            inverse = np.linalg.pinv(design)
            terms, variances = values @ inverse.T, np.sum(inverse**2, axis=1)
            left = values - terms @ design.T
            if name == "seasonality":
                found["rmse"][points] = rmse = np.sqrt(np.mean(left**2, axis=1))
                value, std = np.hypot(*terms.T[:2]), rmse * np.sqrt((4 - np.pi) / 2 * variances[:2].mean())
            else:
                value, std = terms[:, -1], np.sqrt(variances[-1]) * left.std(axis=1, ddof=1)
            found[name][points], found[f"{name}_std"][points] = value, std
            if degree == 1:
                found["temporal_coherence"][points] = abs(
                    np.exp(4e-3j * np.pi / wavelength_m * left).mean(axis=1)
                )
    return found


def velocity_changes(
    series_mm: Floats, years: Floats, false_alarm: float = CHANGE_FALSE_ALARM
) -> tuple[Floats, Floats]:
    r"""Return when each series' velocity changed, in `years`, and by how much. NaN if it did not.

    To a line with an annual term, one ramp is added: it starts on a date, and goes on or ends on a later
    one. The ramp whose correlation :math:`c` with the residuals is greatest is tested by Hotelling's (1939)
    tube bound, which allows for the search. With :math:`\nu` degrees of freedom, and ramps that
    are joined by arcs of total length :math:`\kappa` on the unit sphere,

    .. math:: p \le I_{1 - c^2}\big(\tfrac{\nu - 1}{2}, \tfrac12\big)
        + \frac{\kappa}{\pi} (1 - c^2)^{(\nu - 2) / 2}

    A slow settlement looks much like an earlier, lasting change plus a strong annual term. So the date is
    that of the most probable ramp, given that annual terms and earlier velocities are seldom large.

    Args:
        series_mm: (points, dates), NaN on a missing date.
        years: The dates, in any order.
        false_alarm: The most that p may be.
    """
    when, change = np.full((2, len(series_mm)), np.nan)
    for points, values, times in _by_dates(series_mm, years):
        if len(times) < 3 * _SPARE_DATES or (design := _design(times, 1)) is None:
            continue
        inverse, free = np.linalg.pinv(design), len(times) - design.shape[1]
        starts, ending, ramps, length = _ramps(times, design)
        ramp_terms, terms = ramps @ inverse.T, values @ inverse.T
        ramps, left = ramps - ramp_terms @ design.T, values - terms @ design.T
        norms = np.maximum(np.linalg.norm(ramps, axis=1), 1e-12)
        sums, power = left @ (ramps.T / norms), np.maximum(np.sum(left**2, axis=1), 1e-12)
        rest = np.clip(1 - np.abs(sums).max(axis=1) ** 2 / power, 1e-12, 1)
        chance = betainc((free - 1) / 2, 0.5, rest) + length / np.pi * rest ** ((free - 2) / 2)
        changed = chance <= false_alarm
        rates, noise = sums[changed] / norms, (rest * power)[changed, None] / (free - 2)
        cost = _SECOND_KNOT_F * ending - sums[changed] ** 2 / noise
        for term, of_ramp, usual in zip(terms[changed].T, ramp_terms.T, _USUAL_TERMS, strict=True):
            cost += ((term[:, None] - rates * of_ramp) / usual) ** 2
        best = cost.argmin(axis=1)
        when[points[changed]], change[points[changed]] = starts[best], rates[np.arange(len(best)), best]
    return when, change


def _ramps(times: Floats, design: Floats) -> tuple[Floats, Flags, Floats, float]:
    """Return the ramps' starts, which of them end, their values, and the length of arcs that join them."""
    knots = times[_SPARE_DATES:-_SPARE_DATES]
    knots = np.append(knots[:: math.ceil(len(knots) / _MOST_KNOTS)], times[-1])
    first, last = np.triu_indices(len(knots), 1)
    ramps = np.clip(times, knots[first, None], knots[last, None])
    units = ramps - ramps @ design @ np.linalg.pinv(design)
    units /= np.maximum(np.linalg.norm(units, axis=1, keepdims=True), 1e-12)
    ends = last < len(knots) - 1
    lasting, ending = np.flatnonzero(~ends), np.flatnonzero(ends)
    cosines = np.sum(
        units[np.append(ending, lasting[:-1])] * units[np.append(ending + 1, lasting[1:])], axis=1
    )
    return knots[first], ends, ramps, float(np.arccos(np.minimum(np.abs(cosines), 1)).sum())


def _design(times: Floats, degree: int) -> Floats | None:
    """Return the annual cosine and sine and the powers of time, or None if the dates cannot part them."""
    if len(times) < degree + 3 + _SPARE_DATES:
        return None
    powers = [(times - times.mean()) ** power / math.factorial(power) for power in range(degree + 1)]
    design = np.column_stack([np.cos(2 * np.pi * times), np.sin(2 * np.pi * times), *powers])
    return design if np.linalg.cond(design) < 1e8 else None


def _by_dates(series_mm: Floats, years: Floats) -> Iterator[tuple[Integers, Floats, Floats]]:
    """Yield batches of points that have the same dates, their values on those, and the dates, rising."""
    order = np.argsort(years)
    present = np.isfinite(series_mm)[:, order]
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    for members in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
        for start in range(0, len(members), _POINTS_AT_ONCE):
            points, dates = members[start : start + _POINTS_AT_ONCE], order[present[members[0]]]
            yield points, series_mm[np.ix_(points, dates)].astype(float), years[dates]

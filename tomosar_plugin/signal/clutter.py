"""Estimate, from a pixel's neighbours, how its clutter decorrelates over time.

Fields and bare soil stay coherent for weeks. A test that expects white clutter takes that for a scatterer
with some velocity. The model of `whitening` is fitted here by maximum likelihood, over a bank of shares
and times. Scatterers that last must not pass for clutter, so the ground's lasting echo is projected out,
and a pixel counts by the residual of its own scatterers wherever that is the likelier account.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    load,
    mul_add,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.steering import Space, unit_phasors
from tomosar_plugin.signal.whitening import Whitening

_SHARES = np.array([0.08, 0.16, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_TIMES = 6
_SCOUTS = ((1, 3), (3, 1), (3, 4))
"""The first tries, as indices of a share and a time."""

_REACH = 3
"""A window spans this many pixels to each side."""

_CELL = 8
"""The side of the squares whose pixels share the ground's height and motion."""

_CLEAR = 12.0
"""The gain in a window's log-likelihood, over that of white clutter, that chance does not reach."""

_SCATTERED_CELLS = 0.25
"""The median of best fits that scatter by more in height is not the ground."""
_FEW = 0.13
"""A cell is bare if a smaller share of its pixels clearly fits a scatterer."""
_CLEAR_OVERALL, _MOSTLY = 25.0, 0.6
"""The same for all the pixels together, and the share of their windows that must agree."""

_SMOOTH_CELLS, _KIN_SHARE = 0.1, 0.55

_PRICE = 3.0
"""What a scatterer must gain in log-likelihood, beyond the best of so many places by chance."""


class Clutter(NamedTuple):
    """The pixels whose clutter is not white.

    Attributes:
        rows: Which they are.
        whitening: Their filters.
    """

    rows: Integers
    whitening: Whitening


class Neighbours(NamedTuple):
    """Which pixels tell of each other's clutter.

    Attributes:
        cells: The same number, from 0, for pixels whose ground has one height and motion, (pixels,).
        sums: Adds (pixels, values) over each of a pixel's windows, giving (windows, pixels, values).
    """

    cells: Integers
    sums: Callable[[Floats], Floats]

    @classmethod
    def in_groups(cls, groups: Integers) -> "Neighbours":
        """Return those of pixels with no places. Each group, numbered from 0, is one window."""

        def sums(values: Floats) -> Floats:
            return np.array([np.bincount(groups, each) for each in values.T], float).T[None, groups]

        return cls(groups, sums)

    @classmethod
    def in_image(cls, pixels: Integers, shape: tuple[int, int]) -> "Neighbours":
        """Return those of some pixels of an image, which are counted row by row.

        A pixel has the window around it, and four with it in a corner. Beside a field's edge, one of those
        lies within the field.
        """
        place, last = np.array(np.divmod(pixels, shape[1])), np.array(shape)[:, None] - 1
        shifts = _REACH * np.array([[0, 0], [-1, -1], [-1, 1], [1, -1], [1, 1]])[..., None]
        down, across = np.clip(place + shifts, 0, last).swapaxes(0, 1)
        side = 2 * _REACH + 1

        def sums(values: Floats) -> Floats:
            image = np.zeros((*shape, values.shape[1]), np.float32)
            image[place[0], place[1]] = values
            return np.asarray(uniform_filter(image, (side, side, 1), mode="constant")[down, across] * side**2)

        cells = place[0] // _CELL * shape[1] + place[1] // _CELL
        return cls(np.unique(cells, return_inverse=True)[1], sums)


def estimate_clutter(
    samples: Complexes, kz: Floats, space: Space, days: Floats, fits: Sequence[Fit], neighbours: Neighbours
) -> Clutter | None:
    """Return the clutter that is clearly not white, or None if there is none.

    Args:
        samples: Of unit power, and zero on the dates that a pixel lacks, (pixels, images).
        kz: (pixels, images).
        space: What was searched.
        days: When each image was taken.
        fits: Of one scatterer and up, for white clutter.
        neighbours: Which pixels tell of each other.
    """
    dates = np.unique(days)
    if len(dates) < 4:
        return None
    step = float(np.median(np.diff(dates)))
    times = np.geomspace(step, max(float(np.ptp(dates)) / 2, 4 * step), _TIMES)
    medians = _medians(np.nan_to_num(fits[0].positions[:, 0]), neighbours.cells)
    strong = fits[0].misfit < space.images * np.exp(-1.5 * _price(space) / space.images)
    bare = np.bincount(neighbours.cells, strong - _FEW) < 0
    scatter_m = _medians(
        np.abs(np.nan_to_num(fits[0].positions[:, 0, :1]) - medians[:, :1]), neighbours.cells
    )
    places = np.where(
        bare[neighbours.cells, None] & (scatter_m > _SCATTERED_CELLS * space.resolution[0]),
        _pooled_ground(samples, kz, space, days),
        medians,
    )
    present, ground = samples != 0, _phasors(places.astype(np.float32), kz, space)
    likelihood = _Likelihood(
        samples, ground, space, days, fits, _kin(fits[0], medians, space, neighbours.cells)
    )

    share, time = np.array(_SCOUTS).T
    scouted = likelihood.of(_SHARES[share], times[time])
    # Where hardly a pixel fits a scatterer, there are no faint ones to give the benefit of the doubt.
    faint = bare.mean() > _MOSTLY and scouted.likely.sum(axis=0).max() > _CLEAR_OVERALL
    if not faint and neighbours.sums(scouted.sure).max() < _CLEAR / 2:
        return None

    shares, times = (each.ravel() for each in np.meshgrid(_SHARES, times))
    logs, pixels = likelihood.of(shares, times), np.arange(len(samples))
    sure, overall = neighbours.sums(logs.sure), logs.likely.sum(axis=0).argmax()
    # Faint clutter shows in no window, but does in all of them together.
    throughout = (
        np.mean((neighbours.sums(logs.likely[:, [overall]]) if faint else sure[..., [overall]])[0] > 0)
        > _MOSTLY
    )
    rows = np.flatnonzero(throughout | (sure.max(axis=(0, 2)) > _CLEAR))
    if not len(rows):
        return None
    # Of its windows, a pixel takes the one that best explains it as mere ground: the hardest test.
    best = neighbours.sums(logs.likely).argmax(axis=2)
    if throughout:
        best = np.vstack([best, np.full(len(samples), overall)])
    chosen = best[logs.as_ground[pixels, best].argmax(axis=0), pixels][rows]
    return Clutter(
        rows, Whitening.of_clutter(days, shares[chosen], times[chosen], ground[rows], present[rows])
    )


def _medians(values: Floats, cells: Integers) -> Floats:
    """Return the median of each pixel's cell, (pixels, axes). The best fits to clutter scatter about it."""
    sizes = np.bincount(cells)
    middles = np.cumsum(sizes) - (sizes + 1) // 2
    return np.asarray(np.column_stack([axis[np.lexsort((axis, cells))[middles]] for axis in values.T])[cells])


def _pooled_ground(samples: Complexes, kz: Floats, space: Space, days: Floats) -> Floats:
    """Return the height and the first motion that all pixels' consecutive interferograms show together.

    Faint clutter has its best fits anywhere, so their median tells nothing.
    """
    order = np.argsort(days, kind="stable")
    pooled = np.einsum("pi,pi->i", samples[:, order[1:]], samples[:, order[:-1]].conj())
    heights_m = np.linspace(space.bounds[0, 0], space.bounds[0, 1], 2 + int(12 * space.cells[0]))
    beams = np.exp(-1j * np.outer(heights_m, np.diff(kz[len(kz) // 2, order]))) @ pooled
    place, best = np.zeros(space.axes), np.abs(beams).argmax()
    place[0] = heights_m[best]
    if space.axes > 1 and (step := np.median(np.diff(space.rates[1, order]))):
        place[1] = np.clip(np.angle(beams[best]) / step, *space.bounds[1])
    return place


def _kin(single: Fit, medians: Floats, space: Space, cells: Integers) -> tuple[Floats, Flags]:
    """Return the log of the Occam factor of each pixel's scatterer as one of its cell's, and if it has kin.

    A cell has kin where most of its clear scatterers agree with the next one, as on ground that lasts
    and sinks unevenly. The best fits to clutter differ from pixel to pixel by far more than their errors.
    """
    positions = np.nan_to_num(single.positions[:, 0])
    own = np.nan_to_num(single.variances[:, 0] * (single.misfit / space.freedom(1))[:, None]) + 1e-12
    clear = np.flatnonzero(single.misfit < space.images * np.exp(-_price(space) / space.images))
    allowed = 4 * (own[clear[1:]] + own[clear[:-1]]) + (_SMOOTH_CELLS * space.resolution) ** 2
    agree = (np.diff(positions[clear], axis=0) ** 2 < allowed).all(axis=1)
    has_kin = np.bincount(cells[clear[1:]], agree - _KIN_SHARE, cells.max() + 1) > 1
    offsets = np.abs(positions - medians)
    among = np.maximum((1.48 * _medians(offsets, cells)) ** 2, own)
    return np.sum(np.log(among / own) + offsets**2 / among, axis=1) / 2, has_kin[cells]


def _price(space: Space) -> float:
    return float(np.log(1 + 3 * space.cells).sum() + _PRICE)


def _phasors(medians: Floats, kz: Floats, space: Space) -> Complexes:
    phase = medians[:, :1] * kz + medians[:, 1:] @ space.rates[1:].astype(np.float32)
    return unit_phasors(phase)


class _Logs(NamedTuple):
    """Each pixel's log-likelihood under each model of its clutter, (pixels, models).

    Attributes:
        sure: Over white clutter's, with the pixel's best fit allowed to be one of its cell's scatterers.
            Many faint scatterers look like clutter, and this gives them the benefit of the doubt.
        likely: The same, with that allowed only where the cell has kin.
        as_ground: With no scatterer but such a one.
    """

    sure: Floats
    likely: Floats
    as_ground: Floats


class _Likelihood:
    """Each pixel's restricted likelihood, with its power unknown, under any clutter."""

    def __init__(
        self,
        samples: Complexes,
        ground: Complexes,
        space: Space,
        days: Floats,
        fits: Sequence[Fit],
        kin: tuple[Floats, Flags],
    ) -> None:
        sequence, self._price = np.argsort(days, kind="stable"), _price(space)
        self._steps = np.diff(days[sequence], prepend=days.min())
        self._present = np.ascontiguousarray(samples[:, sequence] != 0, np.float32)
        self._kin_price, self._has_kin = (
            np.minimum(kin[0], self._price).astype(np.float32)[:, None],
            kin[1][:, None],
        )
        everyone = np.arange(len(samples))
        accounts = [(everyone, samples), (everyone, fits[0].residual)]
        for below, fit in pairwise(fits):
            accounts.append(
                (
                    np.flatnonzero(fit.misfit < below.misfit * np.exp(-self._price / space.images)),
                    fit.residual,
                )
            )
        self._accounts = [
            (rows, np.ascontiguousarray((values[rows] * ground[rows].conj())[:, sequence]))
            for rows, values in accounts
        ]

    def of(self, shares: Floats, times: Floats) -> _Logs:
        """Return the likelihoods under some models."""
        shares = np.append(shares, 0).astype(np.float32)
        decays = np.exp(-self._steps / np.append(times, 1)[:, None]).astype(np.float32)
        bare, rest, *more = (self._logs(*account, shares, decays) for account in self._accounts)
        one = np.maximum(bare, rest - self._kin_price)
        as_ground = np.where(self._has_kin, one, bare)
        for order, (logs, (rows, _)) in enumerate(zip(more, self._accounts[2:], strict=True), 1):
            rest[rows] = np.maximum(rest[rows], logs - order * self._price)
        sure = np.maximum(bare, rest - self._kin_price)
        likely = np.where(self._has_kin, sure, np.maximum(bare, rest - self._price))
        return _Logs(sure[:, :-1] - sure[:, -1:], likely[:, :-1] - likely[:, -1:], as_ground[:, :-1])

    def _logs(self, rows: Integers, values: Complexes, shares: Floats, decays: Floats) -> Floats:
        present = self._present[rows]
        energy, determinant = np.empty((2, len(rows), len(shares)), np.float32)
        _restricted(values, present, shares, decays, energy, determinant)
        freedom = present.sum(axis=1, keepdims=True) - 1
        return np.asarray(-freedom * np.log(np.maximum(energy, 1e-5)) - 64 * np.log(determinant))


@subroutine
def _root(value: Lanes) -> Lanes:
    """Return the 64th root, in which a determinant of a thousand dates stays within single precision."""
    for _ in range(6):
        value = sqrt(value)
    return value


@kernel
def _restricted(
    values: Complexes, present: Floats, shares: Floats, decays: Floats, energy: Floats, determinant: Floats
) -> None:
    """Run each model's Kalman filter over the values and over a constant, which is then projected out."""
    images = values.shape[1]
    pixel, seen = complex_lanes(images), real_lanes(images)
    for first in range(0, len(values), LANES):
        for image in range(images):
            pixel[image], seen[image] = load(values, first, (image,)), load(present, first, (image,))
        for model in range(len(shares)):
            share = shares[model]
            estimate = cross = spread(0j)
            level = total = weight = spread(0.0)
            variance, product, part = spread(share), spread(1.0), spread(1.0)
            for image in range(images):
                decay = decays[model, image]
                variance = mul_add(variance - share, decay * decay, share)
                total_variance = variance + (1 - share)
                precision = seen[image] / total_variance
                innovation, constant = pixel[image] - estimate * decay, 1 - level * decay
                total = mul_add(power(innovation), precision, total)
                cross = mul_add(innovation, constant * precision, cross)
                weight = mul_add(constant, constant * precision, weight)
                part *= where(seen[image] > 0, total_variance, 1.0)
                if image % 8 == 7 or image == images - 1:
                    product, part = product * _root(part), spread(1.0)
                gain = variance * precision
                estimate = mul_add(innovation, gain, estimate * decay)
                level = mul_add(constant, gain, level * decay)
                variance -= variance * gain
            store(energy, first, (model,), total - power(cross) / weight)
            store(determinant, first, (model,), product * _root(weight))

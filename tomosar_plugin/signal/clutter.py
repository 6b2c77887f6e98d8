"""Estimate, from a pixel's neighbours, how its clutter decorrelates over time.

Fields and bare soil stay coherent for weeks. A test that expects white clutter takes that for a scatterer
with some velocity. The model of `whitening` is fitted here by maximum likelihood, over a bank of shares
and times. Scatterers that last must not pass for clutter, so the ground's lasting echo is projected out,
and a pixel counts by the residual of its own scatterers wherever that is the likelier account.
"""

import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.groups import group_medians, renumbered, runs, window_means
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.markov import MarkovLikelihood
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

    In an image, a pixel has the window around it, and four with it in a corner. Beside a field's edge, one of
    those lies within the field.

    Attributes:
        groups: Each pixel's image, as from `renumbered`. Faint clutter is judged from all of an image.
        places: Each pixel's number in its image, row by row.
        shape: The rows and columns of an image. If None, the pixels have no places. They are then one group,
            and `places` numbers their neighbourhoods, as `renumbered` does. Each of those is one window.
    """

    groups: Integers
    places: Integers
    shape: tuple[int, int] | None

    def take(self, rows: Integers) -> "Neighbours":
        """Return those of some pixels, in rising order."""
        return Neighbours(renumbered(self.groups[rows]), self.places[rows], self.shape)

    def cells(self) -> Integers:
        """Return the same number for pixels whose ground has one height and motion."""
        if not self.shape:
            return self.places
        (row, column), (down, across) = (
            np.divmod(self.places, self.shape[1]),
            -(-np.array(self.shape) // _CELL),
        )
        return np.asarray((self.groups * down + row // _CELL) * across + column // _CELL)

    def windows(self) -> Integers:
        """Return the index in `sums` of each of a pixel's windows, (windows, pixels)."""
        if not self.shape:
            return self.places[None]
        shifts = _REACH * np.array([[0, 0], [-1, -1], [-1, 1], [1, -1], [1, 1]])[..., None]
        centres = np.clip(
            np.indices(self.shape).reshape(2, -1) + shifts, 0, np.array(self.shape)[:, None] - 1
        )
        numbers = centres[:, 0] * self.shape[1] + centres[:, 1]
        return np.asarray(numbers[:, self.places] + self.groups * numbers.shape[1])

    def sums(self, values: Floats) -> Floats:
        """Return (pixels, values) added over each window, (windows, values)."""
        if not self.shape:
            return _totals(values, self.places)
        size, images = self.shape[0] * self.shape[1], values
        if len(values) < (pixels := (self.groups[-1] + 1) * size):
            images = np.zeros((pixels, values.shape[1]), np.float32)
            images[self.groups * size + self.places] = values
        means = window_means(images.reshape(-1, *self.shape, values.shape[1]), _REACH, "constant")
        means *= (2 * _REACH + 1) ** 2
        return means.reshape(pixels, -1)

    def totals(self, values: Floats) -> Floats:
        """Return (pixels, values) added over each group."""
        return _totals(values, self.groups)

    def shares(self, flags: Flags) -> Floats:
        """Return the share of each group's pixels that are flagged."""
        return np.asarray(np.bincount(self.groups, flags) / np.bincount(self.groups))


def _totals(values: Floats, groups: Integers) -> Floats:
    return np.array([values[run].sum(axis=0) for run in runs(groups)])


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
    step, cells = float(np.median(np.diff(dates))), neighbours.cells()
    times = np.geomspace(step, max(float(np.ptp(dates)) / 2, 4 * step), _TIMES)
    positions = np.nan_to_num(fits[0].positions[:, 0])
    medians = group_medians(positions, cells)[cells]  # The best fits to clutter scatter about them.
    scatter = group_medians(np.abs(positions - medians), cells)[cells]
    strong = fits[0].misfit < space.images * np.exp(-1.5 * _price(space) / space.images)
    bare = np.bincount(cells, strong - _FEW) < 0
    places, lost = medians.copy(), bare[cells] & (scatter[:, 0] > _SCATTERED_CELLS * space.resolution[0])
    for run in runs(neighbours.groups):
        if lost[run].any():
            places[run][lost[run]] = _pooled_ground(samples[run], kz[run], space, days)
    ground = space.own_steering(places, kz)
    kin = _kin(fits[0], medians, scatter, space, cells, neighbours.groups)
    likelihood = _Likelihood(samples, ground, space, days, fits, kin)

    share, time = np.array(_SCOUTS).T
    scouted = likelihood.of(np.arange(len(samples)), _SHARES[share], times[time])
    # Where hardly a pixel fits a scatterer, there are no faint ones to give the benefit of the doubt.
    faint = np.bincount(neighbours.groups, (bare[cells] - _MOSTLY) / np.bincount(cells)[cells]) > 0
    faint &= neighbours.totals(scouted.likely).max(axis=1) > _CLEAR_OVERALL
    hinted = (neighbours.sums(scouted.sure) >= _CLEAR / 2).any(axis=1)[neighbours.windows()].any(axis=0)
    suspect = faint | (neighbours.shares(hinted) > 0)
    if not len(rows := np.flatnonzero(suspect[neighbours.groups])):
        return None

    shares, times = (each.ravel() for each in np.meshgrid(_SHARES, times))
    coloured, models = _chosen(likelihood.of(rows, shares, times), neighbours.take(rows), faint[suspect])
    if not len(rows := rows[coloured]):
        return None
    return Clutter(
        rows, Whitening.of_clutter(days, shares[models], times[models], ground[rows], samples[rows] != 0)
    )


def _chosen(logs: "_Logs", neighbours: Neighbours, faint: Flags) -> tuple[Integers, Integers]:
    """Return the pixels whose clutter is clearly not white, and the model of each."""
    groups, windows, pixels = neighbours.groups, neighbours.windows(), np.arange(len(logs.sure))
    sure, likely = neighbours.sums(logs.sure), neighbours.sums(logs.likely)
    overall = neighbours.totals(logs.likely).argmax(axis=1)[groups]
    # Faint clutter shows in no window, but does in all of them together.
    agreeing = np.where(faint[groups], likely[windows[0], overall], sure[windows[0], overall]) > 0
    throughout = (neighbours.shares(agreeing) > _MOSTLY)[groups]
    rows = pixels[throughout | (sure > _CLEAR).any(axis=1)[windows].any(axis=0)]
    # Of its windows, a pixel takes the one that best explains it as mere ground: the hardest test.
    best = likely.argmax(axis=1)[windows[:, rows]]
    best = np.vstack([best, np.where(throughout[rows], overall[rows], best[0])])
    return rows, best[logs.as_ground[rows, best].argmax(axis=0), np.arange(len(rows))]


def _pooled_ground(samples: Complexes, kz: Floats, space: Space, days: Floats) -> Floats:
    """Return the height and the first motion that all pixels' consecutive interferograms show together.

    Faint clutter has its best fits anywhere, so their median tells nothing.
    """
    order = np.argsort(days, kind="stable")
    pooled = (samples.T @ samples.conj())[order[1:], order[:-1]]
    heights_m = np.linspace(space.bounds[0, 0], space.bounds[0, 1], 2 + int(12 * space.cells[0]))
    beams = unit_phasors(-np.outer(heights_m, np.diff(kz[len(kz) // 2, order])).astype(np.float32)) @ pooled
    place, best = np.zeros(space.axes), np.abs(beams).argmax()
    place[0] = heights_m[best]
    if space.axes > 1 and (step := statistics.median(np.diff(space.rates[1, order]).tolist())):
        place[1] = min(max(np.angle(beams[best]) / step, space.bounds[1, 0]), space.bounds[1, 1])
    return place


def _kin(
    single: Fit, medians: Floats, scatter: Floats, space: Space, cells: Integers, groups: Integers
) -> tuple[Floats, Flags]:
    """Return the log of the Occam factor of each pixel's scatterer as one of its cell's, and if it has kin.

    A cell has kin where most of its clear scatterers agree with the next one, as on ground that lasts
    and sinks unevenly. The best fits to clutter differ from pixel to pixel by far more than their errors.
    """
    positions = np.nan_to_num(single.positions[:, 0])
    own = np.nan_to_num(single.variances[:, 0] * (single.misfit / space.freedom(1))[:, None]) + 1e-12
    clear = np.flatnonzero(single.misfit < space.images * np.exp(-_price(space) / space.images))
    allowed = 4 * (own[clear[1:]] + own[clear[:-1]]) + (_SMOOTH_CELLS * space.resolution) ** 2
    agree = (np.diff(positions[clear], axis=0) ** 2 < allowed).all(axis=1)
    votes = (agree - _KIN_SHARE) * (np.diff(groups[clear]) == 0)
    has_kin = np.bincount(cells[clear[1:]], votes, cells.max() + 1) > 1
    offsets, among = positions - medians, np.maximum((1.48 * scatter) ** 2, own)
    return np.sum(np.log(among / own) + offsets**2 / among, axis=1) / 2, has_kin[cells]


def _price(space: Space) -> float:
    return float(np.log(1 + 3 * space.cells).sum() + _PRICE)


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
        self._markov, self._price = MarkovLikelihood(samples, ground, days), _price(space)
        self._kin_price, self._has_kin = np.minimum(kin[0], self._price).astype(np.float32), kin[1]
        self._samples, self._fits, self._least_gain = samples, fits, np.exp(-self._price / space.images)

    def of(self, rows: Integers, shares: Floats, times: Floats) -> _Logs:
        """Return the likelihoods of some pixels under some models."""
        models = np.append(shares, 0), np.append(times, 1)
        bare, rest = (
            self._markov.of(each, rows, *models) for each in (self._samples, self._fits[0].residual)
        )
        kin_price, has_kin = self._kin_price[rows, None], self._has_kin[rows, None]
        as_ground = np.maximum(bare, rest - np.where(has_kin, kin_price, np.float32(np.inf)))
        for order, (below, fit) in enumerate(pairwise(self._fits), 1):
            some = np.flatnonzero(fit.misfit[rows] < below.misfit[rows] * self._least_gain)
            logs = self._markov.of(fit.residual, rows[some], *models)
            rest[some] = np.maximum(rest[some], logs - order * self._price)
        sure = np.maximum(bare, rest - kin_price)
        likely = np.maximum(bare, rest - np.where(has_kin, kin_price, np.float32(self._price)))
        return _Logs(sure[:, :-1] - sure[:, -1:], likely[:, :-1] - likely[:, -1:], as_ground[:, :-1])

"""Side lobes so high that a scatterer may be fitted on one: find the best lobe, and own up to the doubt.

Few images, bunched baselines or years without images give such lobes. The grid of the matched filter is
too coarse to choose between them, and the Fisher matrix knows only the lobe that it is on.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import WHITE, Whitening

_LEAST_POWER = 0.4
"""A scatterer that is strong enough to be detected is hardly ever fitted on a lower lobe."""

_MOST_LOBES = 4
_STEPS_PER_CELL = 4
_SAME_LOBE_CELLS = 0.4
_LITTLE_MOTION_CELLS = 0.5
_RIVAL_STEPS = 3
_SURE = 22.0
"""A lobe that explains this many noise powers less, on average, is no rival."""


def high_side_lobes(space: Space) -> tuple[Floats, Floats]:
    """Return the offsets of the highest side lobes within a search, (lobes, axes), and their powers.

    The highest comes first. Each also has its mirror image, at minus its offset.
    """
    reach = np.ceil(space.cells * _STEPS_PER_CELL).astype(int)
    shifts = [
        np.arange(-steps if axis else -1, steps + 1) * cell / _STEPS_PER_CELL
        for axis, (steps, cell) in enumerate(zip(reach, space.resolution, strict=True))
    ]
    heights, *motions = (
        np.exp(1j * np.outer(*pair)).astype(np.complex64) for pair in zip(shifts, space.rates, strict=True)
    )
    moving = np.ones((1, space.images), np.complex64)
    for phasors in motions:
        moving = (moving[:, None] * phasors).reshape(-1, space.images)
    power = (np.abs(heights @ moving.T) ** 2 / space.images**2).reshape([len(each) for each in shifts])
    peaks = np.argwhere((power == maximum_filter(power, 3)) & (power > 0.7 * _LEAST_POWER))
    peaks = peaks[np.argsort(-power[tuple(peaks.T)], kind="stable")[: 8 * _MOST_LOBES]]
    starts = np.column_stack([each[index] for each, index in zip(shifts, peaks.T, strict=True)])
    lengths = np.ptp(space.bounds, axis=1)
    fit = refine(
        np.ones((len(starts), space.images), np.complex64),
        np.tile(space.rates[0].astype(np.float32), (len(starts), 1)),
        Space(space.rates, np.column_stack([-lengths, lengths])),
        starts[:, None, None],
    )
    offsets, powers = [np.zeros(space.axes)], [1.0]
    for index in np.argsort(fit.misfit, kind="stable"):
        offset, share = fit.positions[index, 0], 1 - float(fit.misfit[index]) / space.images
        known = np.concatenate([offsets, np.negative(offsets)])
        if share > _LEAST_POWER and (_cells(space, known - offset) > _SAME_LOBE_CELLS).all():
            offsets.append(offset)
            powers.append(share)
    return np.array(offsets)[1 : _MOST_LOBES + 1], np.array(powers)[1 : _MOST_LOBES + 1]


def on_best_lobes(
    samples: Complexes, kz: Floats, space: Space, fit: Fit, lobes: Floats, whitening: Whitening = WHITE
) -> Fit:
    """Return the best of a fit and of those with one of its scatterers moved to one of the `lobes`."""
    if not len(lobes):
        return fit
    starts = np.stack([fit.positions, *_moved(space, fit.positions, lobes)], axis=1)
    starts[~np.isfinite(fit.misfit)] = np.nan
    return refine(samples, kz, space, starts, whitening=whitening)


def on_probable_lobes(samples: Complexes, kz: Floats, space: Space, fit: Fit, lobes: Floats) -> Fit:
    """Do as `on_best_lobes` does, with a heavy-tailed prior that favours little motion, as along an arc."""

    def cost(some: Fit) -> Floats:
        cells = some.positions[..., 1:] / space.resolution[1:]
        odds = 2 * np.log1p((cells / _LITTLE_MOTION_CELLS) ** 2).sum(axis=(1, 2))
        return np.asarray(space.freedom(1) * np.log(some.misfit + 1e-6) + odds)

    for start in _moved(space, fit.positions.copy(), lobes):
        rival = refine(samples, kz, space, start[:, None])
        better = np.flatnonzero(cost(rival) < cost(fit))
        fit.put(better, rival.take(better))
    return fit


def doubt(
    samples: Complexes,
    kz: Floats,
    space: Space,
    fit: Fit,
    noise_power: Floats,
    lobes: tuple[Floats, Floats],
    whitening: Whitening = WHITE,
) -> Floats:
    """Return the variance that rival lobes add to each position, (pixels, scatterers, axes).

    It is the mean squared distance to the rivals, each weighted by its share of the likelihood.
    """
    variances, (offsets, powers) = np.zeros(fit.positions.shape), lobes
    weakest = np.abs(fit.amplitudes).min(axis=1) ** 2 * space.images / noise_power
    rows = np.flatnonzero(weakest * (1 - powers.max(initial=-np.inf)) < _SURE)
    if not len(rows) or not len(offsets):
        return variances
    starts = np.stack(list(_moved(space, fit.positions[rows], offsets)), axis=1)
    among, lobe = np.nonzero(np.isfinite(starts).all(axis=(2, 3)))
    at = rows[among]
    rival = refine(samples[at], kz[at], space, starts[among, lobe, None], _RIVAL_STEPS, whitening.take(at))
    apart = np.nan_to_num(rival.positions - fit.positions[at])
    weight = np.exp(np.minimum((fit.misfit[at] - rival.misfit) / noise_power[at], 10))
    weight *= _cells(space, apart).max(axis=1) > _SAME_LOBE_CELLS
    total = 1 + np.bincount(at, weight)[at]
    np.add.at(variances, at, (weight / total)[:, None, None] * apart**2)
    return variances


def _moved(space: Space, positions: Floats, lobes: Floats) -> Iterator[Floats]:
    """Yield the positions with each scatterer on each lobe in turn. They are NaN outside the search."""
    low, high = (space.bounds + np.outer(_SAME_LOBE_CELLS * space.resolution, (-1, 1))).T
    for scatterer in range(positions.shape[1]):
        for offset in (*lobes, *-lobes):
            moved = positions.copy()
            moved[:, scatterer] += offset
            yield np.where((moved >= low) & (moved <= high), moved, np.nan)


def _cells(space: Space, offsets: Floats) -> Floats:
    return np.asarray(np.linalg.norm(offsets / space.resolution, axis=-1))

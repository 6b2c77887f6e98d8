"""Find out whether a range is too narrow, by searching a few pixels beyond it.

A scatterer beyond the search is lost, or is fitted on a side lobe within it, anywhere in the range.
"""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.signal.least_squares import Fit, refine
from tomosar_plugin.signal.matched_filter import best_match, matching_grid
from tomosar_plugin.signal.resolution import ambiguity
from tomosar_plugin.signal.steering import Space, amplitude_dispersion, unit_power

_PIXELS_PER_BLOCK = 4
_WIDENING = 4.0
_FEWEST_CELLS = 6.0
_LEAST_EXPLAINED = 0.7
_CLEAR_GAIN = 14.0
"""In log-likelihood, beyond the best of so many places by chance."""


def unexplained(samples: Complexes, found: Scatterers, blocks: int) -> Integers:
    """Return the few pixels of each block that are steadiest in amplitude for how poorly their phases fit."""
    steady = np.nan_to_num(1 / (amplitude_dispersion(samples)[0] ** 2 + 1e-12)).reshape(blocks, -1)
    misfit = np.where(found.count > 1, 1, 1 - np.nan_to_num(found.coherence) ** 2).reshape(blocks, -1)
    most = min(_PIXELS_PER_BLOCK, steady.shape[1])
    ranked = (
        np.argpartition(-steady * misfit, most - 1)[:, :most] + steady.shape[1] * np.arange(blocks)[:, None]
    )
    return np.asarray(ranked[steady.ravel()[ranked] > 0])


def wanted_cells(space: Space) -> Floats:
    """Return how many cells of each axis to search, unless its ambiguity allows fewer."""
    return np.asarray(np.maximum(_WIDENING * space.cells, _FEWEST_CELLS))


class WiderSearch:
    """Widens one axis at a time, as far as its ambiguity allows. Threads may share it."""

    def __init__(self, space: Space) -> None:
        self._space, self._wider = space, {}
        for axis, length in enumerate(np.ptp(space.bounds, axis=1)):
            wanted = wanted_cells(space)[axis] * space.resolution[axis]
            if (margin := min(wanted, ambiguity(space.rates[axis])) - length) > 0:
                bounds = space.bounds.astype(float)
                bounds[axis] += (-margin / 2, margin / 2)
                self._wider[axis] = Space(space.rates, bounds)

    def beyond(self, samples: Complexes, kz: Floats) -> Floats:
        """Return the axis and the value of each scatterer that is clearly outside the search, (found, 2)."""
        found = [np.empty((0, 2))]
        if len(samples):
            samples = unit_power(samples)[0]
            inside = _single(samples, kz, self._space)
            for axis, space in self._wider.items():
                fit, (low, high) = _single(samples, kz, space), self._space.bounds[axis]
                gain = space.freedom(1) * np.log((inside.misfit + 1e-4) / (fit.misfit + 1e-4))
                values = fit.positions[:, 0, axis]
                clear = (gain > _CLEAR_GAIN) & (fit.misfit < (1 - _LEAST_EXPLAINED) * space.images)
                values = values[clear & ((values < low) | (values > high))]
                found.append(np.column_stack([np.full(len(values), axis), values]))
        return np.concatenate(found)


def _single(samples: Complexes, kz: Floats, space: Space) -> Fit:
    starts = best_match(samples, matching_grid(space))
    starts[:, 0] *= space.rates[0].std() / np.maximum(kz.std(axis=1), 1e-12)
    return refine(samples, kz, space, starts[:, None, None])

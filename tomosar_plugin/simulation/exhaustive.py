"""Maximum likelihood for one or two scatterers, by trying every pair of heights.

It is the benchmark's reference, so it shares neither the search nor the thresholds of the inversions.
"""

import math

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.simulation.doubles import singles

_HEIGHTS_PER_CELL = 256
_STRIDE = 16
"""All pairs of every 16th height are tried, then all pairs of heights around the best of those."""
_VALUES_AT_ONCE = 1 << 20
_LEAST_DISTINCT = 1e-3
"""Two atoms whose Gram determinant is smaller count as one: neighbours, or one ambiguity apart."""
_NULL_SNR_DB = 6.0
_NULL_TRIALS = (20_000, 100_000)


class ExhaustiveSearch:
    """The likelihood-ratio test of two scatterers against one, in noise of unit power.

    Args:
        space: The heights to search, with no motion.
        false_alarm: The share of single scatterers to call double. A seeded simulation sets the threshold.
        feedback: May cancel.
    """

    def __init__(self, space: Space, false_alarm: float, feedback: Feedback) -> None:
        self._feedback = feedback
        steps = _STRIDE * math.ceil(space.cells[0] * _HEIGHTS_PER_CELL / _STRIDE)
        self._heights_m = np.linspace(space.bounds[0, 0], space.bounds[0, 1], steps + 1)
        atoms = np.exp(1j * np.outer(space.centred_rates[0], self._heights_m)) / np.sqrt(space.images)
        self._matched = atoms.conj().astype(np.complex64)
        self._overlap = atoms[:, 0].conj() @ atoms
        random = np.random.default_rng(1)
        batches = int(np.clip(100 / false_alarm, *_NULL_TRIALS)) // 1000
        gains = [self.fits(singles(space, 1000, _NULL_SNR_DB, random).samples)[0] for _ in range(batches)]
        self._threshold = np.quantile(gains, 1 - false_alarm)

    def fits(self, samples: Complexes) -> tuple[Floats, Floats]:
        """Return the log likelihood ratio, and the heights of the best single and pair, top first."""
        gains, places = np.empty(len(samples)), np.empty((len(samples), 3), np.intp)
        batch = max(1, _VALUES_AT_ONCE // len(self._heights_m))
        for first in range(0, len(samples), batch):
            self._feedback.check()
            part = slice(first, first + batch)
            _search(samples[part] @ self._matched, self._overlap, gains[part], places[part])
        return gains, self._heights_m[places]

    def __call__(self, samples: Complexes) -> Scatterers:
        """Return the count and the heights of each pixel, which is taken to hold at least one scatterer."""
        gains, heights_m = self.fits(samples)
        found, double = Scatterers.none(len(samples), 2, ["height_m"]), gains > self._threshold
        found.count[:] = 1 + double
        found.height_m[:, 0] = heights_m[:, 0]
        found.height_m[double] = heights_m[double, 1:]
        return found


@kernel
def _search(matches: Complexes, overlap: Complexes, gains: Floats, places: Integers) -> None:
    end = len(overlap)
    for pixel in range(len(matches)):
        match = matches[pixel].astype(np.complex128)
        power = match.real**2 + match.imag**2
        _, top, bottom = _best_pair(match, power, overlap, (0, end), (0, end), _STRIDE)
        tops = max(top - _STRIDE, 0), min(top + _STRIDE + 1, end)
        bottoms = max(bottom - _STRIDE, 0), min(bottom + _STRIDE + 1, end)
        explained, top, bottom = _best_pair(match, power, overlap, tops, bottoms, 1)
        single = np.argmax(power)
        gains[pixel] = explained - power[single]
        places[pixel, 0], places[pixel, 1], places[pixel, 2] = single, top, bottom


@subroutine
def _best_pair(
    match: Complexes,
    power: Floats,
    overlap: Complexes,
    tops: tuple[int, int],
    bottoms: tuple[int, int],
    stride: int,
) -> tuple[float, int, int]:
    """Return the most energy that least squares on two atoms explains, and their indices."""
    best = -1.0, 0, 0
    for top in range(tops[0], tops[1], stride):
        for bottom in range(bottoms[0], min(bottoms[1], top), stride):
            shared = overlap[top - bottom]
            determinant = 1 - shared.real**2 - shared.imag**2
            energy = power[top] + power[bottom] - 2 * (np.conj(match[bottom]) * shared * match[top]).real
            if determinant > _LEAST_DISTINCT and energy > best[0] * determinant:
                best = energy / determinant, top, bottom
    return best

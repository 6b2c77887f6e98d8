"""Group pixels whose kz is so alike that one dictionary serves them all, and fit them group by group.

A dictionary only proposes candidates. Non-linear least squares then fits each pixel with its own kz.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import WHITE, Whitening
from tomosar_plugin.urban.orders import OrderFitter, proposer
from tomosar_plugin.urban.solvers.solver import Solver

KzGroup = tuple[int, int]
"""The index of a pattern of kz over the images, and the step of its scale."""

_PHASE_ERROR = 0.3
"""The root-mean-square phase error, in radians, allowed at the farthest height."""
_MOST_PATTERNS = 64


class KzGroups:
    """Across a scene kz mostly changes in scale, and slowly in its pattern over the images.

    Attributes:
        middle: The kz of the sample with the median spread.
        complete: Whether the patterns serve every sample.
    """

    def __init__(self, kz_samples: Floats, farthest_m: float) -> None:
        centred = kz_samples - kz_samples.mean(axis=1, keepdims=True, dtype=float)
        spreads = centred.std(axis=1)
        chosen = [int(np.argsort(spreads, kind="stable")[len(spreads) // 2])]
        self.middle, self._spread = centred[chosen[0]], spreads[chosen[0]]
        self._step = min(2 * _PHASE_ERROR / (spreads.max() * farthest_m), 0.2)
        patterns = centred / spreads[:, None]
        while True:
            likeness = np.minimum(patterns @ patterns[chosen].T / centred.shape[1], 1).max(axis=1)
            errors = np.sqrt(2 - 2 * likeness) * spreads * farthest_m
            self.complete = bool(errors.max() <= _PHASE_ERROR)
            if self.complete or len(chosen) == _MOST_PATTERNS:
                break
            chosen.append(int(errors.argmax()))
        self._patterns = patterns[chosen]

    def kz(self, group: KzGroup) -> Floats:
        """Return a group's kz."""
        return np.asarray(self._patterns[group[0]] * self._spread * np.exp(self.log_scale(group)))

    def log_scale(self, group: KzGroup) -> float:
        """Return the log of how many times the middle's a group's kz is."""
        return float(group[1] * self._step)

    def split(self, kz: Floats) -> Iterator[tuple[KzGroup, Integers]]:
        """Yield each group that occurs in (pixels, images) kz, with its pixels."""
        spreads = np.einsum("pi,zi->pz", kz, self._patterns / kz.shape[1])
        steps = np.rint(np.log(np.maximum(spreads.max(axis=1) / self._spread, 1e-3)) / self._step)
        codes = steps.astype(np.intp) * _MOST_PATTERNS + spreads.argmax(axis=1)
        for code in np.unique(codes):
            step, pattern = divmod(int(code), _MOST_PATTERNS)
            yield (pattern, step), np.flatnonzero(codes == code)


_ATOMS_AT_ONCE = 100_000_000
"""Pixels times atoms between two looks at whether the work was cancelled."""
GROUPS_KEPT = 32


class GroupFitter:
    """Holds each group's dictionaries. Threads may share it."""

    def __init__(
        self,
        orders: OrderFitter,
        groups: KzGroups,
        make_solver: Callable[[Space], Solver],
        feedback: Feedback,
    ) -> None:
        self._orders, self._groups, self._feedback = orders, groups, feedback
        self._space = lru_cache(GROUPS_KEPT)(lambda group: orders.space.with_kz(groups.kz(group)))
        self._solver = lru_cache(GROUPS_KEPT)(lambda group: make_solver(self._space(group)))

    def fit(
        self,
        samples: Complexes,
        kz: Floats,
        noise_power: Floats | None,
        expected: Callable[[Floats], Floats],
        single: Fit | None = None,
        whitening: Whitening = WHITE,
    ) -> tuple[list[Fit], Floats]:
        """Return the fit of each order, and the log of each pixel's kz scale against the scene's middle.

        Args:
            samples: complex64 of unit power, (pixels, images).
            kz: float32, (pixels, images).
            noise_power: For the solver. With None, the solver is not used.
            expected: Turns the pixels' own rough noise powers into those that may be expected of them.
            single: The first fit of an earlier call without the solver, which then need not be made again.
            whitening: What the samples went through.
        """
        space, log_scale = self._orders.space, np.empty(len(samples))
        fits = [Fit.missing(len(samples), order + 1, space) for order in range(self._orders.most)]
        batches = list(self._batches(kz))
        for group, orders, rows in batches:
            self._feedback.check()
            log_scale[rows] = self._groups.log_scale(group)
            first = (
                single.take(rows) if single else orders.single(samples[rows], kz[rows], whitening.take(rows))
            )
            fits[0].put(rows, first)
        rough = expected(self._orders.rough_noise(fits[0]))
        for group, orders, rows in batches:
            self._feedback.check()
            some, propose = samples[rows], None
            if noise_power is not None:
                propose = proposer(self._solver(group), some, noise_power[rows], orders.most)
            found = orders.fit(some, kz[rows], propose, fits[0].take(rows), rough[rows], whitening.take(rows))
            for whole, part in zip(fits, found, strict=True):
                whole.put(rows, part)
        return fits, log_scale

    def _batches(self, kz: Floats) -> Iterator[tuple[KzGroup, OrderFitter, Integers]]:
        for group, pixels in self._groups.split(kz):
            orders = replace(self._orders, space=self._space(group))
            batch = int(np.clip(_ATOMS_AT_ONCE // matching_grid(orders.space).size, 16, 16_384))
            for first in range(0, len(pixels), batch):
                yield group, orders, pixels[first : first + batch]

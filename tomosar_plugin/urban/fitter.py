"""Fit every model order to pixels, zone by zone, with a solver's candidates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.kz_groups import KzGroups, Zone
from tomosar_plugin.urban.orders import OrderFitter, Proposer
from tomosar_plugin.urban.solvers.solver import Solver

_ATOMS_AT_ONCE = 4_000_000
"""Pixels times atoms between two looks at whether the work was cancelled."""
_ZONES_KEPT = 32


class ZoneFitter:
    """Holds each zone's dictionaries. Threads may share it."""

    def __init__(
        self,
        finisher: OrderFitter,
        zones: KzGroups,
        make_solver: Callable[[Space], Solver],
        feedback: Feedback,
    ) -> None:
        self._finisher, self._zones, self._feedback = finisher, zones, feedback
        self._space = lru_cache(_ZONES_KEPT)(lambda zone: finisher.space.with_kz(zones.kz(zone)))
        self._solver = lru_cache(_ZONES_KEPT)(lambda zone: make_solver(self._space(zone)))

    def fit(
        self,
        samples: Complexes,
        kz: Floats,
        noise_power: Floats | None,
        expected: Callable[[Floats], Floats],
        single: Fit | None = None,
    ) -> tuple[list[Fit], Floats]:
        """Return the fit of each order, and the log of each pixel's kz scale against the scene's middle.

        Args:
            samples: complex64 of unit power, (pixels, images).
            kz: float32, (pixels, images).
            noise_power: For the solver. With None, the finisher works without the solver.
            expected: Turns the pixels' own rough noise powers into those that may be expected of them.
            single: The first fit of an earlier call without the solver, which then need not be made again.
        """
        space, log_scale = self._finisher.space, np.empty(len(samples))
        fits = [Fit.missing(len(samples), order + 1, space) for order in range(self._finisher.most)]
        batches = list(self._batches(kz))
        for zone, finisher, rows in batches:
            self._feedback.check()
            log_scale[rows] = self._zones.log_scale(zone)
            fits[0].put(rows, single.take(rows) if single else finisher.single(samples[rows], kz[rows]))
        rough = expected(self._finisher.rough_noise(fits[0]))
        for zone, finisher, rows in batches:
            self._feedback.check()
            some, propose = samples[rows], None
            if noise_power is not None:
                propose = proposer(self._solver(zone), some, noise_power[rows], finisher.most)
            found = finisher.fit(some, kz[rows], propose, fits[0].take(rows), rough[rows])
            for whole, part in zip(fits, found, strict=True):
                whole.put(rows, part)
        return fits, log_scale

    def _batches(self, kz: Floats) -> Iterator[tuple[Zone, OrderFitter, Integers]]:
        for zone, pixels in self._zones.split(kz):
            finisher = replace(self._finisher, space=self._space(zone))
            batch = int(np.clip(_ATOMS_AT_ONCE // matching_grid(finisher.space).size, 16, 2048))
            for first in range(0, len(pixels), batch):
                yield zone, finisher, pixels[first : first + batch]


def proposer(solver: Solver, samples: Complexes, noise_power: Floats, most: int) -> Proposer:
    """Return what gives the finisher a solver's candidates for any of these pixels."""
    return lambda rows: solver.candidates(samples[rows], noise_power[rows], most)

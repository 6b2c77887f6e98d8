"""The simulation from which the thresholds come: pixels of each order on the stack's own geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import unit_power
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.urban.cfar import Standing, Thresholds, fit_thresholds
from tomosar_plugin.urban.fitter import proposer
from tomosar_plugin.urban.glrt import WEIGHTS, Misfits, NoisePrior, score
from tomosar_plugin.urban.noise import PILOT_FALSE_ALARM
from tomosar_plugin.urban.orders import FEW_IMAGES, OrderFitter
from tomosar_plugin.urban.solvers.solver import Solver

_SNR_DB = (-6.0, 34.0)
_ATOMS_AT_ONCE = 4_000_000
_MOST_ATOMS = 150_000_000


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
    """The seeded trials for a method. Threads may judge the batches in any order."""

    finisher: OrderFitter
    solver: Solver
    false_alarm: float

    @property
    def batches(self) -> list[Batch]:
        """The same number of pixels for each order below the highest."""
        atoms, rate = matching_grid(self.finisher.space).size, min(self.false_alarm, PILOT_FALSE_ALARM)
        pixels = int(np.clip(min(7000 * rate**-0.35, _MOST_ATOMS / atoms), 12_000, 80_000))
        size = int(np.clip(_ATOMS_AT_ONCE // atoms, 64, 4096))
        return [
            Batch(order, first, min(size, pixels - first))
            for order in range(self.finisher.most)
            for first in range(0, pixels, size)
        ]

    def judge(self, batch: Batch, feedback: Feedback) -> Judged:
        """Simulate a batch, fit it and score it."""
        space, generator = self.finisher.space, np.random.default_rng(batch[:2])
        snr_db = generator.uniform(*_SNR_DB, (batch.size, 1))
        trials = scattered(space, snr_db + generator.uniform(-3, 3, (batch.size, batch.order)), generator)
        samples, power = unit_power(trials.samples)
        kz = np.tile(space.rates[0].astype(np.float32), (batch.size, 1))
        fits = self._fits(samples, kz, 1 / power, trials.positions)
        misfits, judged = Misfits.of(fits, space), Judged([], [])
        for grade in range(len(WEIGHTS)):
            feedback.check()
            scores = score(misfits, _drawn_prior(grade, 1 / power, generator))
            judged.plain.append(Standing.of(scores))
            judged.weighed.append(Standing.of(self.solver.weigh(samples, kz, space, fits, scores)[1]))
        return judged

    def thresholds(self, judged: Sequence[Judged], feedback: Feedback) -> tuple[Thresholds, Thresholds]:
        """Return the method's thresholds, and those of the best fits at the pilot's rate."""
        return (
            self._fitted([each.weighed for each in judged], self.false_alarm, feedback),
            self._fitted([each.plain for each in judged], PILOT_FALSE_ALARM, feedback),
        )

    def _fits(self, samples: Complexes, kz: Floats, noise_power: Floats, truth: Floats) -> list[Fit]:
        finisher = self.finisher
        if depends_on_solver(finisher):
            return finisher.fit(samples, kz, proposer(self.solver, samples, noise_power, finisher.most))
        padded = np.pad(truth, ((0, 0), (0, finisher.most - truth.shape[1]), (0, 0)), constant_values=np.nan)
        return finisher.fit(samples, kz, padded.__getitem__, noise_power=noise_power)

    def _fitted(self, judged: Sequence[list[Standing]], false_alarm: float, feedback: Feedback) -> Thresholds:
        curves, each = [], len(judged) // self.finisher.most
        for batches in zip(*judged, strict=True):
            feedback.check()
            by_order = [
                Standing.joined(batches[first : first + each]) for first in range(0, len(batches), each)
            ]
            curves.append(fit_thresholds(by_order, false_alarm))
        return Thresholds(*np.swapaxes(curves, 0, 1))


def depends_on_solver(finisher: OrderFitter) -> bool:
    """Return whether the trials must run the solver.

    With enough images, any solver leads to the true scatterers, and the extra starts find the best fit to
    the noise. The truth then stands in for the solver, which saves most of the time.
    """
    return not finisher.extra_starts or finisher.space.images < FEW_IMAGES


def _drawn_prior(grade: int, noise_power: Floats, generator: np.random.Generator) -> NoisePrior:
    """Return a belief that errs from the true noise power as much as its grade admits."""
    weight = max(WEIGHTS[grade], 1)
    error = generator.gamma(weight, 1 / weight, len(noise_power))
    return NoisePrior(np.full(len(noise_power), grade), noise_power * error)

"""What M-SL1MMER and non-local CS share: each pixel chooses among the scatterers of its pool and its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.scatterers import Scatterers, std_name
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.pooled_looks import Support
from tomosar_plugin.urban.solvers.solver import Settings
from tomosar_plugin.urban.surroundings import Surroundings

_NOISE_WEIGHT = 16
"""For how many complex samples the pool's noise power counts beside the pixel's own residual."""
_LEAST_DISTINCT = 0.3
"""The share of its energy that a shared scatterer's atom must have apart from the pixel's others."""


@dataclass(frozen=True, eq=False)
class PooledDetector(GlrtDetector, ABC):
    """Inverts each pixel alone, then offers it the scatterers of a pool of its neighbours.

    A scatterer whose position the pool gives needs no search, so it passes a lower threshold at the same
    false-alarm rate. It must still show in the pixel's own samples, so no surface grows past its edge.

    Attributes:
        settings: The solver's options.
        feedback: May cancel.
        halo: How many pixels around a block a pool may take.
    """

    settings: Settings = field(default_factory=dict)
    feedback: Feedback = field(default_factory=Feedback)
    halo: ClassVar[int]

    @abstractmethod
    def support(self, around: Surroundings, space: Space) -> Support:
        """Return what each of the block's pixels shares with its pool. `space` has the block's kz."""

    def detect_among(self, around: Surroundings) -> Scatterers:
        """Return the scatterers of the block's own pixels, with their `looks`."""
        samples, kz = around.samples[around.own], around.kz[around.own]
        found = self.detect(samples, kz, np.zeros(len(samples), int), around.block.shape)
        found = replace(found, looks=np.where(np.isnan(found.height_m), np.nan, 1).astype(np.float32))
        whole = np.isfinite(around.samples).all(axis=1) & (around.samples != 0).all(axis=1)
        rows = np.flatnonzero(whole[around.own])
        if len(rows):
            around = around._replace(samples=np.where(whole[:, None], around.samples, 0))
            support = self.support(around, self.space.with_kz(np.median(kz[rows], axis=0)))
            rows = rows[np.isfinite(support.positions[rows, 0, 0])]
            self._choose(samples[rows].astype(complex), kz[rows], support.take(rows), rows, found)
        return found

    def _choose(
        self, samples: Complexes, kz: Floats, pool: Support, rows: Integers, found: Scatterers
    ) -> None:
        """Enter the likeliest set of shared and own scatterers in `rows`, if it has a shared one."""
        own = np.stack([getattr(found, axis)[rows] for axis in self.axes], axis=2)
        own_std = np.stack([getattr(found, std_name(axis))[rows] for axis in self.axes], axis=2)
        positions = np.concatenate([pool.positions, own], axis=1)
        stds = np.concatenate([np.sqrt(pool.variances), own_std], axis=1)
        offered, shared = np.isfinite(positions[..., 0]), pool.positions.shape[1]
        known = np.nan_to_num(positions)
        atoms = np.exp(1j * (known[..., :1] * kz[:, None] + known[..., 1:] @ self.space.rates[1:]))
        if self.detection.noise_power is not None:
            pool = pool._replace(noise_power=np.full(len(rows), self.detection.noise_power))
        sets, best = self._best_sets(samples, atoms, offered, pool)
        for number in np.unique(best):
            members, some = np.array(sets[number], int), np.flatnonzero(best == number)
            if not (members < shared).any():
                continue
            amplitudes, model, _ = _least_squares(samples[some], atoms[some][:, members])
            misfit = np.sum(abs(samples[some] - model) ** 2, axis=1)
            noise = _NOISE_WEIGHT * pool.noise_power[some] + misfit
            noise /= _NOISE_WEIGHT + self.space.images - len(members)
            values = {
                "amplitude": abs(amplitudes),
                "snr_db": 10 * np.log10(abs(amplitudes) ** 2 / noise[:, None]),
                "looks": np.where(members < shared, pool.looks[some, None], 1),
            }
            for index, axis in enumerate(self.axes):
                values[axis] = positions[some][:, members, index]
                values[std_name(axis)] = stds[some][:, members, index]
            ranked, into = np.argsort(-values["height_m"], axis=1), rows[some]
            for name, column in values.items():
                getattr(found, name)[into] = np.nan
                getattr(found, name)[into, : len(members)] = np.take_along_axis(column, ranked, axis=1)
            found.count[into] = len(members)
            found.coherence[into] = abs(np.exp(1j * np.angle(samples[some] * model.conj())).mean(axis=1))

    def _best_sets(
        self, samples: Complexes, atoms: Complexes, offered: Flags, pool: Support
    ) -> tuple[list[tuple[int, ...]], Integers]:
        """Return all sets of atoms, and each pixel's best. An atom costs what noise gains too rarely."""
        shared, images = pool.positions.shape[1], self.space.images
        price = np.full(offered.shape, np.log(np.prod(1 + 3 * self.space.cells) / self.detection.false_alarm))
        price[:, :shared] = np.log(offered[:, :shared].sum(axis=1) / self.detection.false_alarm)[:, None]
        orders = range(self.orders.most + 1)
        sets = [each for order in orders for each in combinations(range(offered.shape[1]), order)]
        costs = np.full((len(sets), len(samples)), np.inf)
        for cost, members in zip(costs, map(list, sets), strict=True):
            some = np.flatnonzero(offered[:, members].all(axis=1))
            _, model, distinct = _least_squares(samples[some], atoms[some][:, members])
            energy = _NOISE_WEIGHT * pool.noise_power[some] + np.sum(abs(samples[some] - model) ** 2, axis=1)
            total = (_NOISE_WEIGHT + images - 1) * np.log(energy) + price[some][:, members].sum(axis=1)
            apart = (distinct[:, np.less(members, shared)] > _LEAST_DISTINCT).all(axis=1)
            cost[some] = np.where(apart, total, np.inf)
        return sets, costs.argmin(axis=0)


def _least_squares(samples: Complexes, atoms: Complexes) -> tuple[Complexes, Complexes, Floats]:
    """Return the amplitudes of (pixels, order, images) atoms, the model, and each atom's distinct share."""
    inverse = np.linalg.inv(atoms.conj() @ atoms.swapaxes(1, 2) + 1e-6 * np.eye(atoms.shape[1]))
    amplitudes = np.einsum("pjk,pk->pj", inverse, np.einsum("pki,pi->pk", atoms.conj(), samples))
    distinct = 1 / (np.einsum("pii->pi", inverse).real * atoms.shape[2])
    return amplitudes, np.einsum("pk,pki->pi", amplitudes, atoms), distinct

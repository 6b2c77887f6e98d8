r"""The surfaces that pass through each window of an image.

A layer is a plane of heights with one motion. Each pixel holds some of its window's layers, with amplitudes
of its own:

.. math:: g_p = \sum_{k \in S_p} \gamma_{p,k} \, a(h_k + s_k \cdot (p - p_0), m_k) + n_p

Layers are added one at a time, by oriented looks at what the others leave. After each, all are refitted.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammainccinv

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.kernel import kernel
from tomosar_plugin.signal.lanes import LANES, conj, load, phasor, power, spread, where
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.neighbours.oriented_looks import Aspect, strongest_planes, trial_slopes
from tomosar_plugin.urban.neighbours.plane_fit import Priors, refit
from tomosar_plugin.urban.neighbours.runs import lane_sum
from tomosar_plugin.urban.neighbours.subsets import Rates, best_subset
from tomosar_plugin.urban.neighbours.windows import BASIS, OFFSETS, SIDE, Layers, Windows

_SWEPT = np.flatnonzero(np.rint(OFFSETS.sum(axis=1)) % 2 == 0)
"""Adjacent pixels are much alike, so the search takes every other."""
_POINTS_PER_FALSE_LAYER = 0.1
"""The share of a window's pixels that pass for holding a layer that is only noise, at most."""
_LEAST_LASTING = 0.5
_VOTERS = 16
"""So many of a window's seeds choose the motion that is tried."""
_LANE = np.arange(LANES, dtype=np.float32)


@dataclass(frozen=True)
class LayerFinder:
    """Finds the layers of one block's windows.

    Attributes:
        space: What is searched.
        most: The most layers in a window.
        false_alarm: The chance that a pixel gets a point from a layer that is only noise.
        aspect: How the radar sees the block.
        pixels_per_look: How many pixels make one independent look.
        days: When each image was taken, if that is known.
    """

    space: Space
    most: int
    false_alarm: float
    aspect: Aspect
    pixels_per_look: float
    days: Floats | None

    def find(self, windows: Windows) -> Layers:
        """Return the layers."""
        rows = np.arange(len(windows.members))
        layers = Layers.none(len(rows), self.most, self.space.axes)
        for count in range(self.most):
            found = self._add(layers, windows, rows, count)
            if count:
                refit(layers, windows, rows[~found], count, self.rates, self.priors, True)
            rows = rows[found]
            if not len(rows):
                return layers
            refit(layers, windows, rows, count + 1, self.rates, self.priors, False)
        refit(layers, windows, rows, self.most, self.rates, self.priors, True)
        return layers

    @cached_property
    def rates(self) -> Rates:
        """Those of the space, for kernels."""
        return Rates.of(self.space)

    @cached_property
    def priors(self) -> Priors:
        """What is expected of the layers."""
        return Priors.of(self.space, self.aspect, self.pixels_per_look)

    @cached_property
    def _slopes(self) -> Floats:
        return trial_slopes(self.aspect, SIDE / 2, self.space.resolution[0])

    def _add(self, layers: Layers, windows: Windows, rows: Integers, count: int) -> Flags:
        """Return where the best plane after `count` layers is real, and make it the next layer there."""
        members, known = windows.members[rows], layers.positions(rows, count, _SWEPT)
        kz = windows.kz[members[np.arange(len(rows)), windows.dates[members].argmax(axis=1)]]
        left, freedom = self._residual(windows, members[:, _SWEPT], known, layers.noise[rows][:, _SWEPT])
        best = np.zeros(len(rows))
        for motions in self._trial_motions(layers, windows, rows, count):
            tried = np.flatnonzero(np.isfinite(motions).all(axis=1))
            if len(tried):
                some = tried if len(tried) < len(rows) else slice(None)
                heights, slopes, powers = strongest_planes(
                    left[some],
                    kz[some],
                    self.space,
                    motions[some],
                    OFFSETS[_SWEPT],
                    self._slopes,
                    known[some],
                )
                better = powers > best[tried]
                tried = tried[better]
                best[tried] = powers[better]
                layers.planes[rows[tried], count] = np.column_stack([heights, slopes])[better]
                layers.motions[rows[tried], count] = motions[tried]
        pixels = np.maximum(np.count_nonzero(freedom, axis=1), 1)
        spare = np.maximum(freedom.sum(axis=1) / pixels, 2)
        looks = np.maximum(pixels * min(1, 2 / self.pixels_per_look), 1) * (spare + 1) / (spare - 1)
        tries = (1 + 2 * self.space.cells[0]) * len(self._slopes) * np.prod(1 + self.space.cells[1:])
        chance = min(self.false_alarm / _POINTS_PER_FALSE_LAYER, 0.1) / tries
        found = np.asarray(best / pixels > gammainccinv(looks, chance) / looks)
        if self.days is not None and self.space.axes > 1:
            planes, motions = layers.planes[rows, count], layers.motions[rows, count]
            heights, phases = planes @ BASIS[_SWEPT].T, motions @ self.rates.centred[1:]
            _keep_lasting(found, left, kz, heights, phases, np.argsort(self.days, kind="stable"))
        layers.planes[rows[~found], count] = layers.motions[rows[~found], count] = np.nan
        return found

    def _residual(
        self, windows: Windows, pixels: Integers, known: Floats, noise: Floats
    ) -> tuple[Complexes, Floats]:
        """Return what the known layers leave of some pixels, at unit noise, and its degrees of freedom."""
        freedom = windows.dates[pixels]
        if not known.size:
            left, energy = windows.samples[pixels], np.full_like(freedom, self.space.images)
        else:
            fit = best_subset(
                windows.samples, windows.kz, pixels, self.rates, known, -20.0, noise * 0.2, self.most
            )
            left, energy = fit.residual, fit.misfit + 1e-9
            freedom = np.maximum(freedom - np.einsum("wpk->wp", np.sign(fit.powers)), 0)
        parts = left.view(np.float32)
        parts *= np.sqrt(freedom / energy)[..., None]
        return left, freedom

    def _trial_motions(self, layers: Layers, windows: Windows, rows: Integers, count: int) -> list[Floats]:
        """Return the first layer's motion, and the commonest of the seeds that no layer explains."""
        space = self.space
        if space.axes == 1:
            return [np.empty((len(rows), 0))]
        still = np.tile(np.clip(0, *space.bounds[1:].T), (len(rows), 1))
        usual, common = layers.motions[rows, 0] if count else still, np.zeros_like(still, float)
        _vote(windows, layers, rows, count, space.resolution, common)
        common[(np.abs(common - usual) < 0.2 * space.resolution[1:]).all(axis=1)] = np.nan
        return [usual, common]


@kernel
def _vote(windows: Windows, layers: Layers, rows: Integers, count: int, cell: Floats, common: Floats) -> None:
    """Fill `common` with the mean motion of each window's largest cluster of unexplained seeds, or NaN."""
    seeds, axes = windows.seeds, len(cell)
    free = np.empty((SIDE**2 * seeds.shape[1], axes))
    for index, row in enumerate(rows):
        size = 0
        for place in range(SIDE**2):
            pixel = windows.members[row, place]
            for seed in range(seeds.shape[1]):
                if np.isnan(seeds[pixel, seed, 0]):
                    continue
                for axis in range(axes):
                    free[size, axis] = seeds[pixel, seed, axis]
                explained = False
                for k in range(count):
                    height = 0.0
                    for term in range(3):
                        height += layers.planes[row, k, term] * BASIS[place, term]
                    near = abs(free[size, 0] - height) < 0.4 * cell[0]
                    for axis in range(1, axes):
                        near &= abs(free[size, axis] - layers.motions[row, k, axis - 1]) < 0.4 * cell[axis]
                    explained |= near
                size += not explained
        voters, largest, most = min(size, _VOTERS), 0, 0
        for one in range(voters):
            for axis in range(axes):
                free[one, axis] = free[one * size // voters, axis]
        for one in range(voters):
            kin = votes = 0  # A bit for each voter, and their number.
            for other in range(voters):
                near = True
                for axis in range(axes):
                    near &= abs(free[one, axis] - free[other, axis]) < (0.3 if axis else 1.0) * cell[axis]
                kin, votes = kin | near << other, votes + near
            if votes > most:
                largest, most = kin, votes
        for axis in range(1, axes):
            total = 0.0
            for one in range(voters):
                total += free[one, axis] * (largest >> one & 1)
            common[index, axis - 1] = total / most


@kernel
def _keep_lasting(
    found: Flags, samples: Complexes, kz: Floats, heights: Floats, phases: Floats, order: Integers
) -> None:
    """Drop the layers whose first third of the dates disagrees with the last, as it does in a field."""
    third, pixels = max(len(order) // 3, 2), samples.shape[1]
    for row in range(len(found)):
        across, within, own = spread(0j), spread(0.0), samples[row]
        for first in range(0, pixels if found[row] else 0, LANES):
            height, early, late, energy = load(heights[row], first, ()), spread(0j), spread(0j), spread(0.0)
            for rank in range(2 * third):
                image = order[rank if rank < third else rank - 2 * third]
                turns = (height * kz[row, image] + phases[row, image]) * (-0.5 / np.pi)
                echo = load(own, first, (image,)) * phasor(turns)
                early, late = (early + echo, late) if rank < third else (early, late + echo)
                energy += power(echo)
            counted = load(_LANE, 0, ()) < pixels - first
            across += where(counted, early * conj(late), 0j)
            within += where(counted, power(early) + power(late) - energy, 0.0)
        agreement = np.hypot(lane_sum(across.real), lane_sum(across.imag))
        found[row] &= agreement > _LEAST_LASTING * lane_sum(within) / 2 * third / (third - 1)

r"""The surfaces that pass through each window of an image.

A layer is a plane of heights with one motion. Each pixel holds some of its window's layers, with amplitudes
of its own:

.. math:: g_p = \sum_{k \in S_p} \gamma_{p,k} \, a(h_k + s_k \cdot (p - p_0), m_k) + n_p

Layers are added one at a time, by oriented looks at what the others leave. After each, all planes are
refitted by Gauss-Newton steps on the likelihood, with the amplitudes integrated out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.steering import Space, unit_phasors
from tomosar_plugin.urban.neighbours.oriented_looks import Aspect, strongest_planes, trial_slopes
from tomosar_plugin.urban.neighbours.subsets import Subset, best_subset

CORE, HALO = 4, 5
"""A window answers for a square of `CORE` pixels, and reaches `HALO` beyond it."""
SIDE = CORE + 2 * HALO
OFFSETS = np.indices((SIDE, SIDE)).reshape(2, -1).T - (SIDE - 1) / 2
BASIS = np.column_stack([np.ones(SIDE**2), OFFSETS]).astype(np.float32)

_FITTING_PRICE = -5.0
"""While the planes are fitted, a pixel is taken to hold every layer unless it clearly does not. Choosing
more strictly would merge layers that lie within a resolution cell."""
_HELD_GAIN = 2.0
"""The gain in log-likelihood from which a pixel counts in a layer's support."""
_NOISE_WEIGHT = 6.0
"""How many images a window's noise power counts for, against a pixel's own residual."""

_SWEPT = np.flatnonzero(np.rint(OFFSETS.sum(axis=1)) % 2 == 0)
"""Adjacent pixels are much alike, so the search takes every other."""
_ROUNDS, _LAST_ROUNDS = 4, 4
_OUTLIER_VARIANCES = 10.0
_LONGEST_STEP_CELLS = 0.2
_SLOPE_STDS = np.array([[0.05, 0.05], [0.05, 1.5], [1.0, 1.0]])
"""Across and along the track, in metres per metre: of level surfaces, of walls, and of any others."""
_PITCHED_PRICE, _EARLY_PITCHED_PRICE = 2.0, 20.0
"""A wall and the street can pass for one ramp. So the others are dear until all layers have been sought."""
_LEAST_ROUGHNESS = 0.4
"""In pixels: a scatterer may lie anywhere within its own."""
_POINTS_PER_FALSE_LAYER = 0.1
"""The share of a window's pixels that pass for holding a layer that is only noise, at most."""
_LEAST_LASTING = 0.5


class Windows(NamedTuple):
    """The pixels of some windows, each at unit power or else zero.

    Attributes:
        samples: complex64, (windows, pixels, images).
        kz: Centred on their mean, float32, in the same shape.
        scale: The mean power that each pixel had, (windows, pixels).
        dates: How many each has, (windows, pixels).
    """

    samples: Complexes
    kz: Floats
    scale: Floats
    dates: Floats

    @property
    def middle_kz(self) -> Floats:
        """That of each window's fullest pixel, (windows, images)."""
        return np.asarray(self.kz[np.arange(len(self.kz)), self.dates.argmax(axis=1)])

    def take(self, chosen: Integers) -> "Windows":
        """Return some of the windows."""
        return self if len(chosen) == len(self.kz) else Windows._make(each[chosen] for each in self)


class Layers(NamedTuple):
    """Each window's layers, which are NaN where it has fewer.

    Attributes:
        planes: Height in the middle and its change by row and by column, (windows, layers, 3).
        motions: (windows, layers, axes - 1).
        covariance: Of `planes`, (windows, layers, 3, 3).
        variances: Of `motions`.
        roughness: The variance of the pixels' true positions about the layer, (windows, layers, axes).
        present: Which pixels clearly hold each, (windows, pixels, layers).
        strength: The mean log of those pixels' signal-to-noise ratio, (windows, layers).
        noise: Each pixel's noise power, for its unit power, (windows, pixels).
    """

    planes: Floats
    motions: Floats
    covariance: Floats
    variances: Floats
    roughness: Floats
    present: Flags
    strength: Floats
    noise: Floats

    @classmethod
    def none(cls, windows: int, most: int, axes: int) -> "Layers":
        """Return windows with room for `most` layers."""
        shapes = (3,), (axes - 1,), (3, 3), (axes - 1,), (axes,)
        planes, motions, covariance, variances, roughness = (
            np.full((windows, most, *shape), np.nan, np.float32) for shape in shapes
        )
        present, strength = np.zeros((windows, SIDE**2, most), bool), np.zeros((windows, most), np.float32)
        return cls(
            planes,
            motions,
            covariance,
            variances,
            roughness,
            present,
            strength,
            np.full((windows, SIDE**2), 0.5, np.float32),
        )

    def first(self, count: int, windows: Integers) -> "Layers":
        """Return a copy of some windows' first layers."""
        present = self.present[windows, :, :count]
        return Layers._make(
            [
                *(each[windows, :count] for each in self[:5]),
                present,
                self.strength[windows, :count],
                self.noise[windows],
            ]
        )

    def put(self, windows: Integers, part: "Layers") -> None:
        """Replace some windows' first layers."""
        count = part.planes.shape[1]
        for whole, some in zip(self[:5], part[:5], strict=True):
            whole[windows, :count] = some
        self.present[windows, :, :count], self.strength[windows, :count], self.noise[windows] = part[5:]

    def positions(self, pixels: Integers | slice = slice(None)) -> Floats:
        """Return each layer's height and motion at some pixels, (windows, pixels, layers, axes)."""
        heights = BASIS[pixels] @ self.planes.swapaxes(1, 2)
        positions = np.empty((*heights.shape, 1 + self.motions.shape[2]), np.float32)
        positions[..., 0], positions[..., 1:] = heights, self.motions[:, None]
        return positions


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

    def find(self, windows: Windows, seeds: Floats) -> Layers:
        """Return the layers.

        Args:
            windows: Their pixels.
            seeds: Scatterers found in single pixels, whose motions are tried. NaN where there are fewer,
                (windows, pixels, scatterers, axes).
        """
        layers = Layers.none(len(seeds), self.most, self.space.axes)
        rows, residual, freedom = np.arange(len(seeds)), windows.samples, windows.dates
        for count in range(1, self.most + 1):
            known = layers.first(count, rows)
            found = self._add(known, windows, residual, freedom, seeds[rows])
            if count > 1 and len(done := np.setdiff1d(np.arange(len(rows)), found)):
                layers.put(
                    rows[done],
                    self._refitted(layers.first(count - 1, rows[done]), windows.take(done), last=True),
                )
            known, windows, rows = (
                Layers._make(each[found] for each in known),
                windows.take(found),
                rows[found],
            )
            if not len(rows):
                return layers
            known = self._refitted(known, windows, last=False)
            layers.put(rows, known)
            if count < self.most:
                subset = self.subset(windows, known.positions(), -20.0, known.noise * 0.2, residual=True)
                residual, freedom = subset.residual, windows.dates - np.count_nonzero(subset.powers, axis=2)
        layers.put(rows, self._refitted(known, windows, last=True))
        return layers

    def subset(
        self,
        windows: Windows,
        positions: Floats,
        prices: Floats | float,
        noise: Floats,
        *,
        residual: bool = False,
    ) -> Subset:
        """Return the atoms that each pixel holds, by window and pixel. The arguments are `best_subset`'s."""
        shape, flat = positions.shape[:2], positions.reshape(-1, *positions.shape[2:])
        found = best_subset(
            windows.samples.reshape(len(flat), -1),
            windows.kz.reshape(len(flat), -1),
            self.space,
            flat,
            np.broadcast_to(prices, positions.shape[:3]).reshape(len(flat), -1),
            noise.ravel(),
            self.most,
            residual=residual,
        )
        return Subset._make(each.reshape(*shape, *each.shape[1:]) for each in found)

    def own_offsets(self, windows: Windows, subset: Subset, noise: Floats) -> tuple[Floats, Floats]:
        """Return how far each pixel alone would move its atoms, and the variances of that.

        They are (windows, pixels, atoms, axes), and the variances are huge for an atom not chosen.
        """
        stretch = np.ones((len(noise), 1, 1, self.space.axes), np.float32)
        stretch[:, 0, 0, 0] = self.space.rates[0].std() / windows.middle_kz.std(axis=1)
        information = (subset.powers * subset.shares * windows.dates[..., None] + 1e-12)[..., None]
        offsets = (subset.pulls * stretch).reshape(-1, self.space.axes) @ self._inverse
        variances = (0.5 * noise[..., None, None] / information) * (np.diag(self._inverse) * stretch**2)
        return offsets.reshape(subset.pulls.shape) * stretch / information, variances

    @cached_property
    def least_roughness(self) -> Floats:
        """The variance about a layer that is allowed for on each axis, so that no bright pixel rules it."""
        height_m = _LEAST_ROUGHNESS * np.abs(self.aspect.steps_m[:, 0]).max()
        return np.array([height_m, *(0.01 * self.space.resolution[1:])], np.float32) ** 2

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(np.atleast_2d(np.cov(self.space.rates, bias=True))).astype(np.float32)

    @cached_property
    def _slopes(self) -> Floats:
        return trial_slopes(self.aspect, SIDE / 2, self.space.resolution[0])

    def _add(
        self, layers: Layers, windows: Windows, residual: Complexes, freedom: Floats, seeds: Floats
    ) -> Integers:
        """Make the residual's best plane the last layer, and return the windows where it is real."""
        left, freedom, kz = residual[:, _SWEPT], np.maximum(freedom[:, _SWEPT], 0), windows.middle_kz
        energy = np.einsum("wpi,wpi->wp", left.view(np.float32), left.view(np.float32))
        left = np.ascontiguousarray(left * np.sqrt(freedom / (energy + 1e-9))[..., None], np.complex64)
        best, known = np.zeros(len(left)), layers.positions(_SWEPT)[:, :, :-1]
        for motions in self._trial_motions(layers, seeds):
            rows = np.flatnonzero(np.isfinite(motions).all(axis=1))
            if len(rows):
                heights, slopes, power = strongest_planes(
                    left[rows],
                    kz[rows],
                    self.space,
                    motions[rows],
                    OFFSETS[_SWEPT],
                    self._slopes,
                    known[rows],
                )
                better = power > best[rows]
                rows = rows[better]
                best[rows] = power[better]
                layers.planes[rows, -1], layers.motions[rows, -1] = (
                    np.column_stack([heights, slopes])[better],
                    motions[rows],
                )
        pixels = np.maximum(np.count_nonzero(freedom, axis=1), 1)
        spare = np.maximum(freedom.sum(axis=1) / pixels, 2)
        looks = np.maximum(pixels * min(1, 2 / self.pixels_per_look), 1) * (spare + 1) / (spare - 1)
        tries = (1 + 2 * self.space.cells[0]) * len(self._slopes) * np.prod(1 + self.space.cells[1:])
        chance = min(self.false_alarm / _POINTS_PER_FALSE_LAYER, 0.1) / tries
        found = np.flatnonzero(best / pixels > gammainccinv(looks, chance) / looks)
        if self.days is not None and self.space.axes > 1 and len(found):
            found = found[self._lasts(left[found], kz[found], layers.positions(_SWEPT)[found, :, -1])]
        return found

    def _trial_motions(self, layers: Layers, seeds: Floats) -> list[Floats]:
        """Return the first layer's motion, and the commonest of the seeds that no layer explains."""
        if self.space.axes == 1:
            return [np.empty((len(seeds), 0))]
        cells = seeds / self.space.resolution.astype(np.float32)
        for known in np.moveaxis(
            layers.positions()[:, :, :-1] / self.space.resolution.astype(np.float32), 2, 0
        ):
            cells[(np.abs(cells - known[:, :, None]) < 0.4).all(axis=3)] = np.nan
        cells = cells.reshape(len(cells), -1, self.space.axes)
        finite = np.isfinite(cells[..., 0])
        ranks = np.argsort(~finite, axis=1, kind="stable")
        some = np.take_along_axis(
            ranks, (np.arange(16) * np.maximum(finite.sum(axis=1, keepdims=True), 16)) // 16, axis=1
        )
        cells = np.take_along_axis(cells, some[..., None], axis=1)
        near = (np.abs(cells[:, :, None] - cells[:, None]) < [1.0] + [0.3] * (self.space.axes - 1)).all(
            axis=3
        )
        kin = near[np.arange(len(near)), near.sum(axis=2).argmax(axis=1)]
        with np.errstate(invalid="ignore"):
            common = np.sum(np.nan_to_num(cells[..., 1:]) * kin[..., None], axis=1) / kin.sum(
                axis=1, keepdims=True
            )
        usual = (
            layers.motions[:, 0].copy()
            if layers.planes.shape[1] > 1
            else np.tile(np.clip(0, *self.space.bounds[1:].T), (len(seeds), 1))
        )
        common[(np.abs(common - usual / self.space.resolution[1:]) < 0.2).all(axis=1)] = np.nan
        return [usual, common * self.space.resolution[1:]]

    def _lasts(self, samples: Complexes, kz: Floats, positions: Floats) -> Flags:
        """Return where the first third of the dates agrees with the last, as it does not in a field."""
        phase = positions[..., :1] * kz[:, None] + positions[:, :1, 1:] @ self.space.centred_rates[1:].astype(
            np.float32
        )
        echoes, third = samples * unit_phasors(-phase), max(self.space.images // 3, 2)
        order = np.argsort(np.asarray(self.days), kind="stable")
        early, late = echoes[..., order[:third]], echoes[..., order[-third:]]
        sums = early.sum(axis=2), late.sum(axis=2)
        across = np.abs(np.sum(sums[0] * sums[1].conj(), axis=1))
        within = sum(
            np.sum(np.abs(total) ** 2 - np.sum(np.abs(part) ** 2, axis=2), axis=1)
            for total, part in zip(sums, (early, late), strict=True)
        )
        return np.asarray(across > _LEAST_LASTING * within / 2 * third / (third - 1))

    def _refitted(self, layers: Layers, windows: Windows, *, last: bool) -> Layers:
        """Choose each pixel's layers and refit the planes, in turns."""
        space, (planes, motions), noise = self.space, layers[:2], layers.noise
        longest = (_LONGEST_STEP_CELLS * space.resolution).astype(np.float32)
        products = (BASIS[:, :, None] * BASIS[:, None]).reshape(-1, 9)
        for turn in range(_LAST_ROUNDS if last else _ROUNDS):
            subset = self.subset(windows, layers.positions(), _FITTING_PRICE, noise)
            noise = _noise(windows, subset)
            offsets, variances = self.own_offsets(windows, subset, noise)
            weights = 1 / (variances + self.least_roughness)
            if turn or last:
                weights /= 1 + np.sum(offsets**2 * weights, axis=3, keepdims=True) / (
                    _OUTLIER_VARIANCES * space.axes
                )
            by_height = weights[..., 0].swapaxes(1, 2) / self.pixels_per_look
            information = (by_height @ products).reshape(*planes.shape, 3)
            step, covariance = self._step(
                planes, information, (by_height * offsets[..., 0].swapaxes(1, 2)) @ BASIS, last
            )
            totals = weights.sum(axis=1) + 1e-9
            shifts = np.clip(np.sum(weights * offsets, axis=1) / totals, -longest, longest)
            step[..., 0] = np.clip(step[..., 0], -longest[0], longest[0])
            planes += step
            motions += shifts[..., 1:]
        offsets[..., 0] -= BASIS @ step.swapaxes(1, 2)
        offsets[..., 1:] -= shifts[:, None, :, 1:]
        roughness = np.maximum(
            np.sum(weights**2 * (offsets**2 - np.minimum(variances, 1e6)), axis=1)
            / (np.sum(weights**2, axis=1) + 1e-20),
            0,
        )
        gains = subset.gains / noise[..., None]
        present = gains > _HELD_GAIN
        strength = np.sum(np.log1p(gains) * present, axis=1) / np.maximum(present.sum(axis=1), 1)
        return Layers(
            planes,
            motions,
            covariance,
            self.pixels_per_look / totals[..., 1:],
            roughness,
            present,
            strength,
            noise,
        )

    def _step(self, planes: Floats, information: Floats, pull: Floats, last: bool) -> tuple[Floats, Floats]:
        """Return the step to the likeliest of a level surface, a wall and any other, and its covariance."""
        to_metres = np.linalg.inv(self.aspect.steps_m)
        stds = _SLOPE_STDS
        means, priors = np.zeros((3, 3)), np.zeros((3, 3, 3))
        means[1, 1:] = self.aspect.steps_m @ (-self.aspect.tangent, 0)
        priors[:, 1:, 1:], priors[:, 0, 0] = to_metres.T @ (to_metres / stds[..., None] ** 2), 1e-4
        away = (means - planes[..., None, :]) * (0, 1, 1)
        drawn = (priors @ away[..., None])[..., 0]
        precision, total = information[..., None, :, :] + priors, pull[..., None, :] + drawn
        covariance = np.linalg.inv(precision)
        steps = (covariance @ total[..., None])[..., 0]
        evidence = (
            np.sum(steps * total - away * drawn, axis=-1) / 2
            - np.linalg.slogdet(precision)[1] / 2
            - np.log(stds).sum(axis=1)
        )
        evidence[..., 2] -= _PITCHED_PRICE if last else _EARLY_PITCHED_PRICE
        best = (*np.indices(planes.shape[:2]), evidence.argmax(axis=-1))
        return steps[best], covariance[best]


def _noise(windows: Windows, subset: Subset) -> Floats:
    """Return each pixel's noise power, from its own residual and its window's median."""
    freedom = np.maximum(windows.dates - np.count_nonzero(subset.powers, axis=2) * 0.85, 0)
    own = np.sort(
        np.where(windows.dates > 0, subset.misfit * windows.scale / np.maximum(freedom - 1 / 3, 0.5), np.inf),
        axis=1,
    )
    usual = own[np.arange(len(own)), np.count_nonzero(windows.dates, axis=1) // 2]
    return np.asarray(
        (_NOISE_WEIGHT * usual[:, None] / windows.scale + subset.misfit) / (_NOISE_WEIGHT + freedom) + 1e-6,
        np.float32,
    )

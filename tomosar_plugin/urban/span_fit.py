"""Least squares for scatterers of one pixel that are each there on their own dates."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.matched_filter import best_match, match_powers, matching_grid
from tomosar_plugin.signal.steering import Space

_RIDGE = 1e-4
_LONGEST_STEP_CELLS = 0.3
_SEED_PRICE, _SPAN_PRICE = 4.0, 1.0
"""In log-likelihood: of a scatterer that the detector has found already, and of one that does not last."""
LEAST_MISFIT = 0.01
"""The share of a pixel's energy that phase errors may leave, and that no further scatterer can claim."""
_PIXELS_AT_ONCE = 128


class SpanFit(NamedTuple):
    """Scatterers fitted together. One that is never there is unused.

    Attributes:
        positions: Height and motion, (pixels, scatterers, axes).
        there: On which images each is, (pixels, scatterers, images).
        atoms: Their steering vectors on all images, likewise.
        amplitudes: (pixels, scatterers).
        residual: (pixels, images).
    """

    positions: Floats
    there: Flags
    atoms: Complexes
    amplitudes: Complexes
    residual: Complexes

    @property
    def misfit(self) -> Floats:
        """The residual's energy."""
        return np.asarray(np.sum(abs(self.residual) ** 2, axis=1))


class SpanPixels(NamedTuple):
    """Pixels of unit mean power, with their kz about its mean, in a search space."""

    samples: Complexes
    kz: Floats
    space: Space

    def take(self, rows: Integers) -> "SpanPixels":
        """Return some of the pixels."""
        return SpanPixels(self.samples[rows], self.kz[rows], self.space)

    def steering(self, positions: Floats) -> Complexes:
        """Return the samples of unit scatterers at (pixels, scatterers, axes) positions."""
        return self.space.own_steering(positions, self.kz[:, None])

    def fit(self, positions: Floats, there: Flags, steps: int) -> SpanFit:
        """Return the fit after so many Gauss-Newton steps."""
        fit, cell = self._amplitudes(positions, there), self.space.resolution
        for _ in range(steps):
            slopes, normal = self._normal(fit)
            gradient = slopes @ fit.residual.view(np.float32)[..., None]
            step = np.linalg.solve(normal, gradient).reshape(*positions.shape[:2], -1)[..., 2:]
            step /= np.maximum(abs(step).max(axis=(1, 2), keepdims=True) / _LONGEST_STEP_CELLS, 1)
            moved = np.clip(fit.positions + step * cell, *self.space.bounds.T).astype(np.float32)
            tried = self._amplitudes(moved, there)
            better = tried.misfit < fit.misfit
            for kept, new in zip(fit, tried, strict=True):
                kept[better] = new[better]
        return fit

    def noise(self, fit: SpanFit) -> Floats:
        """Return the noise power that a fit leaves."""
        return np.asarray(fit.misfit / self._freedom(fit) + 1e-7)

    def variances(self, fit: SpanFit) -> Floats:
        """Return the Cramér-Rao bound of the positions, for unit noise power."""
        bound = np.einsum("pii->pi", np.linalg.inv(self._normal(fit)[1])) / 2
        return np.asarray(bound.reshape(*fit.amplitudes.shape, -1)[..., 2:] * self.space.resolution**2)

    def side_lobes(self, fit: SpanFit, noise: Floats) -> Floats:
        """Return the variance that far places add, by how well they too explain a scatterer's dates."""
        grid, added = matching_grid(self.space), np.zeros(fit.positions.shape)
        places, kz = grid.positions.astype(np.float32), self.space.centred_rates[0].astype(np.float32)
        used = np.argwhere(fit.there.any(axis=2))
        for first in range(0, len(used), _PIXELS_AT_ONCE):
            pixel, rank = used[first : first + _PIXELS_AT_ONCE].T
            there, own = fit.there[pixel, rank], fit.positions[pixel, rank]
            echo = fit.residual[pixel] * fit.atoms[pixel, rank].conj() + fit.amplitudes[pixel, rank, None]
            echo = (echo * there * self.space.own_steering(own, kz)).astype(np.complex64)
            match = match_powers(echo, grid)
            match -= match.max(axis=1, keepdims=True)
            match *= (self.space.images / there.sum(axis=1) / noise[pixel])[:, None]
            weights = np.exp(np.maximum(match, -40))
            weights /= weights.sum(axis=1, keepdims=True)
            for axis, cell in enumerate(self.space.resolution):
                apart = (places[:, axis] - own[:, axis, None]) ** 2
                added[pixel, rank, axis] = np.einsum("pg,pg->p", weights, apart * (apart > (cell / 2) ** 2))
        return added

    def pursue(self, spans: Flags, seeds: Floats, false_alarm: float) -> SpanFit:
        """Add the likeliest scatterer on any of the spans in turn, and keep as many as pay their price.

        Args:
            spans: (pixels, spans, images). The first holds all of a pixel's dates.
            seeds: The detector's scatterers, NaN where unused, (pixels, most scatterers, axes).
            false_alarm: The chance that a search of noise gives one.
        """
        space, (size, kinds, images), each = self.space, spans.shape, np.arange(len(spans))
        most = seeds.shape[1]
        searched = np.log(kinds * np.prod(1 + 3 * space.cells) / false_alarm)
        prices = np.column_stack(
            [np.full(size, searched), np.where(np.isnan(seeds[..., 0]), 1e9, _SEED_PRICE)]
        )
        prices = prices[:, None] + _SPAN_PRICE * (np.arange(kinds) > 0)[:, None]
        seeded, seeds, dates = np.isfinite(seeds[..., 0]), np.nan_to_num(seeds), spans.sum(axis=2)
        seed_atoms, stretch = self.steering(seeds), space.rates[0].std() / (self.kz.std(axis=1) + 1e-12)
        positions, there = (
            np.zeros((size, most, space.axes), np.float32),
            np.zeros((size, most, images), bool),
        )
        paid, residual = np.zeros(size), self.samples
        # Close scatterers beat, and taken one by one they seem to come and go. So the seeds compete as a set.
        best_positions, best_there = seeds.copy(), seeded[..., None] & spans[:, :1]
        least = self.cost(self.fit(seeds, best_there, 0))
        for order in range(1, most + 1):
            parts = residual[:, None] * spans
            peaks = best_match(parts.reshape(-1, images), matching_grid(space)).reshape(size, kinds, -1)
            peaks[..., 0] *= stretch[:, None]
            peaks = np.clip(peaks, *space.bounds.T).astype(np.float32)
            at_peaks = np.sum(parts * self.steering(peaks).conj(), axis=2, keepdims=True)
            sums = np.concatenate([at_peaks, parts @ seed_atoms.conj().swapaxes(1, 2)], axis=2)
            left = np.sum(abs(residual) ** 2, axis=1)[:, None, None] + LEAST_MISFIT * images
            left = left - abs(sums) ** 2 / np.maximum(dates, 1)[..., None]
            freedom = np.maximum(dates[:, 0] - order * (1 + space.axes / 2), 0)
            costs = freedom[:, None, None] * np.log(left) + prices + 1e9 * (dates == 0)[..., None]
            kind, source = np.divmod(costs.reshape(size, -1).argmin(axis=1), prices.shape[2])
            paid += prices[each, kind, source]
            prices[each, :, source] += 1e9 * (source > 0)[:, None]
            positions[:, order - 1] = np.where(
                source[:, None] > 0, seeds[each, source - 1], peaks[each, kind]
            )
            there[:, order - 1] = spans[each, kind]
            fit = self.fit(positions[:, :order], there[:, :order], 3)
            positions[:, :order], residual = fit.positions, fit.residual
            cost = self.cost(fit) + paid - _SEED_PRICE * order
            better = cost < least
            least[better], best_positions[better], best_there[better] = (
                values[better] for values in (cost, positions, there)
            )
        return self.fit(best_positions, best_there, 1)

    def cost(self, fit: SpanFit) -> Floats:
        """Return the negative log-likelihood, over that of no scatterer, with the least price of each."""
        left = (fit.misfit / self.space.images + LEAST_MISFIT) / (1 + LEAST_MISFIT)
        return np.asarray(self._freedom(fit) * np.log(left) + _SEED_PRICE * fit.there.any(axis=2).sum(axis=1))

    def _freedom(self, fit: SpanFit) -> Floats:
        unknowns = fit.there.any(axis=2).sum(axis=1) * (1 + self.space.axes / 2)
        return np.asarray(np.maximum(np.count_nonzero(self.samples, axis=1) - unknowns, 1))

    def _amplitudes(self, positions: Floats, there: Flags) -> SpanFit:
        atoms = self.steering(positions)
        used = atoms * there
        gram = (used.conj() @ used.swapaxes(1, 2)) + np.float32(10 * _RIDGE) * np.eye(used.shape[1])
        amplitudes = np.linalg.solve(gram, used.conj() @ self.samples[..., None]).astype(np.complex64)
        residual = self.samples - np.sum(amplitudes * used, axis=1)
        return SpanFit(positions.copy(), there.copy(), atoms, amplitudes[..., 0], residual)

    def _normal(self, fit: SpanFit) -> tuple[Floats, Floats]:
        """Return the model's slopes by amplitude and by position in cells, and their normal matrix."""
        used, cell = fit.atoms * fit.there, self.space.resolution.astype(np.float32)
        turned = 1j * used * fit.amplitudes[..., None]
        rates = [self.kz[:, None], *self.space.centred_rates[1:].astype(np.float32)]
        moves = [turned * (rate * size) for rate, size in zip(rates, cell, strict=True)]
        slopes = np.stack([used, 1j * used, *moves], axis=2).view(np.float32)
        slopes = slopes.reshape(len(used), -1, slopes.shape[3]).astype(float)
        return slopes, slopes @ slopes.swapaxes(1, 2) + _RIDGE * np.eye(slopes.shape[1])

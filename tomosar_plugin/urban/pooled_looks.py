"""The scatterers that a pool of pixels has in common, from the pool's covariance."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.steering import Space

_INDEPENDENT = 0.5
"""Images are oversampled, so neighbours count as this share of a look."""
_STEPS, _LONGEST_STEP_CELLS = 5, 0.25
_LEAST_DISTINCT = 0.3
"""The share of each atom's energy that the others must leave. Closer ones fit one layer's spread."""
_MOST_MEMORY = 0.1
"""A residual more coherent than this from one date to the next is ground that decorrelates."""


class Pools(NamedTuple):
    """Weighted sets of pixels.

    Attributes:
        covariance: The weighted mean of ``g g^H``, (pools, images, images).
        looks: The equivalent number of pixels, ``sum(w)^2 / sum(w^2)``.
    """

    covariance: Complexes
    looks: Floats

    @classmethod
    def of(cls, members: Complexes, weights: Floats) -> "Pools":
        """Pool samples (pools, members, images). Bright ones are damped, lest one speak for all."""
        power = np.mean(abs(members) ** 2, axis=2, dtype=float)
        weights = weights * (members != 0).all(axis=2)
        logs = np.sum(weights * np.log(power + 1e-300), axis=1) / (weights.sum(axis=1) + 1e-300)
        weights = weights / np.maximum(power / np.exp(logs)[:, None], 1)
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300
        scaled = members * np.sqrt(weights)[..., None]
        looks = weights.sum(axis=1) / (np.sum(weights**2, axis=1) + 1e-300)
        return cls(scaled.swapaxes(1, 2) @ scaled.conj(), looks)

    @property
    def power(self) -> Floats:
        """The mean power in one image."""
        return np.asarray(np.einsum("pii->p", self.covariance).real / self.covariance.shape[1])

    def take(self, chosen: Integers) -> "Pools":
        """Return some pools."""
        return Pools(self.covariance[chosen], self.looks[chosen])


class Support(NamedTuple):
    """What pools have in common.

    Attributes:
        positions: Height and motion, (pools, most, axes). NaN where there are fewer scatterers.
        variances: Of one member's position about these: the error of the fit, and the members' spread.
        noise_power: What the scatterers leave, in one image.
        looks: Of each pool.
        evidence: The gain in log-likelihood of one look.
    """

    positions: Floats
    variances: Floats
    noise_power: Floats
    looks: Floats
    evidence: Floats

    @classmethod
    def none(cls, pools: int, most: int, axes: int) -> "Support":
        """Return pools that share nothing."""
        shape = pools, most, axes
        return cls(np.full(shape, np.nan), np.zeros(shape), np.ones(pools), np.ones(pools), np.zeros(pools))

    def take(self, chosen: Integers) -> "Support":
        """Return that of some pools."""
        return Support._make(field[chosen] for field in self)

    def put(self, chosen: Integers, part: "Support") -> None:
        """Replace that of some pools."""
        for field, values in zip(self, part, strict=True):
            field[chosen] = values


def common_support(
    pools: Pools, candidates: Floats, space: Space, false_alarm: float, days: Floats | None
) -> Support:
    """Refine candidates (pools, most, axes), strongest first, and keep as many as are significant.

    The share of a white residual that one more atom takes has a beta distribution. Its threshold allows
    for the number of places searched.
    """
    support = Support.none(*candidates.shape)
    rows = np.flatnonzero(pools.looks * _INDEPENDENT >= 1)
    before, chance = pools.power * space.images, false_alarm / np.prod(1 + 10 * space.cells)
    for order in range(1, candidates.shape[1] + 1):
        rows = rows[np.isfinite(candidates[rows, order - 1, 0])]
        some, spare = pools.take(rows), space.images - order
        starts = np.concatenate([support.positions[rows, : order - 1], candidates[rows, order - 1, None]], 1)
        positions, variances, residual, distinct = _fit(some, starts, space)
        left = np.maximum(np.einsum("pii->p", residual).real, 1e-7 * some.power)
        looks = some.looks * _INDEPENDENT
        passed = distinct & (left / before[rows] < betaincinv(looks * spare, looks, chance))
        rows, positions, left = rows[passed], positions[passed], left[passed]
        support.positions[rows, :order], support.variances[rows, :order] = positions, variances[passed]
        support.noise_power[rows], support.looks[rows], before[rows] = left / spare, pools.looks[rows], left
        support.evidence[rows] = space.images * np.log(pools.power[rows] * spare / left)
        if days is not None and space.axes > 1 and order == 1:
            white = _memory(residual[passed], space.steering(positions[:, 0]), days) < _MOST_MEMORY
            support.positions[rows[~white]], support.evidence[rows[~white]] = np.nan, 0
            rows = rows[white]
    return support


def _memory(residual: Complexes, steering: Complexes, days: Floats) -> Floats:
    """Return the coherence between consecutive dates of what a scatterer leaves at its own position."""
    dates = np.argsort(days)
    early, late = dates[:-1], dates[1:]
    pairs = residual[:, early, late] * steering[:, early].conj() * steering[:, late]
    return np.asarray(pairs.sum(axis=1).real / (np.einsum("pii->p", residual).real + 1e-300))


def _fit(pools: Pools, positions: Floats, space: Space) -> tuple[Floats, Floats, Complexes, Flags]:
    """Fit positions by Gauss-Newton steps, with each member's amplitudes projected out.

    Returns:
        The positions, their variances, the residual's covariance, and whether the atoms are distinct.
    """
    (count, order, axes), images = positions.shape, space.images
    covariance, each = pools.covariance / pools.power[:, None, None], np.repeat(np.arange(order), axes)
    longest = _LONGEST_STEP_CELLS * space.resolution
    for step in range(_STEPS + 1):
        atoms = space.steering(positions)
        inverse = np.linalg.inv(atoms.conj() @ atoms.swapaxes(1, 2) + 1e-6 * np.eye(order))
        unmix = inverse @ atoms.conj()
        slopes = (1j * atoms[:, :, None] * space.centred_rates).reshape(count, order * axes, images)
        slopes = slopes - slopes @ unmix.swapaxes(1, 2) @ atoms
        mixed = unmix @ covariance
        powers = mixed @ unmix.conj().swapaxes(1, 2)
        fisher = (slopes.conj() @ slopes.swapaxes(1, 2) * powers[:, each][:, :, each].conj()).real
        spread = np.linalg.inv(fisher + np.diag(np.tile(1e-6 / space.resolution**2, order)))
        if step < _STEPS:
            move = spread @ np.sum(mixed[:, each] * slopes, axis=2).real[..., None]
            positions = np.clip(
                positions + np.clip(move.reshape(positions.shape), -longest, longest), *space.bounds.T
            )
    residual = covariance - atoms.swapaxes(1, 2) @ mixed
    residual = residual - residual @ unmix.conj().swapaxes(1, 2) @ atoms.conj()
    noise = np.maximum(np.einsum("pii->p", residual).real, 1e-7)[:, None] / (images - order)
    # Members that lie apart leave more than noise along the slope of their atom.
    length = np.sum(abs(slopes) ** 2, axis=2) + 1e-30
    along = np.sum(slopes.conj() @ residual * slopes, axis=2).real / length
    strength, dilution = np.einsum("pii->pi", powers).real, np.einsum("pii->pi", inverse).real
    signal = np.maximum(strength - noise * dilution, 0.1 * strength + 1e-30)
    apart = np.maximum(along - noise, 0) / (length * signal[:, each])
    error = np.einsum("pii->pi", spread) * noise / (2 * _INDEPENDENT * pools.looks[:, None])
    variances = (error * (strength / signal)[:, each] ** 2 + apart).reshape(positions.shape)
    distinct = (dilution * images * _LEAST_DISTINCT < 1).all(axis=1)
    return positions, variances, residual * pools.power[:, None, None], distinct

"""The double-scatterer test of the papers: two scatterers a set distance apart in height."""

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.trials import Trials, observe

_MARGIN = 0.1
"""The share of each range, at either end, that is kept clear so that no estimate is cut off there."""


def singles(space: Space, pixels: int, snr_db: float, generator: np.random.Generator) -> Trials:
    """Return pixels with one scatterer off the grid."""
    amplitudes = 10 ** (snr_db / 20) * np.exp(2j * np.pi * generator.random((pixels, 1)))
    return observe(space, _places(space, pixels, 1, 0.0, generator), amplitudes, generator)


def doubles(
    space: Space,
    pixels: int,
    snr_db: float,
    distance: float,
    generator: np.random.Generator,
    *,
    amplitude_ratio: float = 1.0,
    in_phase: bool = True,
) -> Trials:
    """Return pixels with two scatterers off the grid, highest first, which share their motion.

    Args:
        space: Where they may lie.
        pixels: How many trials.
        snr_db: The power of the stronger scatterer in one image, over the noise.
        distance: Between their heights, in Rayleigh cells.
        generator: The source of chance.
        amplitude_ratio: Of the stronger to the weaker, which is either of the two.
        in_phase: Whether they have the same phase where kz is zero: the hardest case, if kz is centred.
    """
    gap_m = distance * space.resolution[0]
    positions = _places(space, pixels, 2, gap_m, generator)
    positions[:, 0, 0] += gap_m
    sizes = generator.permuted(np.tile([1, 1 / amplitude_ratio], (pixels, 1)), axis=1) * 10 ** (snr_db / 20)
    turns = generator.random((pixels, 1 if in_phase else 2))
    at_mean_baseline = 2 * np.pi * turns + positions[..., 0] * space.rates[0].mean()
    return observe(space, positions, sizes * np.exp(1j * at_mean_baseline), generator)


def cramer_rao(space: Space, trials: Trials) -> Floats:
    """Return the bound on each position's standard deviation, from the exact Fisher matrix."""
    atoms = space.steering(trials.positions)[:, :, None]
    slopes = 1j * space.centred_rates * trials.amplitudes[..., None, None] * atoms
    jacobian = np.concatenate([slopes, atoms, 1j * atoms], axis=2).reshape(len(atoms), -1, space.images)
    fisher = 2 * (jacobian.conj() @ jacobian.swapaxes(1, 2)).real
    variances = np.diagonal(np.linalg.inv(fisher), axis1=1, axis2=2).reshape(*atoms.shape[:2], -1)
    return np.asarray(np.sqrt(variances[..., : space.axes]))


def effective(space: Space, trials: Trials, found: Scatterers, *, bounds_m: Floats | None = None) -> Flags:
    """Return where two were found, each within three bounds and half their distance of its height.

    `bounds_m` spares working out the heights' Cramér-Rao bounds again.
    """
    heights_m = trials.positions[..., 0]
    bounds_m = cramer_rao(space, trials)[..., 0] if bounds_m is None else bounds_m
    allowed_m = np.minimum(3 * bounds_m, np.ptp(heights_m, axis=1)[:, None] / 2)
    return np.asarray(
        (found.count == 2) & (np.abs(found.height_m[:, :2] - heights_m) <= allowed_m).all(axis=1)
    )


def _places(space: Space, pixels: int, order: int, gap_m: float, generator: np.random.Generator) -> Floats:
    room = np.ptp(space.bounds, axis=1) - gap_m * (np.arange(space.axes) == 0)
    shares = generator.uniform(_MARGIN, 1 - _MARGIN, (pixels, 1, space.axes))
    return np.repeat(space.bounds[:, 0] + shares * room, order, axis=1)

"""Single pixels with known scatterers, for tuning, thresholds and benchmarks."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.steering import Space


class Trials(NamedTuple):
    """Simulated pixels whose noise has unit power.

    Attributes:
        samples: complex64, (pixels, images).
        positions: Height and motion, (pixels, scatterers, axes).
        amplitudes: Complex amplitudes at the mean of the rates, (pixels, scatterers).
    """

    samples: Complexes
    positions: Floats
    amplitudes: Complexes


def noise(shape: tuple[int, ...], generator: np.random.Generator) -> Complexes:
    """Return circular Gaussian noise of unit power."""
    parts = generator.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def observe(space: Space, positions: Floats, amplitudes: Complexes, generator: np.random.Generator) -> Trials:
    """Return the noisy pixels that hold these scatterers."""
    samples = noise((len(positions), space.images), generator)
    rates = space.centred_rates.astype(np.float32)
    for place, amplitude in zip(positions.swapaxes(0, 1), amplitudes.T, strict=True):
        phase = place.astype(np.float32) @ rates + np.angle(amplitude).astype(np.float32)[:, None]
        size = np.abs(amplitude).astype(np.float32)[:, None]
        samples.real += size * np.cos(phase)
        samples.imag += size * np.sin(phase)
    return Trials(samples, positions, amplitudes)


def scattered(
    space: Space,
    snr_db: Floats,
    generator: np.random.Generator,
    gap_cells: tuple[float, float] = (1.0, np.inf),
    phase_spread: float | Floats = np.pi,
) -> Trials:
    """Return pixels with scatterers at random places, lowest first.

    Args:
        space: Where they may lie.
        snr_db: Each scatterer's power in one image, (pixels, scatterers).
        generator: The source of chance.
        gap_cells: The range of the height between neighbours, in Rayleigh cells. It is cut to fit.
        phase_spread: How far a scatterer's phase may differ from its pixel's, in radians.
    """
    pixels, order = snr_db.shape
    positions = generator.uniform(space.bounds[:, 0], space.bounds[:, 1], (pixels, order, space.axes))
    if order > 1:
        gap_m = np.minimum(np.multiply(gap_cells, space.resolution[0]), np.ptp(space.bounds[0]) / order)
        above_m = np.cumsum(
            generator.uniform(gap_m[0], gap_m[1], (pixels, order)) * (np.arange(order) > 0), axis=1
        )
        lowest_m = generator.uniform(space.bounds[0, 0], space.bounds[0, 1] - above_m[:, -1])
        positions[..., 0] = lowest_m[:, None] + above_m
    phase = (
        generator.uniform(-np.pi, np.pi, (pixels, 1)) + generator.uniform(-1, 1, snr_db.shape) * phase_spread
    )
    return observe(space, positions, 10 ** (snr_db / 20) * np.exp(1j * phase), generator)

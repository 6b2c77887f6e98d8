"""What the air and the processor do to whole images: phase screens, seams, gains and empty rows."""

import numpy as np
from scipy.special import j0

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.conditions import Conditions
from tomosar_plugin.records.window import Window

_WAVES = 256
_WAVELENGTHS_M = (6.0, 50_000.0)
_EXPONENT = 5 / 3
"""Of the structure function: Kolmogorov's turbulence, over less than the layer's thickness."""
_STATED_AT_M = 1000.0


def turbulence_rad(south_m: Floats, east_m: Floats, generator: np.random.Generator) -> Floats:
    """Return a screen on a grid, zero at the origin, that differs by 1 radian RMS over a kilometre.

    It is a sum of plane waves, so the same seed continues it on any other grid.
    """
    wavenumbers = 2 * np.pi / np.geomspace(*_WAVELENGTHS_M, _WAVES)
    sizes = wavenumbers ** (-_EXPONENT / 2)
    sizes /= np.sqrt(sizes**2 @ (1 - j0(wavenumbers * _STATED_AT_M)))
    directions, phases = generator.uniform(0, 2 * np.pi, (2, _WAVES))
    waves = sizes * np.exp(1j * phases)
    down = np.exp(1j * np.outer(south_m, wavenumbers * np.sin(directions)))
    across = np.exp(1j * np.outer(wavenumbers * np.cos(directions), east_m))
    return np.asarray(((down * waves) @ across - waves.sum()).real)


def spoil(
    samples: Complexes, window: Window, conditions: Conditions, seed: int, side: int, pixel_m: float
) -> None:
    """Apply the conditions in place to a window, (images, rows, columns), of images `side` pixels square."""
    rows, columns = (np.arange(part.start, part.stop) for part in window.slices)
    south_m, east_m = ((pixels + 0.5 - side / 2) * pixel_m for pixels in (rows, columns))
    for number, image in enumerate(samples):
        if conditions.atmosphere_rad:
            screen_rad = turbulence_rad(south_m, east_m, np.random.default_rng([seed, number, 7]))
            image *= np.exp(1j * conditions.atmosphere_rad * screen_rad)
        if conditions.phase_offsets:
            image *= np.exp(2j * np.pi * np.random.default_rng([seed, number, 8]).random())
        if number in conditions.seam_images:
            image[rows >= (conditions.seam_row or side // 2)] *= np.exp(1j * conditions.seam_rad)
        if conditions.gains_db:
            image *= 10 ** (conditions.gains_db[number] / 20)
        if number == conditions.empty_image:
            image[rows >= side - np.ceil(round(conditions.empty_share * side, 6))] = 0

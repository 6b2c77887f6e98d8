"""How a lone scatterer shows along an axis, from the radians per unit that it gains in each image."""

import numpy as np

from tomosar_plugin.model.arrays import Floats

_STEPS_PER_CELL, _MOST_CELLS = 32, 400
_GHOST_POWER = 0.8


def point_response(rates: Floats) -> tuple[Floats, Floats]:
    """Return distances from the scatterer, and the share of its power that shows at each."""
    cells = min(len(np.unique(rates)) - 0.5, _MOST_CELLS)
    shifts = np.arange(0, cells, 1 / _STEPS_PER_CELL) * 2 * np.pi / np.ptp(rates)
    return shifts, np.abs(sum(np.exp(1j * rate * shifts) for rate in rates) / len(rates)) ** 2


def first_repeat(rates: Floats) -> float:
    """Return the distance to its first ghost of nearly its own power.

    Uneven sampling has no true ghost. Then it is 2 pi over the mean spacing, where false peaks set in.
    """
    shifts, power = point_response(rates)
    inner = power[1:-1]
    ghosts = (inner > _GHOST_POWER) & (inner > power[:-2]) & (inner >= power[2:])
    return float(shifts[1:-1][ghosts].min(initial=(len(np.unique(rates)) - 1) * 2 * np.pi / np.ptp(rates)))

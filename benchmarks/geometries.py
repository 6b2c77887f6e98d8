"""The papers' test geometries. Their height axis is elevation: the incidence is left out of kz."""

import numpy as np

from tomosar_plugin import Search
from tomosar_plugin.signal.steering import Space

_WAVELENGTH_M = 0.031
_RANGE_M = 704e3


def geometry(baselines_m: list[float], top_m: float) -> Space:
    """Return the space of some baselines, searched from 0 to `top_m`."""
    kz = 4 * np.pi * np.array([baselines_m]) / (_WAVELENGTH_M * _RANGE_M)
    return Space(kz, np.array([[0, top_m]]))


def search_of(space: Space) -> Search:
    """Return the search of a space's heights."""
    return Search((space.bounds[0, 0], space.bounds[0, 1]))


REGULAR = geometry(np.linspace(-135, 135, 25).tolist(), 200.0)
"""25 regular baselines: a Rayleigh resolution of 40.4 m."""

SIX = geometry([-565.45, -311.43, -88.36, -7.69, 82.43, 373.21], 60.0)
"""The six baselines of the CV-LISTA paper: a Rayleigh resolution of 11.6 m."""

UNEVEN = geometry([-135, *np.random.default_rng(0).normal(0, 60, 23).clip(-135, 135), 135], 200.0)
"""25 baselines with the span of `REGULAR`, bunched in the middle as in an orbital tube."""

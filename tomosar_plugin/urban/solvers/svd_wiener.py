"""SVD-Wiener: the linear estimate for white noise and a white prior on the profile.

Each singular direction of the steering matrix gets the gain ``s / (s^2 + noise / prior)``. It does not
resolve beyond the Rayleigh cell, and is the papers' baseline.
"""

from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import ZERO, kernel
from tomosar_plugin.signal.lanes import LANES, complex_lanes, load, store
from tomosar_plugin.signal.matched_filter import correlate, project
from tomosar_plugin.urban.solvers.solver import Solver

_NOISE_SHARE = (1e-3, 0.9)
"""The noise is held within these shares of a pixel's power. Less would magnify the model's errors."""


class SvdWiener(Solver):
    r"""SVD-Wiener :cite:p:`svd_wiener`: a pseudo-inverse regularised by each pixel's signal-to-noise ratio.

    With :math:`R = U S V^H`, noise power :math:`\sigma^2` and prior power :math:`\tau^2` in each atom:

    .. math:: \hat x = V \, \frac{S}{S^2 + \sigma^2 / \tau^2} \, U^H g
    """

    name = "svd-wiener"
    options: ClassVar = {"regularisation": Option(0.001, 1000, 1.0)}
    needs_noise = True

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the estimate for a prior that spreads the pixel's signal power evenly over the atoms."""
        dictionary, noise = self.grid.dictionary, np.clip(noise_power, *_NOISE_SHARE)
        prior = (1 - noise) * samples.shape[1] / self.grid.size
        loading = (self.settings["regularisation"] * noise / prior).astype(np.float32)
        # A dictionary's coordinates are already those of the singular vectors.
        squares = np.sum(np.abs(dictionary.atoms) ** 2, axis=0)
        profiles = np.empty((len(samples), self.grid.size), np.complex64)
        _solve(samples, dictionary.projection, dictionary.atoms, squares, loading, profiles)
        return profiles


@kernel
def _solve(
    samples: Complexes,
    projection: Complexes,
    atoms: Complexes,
    squares: Floats,
    loading: Floats,
    profiles: Complexes,
) -> None:
    pixel, data, profile = (
        complex_lanes(samples.shape[1]),
        complex_lanes(len(squares)),
        complex_lanes(len(atoms)),
    )
    for first in range(0, len(samples), LANES):
        project(samples, first, projection, pixel, data)
        for row in range(len(data)):
            data[row] /= squares[row] + load(loading, first, ())
        correlate(atoms, ZERO, len(atoms), data, profile)
        for atom in range(len(atoms)):
            store(profiles, first, (atom,), profile[atom])

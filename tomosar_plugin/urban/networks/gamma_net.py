"""Gamma-Net (Qian, Wang, Shi and Zhu): layers ``x <- shrink(x + W^H (g - R x))`` with support selection."""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.kernel import ZERO, kernel
from tomosar_plugin.signal.lanes import LANES, complex_lanes, load, real_lanes, spread, store
from tomosar_plugin.signal.matched_filter import correlate
from tomosar_plugin.signal.steering import Grid
from tomosar_plugin.urban.networks.network import Layout, Network
from tomosar_plugin.urban.networks.piecewise_linear import shrink_lanes
from tomosar_plugin.urban.networks.unrolled import FreeLayers


class GammaNet(Network):
    r"""Gamma-Net :cite:p:`gamma_net`: learned ISTA with coupled weights.

    Each layer learns :math:`W` and the piecewise-linear shrinkage :math:`\eta`, which spares the
    :math:`p` largest entries:

    .. math:: x \leftarrow \eta_\theta^p\big(x + W^H (g - R x)\big)
    """

    name = "gamma-net"
    layers = 12
    lateral = False
    selected = 2
    """How many of a profile's largest entries bypass the shrinkage. Model files rely on it."""
    usual_atoms = 256

    @classmethod
    def objective(cls, grid: Grid, precision: type = np.complex64) -> FreeLayers:
        """Return the network as something to train."""
        return FreeLayers(grid, cls.selected, cls.lateral, precision)

    @classmethod
    def _arrays(cls, weights: Weights, grid: Grid) -> Weights:
        layers = cls.objective(grid).layers(weights, grid.matrix)
        return {"w": layers.forward.conj().swapaxes(1, 2), "theta": layers.theta}

    @staticmethod
    def _layout(layers: int, images: int, atoms: int) -> Layout:
        return {"theta": ((layers, 5), np.float32), "w": ((layers, images, atoms), np.complex64)}

    def _adopt(self, weights: Weights, trained: Complexes, here: Complexes) -> None:
        self._columns = np.ascontiguousarray((weights["w"] * (here / trained)).swapaxes(1, 2), np.complex64)
        self._rows = np.ascontiguousarray(here.conj(), np.complex64)
        self._theta = np.array(weights["theta"], order="C")

    def _run(self, samples: Complexes) -> Complexes:
        profiles = np.empty((len(samples), self._rows.shape[1]), np.complex64)
        _layers(samples, self._columns, self._rows, self._theta, self.selected, profiles)
        return profiles


@kernel
def _layers(
    samples: Complexes, columns: Complexes, rows: Complexes, theta: Floats, selected: int, profiles: Complexes
) -> None:
    """`columns` holds those of each `W`, and `rows` the conjugate rows of `R`."""
    images, atoms = rows.shape
    pixel, residual = complex_lanes(images), complex_lanes(images)
    profile, step, largest = complex_lanes(atoms), complex_lanes(atoms), real_lanes(selected)
    for first in range(0, len(samples), LANES):
        for image in range(images):
            pixel[image] = residual[image] = load(samples, first, (image,))
        for atom in range(atoms):
            profile[atom] = spread(0j)
        for layer in range(len(columns)):
            if layer:
                correlate(rows, ZERO, images, profile, residual)
                for image in range(images):
                    residual[image] = pixel[image] - residual[image]
            correlate(columns[layer], ZERO, atoms, residual, step)
            for atom in range(atoms):
                profile[atom] += step[atom]
            shrink_lanes(profile, theta[layer], largest)
        for atom in range(atoms):
            store(profiles, first, (atom,), profile[atom])

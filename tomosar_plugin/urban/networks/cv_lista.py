"""CV-LISTA (Qian, Wang and Zhu): layers ``x <- shrink(W1 g + W2 x)``, with all of each layer learned."""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.kernel import ZERO, kernel
from tomosar_plugin.signal.lanes import LANES, complex_lanes, load, real_lanes, spread, store
from tomosar_plugin.signal.matched_filter import correlate
from tomosar_plugin.signal.steering import Grid
from tomosar_plugin.urban.networks.matrices import carried_rows, uncoupled
from tomosar_plugin.urban.networks.network import Layout, Network
from tomosar_plugin.urban.networks.piecewise_linear import shrink_lanes
from tomosar_plugin.urban.networks.unrolled import FreeLayers


class CvLista(Network):
    r"""CV-LISTA :cite:p:`cv_lista`: complex-valued learned ISTA, for very small stacks.

    Each layer learns both matrices, and the two knees and three slopes of the shrinkage :math:`\eta`:

    .. math:: x \leftarrow \eta_\theta(W_1 g + W_2 x)
    """

    name = "cv-lista"
    layers = 8
    lateral = True
    usual_atoms = 96

    @classmethod
    def objective(cls, grid: Grid, precision: type = np.complex64) -> FreeLayers:
        """Return the network as something to train."""
        return FreeLayers(grid, 0, cls.lateral, precision)

    @classmethod
    def _arrays(cls, weights: Weights, grid: Grid) -> Weights:
        layers = cls.objective(grid).layers(weights, grid.matrix)
        w2 = uncoupled(layers.forward, np.asarray(layers.lateral), grid.matrix)
        return {"w1": layers.forward, "w2": w2, "theta": layers.theta}

    @staticmethod
    def _layout(layers: int, images: int, atoms: int) -> Layout:
        return {
            "theta": ((layers, 5), np.float32),
            "w1": ((layers, atoms, images), np.complex64),
            "w2": ((layers, atoms, atoms), np.complex64),
        }

    def _adopt(self, weights: Weights, trained: Complexes, here: Complexes) -> None:
        self._rows = carried_rows(weights["w1"], weights["w2"], trained, here)
        self._theta = np.array(weights["theta"], order="C")

    def _run(self, samples: Complexes) -> Complexes:
        profiles = np.empty((len(samples), self._rows.shape[1]), np.complex64)
        _layers(samples, self._rows, self._theta, profiles)
        return profiles


@kernel
def _layers(samples: Complexes, rows: Complexes, theta: Floats, profiles: Complexes) -> None:
    """`rows` holds the conjugate of ``[W1 W2]``, which multiplies the samples and the profile as one."""
    images, atoms = samples.shape[1], profiles.shape[1]
    both, profile, none = complex_lanes(images + atoms), complex_lanes(atoms), real_lanes(ZERO)
    for first in range(0, len(samples), LANES):
        for image in range(images):
            both[image] = load(samples, first, (image,))
        for atom in range(atoms):
            profile[atom] = spread(0j)
        for layer in range(len(rows)):
            for atom in range(atoms):
                both[images + atom] = profile[atom]
            correlate(rows[layer], ZERO, atoms, both[: images + atoms * min(layer, 1)], profile)
            shrink_lanes(profile, theta[layer], none)
        for atom in range(atoms):
            store(profiles, first, (atom,), profile[atom])

"""ALISTA (Liu, Chen, Wang and Yin): analytic weights, with a step and a threshold learned for each layer."""

from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.kernel import ZERO, kernel
from tomosar_plugin.signal.lanes import LANES, complex_lanes, load, mul_add, spread, store
from tomosar_plugin.signal.matched_filter import correlate
from tomosar_plugin.signal.steering import Grid
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.network import Layout, Network
from tomosar_plugin.urban.networks.unrolled import Layers, Unrolled
from tomosar_plugin.urban.solvers.shrinkage import analytic_weights, soft_threshold, subtract_atoms

_MERGED_COST = 5.0
_DIP = 0.25
"""The share of a pair's true height over which a dip goes from counting little to counting fully."""
_FAINTEST = 1e-3
"""A true profile is not quite zero between its scatterers."""
_FLOOR_STEP = 1e-3
"""A last step with no threshold, which leaves faint peaks where the layers left zeros.

Without it only noisy pixels would get a second candidate, and all the false alarms would fall on them.
"""
_MOST_STEPS = 2000


class StepsAndThresholds(Unrolled):
    """Layers that learn two numbers each, as logarithms: the step, and the threshold over the step.

    Attributes:
        analytic: `W`, (images, atoms).
    """

    def __init__(self, grid: Grid, precision: type) -> None:
        super().__init__(selected=0)
        matrix = grid.matrix
        self.analytic = analytic_weights(matrix.T).T
        self._gains: Complexes = (self.analytic / matrix).conj().T.astype(precision)
        self._stable_step = 1 / float(np.linalg.norm(self.analytic.conj().T @ matrix, 2))
        self._real: np.dtype[Any] = np.finfo(precision).dtype
        self.rates = {"log_steps": 0.03, "log_penalties": 0.03}

    def start(self, layers: int) -> Weights:
        """Return the untrained weights: the step that always converges, and one threshold."""
        return {
            "log_steps": np.full(layers, np.log(self._stable_step), self._real),
            "log_penalties": np.full(layers, np.log(0.2), self._real),
        }

    def layers(self, weights: Weights, matrix: Complexes) -> Layers:
        """Return each layer's step times `W`, and its soft threshold as a piecewise-linear shrinkage."""
        steps, thresholds = self.values(weights)
        return Layers(steps[:, None, None] * self._turned(matrix), None, _soft(thresholds))

    @staticmethod
    def values(weights: Weights) -> tuple[Floats, Floats]:
        """Return the steps and the thresholds."""
        return np.exp(weights["log_steps"]), np.exp(weights["log_steps"] + weights["log_penalties"])

    def _along_weights(self, weights: Weights, slopes: Layers, matrix: Complexes) -> Weights:
        steps, thresholds = self.values(weights)
        by_steps = (slopes.forward.reshape(len(steps), -1) @ self._turned(matrix).conj().ravel()).real
        by_penalties = slopes.shapes[:, 0] * thresholds
        return {"log_steps": by_steps * steps + by_penalties, "log_penalties": by_penalties}

    def _error(self, profiles: Complexes, truth: Complexes) -> tuple[float, Complexes]:
        (error, slopes), (merged, by_merged) = super()._error(profiles, truth), merged_pairs(profiles, truth)
        return error + _MERGED_COST * merged, slopes + _MERGED_COST * by_merged

    def _turned(self, matrix: Complexes) -> Complexes:
        return np.ascontiguousarray(self._gains * matrix.conj().T)


def merged_pairs(profiles: Complexes, truth: Complexes) -> tuple[float, Complexes]:
    """Return a smooth count, per pixel, of true neighbours with no dip between them, and its slopes.

    With so little to learn, the least squared error is one broad peak over a close pair: one candidate.
    """
    true, sizes = np.abs(truth), np.abs(profiles)
    around = np.pad(true, ((0, 0), (1, 1)))
    rows, atoms = np.nonzero((true > around[:, :-2]) & (true >= around[:, 2:]) & (true > _FAINTEST))
    pairs = np.flatnonzero((np.diff(rows) == 0) & (np.diff(atoms) > 2))
    rows, low, high = rows[pairs], atoms[pairs], atoms[pairs + 1]
    weaker = np.where(sizes[rows, low] < sizes[rows, high], low, high)
    places = rows, np.stack([weaker, (low + high) // 2, (low + high + 1) // 2])
    shares = np.array([[1], [-0.5], [-0.5]]) / (_DIP * (true[rows, low] + true[rows, high]) / 2)
    merged = (1 - np.tanh((shares * sizes[places]).sum(axis=0) / 2)) / 2
    by_sizes = np.zeros_like(sizes)
    np.add.at(by_sizes, places, -shares * merged * (1 - merged) / len(truth))
    return float(merged.sum() / len(truth)), profiles * (by_sizes / np.maximum(sizes, 1e-12))


def _soft(thresholds: Floats) -> Floats:
    """Return knees and slopes. The second knee has the same slope on both sides."""
    ones = np.ones_like(thresholds)
    return np.stack([thresholds, thresholds, 0 * ones, ones, ones], axis=1)


class Alista(Network):
    r"""ALISTA :cite:p:`alista`: learned ISTA whose weights are computed, not learned.

    All layers share the :math:`W` of least coherence with the atoms. Each learns only its step
    :math:`\mu` and the threshold :math:`\theta` of the soft shrinkage :math:`\eta`:

    .. math:: x \leftarrow \eta_\theta\big(x + \mu W^H (g - R x)\big)
    """

    name = "alista"
    layers = 24
    lateral = False
    usual_atoms = 256
    loss_name = "Squared error plus cost of merged pairs"

    @classmethod
    def usual_steps(cls, geometry: NetworkGeometry, layers: int) -> int:
        """Return fewer than for the other networks: it has few numbers to learn."""
        return min(super().usual_steps(geometry, layers), _MOST_STEPS)

    @classmethod
    def objective(cls, grid: Grid, precision: type = np.complex64) -> StepsAndThresholds:
        """Return the network as something to train."""
        return StepsAndThresholds(grid, precision)

    @classmethod
    def _arrays(cls, weights: Weights, grid: Grid) -> Weights:
        objective = cls.objective(grid)
        steps, thresholds = objective.values(weights)
        return {"w": objective.analytic, "step": steps, "theta": thresholds * np.sqrt(grid.space.images)}

    @staticmethod
    def _layout(layers: int, images: int, atoms: int) -> Layout:
        each_layer = ((layers,), np.float32)
        return {"theta": each_layer, "step": each_layer, "w": ((images, atoms), np.complex64)}

    def _adopt(self, weights: Weights, trained: Complexes, here: Complexes) -> None:
        self._columns = np.ascontiguousarray((weights["w"] * (here / trained)).T, np.complex64)
        self._atoms = np.ascontiguousarray(here.T, np.complex64)
        self._steps = np.append(weights["step"], np.float32(_FLOOR_STEP))
        self._thresholds = np.append(weights["theta"], np.float32(0))

    def _run(self, samples: Complexes) -> Complexes:
        profiles = np.empty((len(samples), len(self._atoms)), np.complex64)
        _layers(samples, self._columns, self._atoms, self._steps, self._thresholds, profiles)
        return profiles


@kernel
def _layers(
    samples: Complexes,
    columns: Complexes,
    atoms: Complexes,
    steps: Floats,
    thresholds: Floats,
    profiles: Complexes,
) -> None:
    """`columns` holds those of `W`, and `atoms` those of `R`."""
    count, images = atoms.shape
    pixel, residual = complex_lanes(images), complex_lanes(images)
    profile, pull = complex_lanes(count), complex_lanes(count)
    for first in range(0, len(samples), LANES):
        for image in range(images):
            pixel[image] = load(samples, first, (image,))
        for atom in range(count):
            profile[atom] = spread(0j)
        for layer in range(len(steps)):
            for image in range(images):
                residual[image] = pixel[image]
            subtract_atoms(atoms, ZERO, count, profile, residual)
            correlate(columns, ZERO, count, residual, pull)
            for atom in range(count):
                moved = mul_add(steps[layer], pull[atom], profile[atom])
                profile[atom] = soft_threshold(moved, spread(thresholds[layer]))
        for atom in range(count):
            store(profiles, first, (atom,), profile[atom])

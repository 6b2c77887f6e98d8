"""What the solvers that are trained networks share."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import Model, Weights
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.signal.training import train
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.unrolled import Layers, Unrolled, batches, examples
from tomosar_plugin.urban.solvers.solver import Settings, Solver

_BATCH, _VALIDATION = 128, 1024
_RATES = {
    "shared_forward": (0.06, 0),
    "free_forward": (0.04, 1),
    "log_knees": (0.06, 0.5),
    "slopes": (0.02, 1),
    "shared_lateral": (0.006, 0),
    "free_lateral": (0.002, 2),
}
"""Each learning rate for up to `_SMALL` atoms, and the power of the size by which it falls beyond."""
_SMALL = 48


class Network(Solver):
    """A trained model, carried over to one kz group.

    Each weight keeps its gain and turns with its atom, from the trained geometry to the group's. Where the
    group's kz is a multiple of the trained one, that is exactly the trained network on rescaled heights.
    Other patterns of kz in the scene are trained for in just this form.

    Attributes:
        layers: How many there are, unless the user says otherwise.
        lateral: Whether the weights from one profile to the next are free, and not coupled to the others.
        selected: How many of a profile's largest entries bypass the shrinkage. Model files rely on it.
        usual_atoms: The size beyond which the grid is made coarser, to keep the network small.
    """

    options: ClassVar = {}
    layers: ClassVar[int]
    lateral: ClassVar[bool]
    selected: ClassVar[int]
    usual_atoms: ClassVar[int]

    def __init__(self, space: Space, settings: Settings, feedback: Feedback, model: Model) -> None:
        super().__init__(space, settings, feedback)
        geometry = NetworkGeometry.from_record(model.geometry)
        whole = geometry.grid_in(space)
        # The outermost atoms that are kept lie inside the search, unless it is shorter than their distance.
        spare = int(np.clip(np.sum(whole.positions < space.bounds[0, 0]), 0, (whole.size - 1) // 2))
        bounds = whole.space.bounds + spare * whole.step * np.array([1, -1])
        self.grid = Grid(Space(space.rates, bounds), (whole.size - 2 * spare,))
        self._kept, self._bounds_m = slice(spare, whole.size - spare), space.bounds[0]
        self._adopt(model.weights, geometry.grid.matrix, whole.matrix)
        self._model = model

    @property
    def identity(self) -> list[object]:
        """The method's name, and its model's."""
        return [self.name, self._model.digest]

    @classmethod
    def objective(cls, grid: Grid, precision: type = np.complex64) -> Unrolled:
        """Return the network as something to train."""
        return Unrolled(grid, cls.selected, cls.lateral, precision)

    @classmethod
    def usual_steps(cls, geometry: NetworkGeometry, layers: int) -> int:
        """Return as many steps as take about the same time on any geometry, from a count of the work."""
        per_atom = 40 + len(geometry.kz) + cls.lateral * geometry.atoms * 0.7
        return int(np.clip(round(2.5e8 / (layers * geometry.atoms * per_atom), -2), 200, 3000))

    @classmethod
    def trained(
        cls, geometry: NetworkGeometry, layers: int, steps: int, seed: int, feedback: Feedback
    ) -> Model:
        """Return a model trained on pixels simulated for a geometry. With no steps, it is the start."""
        grid, random = geometry.grid, np.random.default_rng(seed)
        objective, validation = cls.objective(grid), examples(grid, _VALIDATION, random)
        weights, losses = train(
            objective,
            objective.start(layers),
            batches(geometry.grids, _BATCH, random),
            validation,
            rates={name: rate * min(_SMALL / grid.size, 1) ** fall for name, (rate, fall) in _RATES.items()},
            steps=steps,
            feedback=feedback,
        )
        stored = cls.stored(objective.layers(weights, grid.matrix), grid)
        record = {"layers": layers, "steps": steps, "seed": seed, "batch": _BATCH}
        return Model(cls.name, stored, geometry.record, record, losses)

    @classmethod
    def stored(cls, layers: Layers, grid: Grid) -> Weights:
        """Return a model's weights, in its paper's terms and for samples of unit power."""
        knees_to_unit_power = np.array([np.sqrt(grid.space.images)] * 2 + [1] * 3)
        matrices = {name: values.astype(np.complex64) for name, values in cls._matrices(layers, grid).items()}
        return {**matrices, "theta": (layers.shapes * knees_to_unit_power).astype(np.float32)}

    @classmethod
    def check(cls, model: Model) -> NetworkGeometry:
        """Return a model's geometry. Raise KeyError, TypeError or ValueError if the model is not whole."""
        geometry, layers = NetworkGeometry.from_record(model.geometry), len(model.weights["theta"])
        for name, shape in {"theta": (5,), **cls._shapes(len(geometry.kz), geometry.atoms)}.items():
            values, kind = model.weights[name], np.float32 if name == "theta" else np.complex64
            if not layers or values.shape != (layers, *shape) or values.dtype != kind:
                raise ValueError(f"its {name} is {values.dtype} shaped {values.shape}")
        return geometry

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the last layer's profile within the search."""
        return np.ascontiguousarray(self._run(samples)[:, self._kept])

    def candidates(self, samples: Complexes, noise_power: Floats, most: int) -> Floats:
        """Return the strongest peaks of each profile, none of them outside the search."""
        low_m, high_m = self._bounds_m.tolist()
        return np.asarray(super().candidates(samples, noise_power, most).clip(low_m, high_m))

    @staticmethod
    @abstractmethod
    def _matrices(layers: Layers, grid: Grid) -> Weights:
        """Return the paper's matrices by name."""

    @staticmethod
    @abstractmethod
    def _shapes(images: int, atoms: int) -> dict[str, tuple[int, int]]:
        """Return the shape of each of those matrices in one layer."""

    @abstractmethod
    def _adopt(self, weights: Weights, trained: Complexes, here: Complexes) -> None:
        """Carry the weights over from one steering matrix to another."""

    @abstractmethod
    def _run(self, samples: Complexes) -> Complexes:
        """Return the profiles over all of the network's atoms."""

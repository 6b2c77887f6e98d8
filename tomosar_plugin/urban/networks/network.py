"""What the solvers that are trained networks share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Protocol

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import Model, Weights
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.signal.training import Objective, train
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.examples import Examples, batches, examples
from tomosar_plugin.urban.solvers.solver import Settings, Solver

_BATCH, _VALIDATION = 128, 1024

Layout = dict[str, tuple[tuple[int, ...], type]]
"""The shape and the type of each array of a model."""


class Learner(Objective[Examples], Protocol):
    """A network as something to train."""

    @property
    def rates(self) -> Mapping[str, float]:
        """The peak learning rate of each array."""

    def start(self, layers: int) -> Weights:
        """Return the untrained weights."""


class Network(Solver):
    """A trained model, carried over to one kz group.

    Each weight keeps its gain and turns with its atom, from the trained geometry to the group's. Where the
    group's kz is a multiple of the trained one, that is exactly the trained network on rescaled heights.
    Other patterns of kz in the scene are trained for in just this form.

    Attributes:
        layers: How many there are, unless the user says otherwise.
        lateral: Whether the weights from one profile to the next are free, and not coupled to the others.
        maps: How many linear maps of the samples and the profile each layer has.
        usual_atoms: The size beyond which the grid is made coarser, to keep the network small.
        loss_name: What the loss curve shows.
    """

    options: ClassVar = {}
    layers: ClassVar[int]
    lateral: ClassVar[bool]
    maps: ClassVar[int] = 1
    usual_atoms: ClassVar[int]
    loss_name: ClassVar[str] = "Squared error of the profile (all zero: 1)"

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
    def usual_steps(cls, geometry: NetworkGeometry, layers: int) -> int:
        """Return as many steps as take about the same time on any geometry, from a count of the work."""
        per_atom = cls.maps * (40 + len(geometry.kz) + cls.lateral * geometry.atoms * 0.7)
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
            rates=objective.rates,
            steps=steps,
            feedback=feedback,
        )
        record = {"layers": layers, "steps": steps, "seed": seed, "batch": _BATCH}
        return Model(cls.name, cls.stored(weights, grid), geometry.record, record, losses)

    @classmethod
    def stored(cls, weights: Weights, grid: Grid) -> Weights:
        """Return a model's arrays from the learned weights."""
        arrays = cls._arrays(weights, grid)
        layout = cls._layout(len(arrays["theta"]), grid.space.images, grid.size)
        return {name: arrays[name].astype(kind) for name, (_, kind) in layout.items()}

    @classmethod
    def check(cls, model: Model) -> NetworkGeometry:
        """Return a model's geometry. Raise KeyError, TypeError or ValueError if the model is not whole."""
        geometry, layers = NetworkGeometry.from_record(model.geometry), len(model.weights["theta"])
        for name, (shape, kind) in cls._layout(layers, len(geometry.kz), geometry.atoms).items():
            values = model.weights[name]
            if not layers or values.shape != shape or values.dtype != kind:
                raise ValueError(f"its {name} is {values.dtype} shaped {values.shape}")
        return geometry

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the last layer's profile within the search."""
        return np.ascontiguousarray(self._run(samples)[:, self._kept])

    def candidates(self, samples: Complexes, noise_power: Floats, most: int) -> Floats:
        """Return the strongest peaks of each profile, none of them outside the search."""
        low_m, high_m = self._bounds_m.tolist()
        return np.asarray(super().candidates(samples, noise_power, most).clip(low_m, high_m))

    @classmethod
    @abstractmethod
    def objective(cls, grid: Grid, precision: type = np.complex64) -> Learner:
        """Return the network as something to train, for samples of unit length."""

    @classmethod
    @abstractmethod
    def _arrays(cls, weights: Weights, grid: Grid) -> Weights:
        """Return the learned weights in the terms of the method's equations, for samples of unit power."""

    @staticmethod
    @abstractmethod
    def _layout(layers: int, images: int, atoms: int) -> Layout:
        """Return what those arrays are like. One is `theta`, with a row for each layer."""

    @abstractmethod
    def _adopt(self, weights: Weights, trained: Complexes, here: Complexes) -> None:
        """Carry the weights over from one steering matrix to another."""

    @abstractmethod
    def _run(self, samples: Complexes) -> Complexes:
        """Return the profiles over all of the network's atoms."""

"""Unrolled shrinkage layers as something to train: their loss, and its gradients by backpropagation.

A layer is ``x <- shrink(x + W (g - R x) + D x)``. Gamma-Net and ALISTA have no `D`.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.steering import Grid
from tomosar_plugin.urban.networks.examples import Examples, profile_error
from tomosar_plugin.urban.networks.matrices import RATES, Matrices, rates_for
from tomosar_plugin.urban.networks.piecewise_linear import shrink, shrink_backwards


class Layers(NamedTuple):
    """What the layers compute with, for samples of unit length.

    Attributes:
        forward: `W`, (layers, atoms, images).
        lateral: `D`, (layers, atoms, atoms), or None.
        shapes: The shrinkage's two knees and three slopes, (layers, 5).
    """

    forward: Complexes
    lateral: Complexes | None
    shapes: Floats

    @property
    def theta(self) -> Floats:
        """The shrinkage for samples of unit power, as a model holds it."""
        return np.asarray(self.shapes * np.array([np.sqrt(self.forward.shape[2])] * 2 + [1] * 3))


class _Trace(NamedTuple):
    """What a layer saw on the way forward."""

    profile: Complexes
    residual: Complexes
    unshrunk: Complexes
    cutoffs: Floats


class Unrolled(ABC):
    """The training objective: the error of the last layer's profile. A subclass says what is learned.

    Args:
        selected: How many of the largest entries bypass the shrinkage.
    """

    def __init__(self, selected: int) -> None:
        self._selected = selected

    @abstractmethod
    def layers(self, weights: Weights, matrix: Complexes) -> Layers:
        """Return the matrices and the shrinkage that some weights stand for, with `matrix` as R."""

    @abstractmethod
    def _along_weights(self, weights: Weights, slopes: Layers, matrix: Complexes) -> Weights:
        """Carry slopes back through `layers`."""

    def loss(self, weights: Weights, batch: Examples) -> float:
        """Return the mean loss of a batch."""
        return self._error(self._run(self.layers(weights, batch.matrix), batch)[0], batch.profiles)[0]

    def gradients(self, weights: Weights, batch: Examples) -> tuple[float, Weights]:
        """Return the loss, and its slope along each weight."""
        layers = self.layers(weights, batch.matrix)
        profile, traces = self._run(layers, batch)
        loss, slopes = self._error(profile, batch.profiles)
        by_forward, by_shapes = np.empty_like(layers.forward), np.empty_like(layers.shapes)
        by_lateral = None if layers.lateral is None else np.empty_like(layers.lateral)
        for layer, trace in reversed(list(enumerate(traces))):
            by_shapes[layer] = shrink_backwards(trace.unshrunk, layers.shapes[layer], trace.cutoffs, slopes)
            by_forward[layer] = slopes.T @ trace.residual.conj()
            before = slopes - (slopes @ layers.forward[layer].conj()) @ batch.matrix.conj()
            if layers.lateral is not None and by_lateral is not None:
                by_lateral[layer] = slopes.T @ trace.profile.conj()
                before += slopes @ layers.lateral[layer].conj()
            slopes = before
        return loss, self._along_weights(weights, Layers(by_forward, by_lateral, by_shapes), batch.matrix)

    def _error(self, profiles: Complexes, truth: Complexes) -> tuple[float, Complexes]:
        return profile_error(profiles, truth)

    def _run(self, layers: Layers, batch: Examples) -> tuple[Complexes, list[_Trace]]:
        profile, traces = np.zeros_like(batch.profiles), []
        for layer, shape in enumerate(layers.shapes):
            residual = batch.samples - profile @ batch.matrix.T
            unshrunk = residual @ layers.forward[layer].T
            unshrunk += profile
            if layers.lateral is not None:
                unshrunk += profile @ layers.lateral[layer].T
            shrunk, cutoffs = shrink(unshrunk, shape, self._selected)
            traces.append(_Trace(profile, residual, unshrunk, cutoffs))
            profile = shrunk
        return profile, traces


class FreeLayers(Unrolled):
    """Layers that learn their matrices and the whole of their shrinkage.

    Args:
        grid: The atoms.
        selected: How many of the largest entries bypass the shrinkage.
        lateral: Whether the layers have a `D`.
        precision: The complex type to compute in.
    """

    def __init__(self, grid: Grid, selected: int, lateral: bool, precision: type) -> None:
        super().__init__(selected)
        self._matrices, self._lateral = Matrices(grid, lateral, precision), lateral
        self._real: np.dtype[Any] = np.finfo(precision).dtype
        self.rates = rates_for(grid.size, {**RATES, "log_knees": (0.06, 0.5), "slopes": (0.02, 1)})

    def start(self, layers: int) -> Weights:
        """Return the untrained weights: steps of ISTA, with a soft threshold."""
        step = self._matrices.step
        return {
            **self._matrices.start(layers),
            "log_knees": np.full((layers, 2), np.log([0.2 * step, 0.8 * step]), self._real),
            "slopes": np.full((layers, 3), [0, 1, 1], self._real),
        }

    def layers(self, weights: Weights, matrix: Complexes) -> Layers:
        """Return the matrices and the shrinkage that some weights stand for, with `matrix` as R."""
        shapes = np.hstack([np.cumsum(np.exp(weights["log_knees"]), axis=1), weights["slopes"]])
        lateral = self._matrices.lateral(weights) if self._lateral else None
        return Layers(self._matrices.forward(weights, matrix), lateral, shapes)

    def _along_weights(self, weights: Weights, slopes: Layers, matrix: Complexes) -> Weights:
        return {
            **self._matrices.slopes(slopes.forward, slopes.lateral, matrix),
            "log_knees": np.cumsum(slopes.shapes[:, 1::-1], axis=1)[:, ::-1] * np.exp(weights["log_knees"]),
            "slopes": slopes.shapes[:, 2:],
        }

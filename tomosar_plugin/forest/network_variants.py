"""The two forest networks: what each is given, its layers, its loss, and the forests it learns from."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from tomosar_plugin.forest import dense
from tomosar_plugin.forest.beamforming import beamform
from tomosar_plugin.forest.network_examples import Forests, two_layers, varied_layers
from tomosar_plugin.forest.network_geometry import HEIGHTS, ForestGeometry
from tomosar_plugin.forest.network_ranges import ForestRanges
from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.covariance import correlation

Batch = tuple[Floats, Floats]
"""The network's inputs, and the true profiles in the unit of its output."""

OUTPUT_SUM = 32.0
"""What the output adds up to when all of a pixel's power is inside the heights. It keeps values near 1."""

LATENT_SIZE = 5


class Variant(ABC):
    """A network for one geometry. It is also the objective of its own training.

    Attributes:
        name: The `variant` that users ask for.
        whitening_floor: Training does not amplify components of the input below this share of the strongest.
        rate: The peak learning rate.
        usual_steps: The length of training for a small stack.
    """

    name: ClassVar[str]
    whitening_floor: ClassVar[float]
    rate: ClassVar[float]
    usual_steps: ClassVar[int]

    def __init__(self, geometry: ForestGeometry, latent_size: int = LATENT_SIZE) -> None:
        self.geometry, self.latent_size = geometry, latent_size
        self._first, self._second = np.triu_indices(geometry.kz.shape[1], 1)

    @property
    def record(self) -> dict[str, Any]:
        """What a model must store, beside the geometry, to make this network again."""
        return {"variant": self.name}

    @property
    @abstractmethod
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array of weights."""

    @abstractmethod
    def forests(self, ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
        """Return forests to learn from."""

    @abstractmethod
    def looks(self, usual: int, count: int, generator: np.random.Generator) -> Integers:
        """Return the number of looks of each."""

    @abstractmethod
    def inputs(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the first layer's input, for covariances whose mean diagonal is about 1."""

    @abstractmethod
    def _activate(self, values: Floats) -> Floats:
        """Return the profiles from the last layer's values."""

    @abstractmethod
    def _through_activation(self, slopes: Floats, profiles: Floats) -> Floats:
        """Return the slopes along the last layer's values, from those along the profiles."""

    def outputs(self, weights: Weights, inputs: Floats) -> Floats:
        """Return the profiles, (pixels, heights)."""
        return self._activate(dense.forward(weights, inputs)[-1])

    def loss(self, weights: Weights, batch: Batch) -> float:
        """Return the mean squared error."""
        return float(np.mean((self.outputs(weights, batch[0]) - batch[1]) ** 2))

    def gradients(self, weights: Weights, batch: Batch) -> tuple[float, Weights]:
        """Return the mean squared error and its slopes."""
        values = dense.forward(weights, batch[0])
        profiles = self._activate(values[-1])
        errors = profiles - batch[1]
        slopes = self._through_activation(errors * (2 / errors.size), profiles)
        return float(np.vdot(errors, errors)) / errors.size, dense.backward(weights, values, slopes)


class EncoderDecoder(Variant):
    """The network of Berenger et al.: a beamforming profile through four bias-free layers each way."""

    name = "encoder-decoder"
    whitening_floor = 1e-4
    rate = 7e-3
    usual_steps = 12_000

    @property
    def record(self) -> dict[str, Any]:
        """The variant and its latent size."""
        return {**super().record, "latent_size": self.latent_size}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array of weights."""
        encoder = [HEIGHTS, 96, 64, 32]
        return dense.weight_shapes([*encoder, self.latent_size, *encoder[::-1]], biased=False)

    def forests(self, ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
        """Return forests of two layers."""
        return two_layers(ranges, count, generator)

    def looks(self, usual: int, count: int, generator: np.random.Generator) -> Integers:
        """Return the same looks for all."""
        return np.full(count, usual)

    def inputs(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the beamforming profile of the correlation matrix."""
        return beamform(correlation(covariance), kz, self.geometry.heights_m)

    def _activate(self, values: Floats) -> Floats:
        return dense.leaky(values)

    def _through_activation(self, slopes: Floats, profiles: Floats) -> Floats:
        return dense.through_leaky(slopes, profiles)


class CorrelationNetwork(Variant):
    """Shares a pixel's power among the heights and a remainder, from its correlation matrix and its kz."""

    name = "correlation"
    whitening_floor = 1e-2
    rate = 1e-2
    usual_steps = 12_000

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array of weights."""
        return dense.weight_shapes([self.geometry.kz.shape[1] ** 2, 128, 128, 128, HEIGHTS + 1], biased=True)

    def forests(self, ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
        """Return forests of one to three layers, with noise and decorrelation."""
        return varied_layers(ranges, count, generator)

    def looks(self, usual: int, count: int, generator: np.random.Generator) -> Integers:
        """Return half to twice the usual looks."""
        return np.asarray(np.ceil(usual * 2 ** generator.uniform(-1, 1, count)), int)

    def inputs(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the correlations above the diagonal, and how kz differs from the scene's mean."""
        pairs = correlation(covariance)[:, self._first, self._second]
        patterns = self.geometry.kz
        change = (kz - kz.mean(axis=1, keepdims=True) - patterns.mean(axis=0)) / patterns.std()
        return np.hstack([pairs.real, pairs.imag, change], dtype=np.float32) * 2

    def _activate(self, values: Floats) -> Floats:
        # The floor keeps denormal numbers, which are very slow, out of the gradients.
        shares = np.exp(np.maximum(values - values.max(axis=1, keepdims=True), -25))
        return np.asarray(shares[:, :-1] * (OUTPUT_SUM / shares.sum(axis=1, keepdims=True)))

    def _through_activation(self, slopes: Floats, profiles: Floats) -> Floats:
        mean = np.einsum("ph,ph->p", slopes, profiles)[:, None] / OUTPUT_SUM
        remainder = OUTPUT_SUM - profiles.sum(axis=1, keepdims=True)
        return np.hstack([profiles * (slopes - mean), -remainder * mean])


VARIANTS: dict[str, type[Variant]] = {each.name: each for each in (CorrelationNetwork, EncoderDecoder)}
"""By name, with the default first."""

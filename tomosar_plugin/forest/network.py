"""Profiles from a trained network: the estimator, its two variants, and their fully connected layers.

Layer ``i`` has the matrix ``w<i>``, (inputs, outputs), and may have the bias ``b<i>``.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from tomosar_plugin.forest.beamforming import beamform
from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.forest.training_examples import (
    HEIGHTS,
    ForestGeometry,
    ForestRanges,
    Forests,
    disturbed,
    off_ground,
    partly_faultless,
    preset_for,
    two_layers,
    varied_layers,
    with_understorey,
)
from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import check_count
from tomosar_plugin.records.trained_model import Model, Weights
from tomosar_plugin.signal.covariance import correlation

RANGE_OPTIONS = tuple(field.name for field in fields(ForestRanges))
_COUNTS = {"latent_size": (1, 32), "steps": (1, 1_000_000), "seed": (0, 2**32 - 1)}
_OPTIONS = ("variant", "preset", *RANGE_OPTIONS, *_COUNTS)
Batch = tuple[Floats, Floats]
"""The network's inputs, and the true profiles in the unit of its output."""
OUTPUT_SUM = 32.0
"""What the output adds up to when all of a pixel's power is inside the heights. It keeps values near 1."""
LATENT_SIZE = 5
_LEAK = 0.1
_LOADING = 0.001


class ForestNet(Estimator):
    r"""A network that is trained on simulated forests of Gaussian layers, after :cite:t:`forest_net`.

    .. math:: \hat p = f_\theta(C, k_z), \qquad \theta = \arg\min_\theta E \, L(f_\theta(C, k_z), p)

    :math:`C` is a speckled covariance of the profile :math:`p`, and :math:`f` is one of the `VARIANTS`.
    The loss :math:`L` is the squared error for the paper's, and else the Kullback-Leibler divergence.
    The result is the power of the layers in each height's bin, and adds up to about their total.
    """

    name = "forest-net"

    def __init__(self, heights_m: Floats, model: Model, feedback: Feedback) -> None:
        super().__init__(heights_m, {}, feedback)
        self._variant, self._weights = variant_of(model), model.weights
        self._rebinning = _rebinning(self._variant.geometry, heights_m) / OUTPUT_SUM

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that a user set. Their defaults follow from the geometry."""
        if unknown := [name for name in given if name not in _OPTIONS]:
            raise InputError(f"{cls.name} has no option {unknown[0]!r}. It takes {', '.join(_OPTIONS)}.")
        settings = {name: value for name, value in given.items() if value is not None}
        if "variant" in settings and settings["variant"] not in list(VARIANTS):
            raise InputError(f"The variant is {settings['variant']!r}. Choose {' or '.join(VARIANTS)}.")
        if "latent_size" in settings and settings.get("variant") != "encoder-decoder":
            raise InputError("Only the variant encoder-decoder has a latent size. Choose it, or give none.")
        preset_for(settings.get("preset"), (0, 0))
        for name in _COUNTS.keys() & settings.keys():
            settings[name] = check_count(f"option {name}", settings[name], *_COUNTS[name])
        return settings

    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the network's profiles at the heights asked for."""
        outputs = self._variant.outputs(self._weights, self._variant.inputs(covariance, kz))
        return np.asarray(np.maximum(outputs, 0) @ self._rebinning, np.float32)


def variant_of(model: Model) -> "Variant":
    """Return the network that runs a model, or raise `KeyError`, `TypeError` or `ValueError`."""
    if model.training["variant"] not in VARIANTS:
        raise ValueError(f"its variant, {model.training['variant']!r}, is unknown")
    geometry = ForestGeometry.from_record(model.geometry)
    kind = VARIANTS[model.training["variant"]]
    if kind is CorrelationNetwork and not model.training.get("inverse"):
        kind = _WithoutInverse
    variant = kind(geometry, int(model.training.get("latent_size", LATENT_SIZE)))
    found = {name: values.shape for name, values in model.weights.items() if values.dtype == np.float32}
    if found != variant.shapes or len(found) != len(model.weights):
        raise ValueError("its weights do not fit its network")
    return variant


def _rebinning(geometry: ForestGeometry, heights_m: Floats) -> Floats:
    """Return the matrix that moves power from the network's heights to the bins around others.

    Wide bins take the sum of what they hold, so that a thin layer is not missed; narrow ones interpolate.
    """
    widths = np.gradient(heights_m) if len(heights_m) > 1 else np.array([geometry.step_m])
    reach = np.maximum(widths, geometry.step_m)
    offsets = np.abs(geometry.heights_m[:, None] - heights_m)
    overlap = np.clip(((reach + geometry.step_m) / 2 - offsets) / geometry.step_m, 0, 1)
    return np.asarray(overlap * widths / reach, np.float32)


class Variant(ABC):
    """A network for one geometry. It is also the objective of its own training.

    Attributes:
        name: The `variant` that users ask for.
        loss_name: What its training minimises.
        whitening_floor: Training does not amplify components of the input below this share of the strongest.
        rate: The peak learning rate.
        usual_steps: The length of training for a small stack.
    """

    name: ClassVar[str]
    loss_name: ClassVar[str]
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
    def covariance(self, forests: Forests, kz: Floats, generator: np.random.Generator) -> Complexes:
        """Return what a stack would measure of each, but for speckle."""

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
    def _misfit(self, values: Floats, truth: Floats) -> tuple[float, Floats]:
        """Return the loss of the last layer's values, and its slopes along them."""

    def outputs(self, weights: Weights, inputs: Floats) -> Floats:
        """Return the profiles, (pixels, heights)."""
        return self._activate(_forward(weights, inputs)[-1])

    def loss(self, weights: Weights, batch: Batch) -> float:
        """Return the loss."""
        return self._misfit(_forward(weights, batch[0])[-1], batch[1])[0]

    def gradients(self, weights: Weights, batch: Batch) -> tuple[float, Weights]:
        """Return the loss and its slopes."""
        values = _forward(weights, batch[0])
        loss, slopes = self._misfit(values[-1], batch[1])
        return loss, _backward(weights, values, slopes)


class EncoderDecoder(Variant):
    r"""The network of :cite:t:`forest_net`: a beamforming profile through four bias-free layers each way.

    .. math:: x_0 = \frac{a(h)^H R \, a(h)}{N^2}, \qquad x_{i+1} = \sigma(W_i x_i), \qquad \hat p = x_8

    :math:`R` is the correlation matrix of the :math:`N` images, and :math:`\sigma` a leaky ReLU.
    """

    name = "encoder-decoder"
    loss_name = "Mean squared error of the profile"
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
        return _weight_shapes([*encoder, self.latent_size, *encoder[::-1]], biased=False)

    def forests(self, ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
        """Return forests of two layers."""
        return two_layers(ranges, count, generator)

    def covariance(self, forests: Forests, kz: Floats, generator: np.random.Generator) -> Complexes:
        """Return the covariance of a faultless stack, as in the paper."""
        return forests.covariance(kz)

    def looks(self, usual: int, count: int, generator: np.random.Generator) -> Integers:
        """Return the same looks for all."""
        return np.full(count, usual)

    def inputs(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the beamforming profile of the correlation matrix."""
        return beamform(correlation(covariance), kz, self.geometry.heights_m)

    def _activate(self, values: Floats) -> Floats:
        return _leaky(values)

    def _misfit(self, values: Floats, truth: Floats) -> tuple[float, Floats]:
        profiles = _leaky(values)
        errors = profiles - truth
        slopes = _through_leaky(errors * (2 / errors.size), profiles)
        return float(np.vdot(errors, errors)) / errors.size, slopes


class CorrelationNetwork(Variant):
    """Shares a pixel's power among the heights and a remainder, from its correlation matrix and its kz."""

    name = "correlation"
    loss_name = "Divergence from the true profile"
    whitening_floor = 1e-2
    rate = 1e-2
    usual_steps = 12_000
    _inverse = True

    @property
    def record(self) -> dict[str, Any]:
        """The variant, and whether the inverse is among its inputs."""
        return {**super().record, "inverse": self._inverse}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array of weights."""
        inputs = self.geometry.kz.shape[1] ** 2 * (1 + self._inverse)
        return _weight_shapes([inputs, 128, 128, 128, HEIGHTS + 1], biased=True)

    def forests(self, ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
        """Return forests of one to four layers, with noise, decorrelation and errors of the terrain."""
        forests = with_understorey(varied_layers(ranges, count, generator), generator)
        return partly_faultless(off_ground(forests, ranges, generator), generator)

    def covariance(self, forests: Forests, kz: Floats, generator: np.random.Generator) -> Complexes:
        """Return the covariance with the faults of a real stack, unless the forest is wholly coherent."""
        ideal, faultless = forests.covariance(kz), (forests.coherences == 1).all(axis=1)
        return np.where(faultless[:, None, None], ideal, disturbed(ideal, kz, generator))

    def looks(self, usual: int, count: int, generator: np.random.Generator) -> Integers:
        """Return half to twice the usual looks."""
        return np.asarray(np.ceil(usual * 2 ** generator.uniform(-1, 1, count)), int)

    def inputs(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the correlations above the diagonal, how kz differs from the scene's mean, and the inverse.

        The inverse brings out the small eigenvalues, which tell a thin layer from lost coherence.
        """
        matrices = correlation(covariance)
        pairs = matrices[:, self._first, self._second]
        patterns = self.geometry.kz
        change = (kz - kz.mean(axis=1, keepdims=True) - patterns.mean(axis=0)) / patterns.std()
        parts = [pairs.real, pairs.imag, change]
        if self._inverse:
            inverse = np.asarray(np.linalg.inv(matrices + _LOADING * np.eye(kz.shape[1])), complex)
            partial = correlation(inverse)[:, self._first, self._second]
            parts += [partial.real, partial.imag, np.log(np.abs(np.einsum("pii->pi", inverse))) / 4 - 0.5]
        return np.hstack(parts, dtype=np.float32) * 2

    def _activate(self, values: Floats) -> Floats:
        # The floor keeps denormal numbers, which are very slow, out of the gradients.
        shares = np.exp(np.maximum(values - values.max(axis=1, keepdims=True), -25))
        return np.asarray(shares[:, :-1] * (OUTPUT_SUM / shares.sum(axis=1, keepdims=True)))

    def _misfit(self, values: Floats, truth: Floats) -> tuple[float, Floats]:
        """Return the Kullback-Leibler divergence. A squared error would hardly train bins of little power."""
        wanted = np.hstack([truth, OUTPUT_SUM - truth.sum(axis=1, keepdims=True)]) / OUTPUT_SUM
        logs = values - values.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(logs, -25))
        total = shares.sum(axis=1, keepdims=True)
        loss = np.vdot(wanted, np.log(np.maximum(wanted, 1e-12)) - logs + np.log(total))
        return float(loss) / len(values), (shares / total - wanted) / len(values)


class _WithoutInverse(CorrelationNetwork):
    """The correlation network of models whose record names no `inverse`."""

    _inverse = False


VARIANTS: dict[str, type[Variant]] = {each.name: each for each in (CorrelationNetwork, EncoderDecoder)}
"""By name, with the default first."""


def _weight_shapes(sizes: Sequence[int], *, biased: bool) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of a network whose input and layers have these sizes."""
    shapes: dict[str, tuple[int, ...]] = {f"w{layer}": pair for layer, pair in enumerate(pairwise(sizes))}
    return shapes | {f"b{layer}": (size,) for layer, size in enumerate(sizes[1:]) if biased}


def untrained(shapes: dict[str, tuple[int, ...]], random: np.random.Generator) -> Weights:
    """Return zero biases, and random matrices that keep the scale of their input."""
    return {
        name: random.normal(0, (len(shape) == 2) * (1.5 / shape[0]) ** 0.5, shape).astype(np.float32)
        for name, shape in shapes.items()
    }


def _leaky(values: Floats) -> Floats:
    """Return the leaky ReLU."""
    return np.asarray(np.maximum(values, values * _LEAK))


def _through_leaky(slopes: Floats, result: Floats) -> Floats:
    """Return the slopes along a leaky ReLU's argument, from those along its result."""
    return np.asarray(slopes * np.maximum((result > 0).astype(slopes.dtype), _LEAK))


def _forward(weights: Weights, inputs: Floats) -> list[Floats]:
    """Return the input of each layer, then the last layer's output before any activation."""
    values = [inputs]
    depth = sum(name.startswith("w") for name in weights)
    for layer in range(depth):
        output = values[-1] @ weights[f"w{layer}"]
        if f"b{layer}" in weights:
            output += weights[f"b{layer}"]
        values.append(_leaky(output) if layer < depth - 1 else output)
    return values


def _backward(weights: Weights, values: Sequence[Floats], slopes: Floats) -> Weights:
    """Return the gradients, from what `_forward` gave and the slopes along its last entry."""
    gradients = {}
    for layer in reversed(range(len(values) - 1)):
        gradients[f"w{layer}"] = values[layer].T @ slopes
        if f"b{layer}" in weights:
            gradients[f"b{layer}"] = slopes.sum(axis=0)
        if layer:
            slopes = _through_leaky(slopes @ weights[f"w{layer}"].T, values[layer])
    return gradients

"""Train a forest network on simulated pixels."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tomosar_plugin.forest.network import OUTPUT_SUM, Batch, ForestNet, Variant, untrained
from tomosar_plugin.forest.training_examples import ForestRanges, speckled
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.signal.training import train

USUAL_LOOKS = 100
_BATCH, _HELD_OUT, _MOST_EXAMPLES = 128, 2048, 131_072
_MATRIX_ENTRIES, _ENTRIES_AT_ONCE = 30_000_000, 100_000
_MOST_WHITENED = 256
_RECIPE = 2
"""Raise it when the examples or the loss change, so that the cache does not serve an older model."""


@dataclass(frozen=True)
class TrainingPlan:
    """All that decides a model.

    Attributes:
        variant: The network and its geometry.
        ranges: The forests to expect.
        looks: The looks of a covariance.
        steps: How many batches to learn from.
        seed: Chooses the examples and the untrained weights.
    """

    variant: Variant
    ranges: ForestRanges
    looks: int
    steps: int
    seed: int

    @property
    def record(self) -> dict[str, Any]:
        """All but the geometry, as JSON values."""
        ranges = {name: list(ends) for name, ends in asdict(self.ranges).items()}
        rest = {"ranges": ranges, "looks": self.looks, "steps": self.steps, "seed": self.seed}
        return self.variant.record | rest | {"recipe": _RECIPE}

    def trained(self, feedback: Feedback) -> Model:
        """Return the model."""
        variant, random = self.variant, np.random.default_rng(self.seed)
        count = min(self.steps * _BATCH, _MOST_EXAMPLES, _MATRIX_ENTRIES // variant.geometry.kz.shape[1] ** 2)
        held_out = self._examples(min(_HELD_OUT, count), random, feedback.part(0, 0.01))
        examples = self._examples(count, random, feedback.part(0.01, 0.2))
        whitening = None
        if held_out[0].shape[1] <= _MOST_WHITENED:
            whitening = _whitening(held_out[0], variant.whitening_floor)
            held_out, examples = ((inputs @ whitening, truth) for inputs, truth in (held_out, examples))
        weights, losses = train(
            variant,
            untrained(variant.shapes, random),
            _batches(examples, random),
            held_out,
            rates=dict.fromkeys(variant.shapes, variant.rate),
            steps=self.steps,
            feedback=feedback.part(0.2, 1),
        )
        if whitening is not None:
            weights = {**weights, "w0": whitening @ weights["w0"]}
        return Model(ForestNet.name, weights, variant.geometry.record, self.record, losses)

    def _examples(self, count: int, random: np.random.Generator, feedback: Feedback) -> Batch:
        variant, geometry = self.variant, self.variant.geometry
        inputs, profiles = (
            np.empty((count, size), np.float32) for size in (variant.shapes["w0"][0], len(geometry.heights_m))
        )
        at_once = max(_ENTRIES_AT_ONCE // max(geometry.kz.shape[1] ** 2, 100), 1)
        for first in range(0, count, at_once):
            feedback.step(first / count)
            size = min(at_once, count - first)
            forests, kz = variant.forests(self.ranges, size, random), geometry.draw_kz(size, random)
            # A thinner layer could fall between two heights.
            forests = forests._replace(widths_m=np.maximum(forests.widths_m, 0.6 * geometry.step_m))
            expected = variant.covariance(forests, kz, random)
            covariance = speckled(expected, variant.looks(self.looks, size, random), random)
            inputs[first : first + size] = variant.inputs(covariance, kz)
            profiles[first : first + size] = forests.profiles(geometry.heights_m)
        profiles *= geometry.step_m * OUTPUT_SUM
        return inputs, profiles


def usual_steps(variant: Variant) -> int:
    """Return a length of training that takes some seconds: fewer steps where many images add weights."""
    size = sum(int(np.prod(shape)) for shape in variant.shapes.values())
    return max(int(round(variant.usual_steps * min(1, 80_000 / size), -2)), 500)


def _whitening(inputs: Floats, floor: float) -> Floats:
    """Return a matrix that makes the inputs uncorrelated and alike in power, on which Adam is much faster.

    It is linear, so the first layer absorbs it after the training.
    """
    powers, axes = np.linalg.eigh(inputs.T.astype(float) @ inputs / len(inputs))
    floored = powers + floor * powers[-1]
    gain = np.mean(powers / floored) ** -0.5 / 2
    return np.asarray((axes * (gain / np.sqrt(floored))) @ axes.T, np.float32)


def _batches(examples: Batch, random: np.random.Generator) -> Iterator[Batch]:
    while True:
        order = random.permutation(len(examples[0]))
        for chosen in np.array_split(order, max(len(order) // _BATCH, 1)):
            yield examples[0][chosen], examples[1][chosen]

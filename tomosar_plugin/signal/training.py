"""Train any network: the loop, and the Adam optimiser for real and complex arrays."""

import math
from collections.abc import Iterator, Mapping
from typing import Protocol, TypeVar

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import LossCurve, Weights
from tomosar_plugin.signal.kernel import kernel

Batch = TypeVar("Batch")
Batch_contra = TypeVar("Batch_contra", contravariant=True)

_CURVE_POINTS = 40
_WARM_UP = 0.03


class Objective(Protocol[Batch_contra]):
    """What is minimised."""

    def loss(self, weights: Weights, batch: Batch_contra) -> float:
        """Return the mean loss of a batch."""

    def gradients(self, weights: Weights, batch: Batch_contra) -> tuple[float, Weights]:
        """Return the loss and its slopes. A complex slope holds those along the two parts of its weight."""


def train(
    objective: Objective[Batch],
    start: Weights,
    batches: Iterator[Batch],
    validation: Batch,
    *,
    rates: Mapping[str, float],
    steps: int,
    feedback: Feedback,
) -> tuple[Weights, LossCurve]:
    """Return the weights that did best on the validation examples, and the loss curve.

    Args:
        objective: The network and its loss.
        start: The untrained weights. They are left as they are.
        batches: At least `steps` batches of examples.
        validation: Examples that are not among them.
        rates: The peak learning rate of each array. It is reached early, then falls to zero as a cosine.
        steps: How many steps of Adam to take.
        feedback: Gets progress, and may cancel.
    """
    adam, best, recent = Adam(start, rates), start, []
    least = objective.loss(start, validation)
    points = [(0, math.nan, least)]
    for step in range(1, steps + 1):
        feedback.step((step - 1) / steps)
        loss, gradients = objective.gradients(adam.weights, next(batches))
        if not math.isfinite(loss):
            raise TomoSARError(f"The training diverged at step {step}. Try another seed, or fewer layers.")
        adam.step(
            gradients, min(step / (_WARM_UP * steps), 1) * math.cos(math.pi / 2 * (step - 1) / steps) ** 2
        )
        recent.append(loss)
        if step % math.ceil(steps / _CURVE_POINTS) == 0 or step == steps:
            loss = objective.loss(adam.weights, validation)
            points.append((step, float(np.mean(recent)), loss))
            recent.clear()
            if loss < least:
                least, best = loss, {name: values.copy() for name, values in adam.weights.items()}
    return best, LossCurve(*(np.array(column) for column in zip(*points, strict=True)))


_MEAN_MEMORY, _SQUARE_MEMORY = 0.9, 0.99


class Adam:
    """Descends on its own copy of some weights. A complex number counts as its two parts.

    Attributes:
        weights: Where it stands now.
    """

    def __init__(self, start: Weights, rates: Mapping[str, float]) -> None:
        self.weights = {name: np.array(values, order="C") for name, values in start.items()}
        self._rates, self._steps = rates, 0
        self._moments = {
            name: np.zeros((2, _parts(values).size), values.real.dtype) for name, values in start.items()
        }

    def step(self, gradients: Weights, pace: float) -> None:
        """Take one step, with each learning rate multiplied by `pace`."""
        self._steps += 1
        unbiased = (1 - _SQUARE_MEMORY**self._steps) ** 0.5 / (1 - _MEAN_MEMORY**self._steps)
        for name, values in self.weights.items():
            gradient = _parts(np.asarray(gradients[name], values.dtype))
            mean, square = self._moments[name]
            _update(_parts(values), gradient, mean, square, pace * unbiased * self._rates[name])


def _parts(values: Floats) -> Floats:
    return np.ascontiguousarray(values).reshape(-1).view(values.real.dtype)


@kernel
def _update(values: Floats, gradient: Floats, mean: Floats, square: Floats, rate: float) -> None:
    # The tiny terms keep idle moments from decaying into denormal numbers, which are very slow.
    single = np.float32
    for index in range(len(values)):
        slope = gradient[index]
        mean[index] += single(1 - _MEAN_MEMORY) * (slope - mean[index]) + single(1e-30)
        square[index] += single(1 - _SQUARE_MEMORY) * (slope * slope - square[index]) + single(1e-20)
        values[index] -= single(rate) * mean[index] / np.sqrt(square[index])

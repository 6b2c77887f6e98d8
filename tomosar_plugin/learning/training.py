"""The training loop."""

import math
from collections.abc import Iterator, Mapping
from typing import Protocol, TypeVar

import numpy as np

from tomosar_plugin.learning.adam import Adam
from tomosar_plugin.learning.model import LossCurve, Weights
from tomosar_plugin.model.errors import TomoSARError
from tomosar_plugin.model.feedback import Feedback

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

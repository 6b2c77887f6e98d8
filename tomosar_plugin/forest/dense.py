"""Fully connected layers with a leaky ReLU between them, and their gradients.

Layer ``i`` has the matrix ``w<i>``, (inputs, outputs), and may have the bias ``b<i>``.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.trained_model import Weights

_LEAK = 0.1


def weight_shapes(sizes: Sequence[int], *, biased: bool) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of a network whose input and layers have these sizes."""
    shapes: dict[str, tuple[int, ...]] = {f"w{layer}": pair for layer, pair in enumerate(pairwise(sizes))}
    return shapes | {f"b{layer}": (size,) for layer, size in enumerate(sizes[1:]) if biased}


def untrained(shapes: dict[str, tuple[int, ...]], random: np.random.Generator) -> Weights:
    """Return zero biases, and random matrices that keep the scale of their input."""
    return {
        name: random.normal(0, (len(shape) == 2) * (1.5 / shape[0]) ** 0.5, shape).astype(np.float32)
        for name, shape in shapes.items()
    }


def leaky(values: Floats) -> Floats:
    """Return the leaky ReLU."""
    return np.asarray(np.maximum(values, values * _LEAK))


def through_leaky(slopes: Floats, result: Floats) -> Floats:
    """Return the slopes along a leaky ReLU's argument, from those along its result."""
    return np.asarray(slopes * np.maximum((result > 0).astype(slopes.dtype), _LEAK))


def forward(weights: Weights, inputs: Floats) -> list[Floats]:
    """Return the input of each layer, then the last layer's output before any activation."""
    values = [inputs]
    depth = sum(name.startswith("w") for name in weights)
    for layer in range(depth):
        output = values[-1] @ weights[f"w{layer}"]
        if f"b{layer}" in weights:
            output += weights[f"b{layer}"]
        values.append(leaky(output) if layer < depth - 1 else output)
    return values


def backward(weights: Weights, values: Sequence[Floats], slopes: Floats) -> Weights:
    """Return the gradients, from what `forward` gave and the slopes along its last entry."""
    gradients = {}
    for layer in reversed(range(len(values) - 1)):
        gradients[f"w{layer}"] = values[layer].T @ slopes
        if f"b{layer}" in weights:
            gradients[f"b{layer}"] = slopes.sum(axis=0)
        if layer:
            slopes = through_leaky(slopes @ weights[f"w{layer}"].T, values[layer])
    return gradients

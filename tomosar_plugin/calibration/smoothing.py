"""Smooth values at scattered points onto a lattice of bounded size."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.feedback import Feedback

_MOST_NODES = 256
"""Along each side."""
_NODES_PER_SCALE = 2
_WIDENING = 3.0
_WIDER_WEIGHT = 0.5
"""What the next wider average counts for, in points of weight 1."""


@dataclass(frozen=True)
class Scene:
    """The pixels that a lattice covers, from row and column 0 on.

    Attributes:
        shape: Rows and columns.
        pixel_size_m: Ground distance from one row to the next, and from one column to the next.
    """

    shape: tuple[int, int]
    pixel_size_m: tuple[float, float]

    @property
    def extent_m(self) -> float:
        """The longer side."""
        return max(count * size for count, size in zip(self.shape, self.pixel_size_m, strict=True))

    @property
    def finest_scale_m(self) -> float:
        """The distance between the nodes of the largest lattice, below which no detail is held."""
        return self.extent_m / (_MOST_NODES - 1)

    def places_m(self, pixels: Integers) -> Floats:
        """Return the ground coordinates of pixels (..., 2)."""
        return np.asarray(pixels * np.array(self.pixel_size_m))


class Smoother:
    """A Gaussian average that gives way to ever wider ones where points are scarce.

    Attributes:
        steps: Rows and columns between nodes. Node (0, 0) is at pixel (0, 0).
        shape: Rows and columns of nodes.
    """

    def __init__(self, scene: Scene, pixels: Integers, scale_m: float, feedback: Feedback) -> None:
        """Prepare to average values at `pixels` (points, 2), with a standard deviation of `scale_m`."""
        self._feedback = feedback
        scale_m = min(max(scale_m, scene.finest_scale_m), 100 * scene.extent_m)
        last = np.maximum(np.array(scene.shape) - 1, 1)
        wanted = np.minimum(scale_m / _NODES_PER_SCALE / np.array(scene.pixel_size_m), last).astype(int)
        self.steps = np.maximum(wanted, np.ceil(last / (_MOST_NODES - 1)).astype(int))
        self.shape = tuple(int(count) for count in np.ceil(last / self.steps) + 1)
        self._interpolation = _bilinear(pixels / self.steps, self.shape)
        widenings = max(0, math.ceil(math.log(scene.extent_m / scale_m, _WIDENING)))
        self._kernels = [
            [
                _gaussian(count, step_m / (scale_m * _WIDENING**level))
                for count, step_m in zip(self.shape, scene.places_m(self.steps), strict=True)
            ]
            for level in range(widenings, -1, -1)
        ]

    def on_nodes(self, values: NDArray[Any], weights: Floats) -> NDArray[Any]:
        """Average real or complex `values` (points, fields), and return (nodes, fields)."""
        kind = np.complex64 if np.iscomplexobj(values) else np.float32
        weighted = np.asarray(values, kind, order="C").view(np.float32) * weights.astype(np.float32)[:, None]
        sums = self._interpolation.T @ np.column_stack([weighted, weights.astype(np.float32)])
        mean = sums[:, :-1].sum(axis=0) / np.float32(weights.sum() + 1e-12)
        for down, across in self._kernels:
            self._feedback.check()
            blurred = across @ (down @ sums.reshape(len(down), -1)).reshape(*self.shape, -1)
            blurred = blurred.reshape(sums.shape)
            mean = (blurred[:, :-1] + _WIDER_WEIGHT * mean) / (blurred[:, -1:] + _WIDER_WEIGHT)
        return np.ascontiguousarray(mean, np.float32).view(kind)

    def at_points(self, nodes: NDArray[Any]) -> NDArray[Any]:
        """Interpolate `nodes` (nodes, fields) at the points."""
        if nodes.dtype == np.complex64:  # Real weights need no complex products.
            return self.at_points(np.ascontiguousarray(nodes).view(np.float32)).view(np.complex64)
        return np.asarray(self._interpolation @ nodes)

    def smooth(self, values: Floats, weights: Floats) -> Floats:
        """Return the average of one real field (points,) at the points themselves."""
        return self.at_points(self.on_nodes(values[:, None], weights))[:, 0]


def squares(places_m: Floats, side_m: float) -> Integers:
    """Return which square of a grid each of (points, 2) is in. Those that hold any count from 0, by rows."""
    down, across = (places_m // side_m).T
    return np.asarray(np.unique(down * (np.ptp(across) + 1) + across, return_inverse=True)[1])


def _gaussian(count: int, step: float) -> Floats:
    distances = np.subtract.outer(np.arange(count), np.arange(count)) * step
    return np.asarray(np.where(np.abs(distances) < 5, np.exp(-0.5 * distances**2), 0), np.float32)


def _bilinear(places: Floats, shape: tuple[int, ...]) -> Any:
    """Return the sparse matrix that takes a lattice's nodes to `places`, given in nodes."""
    before = np.minimum(places.astype(int), np.array(shape) - 2)
    down, across = (places - before).T
    weights = np.column_stack([a * b for a in (1 - down, down) for b in (1 - across, across)])
    nodes = (before[:, :1] * shape[1] + before[:, 1:] + [0, 1, shape[1], shape[1] + 1]).astype(np.int32)
    starts = np.arange(0, nodes.size + 1, 4, np.int32)
    return sparse.csr_matrix(
        (weights.astype(np.float32).ravel(), nodes.ravel(), starts), (len(places), shape[0] * shape[1])
    )

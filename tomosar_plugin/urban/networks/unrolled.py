"""Unrolled shrinkage layers as something to train: their loss, and its gradients by backpropagation.

A layer is ``x <- shrink(x + W (g - R x) + D x)``. Gamma-Net has no `D`. With it, this is CV-LISTA's
``W1 g + W2 x`` with both matrices free, in coordinates where a step in `W1` does not upset `W2`.

A shift of all heights leaves the problem nearly as it is. So each matrix is learned as the sum of a
part that all atoms share, which learns from every example, and a free part.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.search import Span
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.signal.trials import Trials, observe, scattered
from tomosar_plugin.urban.networks.piecewise_linear import shrink, shrink_backwards

_SNR_DB = (0.0, 20.0)
_SPREAD_CELLS = 0.08
_BATCHES_AT_ONCE = 16
_KINDS = ((0.2, 1, None), (0.4, 2, (0.3, 1.5)), (0.3, 2, None), (0.1, 3, (0.7, np.inf)))
"""The share of the pixels, their scatterers, and the range of their gaps in cells if it is limited."""


class Examples(NamedTuple):
    """Pixels and what a network should make of them.

    Attributes:
        samples: Of unit length, (pixels, images).
        profiles: The weight of each unit-length atom, (pixels, atoms).
        matrix: Those atoms, (images, atoms).
    """

    samples: Complexes
    profiles: Complexes
    matrix: Complexes


def examples(grid: Grid, pixels: int, generator: np.random.Generator) -> Examples:
    """Return pixels of every kind in random order, with their scatterers off the grid."""
    kinds = [
        _trials(grid.space, math.ceil(share * pixels), order, gaps, generator)
        for share, order, gaps in _KINDS
    ]
    samples, profiles = map(np.concatenate, zip(*(_labelled(grid, each) for each in kinds), strict=True))
    rows = generator.permutation(len(samples))[:pixels]
    return Examples(samples[rows], profiles[rows], np.ascontiguousarray(grid.matrix, np.complex64))


def _trials(
    space: Space, pixels: int, order: int, gap_cells: Span | None, generator: np.random.Generator
) -> Trials:
    snr_db = generator.uniform(*_SNR_DB, (pixels, 1)) + generator.uniform(-4, 4, (pixels, order))
    if gap_cells:
        # Neighbours in phase are the hardest to part, so they come more often than by chance.
        return scattered(space, snr_db, generator, gap_cells, generator.uniform(0, np.pi, (pixels, 1)))
    heights_m = generator.uniform(space.bounds[0, 0], space.bounds[0, 1], (pixels, order, 1))
    phases = np.exp(2j * np.pi * generator.random((pixels, order)))
    return observe(space, heights_m, 10 ** (snr_db / 20) * phases, generator)


def _labelled(grid: Grid, trials: Trials) -> tuple[Complexes, Complexes]:
    """Return the samples and their profiles. Each scatterer is a narrow bell over the atoms near it."""
    width_m = max(
        _SPREAD_CELLS * min(grid.space.resolution[0], np.ptp(grid.space.bounds)), 0.6 * grid.step[0]
    )
    offsets = (trials.positions / width_m).astype(np.float32) - (grid.positions[:, 0] / width_m).astype("f4")
    bells = np.exp(-np.minimum(offsets**2 / 2, 20))
    length = np.linalg.norm(trials.samples, axis=1, keepdims=True)
    sizes = trials.amplitudes * np.sqrt(grid.space.images) / length / bells.sum(axis=2)
    return trials.samples / length, (sizes.astype(np.complex64)[..., None] * bells).sum(axis=1)


def batches(grids: Sequence[Grid], pixels: int, generator: np.random.Generator) -> Iterator[Examples]:
    """Yield fresh batches without end, for each grid in turn."""
    rounds = math.ceil(_BATCHES_AT_ONCE / len(grids))
    while True:
        drawn = [examples(grid, pixels * rounds, generator) for grid in grids]
        for first in range(rounds):
            for samples, profiles, matrix in drawn:
                rows = slice(first * pixels, (first + 1) * pixels)
                yield Examples(samples[rows], profiles[rows], matrix)


_NEAR_ATOMS = 12
"""How far, to either side, the shared part of `D` reaches."""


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


class _Trace(NamedTuple):
    """What a layer saw on the way forward."""

    profile: Complexes
    residual: Complexes
    unshrunk: Complexes
    cutoffs: Floats


class Unrolled:
    """The training objective: the squared error of the last layer's profile, as a share of the true one's.

    Args:
        grid: The atoms.
        selected: How many of the largest entries bypass the shrinkage.
        lateral: Whether the layers have a `D`.
        precision: The complex type to compute in.
    """

    def __init__(self, grid: Grid, selected: int, lateral: bool, precision: type = np.complex64) -> None:
        self._shape, self._precision = (grid.space.images, grid.size), precision
        self._selected, self._lateral = selected, lateral
        self._step = float(np.linalg.norm(grid.matrix, 2)) ** -2
        reach = min(_NEAR_ATOMS, grid.size - 1)
        self._bands = [(max(offset, -offset * grid.size), offset) for offset in range(-reach, reach + 1)]

    def start(self, layers: int) -> Weights:
        """Return the untrained weights: steps of ISTA, with a soft threshold."""
        (images, atoms), kind = self._shape, self._precision
        real: np.dtype[Any] = np.finfo(kind).dtype
        weights: dict[str, Any] = {
            "shared_forward": np.ones((layers, images), kind),
            "free_forward": np.zeros((layers, atoms, images), kind),
            "log_knees": np.full((layers, 2), np.log([0.2 * self._step, 0.8 * self._step]), real),
            "slopes": np.full((layers, 3), [0, 1, 1], real),
        }
        if self._lateral:
            weights["shared_lateral"] = np.zeros((layers, len(self._bands)), kind)
            weights["free_lateral"] = np.zeros((layers, atoms, atoms), kind)
        return weights

    def layers(self, weights: Weights, matrix: Complexes) -> Layers:
        """Return the matrices and the shrinkage that some weights stand for, with `matrix` as R."""
        gains = weights["shared_forward"][:, None] + weights["free_forward"]
        forward = gains * np.ascontiguousarray(self._step * matrix.conj().T)
        shapes = np.hstack([np.cumsum(np.exp(weights["log_knees"]), axis=1), weights["slopes"]])
        if not self._lateral:
            return Layers(forward, None, shapes)
        lateral = weights["free_lateral"].copy()
        for band, diagonal in enumerate(self._diagonals(lateral)):
            diagonal += weights["shared_lateral"][:, band, None]
        return Layers(forward, lateral, shapes)

    def loss(self, weights: Weights, batch: Examples) -> float:
        """Return the mean loss of a batch."""
        return _error(self._run(self.layers(weights, batch.matrix), batch)[0], batch.profiles)[0]

    def gradients(self, weights: Weights, batch: Examples) -> tuple[float, Weights]:
        """Return the loss, and its slope along each weight."""
        layers = self.layers(weights, batch.matrix)
        profile, traces = self._run(layers, batch)
        loss, slopes = _error(profile, batch.profiles)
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

    def _along_weights(self, weights: Weights, slopes: Layers, matrix: Complexes) -> Weights:
        """Carry slopes back through `layers`."""
        free = slopes.forward * np.ascontiguousarray(self._step * matrix.T)
        found = {
            "shared_forward": free.sum(axis=1),
            "free_forward": free,
            "log_knees": np.cumsum(slopes.shapes[:, 1::-1], axis=1)[:, ::-1] * np.exp(weights["log_knees"]),
            "slopes": slopes.shapes[:, 2:],
        }
        if slopes.lateral is not None:
            sums = [diagonal.sum(axis=1) for diagonal in self._diagonals(slopes.lateral)]
            found.update(shared_lateral=np.stack(sums, axis=1), free_lateral=slopes.lateral)
        return found

    def _diagonals(self, matrices: Complexes) -> list[Complexes]:
        """Return views of the diagonals near the main one, each (layers, length)."""
        flat, atoms = matrices.reshape(len(matrices), -1), matrices.shape[1]
        return [flat[:, first :: atoms + 1][:, : atoms - abs(offset)] for first, offset in self._bands]


def _error(profiles: Complexes, truth: Complexes) -> tuple[float, Complexes]:
    """Return the loss, and its slopes along the profiles."""
    real = profiles.real.dtype
    true_parts, errors = truth.view(real), (profiles - truth).view(real)
    weighted = errors / (len(truth) * np.einsum("ij,ij->i", true_parts, true_parts))[:, None]
    return float(np.vdot(weighted, errors)), (2 * weighted).view(profiles.dtype)

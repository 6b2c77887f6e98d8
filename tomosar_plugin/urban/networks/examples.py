"""The pixels from which every urban network learns, and the loss on them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes
from tomosar_plugin.records.search import Span
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.signal.trials import Trials, observe, scattered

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


def profile_error(profiles: Complexes, truth: Complexes) -> tuple[float, Complexes]:
    """Return the mean squared error as a share of each true profile's energy, and its slopes along them."""
    real = profiles.real.dtype
    true_parts, errors = truth.view(real), (profiles - truth).view(real)
    weighted = errors / (len(truth) * np.einsum("ij,ij->i", true_parts, true_parts))[:, None]
    return float(np.vdot(weighted, errors)), (2 * weighted).view(profiles.dtype)

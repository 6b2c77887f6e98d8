"""The memory that an inversion takes. The factors are measured peaks, rounded up."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import NEIGHBOURHOOD
from tomosar_plugin.signal.feasibility import check_kz, search_space
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.resolution import ambiguity
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.kz_groups import GROUPS_KEPT, KzGroups
from tomosar_plugin.urban.methods import method_named
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.network import Network
from tomosar_plugin.urban.wider_search import wanted_cells
from tomosar_plugin.workflows.running.budget import MB, Needs, reading_needs

_SHARED_MB = 600
"""Compiling, tuning, the scores of the thresholds' trials, the cloud's octree and the maps."""
_BLOCK_MB_PER_IMAGE = 1.0
"""With 200 images, dating a block's scatterers took 142 MB, and a batch of the thresholds' trials 86 MB."""
_WINDOWS_MB_PER_IMAGE = 1.0
"""For any method with a halo. The neighbours' step took 4 MB with 29 images, and 25 MB with 203."""
_NARROWER = {1.0: "", 0.5: "ranges half as long", 0.25: "ranges a quarter as long"}


def inversion_needs(
    stack: Stack,
    tile_size: int,
    halo: int,
    search: Search,
    method: str,
    model: str | os.PathLike[str] | None = None,
) -> Needs:
    """Return the memory that `invert` takes, and what it would take with smaller tiles or shorter ranges.

    With a `halo`, a thread also holds the pixels around its tile, and the neighbours' windows of one block.
    """
    with StackReader(stack) as reader:
        kz_samples = reader.kz_samples()
    check_kz(kz_samples)
    groups = KzGroups(kz_samples, np.abs(search.height_m).max())
    dictionaries = _Dictionaries(search_space(groups.middle, stack.timing, search), kz_samples, method, model)
    sides = [NEIGHBOURHOOD << power for power in range(6, -1, -1) if NEIGHBOURHOOD << power < tile_size]
    choices = []
    for share, ranges in _NARROWER.items():
        kept_mb, making_mb = dictionaries.sizes_mb(share)
        for side in (tile_size, *sides):
            words = " and ".join(filter(None, [ranges, f"a tile size of {side}" * (side < tile_size)]))
            thread_mb = _tile_mb(stack, side, halo) + making_mb
            choices.append((words, reading_needs(stack, _SHARED_MB + kept_mb, thread_mb)))
    return replace(choices[0][1], leaner=tuple(choices[1:]))


def blocks_at_once(images: int) -> int:
    """Return how many blocks go through the steps together. More would take memory, and gain no time."""
    return min(max(512 // images, 1), 16)


def _tile_mb(stack: Stack, side: int, halo: int) -> float:
    pixels = min(side + 2 * halo, stack.window.rows) * min(side + 2 * halo, stack.window.columns)
    block_mb = (_BLOCK_MB_PER_IMAGE + _WINDOWS_MB_PER_IMAGE * bool(halo)) * stack.image_count
    batch = min(blocks_at_once(stack.image_count) * NEIGHBOURHOOD**2, pixels)
    return (
        30
        + block_mb
        + (pixels * (400 + 24 * stack.image_count) + batch * (2000 + 160 * stack.image_count)) / MB
    )


@dataclass(frozen=True, eq=False)
class _Dictionaries:
    """The steering matrices of a search, and the solver's weights."""

    space: Space
    kz_samples: Floats
    method: str
    model: str | os.PathLike[str] | None

    def sizes_mb(self, share: float) -> tuple[float, float]:
        """Return what is kept and what a thread takes to make it, if each range had a share of its length."""
        space, solver = Space(self.space.rates, share * self.space.bounds), method_named(self.method).solver
        per_atom_mb, atoms = 8 * (space.images + space.axes) / MB, solver.grid_of(space).size
        matching_mb, solver_mb = matching_grid(space).size * per_atom_mb, atoms * per_atom_mb
        wanted = wanted_cells(space)
        growth = np.minimum(wanted, self._ambiguous_cells) / np.maximum(space.cells, 1 / 3)
        wider_mb, training_mb = matching_mb * growth[growth > 1], 0.0
        if issubclass(solver, Network):
            solver_mb, training_mb = self._network_mb(solver, space)
        kept_mb = self._groups(space) * (matching_mb + 5 * solver_mb) + wider_mb.sum() + training_mb
        making_mb = max(4.5 * wider_mb.max(initial=matching_mb), 7 * solver_mb + 640 * atoms / MB)
        return float(kept_mb), float(making_mb)

    @cached_property
    def _ambiguous_cells(self) -> Floats:
        return np.asarray([ambiguity(rates) for rates in self.space.rates] / self.space.resolution)

    def _groups(self, space: Space) -> int:
        """Each pattern of kz may occur at each scale between the samples'. The middle has its own."""
        groups = KzGroups(self.kz_samples, np.abs(space.bounds[0]).max())
        patterns, steps = zip(*(group for group, _ in groups.split(self.kz_samples)), strict=True)
        return 1 + min(len(set(patterns)) * (int(np.ptp(steps)) + 1), GROUPS_KEPT)

    def _network_mb(self, network: type[Network], space: Space) -> tuple[float, float]:
        """Return the size of a network's weights, and what training them takes."""
        if self.model is not None:
            file = Path(self.model).expanduser()
            return file.stat().st_size / MB if file.is_file() else 0.0, 0.0
        atoms = NetworkGeometry.of(self.kz_samples, tuple(space.bounds[0]), network.usual_atoms).atoms
        weights_mb = 8 * network.layers * network.maps * atoms * (space.images + network.lateral * atoms) / MB
        return weights_mb, 0.3 * atoms + 6 * weights_mb

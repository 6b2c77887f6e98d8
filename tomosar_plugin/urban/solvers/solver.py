"""The solver interface: from samples to a sparse reflectivity profile, whose peaks are the candidates."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import lru_cache
from typing import ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import Option, checked_options
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.steering import Grid, Space

Settings = Mapping[str, float]
"""A value for each of a solver's options."""

_PROFILE_VALUES_AT_ONCE = 1 << 18


class Solver(ABC):
    """Turns pixels into reflectivity profiles on a grid, whose peaks are candidate scatterers.

    Threads may share a solver. Samples have unit mean power.

    Attributes:
        name: The `method` that users ask for.
        options: What users may set.
        needs_noise: Whether `profiles` uses the noise power.
        loss_per_atom: What tuning charges for each non-zero atom, if zeros make the solver fast.
    """

    name: ClassVar[str]
    options: ClassVar[Mapping[str, Option]]
    needs_noise: ClassVar[bool] = False
    loss_per_atom: ClassVar[float] = 0.0

    def __init__(self, space: Space, settings: Settings, feedback: Feedback) -> None:
        self.grid = self.grid_of(space)
        self.settings = settings
        self.feedback = feedback

    @property
    def identity(self) -> list[object]:
        """JSON values that tell this solver from any that would answer differently on the same space."""
        return [self.name, self.settings]

    @staticmethod
    def grid_of(space: Space) -> Grid:
        """Return the atoms. They can be few, since the least-squares fit leaves the grid."""
        return space.grid(8, 1) if space.axes == 1 else space.grid(3, 1.5)

    @classmethod
    def checked(cls, given: Mapping[str, float | None]) -> dict[str, float]:
        """Return the defaults overlaid with the options that a user gave."""
        return checked_options(cls.name, cls.options, given)

    @classmethod
    def tuned(cls, space: Space, fixed: Settings, feedback: Feedback) -> dict[str, float]:
        """Return `fixed`, completed with values for the options that have no default."""
        return dict(fixed)

    @abstractmethod
    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the weight of each unit-length atom, complex64, (pixels, atoms).

        Args:
            samples: complex64, (pixels, images).
            noise_power: float32, (pixels,).
        """

    def candidates(self, samples: Complexes, noise_power: Floats, most: int) -> Floats:
        """Return the strongest peaks of each profile, (pixels, most, axes), NaN where there are fewer."""
        batch = 16 * math.ceil(_PROFILE_VALUES_AT_ONCE / self.grid.size / 16)
        places = np.empty((len(samples), most, self.grid.space.axes), np.float32)
        for first in range(0, len(samples), batch):
            self.feedback.check()
            part = slice(first, first + batch)
            places[part] = strongest_peaks(self.profiles(samples[part], noise_power[part]), self.grid, most)
        return places


def strongest_peaks(profiles: Complexes, grid: Grid, most: int) -> Floats:
    """Return the places of each profile's largest local maxima, strongest first.

    A peak's place is the centre of magnitude of the atoms next to it, and its strength their sum.

    Args:
        profiles: complex64, (pixels, atoms).
        grid: The atoms.
        most: How many peaks to return.

    Returns:
        (pixels, most, axes), NaN where a profile has fewer peaks.
    """
    places = np.full((len(profiles), most, len(grid.shape)), np.nan, np.float32)
    _peaks(profiles, grid.positions, *_neighbours(grid.shape), places)
    return places


@lru_cache(8)
def _neighbours(shape: tuple[int, ...]) -> tuple[Integers, Integers, Integers]:
    """Return the edges at which each atom lies, the jumps to its neighbours, and the edges these cross."""
    offsets = np.array(list(itertools.product((0, -1, 1), repeat=len(shape))), np.intp)
    index = np.stack(np.unravel_index(np.arange(np.prod(shape)), shape), axis=1)
    bits = 1 << np.arange(len(shape))
    edges = (index == 0) @ bits + ((index == np.array(shape) - 1) @ bits << len(bits))
    crossed = (offsets < 0) @ bits + ((offsets > 0) @ bits << len(bits))
    return edges, offsets @ np.cumprod([1, *shape[:0:-1]])[::-1], crossed


@subroutine
def _strength(size: Floats, atom: int, edge: int, jumps: Integers, crossed: Integers) -> float:
    """Return the summed magnitude around an atom, or 0 if a neighbour is larger."""
    total = size[atom]
    for near in range(1, len(jumps)):
        if not edge & crossed[near]:
            other = size[atom + jumps[near]]
            if other > size[atom] or (other == size[atom] and jumps[near] < 0):
                return 0.0
            total += other
    return float(total)


@kernel
def _peaks(
    profiles: Complexes,
    positions: Floats,
    edges: Integers,
    jumps: Integers,
    crossed: Integers,
    places: Floats,
) -> None:
    pixels, most, axes = places.shape
    size = np.empty(profiles.shape[1], np.float32)
    strengths, atoms = np.empty(most + 1), np.empty(most + 1, np.intp)
    for pixel in range(pixels):
        for atom in range(len(size)):
            size[atom] = np.sqrt(profiles[pixel, atom].real ** 2 + profiles[pixel, atom].imag ** 2)
        for rank in range(most):
            strengths[rank] = 0.0
        for atom in range(len(size)):
            if not size[atom] * len(jumps) > strengths[most - 1]:
                continue
            strength, rank = _strength(size, atom, edges[atom], jumps, crossed), most
            while rank and strength > strengths[rank - 1]:
                strengths[rank], atoms[rank] = strengths[rank - 1], atoms[rank - 1]
                rank -= 1
            strengths[rank], atoms[rank] = strength, atom
        for rank in range(most):
            for axis in range(axes if strengths[rank] else 0):
                moment = 0.0
                for near in range(len(jumps)):
                    if not edges[atoms[rank]] & crossed[near]:
                        atom = atoms[rank] + jumps[near]
                        moment += size[atom] * positions[atom, axis]
                places[pixel, rank, axis] = moment / strengths[rank]

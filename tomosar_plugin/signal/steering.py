"""Steering vectors: the space in which scatterers are sought, and the grids that sample it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.resolution import rayleigh_resolution

_RANK_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Space:
    """Height and motion, and how they turn into phase.

    A scatterer at `position` gives the samples ``amplitude * exp(j position @ rates)``.

    Attributes:
        rates: Radians per unit of each axis, (axes, images). The first row is kz.
        bounds: Lowest and highest value of each axis, (axes, 2).
    """

    rates: Floats
    bounds: Floats

    @property
    def axes(self) -> int:
        """One for height alone, and one more for each motion term."""
        return len(self.rates)

    @property
    def images(self) -> int:
        """The number of images."""
        return int(self.rates.shape[1])

    @cached_property
    def resolution(self) -> Floats:
        """The Rayleigh resolution of each axis: the size of one cell."""
        return rayleigh_resolution(self.rates)

    @cached_property
    def cells(self) -> Floats:
        """The length of each axis in cells."""
        return np.asarray(np.ptp(self.bounds, axis=1) / self.resolution)

    @cached_property
    def centred_rates(self) -> Floats:
        """The rates about their mean, which changes only the phase of an amplitude."""
        return np.asarray(self.rates - self.rates.mean(axis=1, keepdims=True))

    def steering(self, positions: Floats) -> Complexes:
        """Return the samples of unit scatterers at `positions` (..., axes), as (..., images)."""
        return np.asarray(np.exp(1j * (positions @ self.centred_rates)))

    def own_steering(self, positions: Floats, kz: Floats) -> Complexes:
        """Return the same in single precision, for each pixel's own `kz`, broadcast against the result."""
        phase = positions[..., :1].astype(np.float32) * kz
        for axis, rates in enumerate(self.centred_rates[1:].astype(np.float32), 1):
            phase += positions[..., axis, None].astype(np.float32) * rates
        return unit_phasors(phase)

    def freedom(self, order: int) -> float:
        """Return the complex degrees of freedom left after fitting `order` scatterers."""
        return self.images - order * (1 + self.axes / 2)

    def with_kz(self, kz: Floats) -> "Space":
        """Return this space as seen with other vertical wavenumbers."""
        return Space(np.vstack([kz, self.rates[1:]]), self.bounds)

    def grid(self, height_per_cell: float, motion_per_cell: float) -> "Grid":
        """Return a grid with about so many atoms per cell along height and each motion axis."""
        heights = np.ceil(height_per_cell * max(self.cells[0], 2))
        shape = (
            int(heights),
            *(max(1, int(np.ceil(motion_per_cell * cells - 0.25))) for cells in self.cells[1:]),
        )
        return self._grids.setdefault(shape, Grid(self, shape))

    @cached_property
    def _grids(self) -> dict[tuple[int, ...], "Grid"]:
        return {}


@dataclass(frozen=True, eq=False)
class Grid:
    """Atoms at the centres of equal boxes that fill a space. Height varies slowest.

    Attributes:
        space: The space.
        shape: Atoms along each axis.
    """

    space: Space
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of atoms."""
        return int(np.prod(self.shape, dtype=float))

    @cached_property
    def step(self) -> Floats:
        """The distance between neighbours along each axis."""
        return np.asarray(np.ptp(self.space.bounds, axis=1) / self.shape)

    @cached_property
    def positions(self) -> Floats:
        """Each atom's place, (atoms, axes)."""
        index = np.stack(np.unravel_index(np.arange(self.size), self.shape), axis=1)
        return np.asarray(self.space.bounds[:, 0] + (index + 0.5) * self.step)

    @property
    def matrix(self) -> Complexes:
        """The steering matrix with columns of unit length, (images, atoms)."""
        return np.asarray(self.space.steering(self.positions).T / np.sqrt(self.space.images))

    @cached_property
    def dictionary(self) -> "Dictionary":
        """The steering matrix in the form that the kernels use."""
        centre = self.space.bounds.mean(axis=1)
        about_centre = self.space.steering(self.positions - centre) / np.sqrt(self.space.images)
        # Opposite atoms are conjugate, so their covariance and its eigenvectors are real.
        energy, basis = np.linalg.eigh((about_centre.T @ about_centre.conj()).real)
        basis = basis[:, energy > _RANK_TOLERANCE**2 * energy[-1]]
        return Dictionary(
            np.ascontiguousarray(basis.T * self.space.steering(centre).conj(), np.complex64),
            np.ascontiguousarray(about_centre @ basis, np.complex64),
        )


@dataclass(frozen=True, eq=False)
class Dictionary:
    """A steering matrix reduced to its numerical rank: ``projection @ matrix == atoms.T``.

    Attributes:
        projection: Orthonormal rows that span the atoms, (rank, images).
        atoms: One atom a row, (atoms, rank). The first and the last are conjugate, and so on inwards.
    """

    projection: Complexes
    atoms: Complexes


def unit_phasors(phase: Floats) -> Complexes:
    """Return exp(j phase) as complex64. Sines and cosines are quicker than the complex exponential."""
    phasors = np.empty(phase.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
    return phasors


def unit_power(samples: Complexes) -> tuple[Complexes, Floats]:
    """Return the pixels scaled to unit mean power as complex64, and the power that each had."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    power = np.einsum("ij,ij->i", parts, parts, dtype=float) / samples.shape[1]
    with np.errstate(all="ignore"):
        scaled = parts * (power[:, None] ** -0.5).astype(parts.dtype)
    return scaled.astype(np.float32, copy=False).view(np.complex64), power


def amplitude_dispersion(samples: Complexes) -> tuple[Floats, Floats]:
    """Return the standard deviation of each pixel's amplitudes over their mean, and that mean."""
    powers = np.square(samples.real) + np.square(samples.imag)
    power, mean = (np.einsum("pi->p", each) / samples.shape[1] for each in (powers, np.sqrt(powers)))
    with np.errstate(all="ignore"):
        return np.sqrt(np.maximum(power / mean**2 - 1, 0)), mean

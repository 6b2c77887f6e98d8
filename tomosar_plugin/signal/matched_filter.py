"""The matched filter: which atom of a dictionary is most like a pixel."""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.kernel import ZERO, inlined, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    from_parts,
    load,
    maximum,
    mul_add,
    power,
    spread,
    store,
    where,
)
from tomosar_plugin.signal.steering import Grid, Space


def matching_grid(space: Space) -> Grid:
    """Return the grid on which residuals are searched for one more scatterer."""
    return space.grid(6, 1) if space.axes == 1 else space.grid(4, 3)


def best_match(samples: Complexes, grid: Grid) -> Floats:
    """Return the position of the atom most like each pixel, (pixels, axes)."""
    index = np.empty(len(samples), np.float32)
    _best_atoms(samples, grid.dictionary.projection, grid.dictionary.atoms, index)
    return grid.positions[index.astype(np.intp)]


def match_powers(samples: Complexes, grid: Grid) -> Floats:
    """Return the squared inner product of each pixel with each atom, (pixels, atoms)."""
    powers = np.empty((len(samples), grid.size), np.float32)
    _match_powers(samples, grid.dictionary.projection, grid.dictionary.atoms, powers)
    return powers


def best_pair(samples: Complexes, grid: Grid) -> Floats:
    """Return the pair of heights, out of all, that explains most of each pixel, (pixels, 2, 1)."""
    atoms, index = grid.dictionary.atoms, np.empty((len(samples), 2), np.float32)
    _best_pairs(samples, grid.dictionary.projection, atoms, atoms.conj() @ atoms[0], index)
    return grid.positions[index.astype(np.intp)]


@subroutine
def project(samples: Complexes, first: int, projection: Complexes, pixel: Lanes, reduced: Lanes) -> None:
    """Load a block of pixels into `pixel`, and their coordinates in a dictionary into `reduced`."""
    for image in range(len(pixel)):
        pixel[image] = load(samples, first, (image,))
    for row in range(len(reduced)):
        total = spread(0j)
        for image in range(len(pixel)):
            total = mul_add(projection[row, image], pixel[image], total)
        reduced[row] = total


@subroutine
def inner(left: Lanes, right: Lanes) -> Lanes:
    """Return the inner product of two arrays of lanes, the left one conjugated."""
    by_real = by_imag = spread(0j)
    for image in range(len(left)):
        by_real = mul_add(left[image].real, right[image], by_real)
        by_imag = mul_add(left[image].imag, right[image], by_imag)
    return mul_add(by_imag, -1j, by_real)


@inlined
def inner_pair(left: Lanes, one: Lanes, other: Lanes) -> tuple[Lanes, Lanes]:
    """Return two such products at once, to fill the pipeline."""
    real_a = imag_a = real_b = imag_b = spread(0j)
    for image in range(len(left)):
        real, imag = left[image].real, left[image].imag
        real_a, imag_a = mul_add(real, one[image], real_a), mul_add(imag, one[image], imag_a)
        real_b, imag_b = mul_add(real, other[image], real_b), mul_add(imag, other[image], imag_b)
    return mul_add(imag_a, -1j, real_a), mul_add(imag_b, -1j, real_b)


@inlined
def _sums(atoms: Complexes, one: int, other: int, data: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the data summed by the real and the imaginary parts of two atoms, to fill the pipeline."""
    real_a = imag_a = real_b = imag_b = spread(0j)
    a, b = atoms[one], atoms[other]
    for row in range(len(data)):
        real_a = mul_add(a[row].real, data[row], real_a)
        imag_a = mul_add(a[row].imag, data[row], imag_a)
        real_b = mul_add(b[row].real, data[row], real_b)
        imag_b = mul_add(b[row].imag, data[row], imag_b)
    return real_a, imag_a, real_b, imag_b


@inlined
def correlate(atoms: Complexes, first: int, end: int, data: Lanes, products: Lanes) -> None:
    """Fill ``products[first:end]`` with the inner products of those atoms with the data."""
    for atom in range(first, end, 2):
        other = min(atom + 1, end - 1)
        real_a, imag_a, real_b, imag_b = _sums(atoms, atom, other, data)
        products[atom] = real_a + from_parts(imag_a.imag, -imag_a.real)
        products[other] = real_b + from_parts(imag_b.imag, -imag_b.real)


@subroutine
def strongest_atom(atoms: Complexes, data: Lanes) -> tuple[Lanes, Lanes]:
    """Return the index of the atom most like the data, and their squared inner product.

    The same sums serve both an atom and its conjugate.
    """
    last = len(atoms) - 1
    index, best = spread(0.0), spread(-1.0)
    for atom in range(0, last // 2 + 1, 2):
        other = min(atom + 1, last)
        real_a, imag_a, real_b, imag_b = _sums(atoms, atom, other, data)
        for by_real, by_imag, place in ((real_a, imag_a, atom), (real_b, imag_b, other)):
            cross = 2 * (conj(by_real) * by_imag).imag
            strength = power(by_real) + power(by_imag) + maximum(cross, -cross)
            index = where(strength > best, where(cross >= 0, place, last - place), index)
            best = maximum(strength, best)
    return index, best


@kernel
def _best_atoms(samples: Complexes, projection: Complexes, atoms: Complexes, index: Floats) -> None:
    pixel, reduced = complex_lanes(samples.shape[1]), complex_lanes(len(projection))
    for first in range(0, len(samples), LANES):
        project(samples, first, projection, pixel, reduced)
        store(index, first, (), strongest_atom(atoms, reduced)[0])


@kernel
def _match_powers(samples: Complexes, projection: Complexes, atoms: Complexes, powers: Floats) -> None:
    pixel, reduced = complex_lanes(samples.shape[1]), complex_lanes(len(projection))
    matches = complex_lanes(len(atoms))
    for first in range(0, len(samples), LANES):
        project(samples, first, projection, pixel, reduced)
        correlate(atoms, ZERO, len(atoms), reduced, matches)
        for atom in range(len(atoms)):
            store(powers, first, (atom,), power(matches[atom]))


@kernel
def _best_pairs(
    samples: Complexes, projection: Complexes, atoms: Complexes, overlaps: Complexes, index: Floats
) -> None:
    """`overlaps` holds the inner product of two atoms by how many steps apart they are."""
    pixel, reduced, matches = (
        complex_lanes(samples.shape[1]),
        complex_lanes(len(projection)),
        complex_lanes(len(atoms)),
    )
    for first in range(0, len(samples), LANES):
        project(samples, first, projection, pixel, reduced)
        correlate(atoms, ZERO, len(atoms), reduced, matches)
        best, lower, upper = spread(-1.0), spread(0.0), spread(0.0)
        for gap in range(1, len(atoms)):
            scale = np.float32(1 / max(1 - abs(overlaps[gap]) ** 2, 0.01))
            for atom in range(len(atoms) - gap):
                rest = mul_add(-overlaps[gap], matches[atom], matches[atom + gap])
                explained = mul_add(power(rest), scale, power(matches[atom]))
                lower, upper = (
                    where(explained > best, atom, lower),
                    where(explained > best, atom + gap, upper),
                )
                best = maximum(explained, best)
        store(index, first, (0,), lower)
        store(index, first, (1,), upper)

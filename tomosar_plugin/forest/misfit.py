"""The misfit ``||A diag(p) A^H - C||^2`` as a small quadratic form, for pixels in lanes.

The tracks see only the slow waves of a profile p. With a basis U of those waves and ``x = U p``, the
misfit is ``x.G.x / 2 - b.x + ||C||^2``. U serves many pixels, while G and b follow each pixel's kz.
"""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.kernel import subroutine
from tomosar_plugin.signal.lanes import Lanes, load, mul_add, phasor, power, spread

_NEGLIGIBLE = 5e-5


def wave_basis(heights_m: Floats, highest_kz: float, size: int) -> Floats:
    """Return orthonormal rows that span the waves up to a wavenumber, float32, (multiple of 4, size)."""
    count = 32 + int(min(2 * highest_kz * float(np.ptp(heights_m)), 8 * size))
    phases = np.outer(np.linspace(0, highest_kz, count), heights_m)
    _, strengths, rows = np.linalg.svd(np.vstack([np.cos(phases), np.sin(phases)]), full_matrices=False)
    rank = -(-np.count_nonzero(strengths > _NEGLIGIBLE * strengths[0]) // 4) * 4
    basis = np.zeros((rank, size), np.float32)
    basis[: len(rows), : len(heights_m)] = rows[:rank]
    return basis


@subroutine
def multiply(matrix: Floats, vector: Lanes, product: Lanes) -> None:
    """Multiply lanes by a matrix of scalars, four rows and two columns at a time to fill the pipeline."""
    for block in range(len(product) // 4):
        row = 4 * block
        one, two, three, four = matrix[row], matrix[row + 1], matrix[row + 2], matrix[row + 3]
        a = b = c = d = e = f = g = h = spread(0.0)
        for pair in range(len(vector) // 2):
            even, odd = np.uintp(2 * pair), np.uintp(2 * pair + 1)
            a, e = mul_add(one[even], vector[even], a), mul_add(one[odd], vector[odd], e)
            b, f = mul_add(two[even], vector[even], b), mul_add(two[odd], vector[odd], f)
            c, g = mul_add(three[even], vector[even], c), mul_add(three[odd], vector[odd], g)
            d, h = mul_add(four[even], vector[even], d), mul_add(four[odd], vector[odd], h)
        product[row], product[row + 1], product[row + 2], product[row + 3] = a + e, b + f, c + g, d + h


@subroutine
def dot(left: Lanes, right: Lanes) -> Lanes:
    """Return the inner product of real lanes, over the length of `right`."""
    total = spread(0.0)
    for place in range(len(right)):
        total = mul_add(left[place], right[place], total)
    return total


@subroutine
def fill_misfit(
    covariance: Complexes, kz: Floats, first: int, turns: Floats, basis: Floats, form: Lanes, work: Lanes
) -> Lanes:
    """Fill `form` with the rows of G and then b, for a block of pixels. Return ``||C||^2``."""
    rank, size = basis.shape
    wave, reduced, energy = work[:size], work[size : size + rank], spread(0.0)
    for place in range(len(form)):
        form[place] = spread(0.0)
    for one in range(kz.shape[1]):
        for other in range(one + 1):
            rate = load(kz, first, (one,)) - load(kz, first, (other,))
            entry, copies = load(covariance, first, (one, other)), 1 if one == other else 2
            energy += copies * power(entry)
            for part in range(copies):
                for height in range(len(turns)):
                    wave[height] = phasor(rate * turns[height] - 0.25 * part).real
                multiply(basis, wave, reduced)
                for row in range(rank + 1):
                    factor = 2 * copies * (reduced[row] if row < rank else entry.imag if part else entry.real)
                    for column in range(rank):
                        form[row * rank + column] += factor * reduced[column]
    return energy


@subroutine
def invert_shifted(form: Lanes, rank: int, shift: float, inverse: Lanes) -> None:
    """Fill in the inverse of ``G + shift * I`` by Gauss-Jordan elimination."""
    for place in range(rank * rank):
        inverse[place] = form[place] + (0.0 if place % (rank + 1) else shift)
    for pivot in range(rank):
        line = inverse[pivot * rank :]
        scale = 1 / line[pivot]
        line[pivot] = spread(1.0)
        for column in range(rank):
            line[column] *= scale
        for row in range(rank):
            if row != pivot:
                factor = inverse[row * rank + pivot]
                inverse[row * rank + pivot] = spread(0.0)
                for column in range(rank):
                    inverse[row * rank + column] -= factor * line[column]

"""Wavelet compressed sensing: the non-negative profile that fits the covariance with few wavelets.

The profile has two copies, one made sparse in wavelets and one made non-negative. Each is kept summed
with its scaled multiplier, as `sparse` and `signed`: shrinking or clipping the sum gives the copy back.

The tracks see only the slow waves of a profile p. With a basis U of those waves and ``x = U p``, the
misfit is ``x.G.x / 2 - b.x + ||C||^2``. U serves many pixels, while G and b follow each pixel's kz.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.forest.wavelets import analyse, padded_size, synthesise, wavelet_filters
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    load,
    maximum,
    minimum,
    mul_add,
    phasor,
    power,
    real_lanes,
    spread,
    store,
    where,
)

_MOST_STEPS = 20_000
_PIXELS_PER_CHECK = 256
_PENALTY = 30.0
_STEPS_PER_CHECK = 25
_RELAXATION = 1.8
_Transforms = tuple[Floats, Floats, Floats]
"""The basis of slow waves, its transpose, and the wavelet filters."""
_NEGLIGIBLE = 5e-5


class WaveletCs(Estimator):
    r"""Wavelet compressed sensing :cite:p:`wavelet_cs`, with equation 4 of :cite:t:`forest_net` as objective.

    .. math:: \min_{p \ge 0} \; \| A \operatorname{diag}(p) A^H - C \|_F^2 + \lambda \| \Psi p \|_1

    :math:`A` holds the steering vectors, :math:`\Psi` is the wavelet transform and :math:`\lambda` is
    `regularisation`. :math:`C` is scaled to a mean diagonal of 1, so one value suits bright and dark pixels.
    A pixel is done when its duality gap is within `tolerance` of its objective.
    """

    name = "wavelet-cs"
    options: ClassVar[Mapping[str, Option]] = {
        "regularisation": Option(1e-3, 1000, 0.5),
        "tolerance": Option(1e-4, 0.5, 1e-3),
    }

    def __init__(self, heights_m: Floats, settings: Mapping[str, Any], feedback: Feedback) -> None:
        super().__init__(heights_m, settings, feedback)
        self._filters = wavelet_filters()
        self._span_m = max(float(np.ptp(heights_m)), 1.0)
        self._transforms: dict[int, _Transforms] = {}

    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the power in each height's cell. Pixels of like resolution are solved together."""
        result = np.empty((len(kz), len(self.heights_m)), np.float32)
        half_cycles = np.ceil(np.ptp(kz, axis=1) * self._span_m / np.pi)
        for band in np.unique(half_cycles):
            alike = np.flatnonzero(half_cycles == band)
            for first in range(0, len(alike), _PIXELS_PER_CHECK):
                self.feedback.check()
                rows = alike[first : first + _PIXELS_PER_CHECK]
                result[rows] = self._solved(covariance[rows], kz[rows], self._transforms_of(int(band)))
        return result

    def _transforms_of(self, half_cycles: int) -> _Transforms:
        if half_cycles not in self._transforms:
            highest_kz = half_cycles * np.pi / self._span_m
            basis = _wave_basis(self.heights_m, highest_kz, padded_size(len(self.heights_m)))
            self._transforms[half_cycles] = basis, basis.T.copy(), self._filters
        return self._transforms[half_cycles]

    def _solved(self, covariance: Complexes, kz: Floats, transforms: _Transforms) -> Floats:
        weight, tolerance = self.settings["regularisation"], self.settings["tolerance"]
        # The penalty sets only the pace. It grows as the geometric mean of the two terms' curvatures.
        penalty = _PENALTY * weight**0.5 * (kz.shape[1] / 6) * (len(self.heights_m) / 128) ** 0.75
        result, gaps = np.empty((len(kz), len(self.heights_m)), np.float32), np.empty(len(kz), np.float32)
        turns = (self.heights_m / (2 * np.pi)).astype(np.float32)
        settings = (weight, penalty, tolerance, _MOST_STEPS // _STEPS_PER_CHECK)
        _solve(covariance, kz, turns, transforms, settings, result, gaps)
        if gaps.max() > tolerance:
            self.feedback.warn(
                f"After {_MOST_STEPS:,} steps some pixels are not proven within {tolerance:.2%} of their "
                "least objective. They keep their best profile. More regularisation helps."
            )
        return result


@subroutine
def _step(
    transforms: _Transforms,
    form: Lanes,
    inverse: Lanes,
    limit: np.float32,
    heights: int,
    state: Lanes,
    work: Lanes,
) -> None:
    """Take one step. The least-squares update is left in `pull`, and its profile's waves in `waves`."""
    basis, transposed, filters = transforms
    sparse, signed, pull, waves = state
    profile, spare, change, slope = work
    for place in range(len(profile)):
        profile[place] = sparse[place] - 2 * minimum(maximum(sparse[place], -limit), limit)
    synthesise(filters, profile, spare)
    for place in range(len(profile)):
        reflected = maximum(signed[place], -signed[place]) if place < heights else -signed[place]
        profile[place] = 0.5 * (profile[place] + reflected)
    _multiply(basis, profile, waves)
    rank = len(waves)
    for row in range(rank):
        slope[row] = form[rank * rank + row] - _dot(form[row * rank :], waves)
    for row in range(rank):
        change[row] = _dot(inverse[row * rank :], slope)
        waves[row] += change[row]
    _multiply(transposed, change, pull)
    for place in range(len(profile)):
        profile[place] += pull[place]
        copy = maximum(signed[place], 0.0) if place < heights else spread(0.0)
        signed[place] = mul_add(_RELAXATION, profile[place] - copy, signed[place])
    analyse(filters, profile, spare)
    for place in range(len(profile)):
        copy = sparse[place] - minimum(maximum(sparse[place], -limit), limit)
        sparse[place] = mul_add(_RELAXATION, profile[place] - copy, sparse[place])


@subroutine
def _lower_bound(
    filters: Floats, form: Lanes, limit: np.float32, penalty: float, heights: int, state: Lanes, work: Lanes
) -> Lanes:
    """Return the dual objective less ``||C||^2``, for profiles of the present total power."""
    sparse, signed, pull, waves = state
    multiplier, spare = work[0], work[1]
    for place in range(len(sparse)):
        multiplier[place] = minimum(maximum(sparse[place], -limit), limit)
    synthesise(filters, multiplier, spare)
    steepest, total = spread(0.0), spread(0.0)
    for place in range(heights):
        steepest = minimum(multiplier[place] - 2 * pull[place], steepest)
        total += maximum(signed[place], 0.0)
    bound = penalty * steepest * total
    for row in range(len(waves)):
        bound -= 0.5 * waves[row] * _dot(form[row * len(waves) :], waves)
    return bound


@subroutine
def _objective(
    transforms: _Transforms, form: Lanes, weight: float, heights: int, signed: Lanes, work: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the best gain for the non-negative copy, and its objective then, less ``||C||^2``."""
    profile, spare, waves = work[0], work[1], work[2]
    for place in range(len(profile)):
        profile[place] = maximum(signed[place], 0.0) if place < heights else spread(0.0)
    _multiply(transforms[0], profile, waves)
    analyse(transforms[2], profile, spare)
    rank, slope, curvature = len(waves), spread(0.0), spread(1e-30)
    for place in range(len(profile)):
        slope -= weight * maximum(profile[place], -profile[place])
    for row in range(rank):
        slope += waves[row] * form[rank * rank + row]
        curvature += waves[row] * _dot(form[row * rank :], waves)
    gain = maximum(slope, 0.0) / curvature
    return gain, -0.5 * gain * slope


@kernel
def _solve(
    covariance: Complexes,
    kz: Floats,
    turns: Floats,
    transforms: _Transforms,
    settings: tuple[float, float, float, int],
    result: Floats,
    gaps: Floats,
) -> None:
    """Fill in each pixel's profile, and its duality gap as a share of the objective.

    `settings` holds the weight, ADMM's penalty, the gap at which a pixel is done, and the most checks.
    """
    weight, penalty, tolerance, checks = settings
    (rank, size), heights, limit = transforms[0].shape, len(turns), np.float32(weight / penalty)
    form, inverse, best = real_lanes(rank * rank + rank), real_lanes(rank * rank), real_lanes(heights)
    state = (real_lanes(size), real_lanes(size), real_lanes(size), real_lanes(rank))
    work = (real_lanes(size), real_lanes(size + rank + 8), real_lanes(rank), real_lanes(rank))
    for first in range(0, len(kz), LANES):
        energy = _fill_misfit(covariance, kz, first, turns, transforms[0], form, work[1])
        _invert_shifted(form, rank, 2 * penalty, inverse)
        for place in range(size):
            state[0][place] = state[1][place] = spread(0.0)
        upper, lower, gap = spread(np.inf), spread(-np.inf), spread(np.inf)
        for _ in range(checks):
            for _ in range(_STEPS_PER_CHECK):
                _step(transforms, form, inverse, limit, heights, state, work)
            gain, value = _objective(transforms, form, weight, heights, state[1], work)
            value += energy
            better = (gap > tolerance) & (value < upper)
            for place in range(heights):
                best[place] = where(better, gain * maximum(state[1][place], 0.0), best[place])
            upper = where(better, value, upper)
            bound = energy + _lower_bound(transforms[2], form, limit, penalty, heights, state, work)
            lower = maximum(bound, lower)
            gap = where(gap > tolerance, (upper - lower) / maximum(upper, 1e-3 * energy), gap)
            if not any_lane(gap > tolerance):
                break
        store(gaps, first, (), gap)
        for place in range(heights):
            store(result, first, (place,), best[place])


def _wave_basis(heights_m: Floats, highest_kz: float, size: int) -> Floats:
    """Return orthonormal rows that span the waves up to a wavenumber, float32, (multiple of 4, size)."""
    count = 32 + int(min(2 * highest_kz * float(np.ptp(heights_m)), 8 * size))
    phases = np.outer(np.linspace(0, highest_kz, count), heights_m)
    _, strengths, rows = np.linalg.svd(np.vstack([np.cos(phases), np.sin(phases)]), full_matrices=False)
    rank = -(-np.count_nonzero(strengths > _NEGLIGIBLE * strengths[0]) // 4) * 4
    basis = np.zeros((rank, size), np.float32)
    basis[: len(rows), : len(heights_m)] = rows[:rank]
    return basis


@subroutine
def _multiply(matrix: Floats, vector: Lanes, product: Lanes) -> None:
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
def _dot(left: Lanes, right: Lanes) -> Lanes:
    """Return the inner product of real lanes, over the length of `right`."""
    total = spread(0.0)
    for place in range(len(right)):
        total = mul_add(left[place], right[place], total)
    return total


@subroutine
def _fill_misfit(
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
                _multiply(basis, wave, reduced)
                for row in range(rank + 1):
                    factor = 2 * copies * (reduced[row] if row < rank else entry.imag if part else entry.real)
                    for column in range(rank):
                        form[row * rank + column] += factor * reduced[column]
    return energy


@subroutine
def _invert_shifted(form: Lanes, rank: int, shift: float, inverse: Lanes) -> None:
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

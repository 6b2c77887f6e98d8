"""Minimise ``misfit(p) + weight * ||wavelets of p||_1`` over ``p >= 0`` by over-relaxed ADMM.

The profile has two copies, one made sparse in wavelets and one made non-negative. Each is kept summed
with its scaled multiplier, as `sparse` and `signed`: shrinking or clipping the sum gives the copy back.
"""

import numpy as np

from tomosar_plugin.forest.misfit import dot, fill_misfit, invert_shifted, multiply
from tomosar_plugin.forest.wavelets import analyse, synthesise
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    maximum,
    minimum,
    mul_add,
    real_lanes,
    spread,
    store,
    where,
)

STEPS_PER_CHECK = 25
_RELAXATION = 1.8

Transforms = tuple[Floats, Floats, Floats]
"""The basis of slow waves, its transpose, and the wavelet filters."""


@subroutine
def _step(
    transforms: Transforms,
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
    multiply(basis, profile, waves)
    rank = len(waves)
    for row in range(rank):
        slope[row] = form[rank * rank + row] - dot(form[row * rank :], waves)
    for row in range(rank):
        change[row] = dot(inverse[row * rank :], slope)
        waves[row] += change[row]
    multiply(transposed, change, pull)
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
        bound -= 0.5 * waves[row] * dot(form[row * len(waves) :], waves)
    return bound


@subroutine
def _objective(
    transforms: Transforms, form: Lanes, weight: float, heights: int, signed: Lanes, work: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the best gain for the non-negative copy, and its objective then, less ``||C||^2``."""
    profile, spare, waves = work[0], work[1], work[2]
    for place in range(len(profile)):
        profile[place] = maximum(signed[place], 0.0) if place < heights else spread(0.0)
    multiply(transforms[0], profile, waves)
    analyse(transforms[2], profile, spare)
    rank, slope, curvature = len(waves), spread(0.0), spread(1e-30)
    for place in range(len(profile)):
        slope -= weight * maximum(profile[place], -profile[place])
    for row in range(rank):
        slope += waves[row] * form[rank * rank + row]
        curvature += waves[row] * dot(form[row * rank :], waves)
    gain = maximum(slope, 0.0) / curvature
    return gain, -0.5 * gain * slope


@kernel
def solve(
    covariance: Complexes,
    kz: Floats,
    turns: Floats,
    transforms: Transforms,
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
        energy = fill_misfit(covariance, kz, first, turns, transforms[0], form, work[1])
        invert_shifted(form, rank, 2 * penalty, inverse)
        for place in range(size):
            state[0][place] = state[1][place] = spread(0.0)
        upper, lower, gap = spread(np.inf), spread(-np.inf), spread(np.inf)
        for _ in range(checks):
            for _ in range(STEPS_PER_CHECK):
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

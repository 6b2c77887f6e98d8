"""Fit a window's layers by Gauss-Newton steps on the likelihood, with the amplitudes integrated out.

The lanes hold the pixels of one window, so no window's result depends on another's.
"""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.signal.kernel import allocator, inlined, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    load,
    log,
    maximum,
    minimum,
    power,
    real_lanes,
    spread,
    where,
)
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.neighbours.oriented_looks import Aspect
from tomosar_plugin.urban.neighbours.runs import lane_sum, load_run, store_run
from tomosar_plugin.urban.neighbours.subsets import Rates, SubsetWork, fit_subset, new_subset_work
from tomosar_plugin.urban.neighbours.windows import BASIS, PLACES, SIDE, Layers, Windows

_FITTING_PRICE = -5.0
"""While the planes are fitted, a pixel is taken to hold every layer unless it clearly does not. Choosing
more strictly would merge layers that lie within a resolution cell."""
_HELD_GAIN = 2.0
"""The gain in log-likelihood from which a pixel counts in a layer's support."""
_NOISE_WEIGHT = 6.0
"""How many images a window's noise power counts for, against a pixel's own residual."""
_ROUNDS = 4
_OUTLIER_VARIANCES = 10.0
_LONGEST_STEP_CELLS = 0.2
_SLOPE_STDS = np.array([[0.05, 0.05], [0.05, 1.5], [1.0, 1.0]])
"""Across and along the track, in metres per metre: of level surfaces, of walls, and of any others."""
_PITCHED_PRICE, _EARLY_PITCHED_PRICE = 2.0, 20.0
"""A wall and the street can pass for one ramp. So the others are dear until all layers have been sought."""
_LEAST_ROUGHNESS = 0.4
"""In pixels: a scatterer may lie anywhere within its own."""

_GROUPS = PLACES // LANES
_BASIS = np.ascontiguousarray(np.pad(BASIS, ((0, PLACES - SIDE**2), (0, 0))).T)


class Priors(NamedTuple):
    """What is expected of a block's layers.

    Attributes:
        means: The planes of a level surface, of a wall and of any other, (kinds, 3).
        precisions: Of those, (kinds, 3, 3).
        least_roughness: The variance about a layer that is allowed for on each axis, so that no bright pixel
            rules it.
        longest: The longest step along each axis.
        pixels_per_look: How many pixels make one independent look.
    """

    means: Floats
    precisions: Floats
    least_roughness: Floats
    longest: Floats
    pixels_per_look: float

    @classmethod
    def of(cls, space: Space, aspect: Aspect, pixels_per_look: float) -> "Priors":
        """Return those of a block that is seen in this way."""
        to_metres, means, precisions = np.linalg.inv(aspect.steps_m), np.zeros((3, 3)), np.zeros((3, 3, 3))
        means[1, 1:] = aspect.steps_m @ (-aspect.tangent, 0)
        precisions[:, 1:, 1:] = to_metres.T @ (to_metres / _SLOPE_STDS[..., None] ** 2)
        precisions[:, 0, 0] = 1e-4
        height_m = _LEAST_ROUGHNESS * np.abs(aspect.steps_m[:, 0]).max()
        least = np.array([height_m, *(0.01 * space.resolution[1:])], np.float32) ** 2
        return cls(means, precisions, least, _LONGEST_STEP_CELLS * space.resolution, pixels_per_look)


class _Window(NamedTuple):
    samples: Lanes  # (groups, images)
    kz: Lanes  # (groups, images)
    scale: Lanes  # (groups,), as are the next three
    dates: Lanes
    misfit: Lanes
    freedom: Lanes
    gains: Lanes  # (layers, groups)
    offsets: Lanes  # (layers, axes, groups), as are the next two
    variances: Lanes  # For unit noise.
    weights: Lanes
    numbers: Floats  # (places,)
    information: Floats  # (3, 4): of one plane, with the pull on it in the last column.
    system: Floats  # (3, 4): the same with a prior, and later its inverse and the step.
    step: Floats  # (3,)


@allocator
def _new_window(images: int, layers: int, axes: int) -> _Window:
    shape = layers, axes, _GROUPS
    return _Window(
        complex_lanes(_GROUPS * images).reshape(_GROUPS, images),
        real_lanes(_GROUPS * images).reshape(_GROUPS, images),
        real_lanes(_GROUPS),
        real_lanes(_GROUPS),
        real_lanes(_GROUPS),
        real_lanes(_GROUPS),
        real_lanes(layers * _GROUPS).reshape(layers, _GROUPS),
        real_lanes(layers * axes * _GROUPS).reshape(shape),
        real_lanes(layers * axes * _GROUPS).reshape(shape),
        real_lanes(layers * axes * _GROUPS).reshape(shape),
        np.zeros(PLACES, np.float32),
        np.zeros((3, 4)),
        np.zeros((3, 4)),
        np.zeros(3),
    )


@subroutine
def _gather(window: _Window, windows: Windows, row: int) -> None:
    for place in range(PLACES):
        window.numbers[place] = windows.members[row, place]
    for group in range(_GROUPS):
        pixels = load_run(window.numbers, group * LANES)
        window.scale[group] = load(windows.scale, pixels, ())
        window.dates[group] = load(windows.dates, pixels, ())
        for image in range(window.kz.shape[1]):
            window.samples[group, image] = load(windows.samples, pixels, (image,))
            window.kz[group, image] = load(windows.kz, pixels, (image,))


@inlined
def _heights(plane: Floats, group: int) -> Lanes:
    first = group * LANES
    return plane[0] + plane[1] * load_run(_BASIS[1], first) + plane[2] * load_run(_BASIS[2], first)


@subroutine
def _choose(window: _Window, work: SubsetWork, rates: Rates, layers: Layers, row: int) -> None:
    """Choose each pixel's layers, and note where it would move them."""
    count, axes = work.positions.shape
    for k in range(count):
        work.prices[k] = spread(_FITTING_PRICE)
        for axis in range(1, axes):
            work.positions[k, axis] = spread(layers.motions[row, k, axis - 1])
    for group in range(_GROUPS):
        for k in range(count):
            work.positions[k, 0] = _heights(layers.planes[row, k], group)
        noise, freedom = load_run(layers.noise[row], group * LANES), window.dates[group]
        window.misfit[group] = fit_subset(work, window.samples[group], window.kz[group], rates, noise, count)
        for k in range(count):
            freedom -= where(work.powers[k] > 0, 0.85, 0.0)
            window.gains[k, group] = work.gains[k]
            for axis in range(axes):
                window.offsets[k, axis, group] = work.offsets[k, axis]
                window.variances[k, axis, group] = work.variances[k, axis]
        window.freedom[group] = maximum(freedom, 0.0)


@inlined
def _count_below(values: Floats, limit: float) -> float:
    count = spread(0.0)
    for first in range(0, PLACES, LANES):
        count += where(load_run(values, first) < limit, 1.0, 0.0)
    return float(lane_sum(count))


@subroutine
def _estimate_noise(window: _Window, noise: Floats) -> None:
    """Give each pixel a noise power, from its own residual and its window's median."""
    own = window.numbers
    for group in range(_GROUPS):
        alone = window.misfit[group] * window.scale[group] / maximum(window.freedom[group] - 1 / 3, 0.5)
        store_run(own, group * LANES, where(window.dates[group] > 0, alone, np.inf))
    rank, usual, above = _count_below(own, np.inf) // 2, -1.0, np.inf
    for value in own:
        if (value > usual) & (value < above):
            if _count_below(own, float(value)) <= rank:
                usual = value
            else:
                above = value
    for group in range(_GROUPS):
        total = _NOISE_WEIGHT * usual / window.scale[group] + window.misfit[group]
        store_run(noise, group * LANES, total / (_NOISE_WEIGHT + window.freedom[group]) + 1e-6)


@subroutine
def _weigh(window: _Window, k: int, noise: Floats, priors: Priors, robust: bool) -> None:
    """Weigh the pixels' offsets from a layer, and sum what they say of its plane."""
    weights, offsets, axes = window.weights[k], window.offsets[k], len(priors.longest)
    for group in range(_GROUPS):
        own_noise, distance = load_run(noise, group * LANES), spread(0.0)
        for axis in range(axes):
            variance = own_noise * window.variances[k, axis, group] + priors.least_roughness[axis]
            weights[axis, group] = 1 / variance
            distance += power(offsets[axis, group]) * weights[axis, group]
        for axis in range(axes if robust else 0):
            weights[axis, group] /= 1 + distance * (1 / (_OUTLIER_VARIANCES * axes))
    for i in range(3):
        for j in range(4):
            total = spread(0.0)
            for group in range(_GROUPS):
                other = load_run(_BASIS[j], group * LANES) if j < 3 else offsets[0, group]
                total += weights[0, group] * (load_run(_BASIS[i], group * LANES) * other)
            window.information[i, j] = lane_sum(total) / priors.pixels_per_look


@inlined
def _invert(system: Floats) -> float:
    """Replace a matrix by its inverse and the last column by the solution. Return the determinant."""
    determinant = 1.0
    for k in range(3):
        pivot, system[k, k] = system[k, k], 1
        determinant *= pivot
        for j in range(4):
            system[k, j] /= pivot
        for i in range(3):
            if i != k:
                factor, system[i, k] = system[i, k], 0
                for j in range(4):
                    system[i, j] -= factor * system[k, j]
    return determinant


@subroutine
def _step(window: _Window, plane: Floats, covariance: Floats, priors: Priors, last: bool) -> None:
    """Move a plane to the likeliest of a level surface, a wall and any other."""
    system, step, best = window.system, window.step, -np.inf
    for kind in range(3):
        precision = priors.precisions[kind]
        down, across = priors.means[kind, 1] - plane[1], priors.means[kind, 2] - plane[2]
        drawn = (
            0.0,
            precision[1, 1] * down + precision[1, 2] * across,
            precision[2, 1] * down + precision[2, 2] * across,
        )
        for i in range(3):
            for j in range(4):
                system[i, j] = window.information[i, j] + (precision[i, j] if j < 3 else drawn[i])
        evidence = -np.log(_invert(system) * (_SLOPE_STDS[kind, 0] * _SLOPE_STDS[kind, 1]) ** 2) / 2
        evidence -= (down * drawn[1] + across * drawn[2]) / 2
        for i in range(3):
            evidence += system[i, 3] * (window.information[i, 3] + drawn[i]) / 2
        if kind == 2:
            evidence -= _PITCHED_PRICE if last else _EARLY_PITCHED_PRICE
        if kind == 0 or evidence > best:
            best = evidence
            for i in range(3):
                step[i] = system[i, 3]
                for j in range(3):
                    covariance[i, j] = system[i, j]
    step[0] = min(max(step[0], -priors.longest[0]), priors.longest[0])
    for i in range(3):
        plane[i] += step[i]


@subroutine
def _move(window: _Window, layers: Layers, row: int, k: int, priors: Priors, last: bool) -> None:
    """Move a layer to its pixels, and leave their offsets from where it then is."""
    offsets, weights = window.offsets[k], window.weights[k]
    _step(window, layers.planes[row, k], layers.covariance[row, k], priors, last)
    for group in range(_GROUPS):
        offsets[0, group] -= _heights(window.step, group)
    for axis in range(1, len(offsets)):
        pull = weight = spread(0.0)
        for group in range(_GROUPS):
            pull, weight = pull + weights[axis, group] * offsets[axis, group], weight + weights[axis, group]
        total = lane_sum(weight) + 1e-9
        shift = min(max(lane_sum(pull) / total, -priors.longest[axis]), priors.longest[axis])
        layers.motions[row, k, axis - 1] += shift
        layers.variances[row, k, axis - 1] = priors.pixels_per_look / total
        for group in range(_GROUPS):
            offsets[axis, group] -= shift


@subroutine
def _describe(window: _Window, layers: Layers, row: int, k: int) -> None:
    """Note a layer's roughness, the pixels that hold it, and its strength."""
    noise = layers.noise[row]
    for axis in range(layers.roughness.shape[2]):
        excess = total = spread(0.0)
        for group in range(_GROUPS):
            variance = minimum(load_run(noise, group * LANES) * window.variances[k, axis, group], 1e6)
            weight = power(window.weights[k, axis, group])
            excess, total = (
                excess + weight * (power(window.offsets[k, axis, group]) - variance),
                total + weight,
            )
        layers.roughness[row, k, axis] = max(lane_sum(excess) / (lane_sum(total) + 1e-20), 0.0)
    logs = held = spread(0.0)
    for group in range(_GROUPS):
        gain = window.gains[k, group] / load_run(noise, group * LANES)
        present = where(gain > _HELD_GAIN, 1.0, 0.0)
        store_run(layers.present[row, k], group * LANES, present)
        logs, held = logs + log(1 + gain) * present, held + present
    layers.strength[row, k] = lane_sum(logs) / max(lane_sum(held), 1.0)


@kernel
def refit(
    layers: Layers, windows: Windows, rows: Integers, count: int, rates: Rates, priors: Priors, last: bool
) -> None:
    """Choose each pixel's layers and move them, in turns, for the first `count` layers of some windows.

    `last` says that no more layers will be sought.
    """
    axes, images = rates.centred.shape
    window, work = _new_window(images, count, axes), new_subset_work(images, count, axes)
    for row in rows:
        _gather(window, windows, row)
        for turn in range(_ROUNDS):
            _choose(window, work, rates, layers, row)
            _estimate_noise(window, layers.noise[row])
            for k in range(count):
                _weigh(window, k, layers.noise[row], priors, last or turn > 0)
                _move(window, layers, row, k, priors, last)
        for k in range(count if last else 0):
            _describe(window, layers, row, k)

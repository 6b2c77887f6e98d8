"""The networks' piecewise-linear shrinkage with support selection, and its slopes for training.

A magnitude grows with one slope up to a first knee, with another up to a second, and with a third beyond.
`shape` holds the two knees and the three slopes, the paper's theta 1 to 5. The phase is kept.
"""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import Lanes, maximum, minimum, power, spread, sqrt, where


@subroutine
def shrink_lanes(profile: Lanes, shape: Floats, largest: Lanes) -> None:
    """Shrink a profile in place, but for as many of its largest entries as the scratch `largest` holds."""
    cutoff = spread(np.inf)
    if len(largest):
        for rank in range(len(largest)):
            largest[rank] = spread(0.0)
        for atom in range(len(profile)):
            passed = power(profile[atom])
            for rank in range(len(largest)):
                largest[rank], passed = maximum(largest[rank], passed), minimum(largest[rank], passed)
        cutoff = largest[len(largest) - 1]
    for atom in range(len(profile)):
        strength = power(profile[atom])
        size = sqrt(strength + 1e-30)
        low, middle = minimum(size, shape[0]), minimum(size, shape[1])
        shrunk = shape[2] * low + shape[3] * (middle - low) + shape[4] * (size - middle)
        profile[atom] = where(strength >= cutoff, profile[atom], profile[atom] * (shrunk / size))


def shrink(values: Complexes, shape: Floats, selected: int) -> tuple[Complexes, Floats]:
    """Return (pixels, atoms) values shrunk, and each pixel's magnitude from which on they were spared."""
    shrunk, cutoffs = np.empty_like(values), np.full(len(values), np.inf, shape.dtype)
    _shrink(values.view(shape.dtype), shape, selected, shrunk.view(shape.dtype), cutoffs)
    return shrunk, cutoffs


def shrink_backwards(values: Complexes, shape: Floats, cutoffs: Floats, slopes: Complexes) -> Floats:
    """Turn the loss's slopes at the output of `shrink` into those at its input. Return those of `shape`."""
    sums = np.zeros((5, values.shape[1]), shape.dtype)
    _backwards(values.view(shape.dtype), shape, cutoffs, slopes.view(shape.dtype), sums)
    past_first, past_second, *by_slope = sums.sum(axis=1)
    return np.array([past_first * (shape[2] - shape[3]), past_second * (shape[3] - shape[4]), *by_slope])


@subroutine
def _magnitude(parts: Floats, atom: int) -> float:
    return np.sqrt(parts[2 * atom] ** 2 + parts[2 * atom + 1] ** 2 + np.float32(1e-30))  # type: ignore[no-any-return]


@kernel
def _shrink(values: Floats, shape: Floats, selected: int, shrunk: Floats, cutoffs: Floats) -> None:
    sizes, largest = np.empty(values.shape[1] // 2, values.dtype), np.empty(selected + 1, values.dtype)
    first, second, slope_low, slope_middle, slope_high = shape[0], shape[1], shape[2], shape[3], shape[4]
    for pixel in range(len(values)):
        parts, out = values[pixel], shrunk[pixel]
        for atom in range(len(sizes)):
            sizes[atom] = _magnitude(parts, atom)
        if selected:
            cutoffs[pixel] = _ranked(sizes, largest)
        cutoff = cutoffs[pixel]
        for atom in range(len(sizes)):
            size = sizes[atom]
            low, middle = min(size, first), min(size, second)
            left = slope_low * low + slope_middle * (middle - low) + slope_high * (size - middle)
            gain = (size if size >= cutoff else left) / size
            out[2 * atom], out[2 * atom + 1] = gain * parts[2 * atom], gain * parts[2 * atom + 1]


@subroutine
def _ranked(sizes: Floats, largest: Floats) -> float:
    """Return the least of the ``len(largest) - 1`` greatest sizes."""
    last = len(largest) - 2
    for rank in range(last + 1):
        largest[rank] = 0
    for size in sizes:
        if size > largest[last]:
            for rank in range(last + 1):
                largest[rank], size = max(largest[rank], size), min(largest[rank], size)
    return float(largest[last])


@kernel
def _backwards(values: Floats, shape: Floats, cutoffs: Floats, slopes: Floats, sums: Floats) -> None:
    first, second, slope_low, slope_middle, slope_high = shape[0], shape[1], shape[2], shape[3], shape[4]
    zero, one = np.float32(0), np.float32(1)
    sizes, pulls = np.empty(sums.shape[1], sums.dtype), np.empty(sums.shape[1], sums.dtype)
    for pixel in range(len(values)):
        parts, back, cutoff = values[pixel], slopes[pixel], cutoffs[pixel]
        for atom in range(len(sizes)):
            size = sizes[atom] = _magnitude(parts, atom)
            along = (parts[2 * atom] * back[2 * atom] + parts[2 * atom + 1] * back[2 * atom + 1]) / size
            pulls[atom] = zero if size >= cutoff else along
        for atom in range(len(sizes)):
            size = sizes[atom]
            low, middle = min(size, first), min(size, second)
            gain = (slope_low * low + slope_middle * (middle - low) + slope_high * (size - middle)) / size
            slope = slope_high if size > second else slope_middle if size > first else slope_low
            radial, gain = (slope - gain) * pulls[atom] / size, one if size >= cutoff else gain
            back[2 * atom] = gain * back[2 * atom] + radial * parts[2 * atom]
            back[2 * atom + 1] = gain * back[2 * atom + 1] + radial * parts[2 * atom + 1]
        for atom in range(len(sizes)):
            sums[0, atom] += pulls[atom] if sizes[atom] > first else zero
            sums[1, atom] += pulls[atom] if sizes[atom] > second else zero
        for atom in range(len(sizes)):
            low, middle = min(sizes[atom], first), min(sizes[atom], second)
            sums[2, atom] += pulls[atom] * low
            sums[3, atom] += pulls[atom] * (middle - low)
            sums[4, atom] += pulls[atom] * (sizes[atom] - middle)

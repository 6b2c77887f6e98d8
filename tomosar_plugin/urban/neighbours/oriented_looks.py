"""Find the plane along which a window's beamformed powers add up most."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.kernel import kernel
from tomosar_plugin.signal.lanes import (
    LANES,
    complex_lanes,
    load,
    maximum,
    minimum,
    phasor,
    power,
    spread,
    where,
)
from tomosar_plugin.signal.matched_filter import correlate
from tomosar_plugin.signal.steering import Space, unit_phasors
from tomosar_plugin.urban.neighbours.runs import load_run, store_run

_LEAST_SHARE = 0.25
_BINS_PER_CELL = 5
_STEEPEST = 3.0
"""Metres of height for each metre along the track: a wall that is turned by about 75 degrees."""
_PITCHED = 0.9
"""The same across the track, for a roof that faces the sensor."""


class Aspect(NamedTuple):
    """How the radar sees the ground of a block.

    Attributes:
        steps_m: Metres away from the sensor and along its track, for one row and for one column, (2, 2).
        tangent: Of the incidence angle.
    """

    steps_m: Floats
    tangent: float

    @property
    def within_pixel_m(self) -> float:
        """The error in height of putting a scatterer at its pixel's middle range, wherever it is."""
        return float(np.linalg.norm(self.steps_m[:, 0]) * self.tangent / (1 + self.tangent**2) / np.sqrt(12))


def trial_slopes(aspect: Aspect, reach: float, cell_m: float) -> Floats:
    """Return the metres per row and per column of flat ground, pitched roofs and walls, (planes, 2).

    They are so close that at `reach` pixels hardly a surface is off by over a quarter of a cell.
    Every wall falls away from the sensor by the tangent of the incidence, however it is turned.
    """
    away, along = 0.5 * cell_m / (reach * np.abs(aspect.steps_m).sum(axis=0))
    slopes = []
    for across, steepest in ((0.0, _PITCHED), (-aspect.tangent, _STEEPEST), (_PITCHED, _PITCHED)):
        if across <= 0 or across > away / 2:
            steps = min(round(steepest / along), 6)
            slopes += [
                (across, step * min(along, steepest) if steps < 6 else step * steepest / 6)
                for step in range(-steps, steps + 1)
            ]
    return np.asarray(np.array(slopes) @ aspect.steps_m.T)


def strongest_planes(
    samples: Complexes,
    kz: Floats,
    space: Space,
    motions: Floats,
    offsets: Floats,
    slopes: Floats,
    known: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Return each window's best plane: its height in the middle, its slopes, and its summed power.

    Args:
        samples: complex64, (windows, pixels, images).
        kz: (windows, images).
        space: What is searched.
        motions: The motion that is tried in each window, (windows, axes - 1).
        offsets: Of the pixels from a window's middle, in rows and columns, (pixels, 2).
        slopes: From `trial_slopes`.
        known: The atoms that were projected out of the samples, (windows, pixels, layers, axes). A power
            counts against what they leave of its own atom, so that a layer close to them can show.
    """
    bins = (
        int(np.ceil(_BINS_PER_CELL * space.cells[0] * np.ptp(kz, axis=1).max() / np.ptp(space.rates[0]))) + 1
    )
    step_m = np.ptp(space.bounds[0]) / (bins - 1)
    shifts = np.rint(slopes @ offsets.T / step_m).astype(np.intp)
    margin = int(np.abs(shifts).max())
    width, rates = bins + 2 * margin, space.centred_rates[1:]
    heights = (space.bounds[0, 0] + step_m * (np.arange(width) - margin)).astype(np.float32)
    lags_m = step_m * np.arange(-width - 16, width + 32)
    lags = unit_phasors(-np.outer(kz.mean(axis=0), lags_m.astype(np.float32)))
    moves = unit_phasors((known[:, 0, :, 1:] - motions[:, None]) @ rates).reshape(-1, space.images)
    left = 1 - np.abs(moves @ lags) ** 2 / np.float32(space.images**2)
    places = np.rint((known[..., 0] - space.bounds[0, 0]) / step_m).astype(np.intp) + margin
    best, total = np.zeros((len(samples), 2), np.intp), np.full(len(samples), -1, np.float32)
    _sweep(
        samples,
        kz,
        (motions @ rates).astype(np.float32),
        heights,
        shifts + margin + (width + 32) * np.arange(len(offsets)),
        bins,
        left.reshape(len(samples), known.shape[2], len(lags_m)),
        width + 16 - np.clip(places, -15, width + 15),
        best,
        total,
    )
    return space.bounds[0, 0] + step_m * best[:, 1], slopes[best[:, 0]], total / space.images


@kernel
def _sweep(
    samples: Complexes,
    kz: Floats,
    phases: Floats,
    heights: Floats,
    shifts: Integers,
    bins: int,
    left: Floats,
    starts: Integers,
    best: Integers,
    total: Floats,
) -> None:
    """The lanes run along height. `shifts` point into the pixels' powers, which lie end to end."""
    (windows, pixels, images), stride = samples.shape, len(heights) + 32
    atoms, beams = complex_lanes(images), complex_lanes(pixels)
    powers = np.zeros(pixels * stride, np.float32)
    sums, planes = np.zeros(LANES, np.float32), np.zeros(LANES, np.float32)
    for window in range(windows):
        for first in range(0, len(heights), LANES):
            height = load(heights, first, ())
            for image in range(images):
                atoms[image] = phasor((height * kz[window, image] + phases[window, image]) * (0.5 / np.pi))
            correlate(samples[window], 0, pixels, atoms, beams)
            for pixel in range(pixels):
                share = spread(1.0)
                for layer in range(left.shape[1]):
                    share = minimum(
                        share, load_run(left[window, layer], starts[window, pixel, layer] + first)
                    )
                store_run(powers, pixel * stride + first, power(beams[pixel]) / maximum(share, _LEAST_SHARE))
        for first in range(0, bins, LANES):
            most, which = spread(-1.0), spread(0.0)
            for plane in range(0, len(shifts), 2):
                other, one_sum, other_sum = min(plane + 1, len(shifts) - 1), spread(0.0), spread(0.0)
                for pixel in range(pixels):
                    one_sum += load_run(powers, shifts[plane, pixel] + first)
                    other_sum += load_run(powers, shifts[other, pixel] + first)
                which, most = where(one_sum > most, plane, which), maximum(one_sum, most)
                which, most = where(other_sum > most, other, which), maximum(other_sum, most)
            store_run(sums, 0, most)
            store_run(planes, 0, which)
            for lane in range(min(LANES, bins - first)):
                if sums[lane] > total[window]:
                    total[window], best[window, 0], best[window, 1] = sums[lane], planes[lane], first + lane

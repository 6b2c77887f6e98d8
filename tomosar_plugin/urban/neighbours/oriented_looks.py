"""Find the plane along which a window's beamformed powers add up most."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.kernel import kernel
from tomosar_plugin.signal.steering import Space

_LEAST_SHARE = np.float32(0.25)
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
    lowest = np.exp(-1j * ((space.bounds[0, 0] - margin * step_m) * kz + motions @ space.centred_rates[1:]))
    width = bins + 2 * margin
    lags = np.exp(-1j * step_m * np.outer(kz.mean(axis=0), np.arange(-width - 16, width + 32))).astype(
        np.complex64
    )
    moves = np.exp(1j * (known[:, 0, :, 1:] - motions[:, None]) @ space.centred_rates[1:]).astype(
        np.complex64
    )
    left = np.ascontiguousarray(1 - np.abs(moves @ lags / space.images) ** 2, np.float32)
    places = np.rint((known[..., 0] - space.bounds[0, 0]) / step_m).astype(np.intp) + margin
    starts = width + 16 - np.clip(places, -15, width + 15)
    best, power = np.empty((len(samples), 2), np.intp), np.empty(len(samples), np.float32)
    _sweep(
        samples,
        lowest,
        np.exp(-1j * step_m * kz.astype(float)),
        shifts + margin,
        bins,
        width,
        left,
        starts,
        best,
        power,
    )
    return space.bounds[0, 0] + step_m * best[:, 1], slopes[best[:, 0]], power / space.images


@kernel
def _sweep(
    samples: Complexes,
    lowest: Complexes,
    turns: Complexes,
    shifts: Integers,
    bins: int,
    width: int,
    left: Floats,
    starts: Integers,
    best: Integers,
    power: Floats,
) -> None:
    """The innermost loops run along height, where the compiler makes vectors of them."""
    windows, pixels, images = samples.shape
    width, padded = (width + 15) // 16 * 16, (bins + 15) // 16 * 16
    atoms, beam = np.empty((images, 2, width), np.float32), np.empty((2, width), np.float32)
    powers, total = np.zeros((pixels, width + 16), np.float32), np.empty(padded, np.float32)
    share = np.empty(width, np.float32)
    for window in range(windows):
        for image in range(images):
            atom = lowest[window, image]
            for at in range(width):
                atoms[image, 0, at], atoms[image, 1, at] = atom.real, atom.imag
                atom *= turns[window, image]
        for pixel in range(pixels):
            beam[:] = 0
            for image in range(images):
                real, imag = samples[window, pixel, image].real, samples[window, pixel, image].imag
                for at in range(width):
                    beam[0, at] += real * atoms[image, 0, at] - imag * atoms[image, 1, at]
                    beam[1, at] += real * atoms[image, 1, at] + imag * atoms[image, 0, at]
            share[:] = 1
            for layer in range(starts.shape[2]):
                shifted = left[window, layer, starts[window, pixel, layer] :]
                for at in range(min(width, len(shifted))):
                    share[at] = min(share[at], shifted[at])
            for at in range(width):
                powers[pixel, at] = (beam[0, at] ** 2 + beam[1, at] ** 2) / max(share[at], _LEAST_SHARE)
        power[window] = -1
        for plane in range(len(shifts)):
            total[:] = 0
            for pixel in range(pixels):
                shifted = powers[pixel, shifts[plane, pixel] :]
                for at in range(padded):
                    total[at] += shifted[at]
            for at in range(bins):
                if total[at] > power[window]:
                    power[window], best[window, 0], best[window, 1] = total[at], plane, at

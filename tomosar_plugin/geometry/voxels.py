"""Spread profiles, which lean along their range circles, over the upright columns of a map."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.signal.kernel import kernel

FAULTS = INCOHERENT, LAYER_OUTSIDE = 1, 2
"""A profile may be noise alone, or have a strong layer outside its heights."""
_MOST_FAULTY_SHARE = 0.2
"""A column draws on the profiles of a long strip, so that a few faulty ones must not cost it its heights."""


@dataclass(frozen=True)
class PlacedProfiles:
    """The profiles of a patch of a stack.

    Attributes:
        paths: x and y as polynomials of the height, constant first, (profiles, 2, 3).
        surface_m: The ellipsoidal height from which each profile's heights count, (profiles,).
        power: float32, (profiles, heights).
        faults: uint8, (profiles,). 0 where heights can be read from the profile.
    """

    paths: Floats
    surface_m: Floats
    power: Floats
    faults: Integers


@dataclass(frozen=True)
class Columns:
    """A block of a cube.

    Attributes:
        power: float32, (rows, columns, heights), by height above `terrain_m`. NaN where nothing was seen.
        terrain_m: The ellipsoidal height of the reference surface, (rows, columns).
        whole: Which columns were seen from the lowest height to the highest, (rows, columns).
        faults: The commonest fault of the profiles that a column draws on, or 0 if few have any.
    """

    power: Floats
    terrain_m: Floats
    whole: Flags
    faults: Integers

    @property
    def sound(self) -> Flags:
        """Which columns are whole and free of faults."""
        return np.asarray(self.whole & (self.faults == 0))


def terrain_cells(patches: Iterable[tuple[Floats, Floats]], shape: tuple[int, int]) -> Floats:
    """Return the reference surface in cells, from patches of `upright_columns`' paths and surfaces."""
    totals, weights = np.zeros((2, *shape, 1), np.float32)
    level, marks = np.zeros(shape, np.float32), _no_marks(shape)
    for paths, surface_m in patches:
        values, flat = surface_m.astype(np.float32)[:, None].copy(), np.zeros(len(paths))
        faults = np.zeros(len(paths), np.uint8)
        _spread(values, faults, paths, flat, np.zeros(1), 1.0, level, totals, weights, marks)
    return np.asarray(totals[..., 0] / np.where(weights > 0, weights, np.float32("nan"))[..., 0])


def upright_columns(
    patches: Iterable[tuple[Floats, Floats, Floats, Integers]], terrain_m: Floats, heights_m: Floats
) -> Columns:
    """Return the weighted mean of the samples around each voxel, without the outermost cells.

    Args:
        patches: Paths, (profiles, 2, 3): row and column as polynomials of the height, constant first;
            each profile's reference surface, (profiles,); float32 power, (profiles, heights);
            and its fault, (profiles,).
        terrain_m: From `terrain_cells`. On a slope, a sample's height counts from the terrain beneath it.
        heights_m: Evenly spaced and rising.
    """
    totals, weights = np.zeros((2, *terrain_m.shape, len(heights_m)), np.float32)
    marks, step_m = _no_marks(terrain_m.shape), float(heights_m[1] - heights_m[0])
    for paths, surface_m, power, faults in patches:
        _spread(power, faults, paths, surface_m, heights_m, step_m, terrain_m, totals, weights, marks)
    seen = weights > 0
    with np.errstate(invalid="ignore"):
        power = totals / weights
    unbroken = seen[..., 0] + (seen[..., 1:] > seen[..., :-1]).sum(axis=2) == 1
    (ends, drawn), inner = marks, np.s_[1:-1, 1:-1]
    faulty = drawn[1:].sum(axis=0) > _MOST_FAULTY_SHARE * drawn.sum(axis=0)
    faults = np.where(faulty, 1 + drawn[1:].argmax(axis=0), 0)
    return Columns(power[inner], terrain_m[inner], ((ends == 3) & unbroken)[inner], faults[inner])


def _no_marks(shape: tuple[int, ...]) -> tuple[Integers, Floats]:
    return np.zeros(shape, np.uint8), np.zeros((1 + len(FAULTS), *shape), np.float32)


@kernel
def _spread(
    power: Floats,
    faults: Integers,
    paths: Floats,
    surface_m: Floats,
    heights_m: Floats,
    step_m: float,
    terrain_m: Floats,
    totals: Floats,
    weights: Floats,
    marks: tuple[Integers, Floats],
) -> None:
    """Add each sample to its eight voxels.

    Of the `marks`, the first gets bit 1 from a lowest sample and 2 from a highest. The second gets each
    cell's weights, by fault.
    """
    (rows, columns, bands), (ends, drawn) = totals.shape, marks
    for profile in range(len(power)):
        path = paths[profile]
        for sample in range(bands):
            height = heights_m[sample]
            row = path[0, 0] + height * (path[0, 1] + height * path[0, 2])
            column = path[1, 0] + height * (path[1, 1] + height * path[1, 2])
            if not (-1 < row < rows and -1 < column < columns):
                continue
            top, left = int(row + 1) - 1, int(column + 1) - 1
            beneath = known = 0.0
            for down in range(max(top, 0), min(top + 2, rows)):
                for across in range(max(left, 0), min(left + 2, columns)):
                    if not np.isnan(terrain_m[down, across]):
                        share = (1 - abs(row - down)) * (1 - abs(column - across))
                        beneath, known = beneath + share * terrain_m[down, across], known + share
            if known <= 0:
                continue
            place = sample + (surface_m[profile] - beneath / known) / step_m
            lower = int(np.floor(place))
            for down in range(max(top, 0), min(top + 2, rows)):
                for across in range(max(left, 0), min(left + 2, columns)):
                    if not np.isnan(terrain_m[down, across]):
                        share = (1 - abs(row - down)) * (1 - abs(column - across))
                        ends[down, across] |= (sample == 0) + 2 * (sample == bands - 1)
                        drawn[faults[profile], down, across] += share
                        for band in range(max(lower, 0), min(lower + 2, bands)):
                            weight = share * (1 - abs(place - band))
                            totals[down, across, band] += weight * power[profile, sample]
                            weights[down, across, band] += weight

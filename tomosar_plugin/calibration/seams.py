"""Find a seam: a line across which the phase steps on some dates only, as between two bursts.

The screens are too smooth to hold it, and the share of it that follows the dates passes for motion.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from tomosar_plugin.calibration.aps import without_own_phase
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.steering import Space

_NEIGHBOURS = 5
_MOST_LINES = 1000
_FEWEST_ARCS = 8
"""In each half of a line."""
_LEAST_STEP_RAD = 0.08
"""The root mean square over the dates."""
_CLEAR_DEVIATIONS = 6.0
"""Of the halves' correlation by Fisher's transformation, or of one date's step."""
_STANDING_OUT = 4.0
"""How many times the usual step across a line, which is the atmosphere's."""


class Seam(NamedTuple):
    """A step in phase.

    Attributes:
        pixel: Row and column of a place on it.
        normal: The direction across it, in rows and columns.
        steps_rad: On each date, less the median date's.
        shift: The step in height and motion that it gives, (axes,).
    """

    pixel: Integers
    normal: Floats
    steps_rad: Floats
    shift: Floats


def find_seam(
    pixels: Integers,
    places_m: Floats,
    residuals: Complexes,
    positions: Floats,
    space: Space,
    normals: Sequence[Floats],
) -> Seam | None:
    """Return the clearest seam across any of the `normals`, if there is one.

    Both halves of a line must show the same steps, which a building's own motion does not.

    Args:
        pixels: Of the persistent scatterers, (points, 2).
        places_m: Where they lie on the ground.
        residuals: Their phasors less those of their height and motion, (points, images).
        positions: That height and motion, (points, axes).
        space: Its space.
        normals: Unit vectors in rows and columns.
    """
    others = KDTree(places_m).query(places_m, _NEIGHBOURS + 1)[1][:, 1:]
    own = np.arange(len(others))[:, None]
    keys = np.unique(np.minimum(own, others) * len(others) + np.maximum(own, others))
    pairs = np.column_stack(np.divmod(keys, len(others)))
    left = without_own_phase(residuals[pairs[:, 1]] * residuals[pairs[:, 0]].conj())
    best, seam = _LEAST_STEP_RAD, None
    for normal in normals:
        across = pixels @ normal
        lines = ((across - across.min()) / max(1, np.ptp(across) / _MOST_LINES)).astype(int)[pairs]
        signs, lines = (
            np.sign(lines[:, 1] - lines[:, 0]),
            np.column_stack([np.minimum(*lines.T), np.maximum(*lines.T)]),
        )
        along = pixels[pairs[:, 0]] @ (normal[::-1] * (1, -1))
        halves = along < np.median(along), along >= np.median(along)
        first, second = (_crossing(lines, signs, left, half) for half in halves)
        tested = np.minimum(first[:, -1].real, second[:, -1].real) >= _FEWEST_ARCS
        if not tested.any():
            continue
        one, other = np.angle(first[:, :-1]), np.angle(second[:, :-1])
        agreement = np.mean(one * other, axis=1) * tested
        correlation = agreement / np.sqrt(np.mean(one**2, axis=1) * np.mean(other**2, axis=1) + 1e-12)
        clear = correlation > np.tanh(_CLEAR_DEVIATIONS / np.sqrt(space.images - space.axes - 3))
        clear |= np.max(one * other, axis=1) > _CLEAR_DEVIATIONS**2 * np.mean((one - other) ** 2, axis=1)
        line, usual_rad = int(np.argmax(agreement * clear)), np.sqrt(np.median(np.abs(agreement[tested])))
        if (step_rad := np.sqrt(max(agreement[line], 0) * clear[line])) > max(
            best, _STANDING_OUT * usual_rad
        ):
            crossing = (lines[:, 0] <= line) & (line < lines[:, 1])
            ends = pairs[crossing]
            shift = np.median((positions[ends[:, 1]] - positions[ends[:, 0]]) * signs[crossing, None], axis=0)
            steps_rad = np.angle(first[line, :-1] + second[line, :-1]) + shift @ space.centred_rates
            place = np.rint(pixels[ends].mean(axis=(0, 1))).astype(int)
            best, seam = step_rad, Seam(place, normal, steps_rad - np.median(steps_rad), shift)
    return seam


def _crossing(lines: Integers, signs: Integers, phasors: Complexes, chosen: Flags) -> Complexes:
    """Add up, for each line, the phasors of the chosen arcs that cross it, and last count those arcs.

    `lines` has each arc's ends, and `signs` is -1 for the arcs that run backwards.
    """
    arcs = np.flatnonzero(chosen)
    entries = np.tile([1.0, -1.0], len(arcs)), (lines[arcs].ravel(), np.repeat(np.arange(len(arcs)), 2))
    steps = sparse.csr_matrix(entries, (lines.max() + 1, len(arcs)))
    phasors = np.asarray(phasors[arcs], np.complex64)
    phasors.imag *= signs[arcs, None].astype(np.float32)
    sums = (steps @ phasors.view(np.float32)).view(complex)
    return np.asarray(np.cumsum(np.column_stack([sums, steps @ np.ones(len(arcs))]), axis=0))

"""Each scatterer's displacement on each date, from the measured phase."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.steering import unit_phasors
from tomosar_plugin.signal.unwrapping import unwrapped_in_time

REACH = 6
"""Points within so many pixels help to unwrap each other."""

_NEIGHBOURS = 24
_ALIKE_RAD = 0.7
"""Points whose fitted phases differ by this root mean square count as `REACH` apart."""
_ROUNDS = 2
_CLEAN_RAD = 0.4
"""A history that is noisier stays within half a turn of the fit."""
_SAFE_DEVIATIONS = 2.5


class Series(NamedTuple):
    """Displacements towards the sensor, from each point's first date.

    Attributes:
        mm: As measured. NaN on a date that the pixel lacks or outside the point's span, (points, images).
        fitted_mm: By the fitted motion, in the same shape.
        doubtful: Whether a step between two dates may be off by half a wavelength, (points,).
    """

    mm: Floats
    fitted_mm: Floats
    doubtful: Flags


def follow_series(
    samples: Complexes,
    height_phases: Floats,
    motion_phases: Floats,
    pixels: Integers,
    places: Floats,
    within: Flags,
    timing: Timing,
) -> Series:
    r"""Return each scatterer's displacement on each date, however far it leaves its fitted motion.

    A scatterer's own echo is the pixel less the others'. What the fit leaves of it is averaged over the
    nearby points of like height and motion. That history :math:`b` has little noise, and is unwrapped.
    With the fitted motion's phase :math:`m` and the point's own residual :math:`r`,

    .. math:: d_n = \frac{\lambda}{4 \pi} \big( m_n + b_n + \operatorname{wrap}(r_n - b_n) \big).

    Args:
        samples: The images, (pixels, images).
        height_phases: Of each scatterer's fitted height, (points, images).
        motion_phases: Of its fitted motion, in the same shape.
        pixels: Each scatterer's row in `samples`.
        places: Its row and column in the image, (points, 2).
        within: The dates on which it exists, (points, images).
        timing: The images' dates and wavelength.
    """
    seen, phases = within & (samples[pixels] != 0), (height_phases + motion_phases).astype(np.float32)
    fitted = unit_phasors(phases) * seen
    near, turns = _alike(places, phases), np.ones(seen.shape, np.complex64)
    for _ in range(_ROUNDS):
        own = own_echoes(samples, fitted * turns, pixels)[0] * turns
        history = near @ own
        noise_rad = _noise_rad(history, seen)
        clean = noise_rad < _CLEAN_RAD
        turns = np.where(clean[:, None], unit_phasors(np.angle(history)), np.complex64(1))

    order = np.argsort(timing.years, kind="stable")
    last_seen = np.maximum.accumulate(np.where(seen[:, order], np.arange(len(order)), 0), axis=1)
    last_seen = np.maximum(last_seen, seen[:, order].argmax(axis=1)[:, None])
    history_rad = np.take_along_axis(np.angle(history)[:, order], last_seen, axis=1)
    (unwrapped_rad, margin_rad), shared_rad = unwrapped_in_time(history_rad), np.empty(seen.shape)
    shared_rad[:, order] = unwrapped_rad * clean[:, None]
    doubtful = margin_rad < _SAFE_DEVIATIONS * np.sqrt(2) * noise_rad

    measured = np.where(seen, motion_phases + shared_rad + np.angle(own * turns.conj()), np.nan)
    start = measured[np.arange(len(seen)), order[last_seen[:, 0]]][:, None]
    mm_per_radian = timing.wavelength_m / (4e-3 * np.pi)
    return Series((measured - start) * mm_per_radian, (motion_phases - start) * mm_per_radian, doubtful)


def own_echoes(samples: Complexes, steering: Complexes, pixels: Integers) -> tuple[Complexes, Floats]:
    r"""Return each scatterer's echo against its fit, and its fitted magnitude.

    A pixel's scatterers get their amplitudes :math:`\gamma` together, by least squares. The echo,
    :math:`(g_n - \sum_{l \ne k} \gamma_l a_{l,n}) \, (\gamma_k a_{k,n})^*`, is scaled to unit power.

    Args:
        samples: The images, (pixels, images).
        steering: Each scatterer's phasors, and zero on the dates that do not count, (points, images).
        pixels: Each scatterer's row in `samples`.
    """
    own, magnitudes = np.empty(steering.shape, np.complex64), np.empty(len(steering))
    order = np.argsort(pixels, kind="stable")
    found, starts, counts = np.unique(pixels[order], return_index=True, return_counts=True)
    for count in np.unique(counts):
        members = order[starts[counts == count, None] + np.arange(count)]
        atoms, measured = steering[members], samples[found[counts == count], None]
        gram = np.einsum("pki,pli->pkl", atoms.conj(), atoms) + 1e-9 * np.eye(count)
        amplitudes = np.linalg.solve(gram, np.sum(atoms.conj() * measured, axis=2, keepdims=True))
        echoes = amplitudes.astype(np.complex64) * atoms
        alone = (
            (measured - echoes.sum(axis=1, keepdims=True) + echoes)
            * unit_phasors(-np.angle(amplitudes))
            * atoms.conj()
        )
        own[members], magnitudes[members] = alone, abs(amplitudes[..., 0])
    own /= np.sqrt(np.mean(np.abs(own) ** 2, axis=1, keepdims=True)) + 1e-30
    return own, magnitudes


def _alike(places: Floats, phases: Floats) -> sparse.csr_matrix:
    """Return the weights with which each point's nearest count, the point itself included."""
    points = len(places)
    count = min(_NEIGHBOURS, points)
    tree = KDTree(places)
    apart, near = (
        each.reshape(points, -1) for each in tree.query(places, count, distance_upper_bound=REACH + 0.5)
    )
    near = np.where(np.isfinite(apart), near, np.arange(points)[:, None])
    some = phases[:, :: 1 + phases.shape[1] // 12]
    some = some - some.mean(axis=1, keepdims=True)
    unlike = np.column_stack([np.mean((some[each] - some) ** 2, axis=1) for each in near.T]) / _ALIKE_RAD**2
    weights = (np.exp(-2 * unlike) * np.isfinite(apart)).astype(np.float32)
    return sparse.csr_matrix((weights.ravel(), near.ravel(), count * np.arange(points + 1)), (points, points))


def _noise_rad(history: Complexes, seen: Flags) -> Floats:
    """Return the phase noise of each history, from its magnitudes, which no motion changes."""
    sizes, dates = np.abs(history) * seen, np.maximum(seen.sum(axis=1), 1)
    mean = sizes.sum(axis=1) / dates
    return np.asarray(np.sqrt(np.maximum(np.sum(sizes**2, axis=1) / dates / (mean**2 + 1e-20) - 1, 0)))


def untied_places(rows: Integers, columns: Integers, return_numbers: Integers) -> Floats:
    """Return rows and columns, each moved a little, so that a point's nearest are the same in any tile."""
    shifts = np.sin(np.outer(12.9898 * rows + 78.233 * columns + 37.719 * return_numbers, [1.0, 1.7]))
    return np.asarray(np.column_stack([rows, columns]) + 1e-3 * shifts)

r"""Scatterers whose motion follows no term of the search, such as those of a building that settles.

Their amplitude is steady, yet no height and motion fit their phase. They are lost, split in two, or given a
velocity that hides a whole turn of phase. So such a pixel's own phase becomes the model. Its height is the
one that leaves the phase smoothest in time, the rest is unwrapped into a history :math:`m`, and the pixels
around are searched for

.. math:: a_n(h) = e^{j (k_{z,n} h + m_n)}.

The motion that is reported is the least-squares fit to that history.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers, rows_of, std_name
from tomosar_plugin.signal.steering import Space, amplitude_dispersion, unit_phasors, unit_power
from tomosar_plugin.signal.unwrapping import unwrapped_in_time
from tomosar_plugin.urban.detector import GlrtDetector

_FEWEST_DATES = 15
_STEADY, _STEADY_ALONE = 0.3, 0.13
"""The highest amplitude dispersion of a group's pixels, and of a pixel with none."""
_WORSE, _LEAST_LOSS = 3.0, 0.08
"""A pixel fits poorly if it loses so many times the coherence that its amplitudes foretell, and this more."""
_MOST_SEEDS = 4
_SHARED = 0.75
"""The share of a steady pixel's energy that a history explains if the pixel follows it."""
_FEWEST_IN_GROUP, _LEAST_SPREAD = 5, 2.0
_REACH = 5.0
"""How many pixels from a group's steady ones its fainter scatterers are sought."""
_SHARED_PRICE, _SAME_CELLS = 4.0, 0.25
_BINS_PER_CELL = 24
_LEAST_BEND_RAD, _LEAST_LAGGED = 0.5, 0.35
"""What the search's terms must leave of a history: its standard deviation, and its autocorrelation."""
_SAFE_MARGIN_RAD = 0.7
_LEAST_SMOOTH = 0.7
"""The coherence from one date to the next that motion has, and noise or the atmosphere has not."""


class _History(NamedTuple):
    """A motion that some pixels share."""

    phase: Floats  # Unwrapped, (images,).
    height_variance: float  # Of the height that was taken out of it.
    pixels: Integers
    doubtful: bool  # Whether it may lack a turn, or have one too many.


def with_own_histories(
    detector: GlrtDetector, found: Scatterers, samples: Complexes, kz: Floats, shape: tuple[int, int]
) -> Scatterers:
    """Return some blocks' scatterers, with those that move in a way of their own fitted anew.

    Args:
        detector: The method.
        found: What it found in them. It is changed.
        samples: The pixels, block by block and row by row, (pixels, images).
        kz: In the same shape.
        shape: The rows and columns of each block.
    """
    days, space = detector.days, detector.space
    if (
        days is None
        or "velocity_mm_yr" not in detector.axes
        or len(np.unique(days)) < max(_FEWEST_DATES, len(days))
    ):
        return found
    dispersion, mean = amplitude_dispersion(samples)
    with np.errstate(all="ignore"):
        loss = 1 - np.nan_to_num(np.fmax.reduce(found.amplitude.T)) / mean
    poor = (dispersion < _STEADY) & (loss > _WORSE * dispersion**2 / 2 + _LEAST_LOSS)
    places = np.indices(shape).reshape(2, -1).T
    for first in range(0, len(samples), len(places)):
        rows = slice(first, first + len(places))
        odd, own = np.flatnonzero(poor[rows]), dispersion[rows]
        if len(odd) >= _FEWEST_IN_GROUP or (own[odd] < _STEADY_ALONE).any():
            block = _Block(space, days, samples[rows], kz[rows], places)
            _follow(detector, rows_of(found, rows), block, odd[np.argsort(own[odd], kind="stable")], own)
    return found


def _follow(
    detector: GlrtDetector, found: Scatterers, block: "_Block", odd: Integers, dispersion: Floats
) -> None:
    """Try the steadiest of a block's poorly fitted pixels in turn, and enter the histories that they give."""
    for _ in range(_MOST_SEEDS):
        alone = len(odd) > 0 and bool(dispersion[odd[0]] < _STEADY_ALONE)
        if not alone and len(odd) < _FEWEST_IN_GROUP:
            break
        if history := block.history(odd, alone=alone):
            _enter(detector, found, block, history)
        odd = np.setdiff1d(odd, history.pixels, assume_unique=True) if history else odd[1:]


class _Block:
    """A block's pixels at unit power, and the search for a height under a known history."""

    def __init__(self, space: Space, days: Floats, samples: Complexes, kz: Floats, places: Integers) -> None:
        self.space, self.places, self._days = space, places, days
        self.samples, self.power = unit_power(samples)
        self.samples[~(np.isfinite(self.power) & (self.power > 0))] = 0
        self.kz = kz - kz.mean(axis=1, keepdims=True)
        self._bins = int(_BINS_PER_CELL * space.cells[0]) + 3

    def match(self, pixels: Integers, phasors: Complexes, span_m: Floats) -> tuple[Floats, Complexes]:
        """Return the height at which each pixel best matches `phasors`, and its atom there."""
        kz, heights_m = self.kz[pixels], np.linspace(span_m[0], span_m[1], 2 * self._bins)
        beams = (self.samples[pixels] * phasors.conj()) @ unit_phasors(
            -np.outer(kz[0], heights_m).astype(np.float32)
        )
        best_m = heights_m[np.abs(beams).argmax(axis=1)] * kz[0].std() / (kz.std(axis=1) + 1e-12)
        return best_m, phasors * np.exp(1j * best_m[:, None] * kz) * (self.samples[pixels] != 0)

    def history(self, odd: Integers, *, alone: bool) -> _History | None:
        """Return the history of the first pixel and of those that share it, if it is a motion."""
        phasors, length_m = np.exp(1j * np.angle(self.samples[odd[0]])), np.ptp(self.space.bounds[0])
        group = odd
        for least in (0.8 * _SHARED, _SHARED):
            atoms = self.match(odd, phasors, np.array([-length_m, length_m]))[1]
            echoes = self.samples[odd] * atoms.conj()
            amplitudes = echoes.mean(axis=1)
            follows = (np.abs(amplitudes) ** 2 > least) | (odd == odd[0])
            group, phasors = (
                odd[follows],
                phasors * np.exp(1j * np.angle(amplitudes[follows].conj() @ echoes[follows])),
            )
            if not alone and len(group) < _FEWEST_IN_GROUP:
                return None
        spread = np.sqrt(self.places[group].var(axis=0).sum())
        if not alone and spread < _LEAST_SPREAD:
            return None

        order, heights_m = (
            np.argsort(self._days),
            np.linspace(self.space.bounds[0, 0], self.space.bounds[0, 1], self._bins),
        )
        kz, days, phasors = self.kz[odd[0], order], self._days[order], phasors[order]
        smooth = np.abs(np.exp(-1j * np.outer(heights_m, np.diff(kz))) @ (phasors[1:] * phasors[:-1].conj()))
        if smooth.max() < _LEAST_SMOOTH * (len(kz) - 1):
            return None
        phase, margin = unwrapped_in_time(np.angle(phasors * np.exp(-1j * heights_m[smooth.argmax()] * kz)))
        shift_m, variance = _smoothest(_kinks(phase, days), _kinks(kz, days))
        phase -= shift_m * kz
        design = np.vstack([np.ones(len(kz)), self.space.rates[1:, order]]).T
        bend = phase - design @ np.linalg.lstsq(design, phase, rcond=None)[0]
        if bend.std() < _LEAST_BEND_RAD or bend[1:] @ bend[:-1] < _LEAST_LAGGED * bend @ bend:
            return None
        return _History(phase[np.argsort(order)], variance, group, bool(margin < _SAFE_MARGIN_RAD))


def _kinks(values: Floats, days: Floats) -> Floats:
    """Return how far each value lies from the line between the dates before and after."""
    share = (days[1:-1] - days[:-2]) / (days[2:] - days[:-2])
    return np.asarray(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])


def _smoothest(kinks: Floats, per_metre: Floats) -> tuple[float, float]:
    """Return the height that best explains the kinks, but for the motion's few, and its variance."""
    weights = np.ones(len(kinks))
    for _ in range(5):
        height_m = np.sum(weights * kinks * per_metre) / np.sum(weights * per_metre**2)
        left = kinks - height_m * per_metre
        scale = 1.48 * np.median(np.abs(left)) + 1e-3
        weights = 1 / (1 + (left / (2 * scale)) ** 2)
    return float(height_m), float(
        2 * scale**2 / np.sum(weights * per_metre**2)
    )  # Adjacent kinks share dates.


def _enter(detector: GlrtDetector, found: Scatterers, block: _Block, history: _History) -> None:
    """Give the history's scatterer to each pixel that it explains better, with those still needed."""
    space, most = detector.space, detector.orders.most
    near = KDTree(block.places[history.pixels]).query(block.places, distance_upper_bound=_REACH)[0]
    pixels = np.flatnonzero(np.isfinite(near) & block.samples.any(axis=1))
    pixels = np.concatenate([history.pixels[:1], pixels[pixels != history.pixels[0]]])
    heights_m, atoms = block.match(pixels, np.exp(1j * history.phase), space.bounds[0])
    samples, old = (
        block.samples[pixels],
        np.stack([getattr(found, axis)[pixels, :most] for axis in detector.axes], axis=2),
    )
    known = np.exp(1j * np.nan_to_num(old[..., :1] * block.kz[pixels, None] + old[..., 1:] @ space.rates[1:]))
    known *= np.isfinite(old[..., :1]) * (samples != 0)[:, None]

    # A scatterer that the neighbours vouch for costs less, unless it could as well be the street.
    apart_m = np.nan_to_num(heights_m[:, None] - old[..., 0], nan=np.inf)
    same = np.abs(apart_m) < _SAME_CELLS * space.resolution[0]
    aloft = np.abs(heights_m) > _SAME_CELLS * space.resolution[0]
    shared = np.zeros(old.shape[:2], bool) if found.looks is None else found.looks[pixels, :most] > 1
    by_chance = np.log(1 + 3 * space.cells) - np.log(detector.detection.false_alarm) * (
        np.arange(space.axes) == 0
    )
    prices = np.where(shared, _SHARED_PRICE, by_chance.sum()) * np.isfinite(old[..., 0])
    prices = np.column_stack(
        [np.where((shared & same).any(axis=1) & aloft, _SHARED_PRICE, by_chance[0]), prices]
    )
    before = _forward(samples, known, np.zeros(old.shape[:2]))[1]
    kept, after = _forward(
        samples, np.concatenate([atoms[:, None], known], axis=1), (prices + 1e-3) / space.freedom(1)
    )
    gain = (
        space.freedom(1) * np.log(_energy(before) / _energy(after))
        + prices[:, 1:].sum(axis=1)
        - np.sum(prices * kept, axis=1)
    )
    better = np.flatnonzero((gain > 0) & (kept.sum(axis=1) <= most))
    if not len(better):
        return

    # Heights from the neighbours are sharper. They keep their shape, and lose a clear bias.
    replaced = (shared & same & ~kept[:, 1:])[better]
    sharp = better[replaced.any(axis=1)]
    if len(sharp):
        off_m = apart_m[sharp, replaced.argmax(axis=1)[replaced.any(axis=1)]]
        bias_m = np.median(off_m)
        heights_m[sharp] += bias_m * max(1 - 4 * history.height_variance / (bias_m**2 + 1e-9), 0) - off_m

    design = np.vstack([np.ones(space.images), space.rates[1:]]).T
    inverse = np.linalg.pinv(design)
    motion, noise = inverse @ history.phase, _energy(after[better]) / space.freedom(1)
    power = np.abs(np.mean(samples[better] * atoms[better].conj(), axis=1)) ** 2 + 1e-12
    phase_variance = noise / (2 * power)
    new = {
        "height_m": heights_m[better],
        "height_std_m": np.sqrt(
            phase_variance / np.sum(block.kz[pixels[better]] ** 2, axis=1) + history.height_variance
        ),
        "amplitude": np.sqrt(power * block.power[pixels[better]]),
        "snr_db": 10 * np.log10(power / noise),
        "looks": len(history.pixels),
    }
    bend_variance = np.sum((history.phase - design @ motion) ** 2) / (space.images - len(motion))
    bend_variance += history.doubtful * space.images * np.pi**2 / 8  # Gives the error of a turn that slips.
    for index, axis in enumerate(detector.axes[1:], 1):
        new |= {
            axis: motion[index],
            std_name(axis): np.sqrt((phase_variance + bend_variance) * np.sum(inverse[index] ** 2)),
        }
    _replace(found, pixels[better], new, kept[better])
    model = samples[better] - after[better]
    found.coherence[pixels[better]] = np.abs(
        np.mean(np.exp(1j * np.angle(samples[better] * model.conj())), axis=1)
    )


def _replace(found: Scatterers, pixels: Integers, new: dict[str, Any], kept: Flags) -> None:
    """Make the pixels' scatterers the `kept` of a new one and their old ones, from the top down."""
    most = kept.shape[1] - 1

    def candidates(name: str) -> Floats:
        column = getattr(found, name)[pixels, :most]
        return np.column_stack([np.broadcast_to(new.get(name, np.nan), len(pixels)), column])

    ranks = np.argsort(np.where(kept, -candidates("height_m"), np.inf), axis=1, kind="stable")[:, :most]
    held = np.take_along_axis(kept, ranks, axis=1)
    for field in fields(found):
        if (column := getattr(found, field.name)) is not None and column.ndim == 2:
            column[pixels, :most] = np.where(
                held, np.take_along_axis(candidates(field.name), ranks, axis=1), np.nan
            )
    found.count[pixels] = held.sum(axis=1)


def _forward(samples: Complexes, atoms: Complexes, least_gains: Floats) -> tuple[Flags, Complexes]:
    """Project out the first atom, and each further one that lowers the log misfit by its least gain."""
    left, atoms, kept = samples.astype(complex), atoms.astype(complex), np.zeros(atoms.shape[:2], bool)
    for k in range(atoms.shape[1]):
        unit = atoms[:, k] / np.sqrt(_energy(atoms[:, k]))[:, None]
        trial = left - unit * np.sum(unit.conj() * left, axis=1, keepdims=True)
        kept[:, k] = (k == 0) | (np.log(_energy(left) / _energy(trial)) > least_gains[:, k])
        left, unit = np.where(kept[:, k, None], trial, left), unit * kept[:, k, None]
        atoms -= unit[:, None] * np.sum(unit.conj()[:, None] * atoms, axis=2, keepdims=True)
    return kept, left


def _energy(values: Complexes) -> Floats:
    return np.asarray(np.sum(np.abs(values) ** 2, axis=1) + 1e-6)

"""Scatterers that appear or vanish: find the date, and invert each on its own span.

The pixels that `span_screen` picks, each with a split of the dates, are
fitted anew, with scatterers that last, that end at the split or that begin there. A scatterer is then dated
only if its echo is missing beyond its span both in phase and in power, since motion changes only the phase.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers, date_numbers, has_spans, std_name
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.signal.steering import unit_power
from tomosar_plugin.urban.amplitude_change import SHORTEST_SIDE
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.span_fit import LEAST_MISFIT, SpanFit, SpanPixels
from tomosar_plugin.urban.span_screen import ALIKE_CELLS, PIXELS_PER_LOOK, REACH, screen

SHORTEST_SPAN = 8
"""The fewest dates on which a scatterer is inverted."""
_MOST_VOTE, _OWN_DOUBT = 4.0, -1.0
"""The most that a neighbour's evidence counts, and the least that a scatterer's own may be."""
_UNAIDED_SNR = 10.0
"""What a scatterer needs where the detector, which knows how the clutter decorrelates, found none."""
_FAINTEST = 3.0
"""A scatterer whose energy over the noise power is less in the last fit is dropped."""


def with_spans(
    detector: GlrtDetector,
    found: Scatterers,
    blocks: StackTile,
    shape: tuple[int, int],
    dates: Sequence[date],
) -> Scatterers:
    """Return some blocks' scatterers with their first and last dates. Pixels with no change stay as they are.

    Args:
        detector: The method.
        found: What it found on all dates. It is changed.
        blocks: The pixels, block by block and row by row.
        shape: The rows and columns of each block.
        dates: Those of the images.
    """
    if detector.days is None or not has_spans(dates):
        return found
    numbers, held, most = date_numbers(dates), np.isfinite(found.height_m), detector.orders.most
    found = replace(found, first_date=held * numbers.min(), last_date=held * numbers.max())
    samples, power = unit_power(blocks.samples)
    usable = (power > 0) & np.isfinite(power) & (2 * np.count_nonzero(samples, axis=1) >= len(dates))
    samples[~usable] = 0
    kz = np.asarray(blocks.kz, np.float32)
    pixels, sequence = SpanPixels(samples, kz, detector.space), np.argsort(numbers, kind="stable")
    seeds = np.stack([getattr(found, axis)[:, :most] for axis in detector.axes], axis=2).astype(np.float32)
    rows, splits = screen(pixels, seeds, shape, sequence, np.diff(numbers[sequence]) > 0)
    for some in _parts(rows, shape[0] * shape[1]):
        own = rows[some]
        centred = np.nan_to_num(kz[own] - kz[own].mean(axis=1, keepdims=True))
        floor = _floors(blocks.samples, usable, own, shape)
        suspects = _Suspects(own, SpanPixels(samples[own], centred, detector.space), power[own], floor)
        _date(detector, found, suspects, seeds[own], splits[some], shape, numbers)
    return found


class _Suspects(NamedTuple):
    """Pixels that passed the screen."""

    rows: Integers
    pixels: SpanPixels
    power: Floats
    floor: Floats


def _parts(rows: Integers, size: int) -> Iterator[slice]:
    """Cut the rows between blocks of `size` pixels, so that no part has more than a block can have."""
    first = 0
    while first < len(rows):
        end = len(rows)
        if first + size < end:
            end = int(np.searchsorted(rows, rows[first + size] // size * size))
        yield slice(first, end)
        first = end


def _date(
    detector: GlrtDetector,
    found: Scatterers,
    suspects: _Suspects,
    seeds: Floats,
    splits: Integers,
    shape: tuple[int, int],
    numbers: Integers,
) -> None:
    """Fit the suspects anew, and enter those in which a scatterer appears or vanishes."""
    (rows, pixels, power, floor), sequence = suspects, np.argsort(numbers, kind="stable")
    spans = _spans(pixels.samples != 0, np.argsort(sequence), splits[:, None])[:, 0]
    fit = pixels.pursue(spans, seeds, detector.detection.false_alarm)
    pool = _Pool(rows, shape, fit, detector.space.resolution[0])
    threshold = np.log(2 * len(numbers) / detector.detection.false_alarm)
    there, dated, pooled = _dated(pixels, fit, spans, pool, floor, sequence, threshold, found.count[rows] > 0)
    # A change that no neighbour shares must also beat the best that lasting scatterers can do.
    if len(lone := np.flatnonzero(dated.any(axis=1) & ~pooled)):
        some = pixels.take(lone)
        rival = some.pursue(spans[lone, :1], seeds[lone], 1.0)
        gain = some.cost(rival) - some.cost(some.fit(fit.positions[lone], there[lone], 2))
        dated[lone[gain < threshold]] = False
    if not len(changed := np.flatnonzero(dated.any(axis=1))):
        return
    pixels, there, dated = pixels.take(changed), there[changed], dated[changed]
    fit = pixels.fit(fit.positions[changed], there, 3)
    energy = abs(fit.amplitudes) ** 2 * there.sum(axis=2)
    there &= (energy > _FAINTEST * pixels.noise(fit)[:, None])[..., None]
    fit = pixels.fit(fit.positions, there, 2)
    days = np.where(there | ~dated[..., None], numbers, np.nan)
    days[~there.any(axis=2)] = 0
    ends = {"first_date": np.nanmin(days, axis=2), "last_date": np.nanmax(days, axis=2)}
    # Dates that the pixel lacks at the stack's ends are no change.
    seen = np.where(pixels.samples != 0, numbers, np.nan)[:, None]
    ends["first_date"][ends["first_date"] == np.nanmin(seen, axis=2)] = numbers.min()
    ends["last_date"][ends["last_date"] == np.nanmax(seen, axis=2)] = numbers.max()
    _enter(found, rows[changed], pixels, fit, power[changed], ends, detector.axes)


def _floors(samples: Complexes, usable: Flags, rows: Integers, shape: tuple[int, int]) -> Floats:
    """Return the power of the dark pixels in the block of each of `rows`, (rows, images)."""
    size = shape[0] * shape[1]
    floors = np.empty((len(samples) // size, samples.shape[1]))
    for block in np.unique(rows // size):
        own = samples[block * size + np.flatnonzero(usable[block * size :][:size])]
        floors[block] = np.partition((own.real**2 + own.imag**2).T, len(own) // 4, axis=1)[:, len(own) // 4]
    return floors.take(rows // size, axis=0)


def _spans(present: Flags, turn: Integers, splits: Integers) -> Flags:
    """Return all dates, those before (pixels, splits) splits and those after, (pixels, splits, 3, images)."""
    before = turn < splits[..., None]
    spans = np.stack([before | True, before, ~before], axis=2) & present[:, None, None]
    return np.asarray(spans & (spans.sum(axis=3, keepdims=True) >= SHORTEST_SPAN))


class _Pool:
    """Sums a value over the scatterers of nearby pixels that are at a like height."""

    def __init__(self, rows: Integers, shape: tuple[int, int], fit: SpanFit, cell_m: float) -> None:
        block, down, across = np.unravel_index(rows, (rows[-1] // (shape[0] * shape[1]) + 1, *shape))
        number = np.full((block[-1] + 1, *np.add(shape, 2 * REACH)), -1)
        number[block, down + REACH, across + REACH] = np.arange(len(rows))
        offsets = np.delete(np.indices((2 * REACH + 1,) * 2).reshape(2, -1), 2 * REACH * (REACH + 1), axis=1)
        self._near = number[block[:, None], down[:, None] + offsets[0], across[:, None] + offsets[1]]
        heights = np.where(fit.there.any(axis=2), fit.positions[..., 0], np.nan) / cell_m
        others = np.where(self._near[..., None] >= 0, heights[self._near], np.nan).reshape(len(rows), 1, -1)
        self._alike = (abs(heights[..., None] - others) < ALIKE_CELLS).astype(np.float32)
        self.twins = abs(heights[..., None] - heights[:, None]) < ALIKE_CELLS

    def looks(self, values: Floats) -> Floats:
        """Return the neighbours' sum of (pixels, scatterers, any) values, as from independent looks."""
        near = values.astype(np.float32)[self._near].reshape(len(values), -1, values.shape[2])
        return np.asarray(self._alike @ near / PIXELS_PER_LOOK)


def _dated(
    pixels: SpanPixels,
    fit: SpanFit,
    spans: Flags,
    pool: _Pool,
    floor: Floats,
    sequence: Integers,
    threshold: float,
    detected: Flags,
) -> tuple[Flags, Flags, Flags]:
    """Return on which images each scatterer is there, which do not last, and where neighbours agree.

    Args:
        pixels: Those that passed the screen.
        fit: Their scatterers.
        spans: All their dates, those before the split and those after.
        pool: Their neighbours.
        floor: The power of each one's block's dark pixels in each image, which follows its gain.
        sequence: The images in order of time.
        threshold: The log-likelihood ratio that a change needs.
        detected: Where the detector found a scatterer.
    """
    present, used = spans[:, :1], fit.there.any(axis=2)
    noise = (pixels.noise(fit) + LEAST_MISFIT)[:, None, None]
    # What lies at a scatterer's own height stays in its echo: it may be the same one, moved.
    model = pool.twins @ (fit.atoms * fit.there * fit.amplitudes[..., None])
    echoes: Complexes = (fit.residual[:, None] + model) * fit.atoms.conj()
    there, best, pooled = present & used[..., None], np.zeros(used.shape), np.zeros(len(used), bool)
    for kind in (1, 2):
        span = spans[:, kind, None]
        beyond, count = present & ~span, np.maximum(span.sum(axis=2, keepdims=True), 1)
        mean = np.sum(echoes * span, axis=2, keepdims=True) / count
        size = np.sqrt(np.maximum(abs(mean) ** 2 - noise / count, 0))
        along = (echoes * np.exp(-1j * np.angle(mean))).real
        dark_beyond, dark = (np.sum(each * floor[:, None], axis=2) for each in (beyond, span))
        gain = dark_beyond / np.maximum(beyond.sum(axis=2), 1) / (dark / count[..., 0] + 1e-30)
        expected = size * np.sqrt(np.minimum(gain, 1))[..., None]
        in_phase = np.sum(beyond * expected * (expected - 2 * along) / noise, axis=2)
        # Its own phase errors are gone with it, so the noise beyond the span is taken to be no less.
        rice = 2 * size * abs(echoes) / noise
        in_power = np.sum(beyond * (size**2 / noise - rice - np.log(i0e(rice))), axis=2)
        own = np.stack([in_phase, in_power], axis=2)
        votes = pool.looks(np.clip(own, -_MOST_VOTE, _MOST_VOTE))
        shared = np.where(in_phase > _OWN_DOUBT, (np.minimum(own, _MOST_VOTE) + votes).min(axis=2), 0)
        lone = own.min(axis=2) * (detected[:, None] | (size**2 > _UNAIDED_SNR * noise)[..., 0])
        evidence = np.maximum(shared, lone) * used * span.any(axis=2)
        chosen = (evidence > threshold) & (evidence > best)
        # The date is where the sum of the evidence for absence peaks.
        absent = (present * size * (size - 2 * along) / noise)[..., sequence]
        curve = np.cumsum(absent, axis=2)[..., :-1] * (1 if kind == 2 else -1)
        curve -= curve.max(axis=2, keepdims=True)
        curve += (
            pool.looks(np.maximum(curve, -_MOST_VOTE) * chosen[..., None]) * (shared > threshold)[..., None]
        )
        redated = _spans(present[:, 0], np.argsort(sequence), curve.argmax(axis=2) + 1)[:, :, kind]
        chosen &= redated.any(axis=2) & ((present & ~redated).sum(axis=2) >= SHORTEST_SIDE)
        there[chosen], best[chosen] = redated[chosen], evidence[chosen]
        pooled |= (chosen & (shared > threshold)).any(axis=1)
    # Of two at one height and with one span, the second only mended the first.
    same = pool.twins & (there[:, :, None] == there[:, None]).all(axis=3)
    there[np.tril(same, -1).any(axis=2)] = False
    return there, best > 0, pooled


def _enter(
    found: Scatterers,
    rows: Integers,
    pixels: SpanPixels,
    fit: SpanFit,
    power: Floats,
    ends: dict[str, Floats],
    axes: tuple[str, ...],
) -> None:
    """Put a fit and its dates in place of the scatterers of some pixels."""
    used, noise = fit.there.any(axis=2), pixels.noise(fit)
    own_noise = np.sum(abs(fit.residual[:, None]) ** 2 * fit.there, axis=2)
    own_noise /= np.maximum(fit.there.sum(axis=2) - used.sum(axis=1)[:, None] * (1 + len(axes) / 2), 2)
    own_noise = np.maximum(own_noise, noise[:, None])
    bound, positions, looks = pixels.variances(fit), fit.positions, np.ones(used.shape)
    stds = np.sqrt(bound * own_noise[..., None] + pixels.side_lobes(fit, own_noise.max(axis=1)))
    if found.looks is not None:
        # A place that the neighbours gave stays if the span agrees, with the error of the fewer dates.
        old, old_stds = (
            np.stack([getattr(found, name)[rows] for name in names], axis=2)
            for names in (axes, map(std_name, axes))
        )
        apart = np.nan_to_num(
            (abs(old[:, None] - positions[:, :, None]) / stds[:, :, None]).max(axis=3), nan=9
        )
        nearest = np.arange(len(rows))[:, None], apart.argmin(axis=2)
        kept = (apart.min(axis=2) < 2.5) & (found.looks[rows][nearest] > 1) & used
        kept &= ~np.tril((nearest[1][..., None] == nearest[1][:, None]) & kept[:, None], -1).any(axis=2)
        lasting = pixels.variances(fit._replace(there=used[..., None] & (pixels.samples != 0)[:, None]))
        widened = old_stds[nearest] * np.sqrt(np.maximum(bound / lasting, 1))
        positions = np.where(kept[..., None], old[nearest], positions)
        stds, looks = np.where(kept[..., None], widened, stds), np.where(kept, found.looks[rows][nearest], 1)
    size = abs(fit.amplitudes)
    columns = {"amplitude": size * np.sqrt(power[:, None]), "looks": looks, **ends}
    columns["snr_db"] = 10 * np.log10(size**2 / noise[:, None] + 1e-30)
    for index, axis in enumerate(axes):
        columns[axis], columns[std_name(axis)] = positions[..., index], stds[..., index]
    ranks = np.argsort(np.where(used, -positions[..., 0], np.inf), axis=1, kind="stable")
    for name, values in columns.items():
        if (column := getattr(found, name)) is not None:
            ranked = np.take_along_axis(np.where(used, values, 0 if name in ends else np.nan), ranks, axis=1)
            column[rows, : used.shape[1]] = ranked
    lit = fit.there.any(axis=1)
    turns = np.exp(1j * np.angle(pixels.samples * (pixels.samples - fit.residual).conj())) * lit
    found.count[rows] = used.sum(axis=1)
    found.coherence[rows] = np.where(
        used.any(axis=1), abs(turns.sum(axis=1)) / (lit.sum(axis=1) + 1e-6), np.nan
    )

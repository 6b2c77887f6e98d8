"""The cheap screen for scatterers that appear or vanish: where a pixel's power or its echoes step."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.groups import window_means
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    load,
    log,
    maximum,
    minimum,
    mul_add,
    phasor,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)
from tomosar_plugin.signal.matched_filter import inner
from tomosar_plugin.urban.amplitude_change import SHORTEST_SIDE
from tomosar_plugin.urban.span_fit import SpanPixels

REACH = 3
"""Evidence is pooled over so many pixels to each side."""
ALIKE_CELLS = 0.35
"""Scatterers closer in height may be one surface."""
PIXELS_PER_LOOK = 2.0
_LONE_STEP, _SHARED_STEP, _MOST_SHARED = 14.0, 1.9, 8.0
"""The log-likelihood of a pixel, of a window's mean, and the most that one pixel adds to that."""
_LONE_POWER_STEP, _SHARED_POWER_STEP = 10.5, 1.1
"""What the power alone must give of those. A step in phase only is motion, which is not worth a fit."""
_PHASE_ERRORS = 0.03
"""The share of a pixel's power below which a step in its residual does not count."""


def screen(
    pixels: SpanPixels, seeds: Floats, shape: tuple[int, int], sequence: Integers, distinct: Flags
) -> tuple[Integers, Integers]:
    """Return the pixels that may have changed, and for each how many dates lie before the change.

    Args:
        pixels: Of some blocks, block by block and row by row.
        seeds: The detector's scatterers, NaN where unused, (pixels, most scatterers, axes).
        shape: The rows and columns of each block.
        sequence: The images in order of time.
        distinct: Whether each but the last in that order has another date than the next.
    """
    steps, in_power = np.empty((2, len(seeds), len(distinct)), np.float32)
    rates = np.ascontiguousarray(pixels.space.centred_rates, np.float32)
    _steps(pixels.samples, np.ascontiguousarray(pixels.kz), rates, seeds, sequence, distinct, steps, in_power)
    shared, shared_power = (
        window_means(
            np.minimum(each, _MOST_SHARED).reshape(-1, *shape, len(distinct)), REACH, "reflect"
        ).reshape(steps.shape)
        for each in (steps, in_power)
    )
    near = ((shared > _SHARED_STEP) & (shared_power > _SHARED_POWER_STEP)).any(axis=1)
    near[near] = pixels.samples[near].any(axis=1)
    # A step also fits as two lasting scatterers at one height, which leave no trace of it in the residual.
    twinned = (abs(np.diff(seeds[..., 0], axis=1)) < ALIKE_CELLS * pixels.space.resolution[0]).any(axis=1)
    least = np.where(twinned, _LONE_STEP / 2, _LONE_STEP).astype(np.float32)[:, None]
    rows = np.flatnonzero(near | ((steps > least) & (in_power > _LONE_POWER_STEP)).any(axis=1))
    pooled = near[rows, None] * (2 * REACH + 1) ** 2 / PIXELS_PER_LOOK * shared[rows]
    return rows, (steps[rows] + pooled).argmax(axis=1) + 1


class _Series(NamedTuple):
    """One block of lanes, each array in order of time."""

    seen: Lanes  # 1 on a date that the pixel has
    dates: Lanes  # How many it has had by each.
    powers: Lanes
    later: Lanes  # The sum of the powers after each date.
    in_power: Lanes  # The log-likelihood ratio of a step in power after each date.


@subroutine
def _cost(energy: Lanes, dates: Lanes) -> Lanes:
    return dates * log(energy / maximum(dates, 1.0) + 1e-37)


@subroutine
def _step_in_power(series: _Series) -> Lanes:
    """Raise `in_power` to the ratios of `amplitude_change` for the `powers`, and return their sum."""
    energy = earlier = spread(0.0)
    for date in range(len(series.powers) - 1, -1, -1):
        series.later[date], energy = energy, energy + series.powers[date]
    steady = _cost(energy, series.dates[-1])
    for date in range(len(series.powers) - 1):
        before, after, earlier = (
            series.dates[date],
            series.dates[-1] - series.dates[date],
            earlier + series.powers[date],
        )
        gain = steady - _cost(earlier, before) - _cost(series.later[date], after)
        gain = where(minimum(before, after) >= SHORTEST_SIDE, gain, 0.0)
        series.in_power[date] = maximum(gain, series.in_power[date])
    return energy


@subroutine
def _step_in_echo(series: _Series, residual: Lanes, echo: Lanes, in_echo: Lanes) -> None:
    """Raise `in_echo` to the squared sum, up to each date, of the residual along an echo of unit size."""
    mean, so_far = inner(echo, residual).real / maximum(series.dates[-1], 1.0), spread(0.0)
    for date in range(len(echo) - 1):
        so_far += (residual[date] * conj(echo[date])).real - mean * series.seen[date]
        in_echo[date] = maximum(power(so_far), in_echo[date])


@kernel
def _steps(
    samples: Complexes,
    kz: Floats,
    rates: Floats,
    seeds: Floats,
    sequence: Integers,
    distinct: Flags,
    steps: Floats,
    in_power: Floats,
) -> None:
    """An echo that the detector missed steps in the residual's power, and one that it found in its phase."""
    (_, most, axes), images = seeds.shape, len(sequence)
    tables = real_lanes(7 * images).reshape(7, images)
    series, own_kz, in_echo = (
        _Series(tables[0], tables[1], tables[2], tables[3], tables[4]),
        tables[5],
        tables[6],
    )
    residual, echoes = complex_lanes(images), complex_lanes(most * images).reshape(most, images)
    place = real_lanes(axes)
    for first in range(0, len(samples), LANES):
        total = spread(0.0)
        for date, image in enumerate(sequence):
            residual[date], own_kz[date] = load(samples, first, (image,)), load(kz, first, (image,))
            series.powers[date], series.in_power[date], in_echo[date] = (
                power(residual[date]),
                spread(0.0),
                spread(0.0),
            )
            series.seen[date] = where(series.powers[date] > 0, 1.0, 0.0)
            total += series.seen[date]
            series.dates[date] = total
        total = maximum(total, 1.0)
        _step_in_power(series)
        for rank, echo in enumerate(echoes):
            for axis in range(axes):
                place[axis] = load(seeds, first, (rank, axis)) * (0.5 / np.pi)
            for date, image in enumerate(sequence):
                turns = place[0] * own_kz[date]
                for axis in range(1, axes):
                    turns = mul_add(place[axis], rates[axis, image], turns)
                echo[date] = where((turns > -np.inf) & (series.seen[date] > 0), phasor(turns), 0j)
            amplitude = inner(echo, residual) / total
            direction = amplitude / (sqrt(power(amplitude)) + 1e-12)
            for date in range(images):
                residual[date], echo[date] = (
                    mul_add(-amplitude, echo[date], residual[date]),
                    echo[date] * direction,
                )
        for date in range(images):
            series.powers[date] = mul_add(series.seen[date], _PHASE_ERRORS, power(residual[date]))
        noise = _step_in_power(series) / total
        for echo in echoes:
            _step_in_echo(series, residual, echo, in_echo)
        for date in range(images - 1):
            sides = series.dates[date] * (total - series.dates[date]) / total
            extra = where(sides > SHORTEST_SIDE - 1, in_echo[date] / (sides * noise + 1e-12), 0.0)
            store(in_power, first, (date,), series.in_power[date] * (1.0 if distinct[date] else 0.0))
            store(steps, first, (date,), (series.in_power[date] + extra) * (1.0 if distinct[date] else 0.0))

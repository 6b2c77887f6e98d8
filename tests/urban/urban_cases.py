"""Geometries and helpers that the urban tests share."""

from datetime import date, timedelta

import numpy as np

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.steering import Space

_random = np.random.default_rng(11)

KZ = REGULAR.rates[0]
SEARCH = ts.Search((0, 200))
BENCHMARK = ts.Detection(false_alarm=0.05, max_scatterers=2, noise_power=1.0)

WAVELENGTH_M = 0.031
DATES = tuple(
    date(2021, 2, 3) + timedelta(11 * int(n)) for n in np.sort(_random.choice(60, 24, replace=False))
)
MOVING_KZ = _random.uniform(-0.17, 0.17, len(DATES))
MOVING_SEARCH = ts.Search((-10, 60), (-10, 10), (-6, 6), seasonal_peak_day=180)
MOVING = Space(
    np.vstack([MOVING_KZ, Timing(DATES, WAVELENGTH_M).motion_rates(MOVING_SEARCH)]),
    np.array(list(MOVING_SEARCH.spans.values())),
)


def soft(values, threshold):
    return values * np.maximum(1 - threshold / np.maximum(np.abs(values), 1e-30), 0)

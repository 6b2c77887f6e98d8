"""What each solver adds to the extra starts, and what BIC gives: ``python -m benchmarks.solvers``."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR, SIX, search_of
from benchmarks.timing import print_table, seconds
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.trials import Trials, noise, scattered
from tomosar_plugin.simulation.doubles import doubles, effective, singles
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.methods import METHODS, PIXEL_METHODS, Method
from tomosar_plugin.urban.solvers.solver import Solver
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.threads import one_blas_thread

_TRIALS = 10_000
_RIGHT_CELLS = 0.35
_GAP_CELLS = (0.7, 2.0)


class Zeros(Solver):
    """Proposes nothing, and so leaves a detector with its extra starts."""

    name = "zeros"
    options: ClassVar = {}

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return empty profiles."""
        return np.zeros((len(samples), self.grid.size), np.complex64)


@contextmanager
def with_zeros() -> Iterator[None]:
    """Have ``zeros`` among the methods during a ``with`` block."""
    METHODS[Zeros.name] = Method(Zeros.name, Zeros)
    try:
        yield
    finally:
        del METHODS[Zeros.name]


class Setting(NamedTuple):
    """A stack and what is sought in it."""

    kz: Floats
    timing: Timing | None
    search: ts.Search


def moving_setting() -> Setting:
    """Return 29 X-band dates on random baselines, with the whole job's search of height and both motions."""
    random = np.random.default_rng(29)
    days = 11 * np.sort(random.choice(66, 29, replace=False))
    timing = Timing(tuple(date(2020, 1, 1) + timedelta(int(day)) for day in days), 0.031)
    return Setting(random.uniform(-0.17, 0.17, (1, 29)), timing, ts.Search((-30, 170), (-16, 16), (-8, 8)))


def detect(detector: GlrtDetector, samples: Complexes) -> ts.Scatterers:
    """Return the scatterers of pixels that have the detector's own kz."""
    return detector.detect(samples, np.broadcast_to(detector.space.rates[0], samples.shape))


def share_right(detector: GlrtDetector, trials: Trials) -> float:
    """Return the share of pixels with just their true scatterers, each near its place on every axis."""
    found, order = detect(detector, trials.samples), trials.positions.shape[1]
    places = np.stack([getattr(found, axis)[:, :order] for axis in detector.axes], axis=2)
    near = [
        (abs(places[:, list(turn)] - trials.positions) < _RIGHT_CELLS * detector.space.resolution).all(
            axis=(1, 2)
        )
        for turn in itertools.permutations(range(order))
    ]
    return float(np.mean((found.count == order) & np.any(near, axis=0)))


def _cells(method: str, setting: Setting) -> list[str]:
    try:
        detector = prepare_detector(*setting, method=method)
    except ts.InputError:  # A network that estimates no motion.
        return [""] * 4
    random = np.random.default_rng(0)
    pairs, triples = (
        scattered(detector.space, random.uniform(4, 12, (_TRIALS, order)), random, _GAP_CELLS)
        for order in (2, 3)
    )
    false = np.mean(detect(detector, pairs.samples).count > 2)
    time_us = 1e6 / _TRIALS * seconds(partial(detect, detector, triples.samples))
    return [
        *(f"{share_right(detector, each):.3f}" for each in (pairs, triples)),
        f"{false:.4f}",
        f"{time_us:.0f}",
    ]


def print_solvers() -> None:
    """Print each method beside the extra starts alone, at the default false-alarm rate."""
    settings = Setting(REGULAR.rates, None, search_of(REGULAR)), moving_setting()
    names = {Zeros.name: "Extra starts alone", **{method: f"`{method}`" for method in PIXEL_METHODS}}
    with with_zeros():
        rows = [
            [name, *(cell for each in settings for cell in _cells(method, each))]
            for method, name in names.items()
        ]
    columns = ["pairs", "triples", "false triples", "µs a triple"]
    print_table(["Method", *(f"{kind}: {column}" for kind in ("Height", "5-D") for column in columns)], rows)


def _published_cells(method: str, setting: Setting) -> list[str]:
    detection = ts.Detection(max_scatterers=2, noise_power=1.0)
    detector = prepare_detector(*setting, method=method, detection=detection, as_published=True)
    space, random = detector.space, np.random.default_rng(0)
    pairs = doubles(space, _TRIALS, 6, 0.7, random)
    shares = (
        effective(space, pairs, detect(detector, pairs.samples)),
        detect(detector, singles(space, _TRIALS, 6, random).samples).count > 1,
        detect(detector, noise((_TRIALS, space.images), random)).count > 0,
    )
    return [f"{np.mean(each):.2f}" for each in shares]


def print_as_published() -> None:
    """Print what BIC detects among each solver's own candidates, and its false alarms."""
    settings = [Setting(space.rates, None, search_of(space)) for space in (REGULAR, SIX)]
    rows = [
        [f"`{method}`", *(cell for each in settings for cell in _published_cells(method, each))]
        for method in PIXEL_METHODS
        if METHODS[method].can_be_as_published
    ]
    columns = ["detected", "false doubles", "points in noise"]
    print_table(
        ["As published", *(f"{images} images: {column}" for images in (25, 6) for column in columns)], rows
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with one_blas_thread():
        print_solvers()
        print_as_published()

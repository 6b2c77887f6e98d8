"""How often each method reports too many scatterers, as a multiple of the rate asked.

Usage: ``python -m benchmarks.false_alarms [--trials N] [--axes 1 3] [--images 6 25 50] [METHOD ...]``
"""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np

import tomosar_plugin as ts
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.trials import noise, scattered
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.methods import NETWORKS, PIXEL_METHODS
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.threads import one_blas_thread

RATES = (0.05, 0.01, 0.001)
NOISES = ("known", "alone", "shared")
Levels = float | tuple[float, ...]
CASES: list[tuple[int, Levels, float]] = [
    (0, 0, 0),
    *itertools.product((1, 2), (0, 10, 30), (0,)),
    (2, (30, 10), 0),
    (1, 20, 10),
    (1, 30, 10),
]
"""True scatterers, the SNR of each in dB, and the phase noise in degrees."""

_BATCH = 4000


class _LastFit:
    """Saves fitting the same pixels again for each rate."""

    def __init__(self, fitter: Any) -> None:
        self._fitter, self._fits = fitter, dict[bool, Any]()

    def fit(self, samples: Complexes, kz: Floats, noise_power: Floats | None, *rest: Any) -> Any:
        if (pilot := noise_power is None) not in self._fits:
            self._fits[pilot] = self._fitter.fit(samples, kz, noise_power, *rest)
        return self._fits[pilot]


def detectors(method: str, images: int, axes: int, rates: Sequence[float] = RATES) -> list[GlrtDetector]:
    """Return a method made ready at each rate, for random baselines and dates over two years."""
    random = np.random.default_rng(images)
    days = np.sort(random.choice(66, images, replace=False))
    timing = Timing(tuple(date(2020, 1, 1) + timedelta(11 * int(day)) for day in days), 0.031)
    search = ts.Search((-15, 100), (-10, 10) if axes > 1 else None, (-6, 6) if axes > 2 else None)
    kz = random.uniform(-0.17, 0.17, (1, images))
    return [
        prepare_detector(kz, timing, search, method=method, detection=ts.Detection(rate)) for rate in rates
    ]


def measure(ready: list[GlrtDetector], order: int, snr_db: Levels, phase_deg: float, trials: int) -> Floats:
    """Return the share of pixels given too many scatterers, (noises, rates)."""
    space, random = ready[0].space, np.random.default_rng(1000 + order)
    kz, excess = np.tile(space.rates[0].astype(np.float32), (_BATCH, 1)), []
    for _ in range(trials // _BATCH):
        made = scattered(space, np.full((_BATCH, order), snr_db), random)
        signal = np.einsum("pk,pki->pi", made.amplitudes, space.steering(made.positions))
        errors = np.exp(1j * np.radians(phase_deg) * random.standard_normal(signal.shape))
        samples = signal * errors + noise(signal.shape, random)
        for kind in NOISES:
            groups = np.arange(_BATCH) // 1000 if kind == "shared" else None
            fitter: Any = _LastFit(ready[0].fitter)
            for detector in ready:
                detection = replace(detector.detection, noise_power=1.0 if kind == "known" else None)
                found = replace(detector, detection=detection, fitter=fitter).detect(samples, kz, groups)
                excess.append(found.count > order)
    return np.asarray(np.reshape(excess, (-1, len(NOISES), len(ready), _BATCH)).mean(axis=(0, 3)))


def main() -> None:
    """Print a row for each method, geometry and case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(PIXEL_METHODS))
    parser.add_argument("--trials", type=int, default=40_000)
    parser.add_argument("--axes", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--images", type=int, nargs="+", default=[6, 25, 50])
    given = parser.parse_args()
    print(
        "method, axes, images, scatterers, dB, degrees |", " | ".join(f"{kind} at {RATES}" for kind in NOISES)
    )
    for method, axes, images in itertools.product(given.methods, given.axes, given.images):
        if axes > 1 and method in NETWORKS:
            continue
        ready = detectors(method, images, axes)
        for case in (case for case in CASES if ready[0].space.freedom(case[0] + 1) >= 1):
            ratios = measure(ready, *case, given.trials) / RATES
            cells = (" ".join(f"{ratio:5.2f}" for ratio in row) for row in ratios)
            print(
                f"{method} {axes} {images:2} {case[0]} {case[1]!s:>8} {case[2]:2} |",
                " | ".join(cells),
                flush=True,
            )


if __name__ == "__main__":
    with one_blas_thread():
        main()

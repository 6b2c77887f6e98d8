"""Our methods beside other solvers on the same pixels, with what each detects, then a whole city.

Usage: ``python -m benchmarks.speed [GAMMA_FOLDER]``. The folder holds a stack of RSLCs and ``dem.tif``.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import tomosar_plugin as ts
from benchmarks import peers
from benchmarks.city_speed import print_city
from benchmarks.geometries import REGULAR, search_of
from benchmarks.timing import print_table, seconds
from benchmarks.whole_job import print_whole_job
from tomosar_plugin.records.arrays import Complexes
from tomosar_plugin.signal.steering import Grid, unit_power
from tomosar_plugin.simulation.doubles import doubles, effective, singles
from tomosar_plugin.urban.methods import PIXEL_METHODS
from tomosar_plugin.urban.orders import OrderFitter
from tomosar_plugin.urban.solvers.solver import strongest_peaks
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.threads import one_blas_thread

_PIXELS = 20_000
_DETECTION = ts.Detection(false_alarm=0.05, max_scatterers=2, noise_power=1.0)
_GRID = Grid(REGULAR, (201,))
_THRESHOLD = float(np.log(_GRID.size) ** 0.5)
_PEERS = {
    "NumPy FISTA, 600 steps (the baseline)": (peers.numpy_fista, 1024),
    "SL1MMER's solver": (peers.ours, 4096),
    "spgl1": (peers.spgl1, 256),
    "celer": (peers.celer, 256),
    "cvxpy with Clarabel": (peers.clarabel, 256),
}
_NEAR, _APART = (doubles(REGULAR, _PIXELS, 6.0, gap, np.random.default_rng(0)) for gap in (0.7, 1.0))
_LONE = singles(REGULAR, _PIXELS, 6.0, np.random.default_rng(1))


class _Given:
    """Stands in for a detector's fitter, and refines a peer's profiles with no other starts."""

    def __init__(self, profiles: Complexes) -> None:
        self._candidates = strongest_peaks(profiles, _GRID, 2)

    def fit(self, samples: Complexes, kz: Any, *_: object) -> Any:
        orders = OrderFitter(REGULAR, 2, _DETECTION.false_alarm, extra_starts=False)
        fits = orders.fit(samples, kz, self._candidates.__getitem__)
        return [orders.single(samples, kz), fits[1]], np.zeros(len(samples))


def _judged(samples: Complexes, profiles: Complexes) -> ts.Scatterers:
    detector = prepare_detector(
        REGULAR.rates, None, search_of(REGULAR), method="sl1mmer", detection=_DETECTION
    )
    fitter: Any = _Given(profiles)
    return replace(detector, fitter=fitter).detect(samples, np.broadcast_to(REGULAR.rates, samples.shape))


def _objective(samples: Complexes, profiles: Complexes) -> float:
    residual = samples - profiles @ _GRID.matrix.T
    return float(np.sum(np.abs(residual) ** 2) + 2 * _THRESHOLD * np.abs(profiles).sum())


def print_solvers() -> None:
    """Print the L1 solvers alone on 201 atoms."""
    rates, objectives, quality = [], [], []
    for solver, pixels in _PEERS.values():
        near = type(_NEAR)._make(field[:pixels] for field in _NEAR)
        solve, lone, solved = partial(solver, grid=_GRID, threshold=_THRESHOLD), _LONE.samples[:pixels], []
        false_doubles = np.mean(_judged(lone, solve(lone)).count > 1)
        rates.append(pixels / seconds(lambda: solved.append(solve(near.samples)), 1 if pixels < 1000 else 3))  # noqa: B023
        objectives.append(_objective(near.samples[:256], solved[0][:256]))
        quality.append(
            [
                f"{effective(REGULAR, near, _judged(near.samples, solved[0])).mean():.2f}",
                f"{false_doubles:.3f}",
            ]
        )
    print_table(
        [
            "L1 solver alone",
            "Pixels",
            "Pixels/s",
            "Objective over Clarabel's",
            "Detected at 0.7",
            "False doubles",
        ],
        [
            [name, str(pixels), f"{rate:,.0f}", f"{objective / objectives[-1] - 1:.3%}", *cells]
            for (name, (_, pixels)), rate, objective, cells in zip(
                _PEERS.items(), rates, objectives, quality, strict=True
            )
        ],
    )


def _rates(work: Callable[[], object]) -> tuple[float, float]:
    """Return the pixels per second of some work and of the baseline, timed in turns to see the same load."""
    baseline = partial(peers.numpy_fista, _NEAR.samples[:256], _GRID, _THRESHOLD)
    best = np.min([(seconds(work, 1), seconds(baseline, 1)) for _ in range(4)], axis=0)
    return _PIXELS / best[0], 256 / best[1]


def print_methods() -> None:
    """Print each method's whole inversion, detector included."""
    rows = []
    for method in PIXEL_METHODS:
        invert = partial(
            ts.invert_pixels,
            kz=REGULAR.rates[0],
            search=search_of(REGULAR),
            method=method,
            detection=_DETECTION,
            threads=1,
        )
        false_doubles = np.mean(invert(_LONE.samples).count > 1)
        found = [
            f"{effective(REGULAR, trials, invert(trials.samples)).mean():.3f}" for trials in (_NEAR, _APART)
        ]
        rate, baseline = _rates(partial(invert, _NEAR.samples))
        rows.append([f"`{method}`", f"{rate:,.0f}", f"{rate / baseline:.0f}", *found, f"{false_doubles:.3f}"])
    rate, baseline = _rates(partial(peers.one_pass, unit_power(_NEAR.samples)[0], REGULAR))
    rows.append(["One pass", f"{rate:,.0f}", f"{rate / baseline:,.0f}", "", "", ""])
    print_table(
        ["Whole inversion", "Pixels/s", "Times the baseline", "Detected at 0.7", "At 1.0", "False doubles"],
        rows,
    )


if __name__ == "__main__":
    with one_blas_thread():
        print_solvers()
        print_methods()
        print_city(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
        print_whole_job()

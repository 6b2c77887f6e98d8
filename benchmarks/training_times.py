"""Time to train and to invert, beside Table I of the HyperLISTA-ABT paper.

Usage: ``python -m benchmarks.training_times``. Times are the processor's, on one thread, without compiling.
"""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR, search_of
from benchmarks.timing import print_table
from tomosar_plugin.simulation.doubles import doubles, effective, singles
from tomosar_plugin.urban.methods import METHODS, NETWORKS
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.workflows.inversion.train_network import trained_model
from tomosar_plugin.workflows.running.threads import one_blas_thread

T = TypeVar("T")

_PIXELS = 200_000
_PAPER = {
    "cv-smgu": "4 million, 10 h, 0.25 h",
    "gamma-net": "3 million, 8 h, 0.2 h",
    "sl1mmer": "none, none, 20 h",
    "hyperlista-abt": "none, 0.5 h, 0.25 h",
}


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _training(method: str) -> list[str]:
    """Return the pixels that a network learns from, and the time of training or tuning."""
    feedback, solver = ts.Feedback(), METHODS[method].solver
    if network := NETWORKS.get(method):
        geometry = NetworkGeometry.of(REGULAR.rates, search_of(REGULAR).height_m, network.usual_atoms)
        train = partial(trained_model, network, geometry, feedback)
        train(steps=1)
        model, seconds = _timed(train)
        return [f"{model.training['steps'] * model.training['batch']:,}", f"{seconds:.1f} s"]
    tune = partial(solver.tuned, REGULAR, solver.checked({}), feedback)
    return ["", f"{_timed(tune)[1]:.1f} s" if tune() != solver.checked({}) else ""]


def print_training_times() -> None:
    """Print each solver's row. All work with their own candidates only."""
    random, rows = np.random.default_rng(0), []
    pairs, lone = doubles(REGULAR, _PIXELS, 6.0, 0.7, random), singles(REGULAR, _PIXELS // 10, 6.0, random)
    for method in ("sl1mmer", "hyperlista", "hyperlista-abt", *NETWORKS):
        training = _training(method)
        invert = partial(
            ts.invert_pixels,
            kz=REGULAR.rates[0],
            search=search_of(REGULAR),
            method=method,
            detection=ts.Detection(false_alarm=0.05, max_scatterers=2, noise_power=1.0),
            extra_starts=False,
            threads=1,
        )
        false_doubles = np.mean(invert(lone.samples).count > 1)
        found, seconds = _timed(partial(invert, pairs.samples))
        scores = f"{effective(REGULAR, pairs, found).mean():.3f}", f"{false_doubles:.3f}"
        rows.append([f"`{method}`", *training, f"{seconds:.1f} s", *scores, _PAPER.get(method, "")])
    ours = ["Method", "Training pixels", "Training or tuning", "Inversion", "Detected", "False doubles"]
    print_table([*ours, "The paper's pixels, training and inversion"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache, one_blas_thread():
        os.environ["TOMOSAR_CACHE_DIR"] = empty_cache
        print_training_times()

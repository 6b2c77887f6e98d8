"""Calibrate and invert a small demo city under each condition of real stacks, and score it against the truth.

Usage: ``python -m benchmarks.real_conditions [--blocks 3] [--seed 0] [--threads N] [CONDITION ...]``

A point is matched to the true scatterer of its pixel that is nearest in height. It is false if none lies
within 5 m, and misleading if its velocity is over 5 mm/yr wrong. Each scatterer is found at most once, by
a point that is neither. Velocities have no absolute zero, so their median error is taken off and printed.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import laspy
import numpy as np
from scipy.spatial import KDTree

import tomosar_plugin as ts
from benchmarks.timing import print_table
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.conditions import CITY_IMAGES, typical_conditions, typical_settings

_RIGHT_M, _RIGHT_MM_YR = 5.0, 5.0
_PIXELS_APART_M = 1e4
"""Puts other pixels out of reach in the search for the nearest height."""
_IDEAL = "ideal"
_SCORES = (
    "Found",
    "False or misleading per pixel",
    "Velocity zero (mm/yr)",
    "Velocity RMSE (mm/yr)",
    "Velocities within one std",
    "Heights within one std",
)


def scores(cloud: Path, truth: Records, pixels: int) -> list[str]:
    """Return `_SCORES`. The errors are those of all points that are not false, the misleading included."""
    points = laspy.read(cloud)
    true = np.c_[truth["row"] * _PIXELS_APART_M, truth["column"] * _PIXELS_APART_M, truth["height_ellipse_m"]]
    places = np.c_[points["row"] * _PIXELS_APART_M, points["column"] * _PIXELS_APART_M, np.asarray(points.z)]
    off_m, nearest = KDTree(true).query(places)
    real = off_m <= _RIGHT_M
    if not real.any():
        return ["0.000", f"{len(real) / pixels:.4f}", *["-"] * (len(_SCORES) - 2)]
    errors = (points["velocity"] - truth["velocity_mm_yr"][nearest])[real]
    zero = np.median(errors)
    errors = np.abs(errors - zero)
    right = errors <= _RIGHT_MM_YR
    return [
        f"{len(np.unique(nearest[real][right])) / len(truth):.3f}",
        f"{(len(real) - right.sum()) / pixels:.4f}",
        f"{zero:+.2f}",
        f"{np.sqrt(np.mean(errors**2)):.2f}",
        f"{np.mean(errors <= points['velocity_std'][real]):.2f}",
        f"{np.mean((off_m <= points['height_std'])[real]):.2f}",
    ]


def _row(name: str, blocks: int, seed: int, threads: int | None) -> list[str]:
    conditions = None if name == _IDEAL else typical_conditions([name], CITY_IMAGES, blocks)
    with tempfile.TemporaryDirectory() as folder:
        layer = Path(folder, "city.tif")
        stack = ts.simulate_stack(layer, blocks=blocks, seed=seed, conditions=conditions, threads=threads)
        try:
            stack = ts.calibrate(stack, ts.default_search(stack), Path(folder, "ready.tif"), threads=threads)
            search, cloud = ts.default_search(stack), Path(folder, "points.las")
            ts.invert(stack, search, cloud, rasters=False, threads=threads)
        except ts.InputError as error:
            return [name, f"Refused: {error}", *["-"] * (len(_SCORES) - 1)]
        truth = np.genfromtxt(CityFiles.beside(layer).truth, delimiter=",", names=True)
        return [name, *scores(cloud, truth, stack.rows * stack.columns)]


def main() -> None:
    """Print the table."""
    known = [_IDEAL, *typical_settings(CITY_IMAGES, 1)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conditions", nargs="*", help=f"some of: {', '.join(known)}")
    parser.add_argument("--blocks", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    if unknown := set(given.conditions) - set(known):
        parser.error(f"Unknown conditions {sorted(unknown)}. Give some of {known}.")
    logging.disable(logging.WARNING)
    rows = [_row(name, given.blocks, given.seed, given.threads) for name in given.conditions or known]
    print_table(["Condition", *_SCORES], rows)


if __name__ == "__main__":
    main()

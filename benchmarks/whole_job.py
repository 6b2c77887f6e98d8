"""Time the whole job on a realistic town: import, calibration, the Bayesian detector and the filter.

Usage: ``python -m benchmarks.whole_job [BLOCKS]``
"""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import tomosar_plugin as ts
from benchmarks.peers import one_pass
from benchmarks.timing import print_table, seconds
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.signal.feasibility import search_space
from tomosar_plugin.workflows.running.threads import map_tiles
from tomosar_plugin.workflows.stacks.simulate_stack import DEMO_VIEWING

_SEARCH = ts.Search((-30, 170), (-16, 16), (-8, 8))
_CORES = 16
_THREADS = (1, 2, 1, 2)
"""Of the later runs. The better of each two counts, as for the pass."""
_TOWNS = 3
"""The times are means over so many, each with its own baselines and dates."""


def _stages(folder: Path, blocks: int, seed: int) -> dict[str, Callable[..., object]]:
    town, raw, ready, cloud = (folder / name for name in ("town.tif", "raw.tif", "ready.tif", "points.las"))
    conditions = ts.Conditions(atmosphere_rad=2, phase_offsets=True)
    ts.simulate_stack(town, seed=seed, blocks=blocks, image_count=29, realistic=True, conditions=conditions)
    files = CityFiles.beside(town)
    return {
        "Import": partial(ts.build_stack, [], files.table, DEMO_VIEWING, raw, dem=files.dem),
        "Calibrate": partial(ts.calibrate, raw, _SEARCH, ready),
        "Invert": partial(ts.invert, ready, _SEARCH, cloud, method="bayesian"),
        "Filter": partial(ts.filter_cloud, cloud, folder / "filtered.las"),
    }


def _pass_seconds(layer: Path, threads: int) -> float:
    stack = ts.open_stack(layer)
    with StackReader(stack) as reader:
        tile = reader.read(stack.window)
    space = search_space(tile.kz.mean(axis=0, dtype=float), stack.timing, _SEARCH)
    parts, work = np.array_split(tile.samples, threads), partial(one_pass, space=space)
    return seconds(lambda: list(map_tiles(work, parts, ts.Feedback(), threads)), 2)


def _row(name: str, one: float, two: float, whole: float, yardstick: float) -> list[str]:
    """The serial share follows from Amdahl's law."""
    serial = min(max(2 * two / one - 1, 0), 1)
    times = f"{one:.1f} s", f"{one / yardstick:.2f}", f"{one / whole:.0%}", f"{one / two:.2f}"
    return [name, *times, f"{serial:.0%}", f"{1 / (serial + (1 - serial) / _CORES):.1f}"]


def _measure(folder: Path, blocks: int, seed: int) -> tuple[Floats, float, float, float]:
    """Return the stages' times (first, second, best by threads), the neighbours' and the passes'."""
    stages = _stages(folder, blocks, seed)
    runs = np.array(
        [[seconds(partial(stage, threads=each), 1) for stage in stages.values()] for each in (1, *_THREADS)]
    )
    shared = seconds(partial(stages["Invert"], threads=1, neighbours=True), 1)
    stage_times = np.array([*runs[:2], np.minimum(runs[1], runs[3]), np.minimum(runs[2], runs[4])])
    return stage_times, shared, _pass_seconds(folder / "ready.tif", 1), _pass_seconds(folder / "ready.tif", 2)


def print_whole_job(blocks: int = 12) -> None:
    """Print each stage's time on one thread and on two, and what a new geometry and the neighbours add."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TOMOSAR_CACHE_DIR"] = str(Path(scratch, "cache"))
        stages = _stages(Path(scratch), 4, _TOWNS)  # Another geometry, so that only the code is ready.
        for stage in stages.values():
            stage()
        stages["Invert"](neighbours=True)
        towns = [_measure(Path(scratch), blocks, seed) for seed in range(_TOWNS)]
    (first, second, one, two), shared, yardstick, halved = (
        np.mean(each, axis=0) for each in zip(*towns, strict=True)
    )
    rows = zip([*stages, "Whole job"], [*one, sum(one)], [*two, sum(two)], strict=True)
    header = [
        "Stage",
        "One thread",
        "Passes",
        "Share",
        "Gain from two",
        "Serial share",
        f"Gain from {_CORES}, estimated",
    ]
    print_table(header, [_row(*row, sum(one), yardstick) for row in rows])
    print(f"One pass takes {yardstick:.1f} s, and gains {yardstick / halved:.2f} from two threads.")
    print(f"The first run on a new geometry takes {sum(first) / sum(second):.2f} times the next.")
    print(f"With the neighbours, the inversion takes {shared / one[2]:.2f} times as long.")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_whole_job(*map(int, sys.argv[1:]))

"""A city with both motions: against one pass, stage by stage, on more threads, and from a cold start."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import tomosar_plugin as ts
from benchmarks.peers import one_pass
from benchmarks.timing import peak_mb, print_table, seconds
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import NEIGHBOURHOOD
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.threads import map_tiles

_SEARCH = ts.Search((-15, 140), (-15, 15), (-8, 8), 200)
_METHODS = ("hyperlista-abt", "bayesian", "sl1mmer")


def print_city(folder: Path | None) -> None:
    """Print the tables for a folder of GAMMA images with ``dem.tif``, or for the demo city."""
    with tempfile.TemporaryDirectory() as scratch:
        raw, layer, cloud = (Path(scratch, name) for name in ("raw.tif", "calibrated.tif", "points.las"))
        stages: dict[str, Callable[..., object]] = {
            "Import": partial(ts.import_stack, folder, raw, dem=folder / "dem.tif", dem_datum="ellipsoid")
            if folder
            else partial(ts.simulate_stack, raw),
            "Calibrate": partial(ts.calibrate, raw, _SEARCH, layer),
            "Read, invert, geocode and write": partial(ts.invert, layer, _SEARCH, cloud),
        }
        for stage in stages.values():
            stage()
        large, stack = ts.simulate_stack(Path(scratch, "large.tif"), blocks=12), ts.open_stack(layer)
        with StackReader(stack) as reader:
            kz, tiles = reader.kz_samples(), [reader.read(tile) for tile in stack.window.tiles(NEIGHBOURHOOD)]
        detectors = {name: prepare_detector(kz, stack.timing, _SEARCH, method=name) for name in _METHODS}
        _print_against_one_pass(detectors, tiles)
        stages["The same for a demo city of 230,400 pixels"] = partial(ts.invert, large, _SEARCH, cloud)
        stages["The inversion alone"] = partial(_count_points, detectors[_METHODS[0]], tiles)
        stages["One pass, for the machine's own gain"] = partial(_passes, detectors[_METHODS[0]].space, tiles)
        rows = [[name, *_thread_gain(stage)] for name, stage in stages.items()]
        print_table(["Stage", "One thread", "Two threads", "Speed-up"], rows)
        _print_starts(layer, Path(scratch))


def _thread_gain(stage: Callable[..., object]) -> list[str]:
    """Return the medians of five turns. A run on one thread is held against those on two around it."""
    stage(threads=2)
    times = np.array([seconds(partial(stage, threads=2 - turn % 2), 1) for turn in range(11)])
    one, two = times[1::2], (times[:-1:2] + times[2::2]) / 2
    return [f"{np.median(one):.2f} s", f"{np.median(two):.2f} s", f"{np.median(one / two):.2f}"]


def _print_against_one_pass(detectors: dict[str, GlrtDetector], tiles: list[StackTile]) -> None:
    samples, rows = np.concatenate([tile.samples for tile in tiles]), []
    for method, detector in detectors.items():
        points = _count_points(detector, tiles)
        works = partial(_count_points, detector, tiles), partial(one_pass, samples, detector.space)
        ours, yardstick = np.min([[seconds(work, 1) for work in works] for _ in range(3)], axis=0)
        rows.append([f"`{method}`", f"{len(samples) / ours:,.0f}", f"{ours / yardstick:.1f}", f"{points:,}"])
    print_table([f"{len(samples):,} pixels, 5-D, one core", "Pixels/s", "Time in passes", "Points"], rows)


def _count_points(detector: GlrtDetector, tiles: list[StackTile], threads: int = 1) -> int:
    def count(tile: StackTile) -> int:
        return int(detector.detect(tile.samples, tile.kz, np.zeros(len(tile.kz), int)).count.sum())

    return sum(map_tiles(count, tiles, ts.Feedback(), threads))


def _passes(space: Space, tiles: list[StackTile], threads: int) -> None:
    samples = np.concatenate([tile.samples for tile in tiles])
    list(map_tiles(lambda _: one_pass(samples, space), range(2), ts.Feedback(), threads))


def _print_starts(layer: Path, scratch: Path) -> None:
    caches = {"NUMBA_CACHE_DIR": str(scratch / "numba"), "TOMOSAR_CACHE_DIR": str(scratch / "tuning")}
    rows = []
    for name in ("Cold: compiling and tuning", "Warm"):
        command = [sys.executable, "-m", __name__, str(layer), str(time.time())]
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True, check=True)
        rows.append([name, *done.stdout.split(",")[:3]])
    print_table(["New process", "Starts inverting after", "Done after", "Peak memory"], rows)


class _Stopwatch(ts.Feedback):
    def __init__(self, started: float) -> None:
        self.started = started

    def info(self, message: str) -> None:
        if message.startswith("Inverting"):
            print(f"{time.time() - self.started:.1f} s", end=",")


if __name__ == "__main__":
    watch = _Stopwatch(float(sys.argv[2]))
    ts.invert(sys.argv[1], _SEARCH, Path(sys.argv[1]).with_name("start.las"), feedback=watch)
    print(f"{time.time() - watch.started:.1f} s,{peak_mb():.0f} MB,")

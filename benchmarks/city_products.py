"""The city products' errors on the demo city, and their time and memory on a large cloud.

Usage: ``python -m benchmarks.city_products [--millions 1]``
"""

import argparse
import logging
import math
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import laspy
import numpy as np

import tomosar_plugin as ts
from benchmarks.timing import in_fresh_process, peak_mb, print_table
from tomosar_plugin.io.clouds.las import write_cloud
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.records.arrays import Flags, Records
from tomosar_plugin.records.points import Points, point_fields

_RIGHT_M = 3.0
_FIELDS = point_fields(ts.Search((-10, 100), (-10, 10), (-5, 5)))
_POINTS_AT_ONCE = 100_000
_BLOCK_M = 40.0


def _right(cloud: Path, truth: Records) -> Flags:
    """Return which points have a true scatterer of their pixel near their height."""
    heights_m: dict[tuple[int, int], list[float]] = {}
    for row, column, z_m in truth[["row", "column", "height_ellipse_m"]]:
        heights_m.setdefault((int(row), int(column)), []).append(z_m)
    points = laspy.read(cloud)
    found = zip(points["row"], points["column"], np.asarray(points.z), strict=True)
    return np.array(
        [any(abs(z - z_m) < _RIGHT_M for z in heights_m.get((row, column), ())) for row, column, z_m in found]
    )


def _demo_row(folder: Path, seed: int) -> list[str]:
    stack, files = ts.simulate_stack(folder / "city.tif", seed=seed), CityFiles.beside(folder / "city.tif")
    cloud = ts.invert(stack, ts.default_search(stack), folder / "all.las", rasters=False).cloud
    clean = ts.filter_cloud(cloud, folder / "clean.las")
    truth = np.genfromtxt(files.truth, delimiter=",", names=True)
    before, after = _right(cloud, truth), _right(clean, truth)
    with closing(sqlite3.connect(ts.building_stats(clean, files.footprints, folder / "b.gpkg"))) as database:
        errors_m = np.array(database.execute("SELECT sar_height - height_m FROM buildings").fetchall(), float)
    shares = f"{before.mean():.3f}", f"{after.mean():.3f}", f"{after.sum() / before.sum():.0%}"
    spread = f"{math.sqrt(np.nanmean(errors_m**2)):.2f} m", f"{np.nanmax(abs(errors_m)):.2f} m"
    return [str(seed), *shares, f"{np.isfinite(errors_m).sum()} of {len(errors_m)}", *spread]


def _batches(frame: MapFrame, count: int) -> Iterator[Points]:
    """Yield a point for each square metre of a chessboard of roofs and squares, in no order."""
    random = np.random.default_rng(0)
    for done in range(0, count, _POINTS_AT_ONCE):
        x, y = random.uniform(0, math.sqrt(count), (2, min(_POINTS_AT_ONCE, count - done)))
        z, ones = random.normal(20 * ((x // _BLOCK_M + y // _BLOCK_M) % 2), 0.5), np.ones(len(x), int)
        fields = {field.name: random.uniform(0.4, 0.9, len(x)).astype(field.dtype) for field in _FIELDS}
        yield Points(x + frame.centre[0], y + frame.centre[1], z, ones, ones, fields)


def _write(path: Path, count: int) -> None:
    frame = MapFrame((15.0, 52.0))
    write_cloud(path, _batches(frame, count), _FIELDS, frame, provenance_text({}))


def _cost(work: Callable[[], object]) -> list[str]:
    started = time.process_time()
    work()
    return [f"{time.process_time() - started:.1f} s", f"{peak_mb():.0f} MB"]


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, default=1, help="the points of the large cloud")
    count = round(1e6 * parser.parse_args().millions)
    logging.getLogger("tomosar_plugin").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        folder, cloud = Path(scratch), Path(scratch, "large.copc.laz")
        header = ["Seed", "Precision", "Filtered", "Right points kept", "Buildings", "Their RMSE", "At most"]
        print_table(header, [_demo_row(folder, seed) for seed in range(3)])
        stages: dict[str, Callable[[], object]] = {
            "Write COPC": partial(_write, cloud, count),
            "Filter": partial(ts.filter_cloud, cloud, folder / "filtered.laz", threads=1),
            "Surface model": partial(ts.rasterise_cloud, cloud, folder / "surface.tif"),
            "Point layer": partial(ts.cloud_to_points, cloud, folder / "points.gpkg", threads=1),
        }
        rows = [[name, *in_fresh_process(_cost, work)] for name, work in stages.items()]
        print_table([f"{count:,} points", "CPU time", "Peak memory"], rows)


if __name__ == "__main__":
    main()

"""Time and peak memory from BIOMASS import to height map: ``python -m benchmarks.biomass_stack``."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import tomosar_plugin as ts
from benchmarks.biomass_scene import FULL_SHAPE, STANDS_M, Scene, write_stack
from benchmarks.timing import in_fresh_process, peak_mb, print_table
from tomosar_plugin.io.rasters.raster import Raster

_WINDOW_M = 200


def _run(folder: Path, threads: int) -> list[list[str]]:
    """Return a table row for each stage, with the peak of the whole process until then."""
    layer, cube = folder / "stack.tif", folder / "cube.tif"
    stages: dict[str, Callable[[], object]] = {
        "Import": lambda: ts.import_stack(folder, layer, threads=threads),
        "Tomogram and maps": lambda: ts.tomogram(layer, cube, window_m=_WINDOW_M, threads=threads),
    }
    rows = []
    for name, stage in stages.items():
        clock_s, cpu_s, result = time.perf_counter(), time.process_time(), stage()
        figures = time.perf_counter() - clock_s, time.process_time() - cpu_s, peak_mb()
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    assert isinstance(result, ts.TomogramResult)
    with Raster(result.rasters["forest_height"]) as raster:
        heights_m = raster.read_values()
    quartiles = np.nanpercentile(heights_m, [25, 75]).round(1).tolist()
    print(f"{np.isfinite(heights_m).sum():,} heights, with quartiles {quartiles} m. Stands: {STANDS_M} m.")
    return rows


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the full stack's lines")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    shape = round(FULL_SHAPE[0] * arguments.share), FULL_SHAPE[1]
    print(f"7 passes of {shape[0]:,} by {shape[1]:,} pixels in 4 polarisations.", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        in_fresh_process(write_stack, Path(scratch), Scene(shape))
        rows = in_fresh_process(_run, Path(scratch), arguments.threads)
    print_table(["Stage", "Clock (s)", "CPU (s)", "Peak so far (MB)"], rows)


if __name__ == "__main__":
    main()

"""The error of each forest method's maps on the demo forest, with default settings.

Usage: ``python -m benchmarks.forest_maps [--seeds N ...]``
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

import tomosar_plugin as ts
from benchmarks.timing import print_table
from tomosar_plugin.io.maps.cube import read_cells
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.arrays import Floats

METHODS = ("capon", "beamforming", "wavelet-cs", "forest-net")
MAPS = {
    "forest_height": "Forest height (m)",
    "ground_height": "Ground height (m)",
    "ground_to_volume": "Ground-to-volume ratio (dB)",
}


def cells(path: Path, band: int = 1) -> tuple[Floats, Floats, Floats]:
    """Return x, y and the value of each cell with data."""
    with Raster(path) as raster:
        values, transform = raster.read_values(band=band), raster.layout.transform
    left, size, _, top, _, _ = np.array(transform)
    rows, columns = np.nonzero(np.isfinite(values))
    return left + (columns + 0.5) * size, top - (rows + 0.5) * size, values[rows, columns]


def at(path: Path, x: Floats, y: Floats) -> Floats:
    """Return every band at places."""
    with Raster(path) as raster:
        left, size, _, top, _, _ = np.array(raster.layout.transform)
        return read_cells(raster, ((top - y) // size).astype(int), ((x - left) // size).astype(int))


def rmse(result: ts.TomogramResult, stack: ts.Stack, name: str) -> float:
    """Return a map's error over its cells with data, against the truth of the demo forest `stack`."""
    x, y, values = cells(result.rasters[name])
    layer = Path(str(stack.path))
    truth = at(layer.with_name(f"{layer.stem}_data") / f"true_{name}.tif", x, y)[:, 0]
    return float(np.sqrt(np.nanmean((values - truth) ** 2)))


def _figures(stack: ts.Stack, method: str, cube: Path) -> list[str]:
    result = ts.tomogram(stack, cube, method=method)
    seen = len(cells(cube, result.heights_m.index(0) + 1)[2])
    share = len(cells(result.rasters["forest_height"])[2]) / seen
    return [*(f"{rmse(result, stack, name):.1f}" for name in MAPS), f"{share:.0%}"]


def main() -> None:
    """Print the table, with a figure for each seed in every cell."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds, rows = parser.parse_args().seeds, []
    logging.getLogger("tomosar_plugin").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        stacks = [ts.simulate_stack(Path(folder, f"{seed}.tif"), scene="forest", seed=seed) for seed in seeds]
        for method in METHODS:
            figures = [_figures(stack, method, Path(folder, "cube.tif")) for stack in stacks]
            rows.append([f"`{method}`", *map(", ".join, zip(*figures, strict=True))])
    print_table(["Method", *MAPS.values(), "Cells with a forest height"], rows)


if __name__ == "__main__":
    main()

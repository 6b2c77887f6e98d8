"""The forest height's bias, scatter and stated error: ``python -m benchmarks.forest_heights``."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.arrays import Floats

FORESTS: dict[str, dict[str, Any]] = {
    "Sharp tops, 10 tracks": {"seed": 1},
    "Upper half tapers, 7 tracks": {"seed": 2, "crown_taper": 0.5, "image_count": 7},
    "Cones, 10 tracks": {"seed": 3, "crown_taper": 1.0},
    "Cones, 6 tracks": {"seed": 4, "crown_taper": 1.0, "image_count": 6},
}


def on_grid_of(path: Path, grid: Path) -> Floats:
    """Return a raster's values at the cells of another, which has the same CRS."""
    with Raster(path) as source, Raster(grid) as target:
        rows, columns = np.mgrid[: target.layout.rows, : target.layout.columns] + 0.5
        ours, theirs = np.array(target.layout.transform), np.array(source.layout.transform)
        down = (ours[3] + rows * ours[5] - theirs[3]) / theirs[5]
        across = (ours[0] + columns * ours[1] - theirs[0]) / theirs[1]
        return np.asarray(
            map_coordinates(source.read_values(), [down - 0.5, across - 0.5], order=0, cval=np.nan)
        )


def scores(result: ts.TomogramResult, truth: Path) -> tuple[float, float, float, float]:
    """Return the share of forest mapped, the bias, the scatter, and the share within two errors."""
    maps = truth, result.rasters["forest_height"], result.rasters["forest_height_std"]
    true, found, stated = (on_grid_of(path, result.cube) for path in maps)
    known = (true > 0) & np.isfinite(found)
    errors = (found - true)[known]
    return (
        known.sum() / (true > 0).sum(),
        errors.mean(),
        errors.std(),
        np.mean(abs(errors) < 2 * stated[known]),
    )


def main() -> None:
    """Print a table in Markdown."""
    print(
        "| Forest | Polarisations | Without the taper (m) | With it (m) | Within two errors |\n"
        + "|---" * 5
        + "|"
    )
    for name, settings in FORESTS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            stack = ts.simulate_stack(
                folder / "f.tif", scene="forest", blocks=3, polarimetric=True, **settings
            )
            truth = folder / "f_data" / "true_forest_height.tif"
            for only in (None, "HH"):
                both = [
                    scores(ts.tomogram(stack, folder / "c.tif", polarisation=only, crown_taper=taper), truth)
                    for taper in (False, True)
                ]
                errors = " | ".join(f"{bias:+.1f} ± {scatter:.1f}" for _, bias, scatter, _ in both)
                print(f"| {name} | {only or 'All'} | {errors} | {both[1][3]:.0%} |")


if __name__ == "__main__":
    main()

"""Read maps at places, and compare them with the demo forest's truth."""

import numpy as np

from tomosar_plugin.io.maps.cube import read_cells
from tomosar_plugin.io.rasters.raster import Raster


def cells(path, band=1):
    """Return x, y and the value of each cell with data."""
    with Raster(path) as raster:
        values, (left, size, _, top, _, _) = raster.read_values(band=band), raster.layout.transform
    rows, columns = np.nonzero(np.isfinite(values))
    return left + (columns + 0.5) * size, top - (rows + 0.5) * size, values[rows, columns]


def at(path, x, y):
    """Return every band at places."""
    with Raster(path) as raster:
        left, size, _, top, _, _ = raster.layout.transform
        return read_cells(raster, ((top - y) // size).astype(int), ((x - left) // size).astype(int))


def rmse(result, stack, name):
    x, y, values = cells(result.rasters[name])
    truth = at(stack.path.with_name(f"{stack.path.stem}_data") / f"true_{name}.tif", x, y)[:, 0]
    return np.sqrt(np.nanmean((values - truth) ** 2))

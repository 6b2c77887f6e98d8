"""Small inputs that several tests of stacks share."""

import numpy as np
from pyproj import CRS

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.raster_layout import RasterLayout

VIEWING = ts.Viewing(0.031, 600e3, 35, 350)
TABLE = "file,date,bperp_m\na.tif,2020-01-05,-40.5\nb.tif,2020-02-16,0\nc.tif,2020-03-27,75.25\n"


def write_image(path, values, *, epsg=32632, left=690_000.0, nodata=None):
    crs_wkt, transform = epsg and CRS(epsg).to_wkt(), (left, 2, 0, 5_330_000, 0, -2)
    with RasterWriter(
        path, RasterLayout(*values.shape, values.dtype.name, crs_wkt, transform, nodata), None
    ) as out:
        out.write(values)
    return path


def image_values(index, shape=(6, 8)):
    return np.full(shape, (index + 1.5) * np.exp(1j * index), np.complex64)


def write_inputs(folder):
    """Write three images and their table, and return the paths of both."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.csv").write_text(TABLE)
    images = [write_image(folder / f"{name}.tif", image_values(index)) for index, name in enumerate("abc")]
    return images, folder / "table.csv"


def read_all(stack):
    with StackReader(stack) as reader:
        return reader.read(stack.window)

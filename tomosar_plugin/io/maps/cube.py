"""The tomogram cube: a GeoTIFF with a band of power for each height."""

import json
from pathlib import Path

import numpy as np

from tomosar_plugin.io.maps.cells import CellGrid
from tomosar_plugin.io.maps.cloud_rasters import NODATA
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window

CUBE_VERSION = 1
CUBE_TAG = "TOMOSAR_CUBE"

_READ_SIDE = 256


def cube_layout(grid: CellGrid, heights_m: Floats, crs_wkt: str, provenance: str) -> RasterLayout:
    """Return the layout of a cube whose bands rise through `heights_m`."""
    record = json.dumps({"format_version": CUBE_VERSION, "heights_m": heights_m.tolist()})
    return RasterLayout(
        grid.rows,
        grid.columns,
        crs_wkt=crs_wkt,
        transform=grid.transform,
        nodata=NODATA,
        bands=tuple(f"{height_m:g} m" for height_m in heights_m),
        tags={PROVENANCE_TAG: provenance, CUBE_TAG: record},
    )


def cube_heights(cube: Raster) -> Floats:
    """Return the height of each band, or refuse a raster that is no cube of ours."""
    remedy = "Give the cube that a forest tool wrote, with all of its bands."
    try:
        record = json.loads(cube.layout.tags[CUBE_TAG])
        later = record["format_version"] > CUBE_VERSION
        heights_m = np.empty(0) if later else np.array(record["heights_m"], float)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"The raster {cube.path} is not a tomogram cube. {remedy}") from None
    if later:
        raise InputError(f"The cube {cube.path} has format {record['format_version']}. Upgrade TomoSAR.")
    if heights_m.shape != (len(cube.layout.bands),) or not (cube.layout.crs_wkt and cube.layout.transform):
        raise InputError(f"The cube {cube.path} has lost bands or its place on the map. {remedy}")
    return heights_m


def read_cells(raster: Raster, rows: Integers, columns: Integers) -> Floats:
    """Return every band at some cells, (cells, bands). NaN outside the raster and for no data."""
    layout = raster.layout
    values = np.full((len(rows), len(layout.bands)), np.nan)
    inside = np.flatnonzero((rows >= 0) & (rows < layout.rows) & (columns >= 0) & (columns < layout.columns))
    blocks = rows[inside] // _READ_SIDE * layout.columns + columns[inside] // _READ_SIDE
    for block in np.unique(blocks):
        cells = inside[blocks == block]
        down, across = rows[cells], columns[cells]
        window = Window(int(down.min()), int(across.min()), int(np.ptp(down)) + 1, int(np.ptp(across)) + 1)
        for band in range(len(layout.bands)):
            values[cells, band] = raster.read_values(window, band + 1)[
                down - window.row, across - window.column
            ]
    return values


def map_path(cube: Path, name: str) -> Path:
    """Return where one of a cube's maps goes."""
    return cube.with_name(f"{cube.stem}_{name}.tif")

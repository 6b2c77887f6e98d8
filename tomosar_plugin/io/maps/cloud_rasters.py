"""Write the styled rasters of a cloud."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosar_plugin.io.clouds.las import Cloud, cloud_stem
from tomosar_plugin.io.maps.cells import CellGrid, CellSorter
from tomosar_plugin.io.maps.layers import MapLayer
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import RasterWriter, read_layout
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window

NODATA = -9999.0
CLOUD_TAG = "TOMOSAR_CLOUD"

_STYLE_SAMPLE = 250_000
"""About the most cells from which a style's range is taken."""


def raster_path(cloud: Path, layer: MapLayer) -> Path:
    """Return where a raster of the cloud at `cloud` goes."""
    return cloud.with_name(f"{cloud_stem(cloud)}_{layer.name}.tif")


def made_from(raster: Path, cloud: Path) -> bool:
    """Return whether `raster` exists and is ours, made from a cloud of that name."""
    try:
        return read_layout(raster).tags.get(CLOUD_TAG) == cloud.name
    except InputError:
        return False


def write_map_rasters(
    cloud: Cloud,
    paths: Mapping[MapLayer, Path],
    *,
    cell_size: float,
    crs_wkt: str,
    provenance: str,
    scratch: Path,
    feedback: Feedback,
) -> dict[MapLayer, str]:
    """Write a GeoTIFF for each layer, and return the text of each one's style.

    Args:
        cloud: The points.
        paths: Where each layer goes.
        cell_size: The side of a cell, in the unit of the CRS.
        crs_wkt: The cloud's horizontal CRS.
        provenance: The record to keep in each file.
        scratch: An empty folder with room for 36 bytes a point.
        feedback: Gets the progress, and may cancel.
    """
    grid = CellGrid.around(cloud.bounds, cell_size)
    sorter = CellSorter(grid, list(paths), scratch)
    for _, points in cloud.read(feedback.part(0, 0.4)):
        sorter.add(points)
    tags = {PROVENANCE_TAG: provenance, CLOUD_TAG: cloud.path.name}
    layout = RasterLayout(grid.rows, grid.columns, crs_wkt=crs_wkt, transform=grid.transform, tags=tags)
    stride = 1 + min(cloud.point_count, grid.rows * grid.columns) // _STYLE_SAMPLE
    with ExitStack() as opened:
        maps = [_Map(layer, path, layout, stride, opened, feedback) for layer, path in paths.items()]
        blocks = sorter.blocks()
        for done, block in enumerate(blocks, 1):
            for each, cells in zip(maps, sorter.reduce(block), strict=True):
                each.write(cells, block)
            feedback.step(0.4 + 0.5 * done / len(blocks))
    return {layer: each.style() for layer, each in zip(paths, maps, strict=True)}


class _Map:
    """A raster being written, with a sample of its values for its style."""

    def __init__(
        self,
        layer: MapLayer,
        path: Path,
        layout: RasterLayout,
        stride: int,
        opened: ExitStack,
        feedback: Feedback,
    ) -> None:
        self._layer, self._stride = layer, stride
        dtype, self._nodata, resampling = (
            ("uint8", 0.0, "mode") if layer.classes else ("float32", NODATA, "average")
        )
        layout = replace(layout, dtype=dtype, nodata=self._nodata, bands=(layer.title,), unit=layer.unit)
        self._writer = opened.enter_context(RasterWriter(path, layout, resampling))
        opened.callback(feedback.check)  # Before its overviews are built.
        self._samples: list[Floats] = [np.empty(0, np.float32)]

    def write(self, cells: Floats, block: Window) -> None:
        known = ~np.isnan(cells)
        self._writer.write(np.where(known, cells, self._nodata), block)
        self._samples.append(cells[known][:: self._stride].astype(np.float32))

    def style(self) -> str:
        return self._layer.style(np.concatenate(self._samples), self._layer.unit)

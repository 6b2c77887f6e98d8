"""Write the styled rasters of a cloud. Its points are sorted into cells on disk, so memory stays bounded."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.clouds.las import Cloud, cloud_stem
from tomosar_plugin.io.maps.layers import MapLayer
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import BLOCK, RasterWriter, read_layout
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.points import Points
from tomosar_plugin.records.raster_layout import RasterLayout, Transform
from tomosar_plugin.records.side_by_side import Runner, in_turn
from tomosar_plugin.records.window import Window

NODATA = -9999.0
CLOUD_TAG = "TOMOSAR_CLOUD"

_STYLE_SAMPLE = 250_000
"""About the most cells from which a style's range is taken."""
_RECORDS_AT_ONCE = 500_000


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
    run: Runner = in_turn,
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
        run: Works through the layers.
    """
    grid = CellGrid.around(cloud.bounds, cell_size)
    sorter = _CellSorter(grid, list(paths), scratch)
    for _, points in cloud.read(feedback.part(0, 0.4)):
        sorter.add(points)
    tags = {PROVENANCE_TAG: provenance, CLOUD_TAG: cloud.path.name}
    layout = RasterLayout(grid.rows, grid.columns, crs_wkt=crs_wkt, transform=grid.transform, tags=tags)
    stride = 1 + min(cloud.point_count, grid.rows * grid.columns) // _STYLE_SAMPLE
    blocks, written, reporter = sorter.blocks(), count(1), threading.get_ident()

    def write(layer: MapLayer) -> str:
        dtype, nodata, resampling = (
            ("uint8", 0.0, "mode") if layer.classes else ("float32", NODATA, "average")
        )
        own = replace(layout, dtype=dtype, nodata=nodata, bands=(layer.title,), unit=layer.unit)
        samples: list[Floats] = [np.empty(0, np.float32)]
        with RasterWriter(paths[layer], own, resampling) as writer:
            for block in blocks:
                cells = sorter.reduce(block, layer)
                known, done = ~np.isnan(cells), next(written) / (len(blocks) * len(paths))
                writer.write(np.where(known, cells, nodata), block)
                samples.append(cells[known][::stride].astype(np.float32))
                feedback.check()
                if threading.get_ident() == reporter:
                    feedback.step(0.4 + 0.5 * done)
        return layer.style(np.concatenate(samples), layer.unit)

    return dict(zip(paths, run(write, list(paths)), strict=True))


@dataclass(frozen=True)
class CellGrid:
    """North-up square cells whose edges are multiples of their size, so that maps of one place align.

    Attributes:
        size: The side of a cell, in the unit of the CRS.
        west: The first column's left edge, in cells.
        north: The first row's lower edge, in cells.
        rows: The number of rows.
        columns: The number of columns.
    """

    size: float
    west: int
    north: int
    rows: int
    columns: int

    @classmethod
    def around(cls, bounds: tuple[float, float, float, float], size: float) -> "CellGrid":
        """Return the least grid that holds least x, least y, greatest x and greatest y."""
        west, south, east, north = (math.floor(edge / size) for edge in bounds)
        return cls(size, west, north, north - south + 1, east - west + 1)

    @property
    def transform(self) -> Transform:
        """Where the cells lie."""
        return self.west * self.size, self.size, 0.0, (self.north + 1) * self.size, 0.0, -self.size

    def cells(self, x: Floats, y: Floats) -> tuple[Integers, Integers]:
        """Return the row and the column of points within the bounds."""
        rows = self.north - np.floor(y / self.size).astype(np.int64)
        columns = np.floor(x / self.size).astype(np.int64) - self.west
        return rows.clip(0, self.rows - 1), columns.clip(0, self.columns - 1)


class _CellSorter:
    """Keeps each layer's values in one scratch file per block of cells.

    Args:
        grid: The cells.
        layers: The rasters to be made.
        folder: An empty folder for the scratch files.
    """

    def __init__(self, grid: CellGrid, layers: Sequence[MapLayer], folder: Path) -> None:
        self._grid, self._layers, self._folder = grid, layers, folder
        weights = [(f"{layer.name} weight", "f4") for layer in layers if layer.weights]
        self._dtype = np.dtype([("cell", "u4"), *((layer.name, "f4") for layer in layers), *weights])

    def add(self, points: Points) -> None:
        """Append points to the files of their blocks."""
        rows, columns = self._grid.cells(points.x, points.y)
        records = np.empty(len(points), self._dtype)
        records["cell"] = rows % BLOCK * BLOCK + columns % BLOCK
        for layer in self._layers:
            records[layer.name] = layer.values(points)
            if layer.weights:
                records[f"{layer.name} weight"] = layer.weights(points)
        corners = (rows - rows % BLOCK) * self._grid.columns + columns - columns % BLOCK
        order = np.argsort(corners, kind="stable")
        found, starts = np.unique(corners[order], return_index=True)
        for corner, members in zip(found, np.split(order, starts)[1:], strict=True):
            with (self._folder / str(corner)).open("ab") as file:
                file.write(records.take(members).tobytes())

    def blocks(self) -> list[Window]:
        """Return the blocks that hold points, row by row."""
        grid = self._grid
        corners = sorted(divmod(int(file.name), grid.columns) for file in self._folder.iterdir())
        return [
            Window(row, column, min(BLOCK, grid.rows - row), min(BLOCK, grid.columns - column))
            for row, column in corners
        ]

    def reduce(self, block: Window, layer: MapLayer) -> Floats:
        """Return a layer's cells in one of the `blocks`, NaN where empty."""
        total = _Total(layer.statistic)
        with (self._folder / str(block.row * self._grid.columns + block.column)).open("rb") as file:
            while stored := file.read(_RECORDS_AT_ONCE * self._dtype.itemsize):
                records: NDArray[Any] = np.frombuffer(stored, self._dtype)
                weights = records[f"{layer.name} weight"] if layer.weights else np.ones(len(records))
                total.add(records["cell"], records[layer.name], weights)
        return total.result().reshape(BLOCK, BLOCK)[: block.rows, : block.columns]


class _Total:
    """One statistic of each cell of a block, gathered a batch at a time."""

    def __init__(self, statistic: str) -> None:
        self._extreme: Any = {"max": np.fmax, "min": np.fmin}.get(statistic)
        self._values = np.full(BLOCK**2, np.nan if self._extreme else 0.0)
        self._weights = np.zeros(BLOCK**2)

    def add(self, cells: Integers, values: Floats, weights: Floats) -> None:
        known = np.isfinite(values)
        cells, values, weights = cells[known].astype(np.intp), values[known].astype(float), weights[known]
        if self._extreme:
            self._extreme.at(self._values, cells, values)
        else:
            self._values += np.bincount(cells, values * weights, BLOCK**2)
            self._weights += np.bincount(cells, weights, BLOCK**2)

    def result(self) -> Floats:
        return (
            self._values if self._extreme else self._values / np.where(self._weights, self._weights, np.nan)
        )

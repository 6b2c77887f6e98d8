"""Sort points into map cells on disk, so that a raster of any size is made in bounded memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.maps.layers import MapLayer
from tomosar_plugin.io.rasters.raster import BLOCK
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.points import Points
from tomosar_plugin.records.raster_layout import Transform
from tomosar_plugin.records.window import Window

_RECORDS_AT_ONCE = 500_000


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


class CellSorter:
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

    def reduce(self, block: Window) -> list[Floats]:
        """Return each layer's cells in one of the `blocks`, NaN where empty."""
        totals = [_Total(layer.statistic) for layer in self._layers]
        with (self._folder / str(block.row * self._grid.columns + block.column)).open("rb") as file:
            while stored := file.read(_RECORDS_AT_ONCE * self._dtype.itemsize):
                records: NDArray[Any] = np.frombuffer(stored, self._dtype)
                for layer, total in zip(self._layers, totals, strict=True):
                    weights = records[f"{layer.name} weight"] if layer.weights else np.ones(len(records))
                    total.add(records["cell"], records[layer.name], weights)
        return [total.result().reshape(BLOCK, BLOCK)[: block.rows, : block.columns] for total in totals]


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

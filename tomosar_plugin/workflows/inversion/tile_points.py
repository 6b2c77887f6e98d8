"""Turn one tile of a stack into points on the map."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.points import STANDARD_FIELDS, PointField, Points, point_fields
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import NEIGHBOURHOOD, Window
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.workflows.inversion.detector_plan import DetectorPlan

_Table = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class InversionJob:
    """The `TileJob` of an urban run. A tile gives its points, and how many have no place on the map."""

    stack: Stack
    plan: DetectorPlan
    area: Area | None
    crs: object
    vertical_datum: str | None

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the points."""
        return fingerprint(self.stack, self._frame(), self.plan.identity, self.area)

    @contextmanager
    def open(self, feedback: Feedback) -> Iterator["TileInversion"]:
        """Open the stack, and give the function that inverts a tile."""
        fields, outline = point_fields(self.plan.search), Outline(self.area) if self.area else None
        with StackReader(self.stack) as reader:
            yield TileInversion(
                reader, self.plan.detector(feedback), fields, self._frame(), outline, feedback
            )

    def pack(self, result: tuple[Points, int]) -> _Table:
        """Return a tile's result as named arrays."""
        points, lost = result
        return {
            **{name: getattr(points, name) for name in STANDARD_FIELDS},
            **points.fields,
            "lost": np.array(lost),
        }

    def unpack(self, tile: Window, arrays: Mapping[str, NDArray[Any]]) -> tuple[Points, int]:
        """Return the result that was packed."""
        fields = {field.name: arrays[field.name] for field in point_fields(self.plan.search)}
        return Points(**{name: arrays[name] for name in STANDARD_FIELDS}, fields=fields), int(arrays["lost"])

    def _frame(self) -> MapFrame:
        return MapFrame(self.stack.centre, self.crs, self.vertical_datum)


@dataclass(frozen=True)
class TileInversion:
    """Reads, inverts and geocodes tiles. Threads may share it.

    The detector gets one neighbourhood at a time. So its input is the same for any tile size, down
    to the rounding of its matrix products, and a cancel need not wait for the end of a tile.
    """

    reader: StackReader
    detector: GlrtDetector
    fields: Sequence[PointField]
    frame: MapFrame
    outline: Outline | None
    feedback: Feedback

    def __call__(self, window: Window) -> tuple[Points, int]:
        """Return the tile's points within the outline, and how many have no place on the map."""
        tile = self.reader.read(window)
        index = np.arange(window.rows * window.columns).reshape(window.shape)
        tables = []
        for block in window.tiles(NEIGHBOURHOOD):
            self.feedback.check()
            within = Window(block.row - window.row, block.column - window.column, *block.shape)
            pixels = index[within.slices].ravel()
            found = self.detector.detect(tile.samples[pixels], tile.kz[pixels], np.zeros_like(pixels))
            tables.append(self._table(found, block))
        return self._geocode({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})

    def _table(self, found: Scatterers, block: Window) -> _Table:
        """Return a row for each scatterer."""
        pixel, rank = np.nonzero(np.arange(found.height_m.shape[1]) < found.count[:, None])
        table = {
            "row": block.row + pixel // block.columns,
            "column": block.column + pixel % block.columns,
            "return_number": rank + 1,
            "number_of_returns": found.count[pixel],
        }
        for field in self.fields:
            if field.source:
                values = getattr(found, field.source)
                table[field.name] = values[pixel] if values.ndim == 1 else values[pixel, rank]
        return table

    def _geocode(self, table: _Table) -> tuple[Points, int]:
        located = self.reader.locate(table["row"], table["column"], table["height_above_ref"])
        table["elevation"] = located.elevation_m
        x, y = self.frame.project(located.longitude, located.latitude)
        z = self.frame.datum.from_ellipsoid(located.longitude, located.latitude, located.height_m)
        placed = np.isfinite(x + y + z)
        lost = len(placed) - int(placed.sum())
        if self.outline:
            placed &= self.outline.contains(located.longitude, located.latitude)
        points = Points(
            x[placed],
            y[placed],
            z[placed],
            table["return_number"][placed],
            table["number_of_returns"][placed],
            {field.name: table[field.name][placed].astype(field.dtype) for field in self.fields},
        )
        return points, lost

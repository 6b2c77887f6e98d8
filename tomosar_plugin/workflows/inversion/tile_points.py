"""Turn one tile of a stack into points on the map."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice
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
from tomosar_plugin.urban.surroundings import Surroundings
from tomosar_plugin.urban.wider_search import WiderSearch
from tomosar_plugin.workflows.inversion.block_scatterers import block_scatterers, pixel_places
from tomosar_plugin.workflows.inversion.detector_plan import DetectorPlan
from tomosar_plugin.workflows.inversion.memory_needs import blocks_at_once
from tomosar_plugin.workflows.inversion.walls import Walls
from tomosar_plugin.workflows.running.budget import pixel_count
from tomosar_plugin.workflows.running.runner import Arrays, Cost, Tile
from tomosar_plugin.workflows.stacks.images_by_date import coverage

_Table = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class InversionJob:
    """The `TileJob` of an urban run.

    A tile gives the columns of its points, and the counts that `with_doubts_reported` adds up.
    """

    stack: Stack
    plan: DetectorPlan
    area: Area | None
    crs: object
    vertical_datum: str | None
    walls: Walls | None = None

    @property
    def scene(self) -> Window:
        """The stack's pixels."""
        return self.stack.window

    @property
    def halo(self) -> int:
        """How many pixels around a tile are read with it."""
        return self.plan.halo

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the points."""
        return fingerprint(self.stack, self._frame(), self.plan.identity, self.area, self.walls)

    def cost(self, tiles: Sequence[Window]) -> Cost:
        """Return the size of the cloud with its maps and scratch files, at a point for every two pixels."""
        points, field_bytes = pixel_count(tiles) / 2, 4 * len(self._fields)
        disk_bytes = points * (2 * (30 + field_bytes) + 36 + 16)
        return Cost(disk_bytes, points * (40 + field_bytes), piece=None)

    @contextmanager
    def open(self, feedback: Feedback) -> Iterator["TileInversion"]:
        """Open the stack, and give the function that inverts a tile."""
        fields, outline = self._fields, Outline(self.area) if self.area else None
        with StackReader(self.stack) as reader:
            yield TileInversion(
                reader,
                self.plan.detector(feedback),
                WiderSearch(self.plan.orders.space),
                fields,
                self._frame(),
                outline,
                self.plan.neighbours,
                feedback,
                self.walls,
            )

    def points(self, result: Arrays) -> Points:
        """Return the points in a tile's result."""
        fields = {field.name: result[field.name] for field in self._fields}
        return Points(**{name: result[name] for name in STANDARD_FIELDS}, fields=fields)

    @property
    def _fields(self) -> tuple[PointField, ...]:
        network, dates = bool(self.stack.network), () if self.plan.as_published else self.stack.timing.dates
        return point_fields(self.plan.search, network=network, neighbours=self.halo > 0, dates=dates)

    def _frame(self) -> MapFrame:
        return MapFrame(self.stack.centre, self.crs, self.vertical_datum)


@dataclass(frozen=True)
class TileInversion:
    """Reads, inverts and geocodes tiles. Threads may share it.

    The detector gets whole blocks, each with its halo. So a block's result is the same for any tile size.
    """

    reader: StackReader
    detector: GlrtDetector
    wider: WiderSearch
    fields: Sequence[PointField]
    frame: MapFrame
    outline: Outline | None
    neighbours: bool
    feedback: Feedback
    walls: Walls | None = None

    def __call__(self, tile: Tile) -> Arrays:
        """Return the tile's points within the outline, and how many have no place on the map."""
        read = self.reader.read(tile.read)

        def pixels(values: NDArray[Any], window: Window) -> NDArray[Any]:
            return values.reshape(*tile.read.shape, -1)[tile.within(window)].reshape(-1, values.shape[1])

        def surroundings(block: Window) -> Surroundings:
            window = block.grown(*tile.halo).clipped(tile.read)
            around = Surroundings(pixels(read.samples, window), pixels(read.kz, window), window, block)
            return around._replace(lines=self.walls.lines(self.reader, around)) if self.walls else around

        tables, unexplained = [], []
        for blocks in _batches(tile.write.tiles(NEIGHBOURHOOD), self.reader.stack.image_count):
            self.feedback.check()
            found, suspects = block_scatterers(
                self.detector, self.reader, list(map(surroundings, blocks)), neighbours=self.neighbours
            )
            tables.append(self._table(found, blocks))
            unexplained.append(suspects)
        points = self._geocode(
            {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        )
        samples, kz = (
            np.concatenate([getattr(each, name) for each in unexplained]) for name in ("samples", "kz")
        )
        counts = coverage(pixels(read.samples, tile.write))
        return {**points, "coverage": counts, "beyond": self.wider.beyond(samples, kz)}

    def _table(self, found: Scatterers, blocks: Sequence[Window]) -> _Table:
        """Return a row for each scatterer."""
        pixel, rank = np.nonzero(np.arange(found.height_m.shape[1]) < found.count[:, None])
        rows, columns = pixel_places(blocks)[:, pixel]
        table = {
            "row": rows,
            "column": columns,
            "return_number": rank + 1,
            "number_of_returns": found.count[pixel],
        }
        for field in self.fields:
            if field.source:
                values = getattr(found, field.source)
                table[field.name] = values[pixel] if values.ndim == 1 else values[pixel, rank]
        if network := self.reader.stack.network:
            table["network_part"] = network.at(network.part, table["row"], table["column"], nearest=True)
        return table

    def _geocode(self, table: _Table) -> Arrays:
        located = self.reader.locate(table["row"], table["column"], table["height_above_ref"])
        table["elevation"] = located.elevation_m
        x, y = self.frame.project(located.longitude, located.latitude)
        z = self.frame.datum.from_ellipsoid(located.longitude, located.latitude, located.height_m)
        placed = np.isfinite(x + y + z)
        unplaced = len(placed) - int(placed.sum())
        if self.outline:
            placed &= self.outline.contains(located.longitude, located.latitude)
        columns = {"x": x, "y": y, "z": z}
        columns |= {name: table[name] for name in ("return_number", "number_of_returns")}
        columns |= {field.name: table[field.name].astype(field.dtype) for field in self.fields}
        return {name: values[placed] for name, values in columns.items()} | {"unplaced": np.array(unplaced)}


def _batches(blocks: Sequence[Window], images: int) -> Iterator[list[Window]]:
    """Yield the blocks in their order, in runs of one shape."""
    for _, run in groupby(blocks, lambda block: block.shape):
        while batch := list(islice(run, blocks_at_once(images))):
            yield batch

"""Fill an empty SQLite R*Tree with points in bulk, by sort-tile-recursive packing.

The nodes go straight into the tree's three tables, which is many times faster than inserting each point.
SQLite forbids that in its defensive mode, which is the rule on macOS. There each point is inserted.
"""

import math
import sqlite3
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Floats, Records

_CELL = np.dtype([("id", ">i8"), ("box", ">f4", 4)])
"""A point's or a child's number, and its least x, greatest x, least y and greatest y."""
_ROOT = 1
_POINTS_AT_ONCE = 250_000
_MOST_VARIABLES = 999
"""The limit of a statement in older versions of SQLite."""


def insert_rows(database: sqlite3.Connection, table: str, columns: Sequence[Sequence[Any]]) -> None:
    """Append rows to a table whose name is quoted, many with each statement."""
    width, count = len(columns), len(columns[0])
    values: list[Any] = [None] * (width * count)
    for index, column in enumerate(columns):
        values[index::width] = column
    row, step = f"({', '.join('?' * width)})", max(1, _MOST_VARIABLES // width) * width
    for first in range(0, len(values), step):
        part = values[first : first + step]
        rows = ", ".join([row] * (len(part) // width))
        database.execute(f"INSERT OR FAIL INTO {table} VALUES {rows}", part)  # nosec B608


def quoted(name: str) -> str:
    """Return a name as it may stand in a statement."""
    return '"' + name.replace('"', '""') + '"'


def point_index(database: sqlite3.Connection, name: str) -> "PackedRtree | InsertedRtree":
    """Return the quickest way that SQLite allows to fill the index `name`."""
    try:
        database.execute(f"UPDATE {quoted(f'{name}_node')} SET data = data WHERE 0")  # nosec B608
    except sqlite3.OperationalError as error:
        if "may not be modified" not in str(error):
            raise
        return InsertedRtree(database, name)
    return PackedRtree(database, name)


class InsertedRtree:
    """The index `name` of points that are numbered from 1, filled by ordinary inserts."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self._database, self._table, self._count = database, quoted(name), 0

    def add(self, places: Floats) -> None:
        """Append points, (points, 2). SQLite rounds their boxes outwards."""
        (x, y), ids = places.T.tolist(), range(self._count + 1, self._count + 1 + len(places))
        insert_rows(self._database, self._table, [ids, x, x, y, y])
        self._count += len(places)

    def finish(self) -> None:
        """Do nothing, since the index is always whole."""


class PackedRtree:
    """The index `name` of points that are numbered from 1. Leaves are packed a bounded batch at a time."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self._database = database
        self._nodes, self._rowids, self._parents = (
            quoted(f"{name}_{part}") for part in ("node", "rowid", "parent")
        )
        (size,) = database.execute(f"SELECT length(data) FROM {self._nodes}").fetchone()  # nosec B608
        self._fan = (size - 4) // _CELL.itemsize
        layout = {"names": ["depth", "count", "cells"], "formats": [">u2", ">u2", (_CELL, self._fan)]}
        self._node = np.dtype({**layout, "itemsize": size})  # type: ignore[call-overload]
        self._waiting: list[Records] = []
        self._leaves: list[Records] = []
        self._count, self._last_node = 0, _ROOT

    def add(self, places: Floats) -> None:
        """Append points, (points, 2). Their boxes are rounded outwards to single precision."""
        if sum(map(len, self._waiting)) >= _POINTS_AT_ONCE:
            self._leaves.append(self._level(np.concatenate(self._waiting, dtype=_CELL), self._rowids))
            self._waiting = []
        cells, near = np.empty(len(places), _CELL), places.astype("f4")
        cells["id"] = self._count + 1 + np.arange(len(places))
        cells["box"][:, 0::2] = np.where(near > places, np.nextafter(near, np.float32(-np.inf)), near)
        cells["box"][:, 1::2] = np.where(near < places, np.nextafter(near, np.float32(np.inf)), near)
        self._waiting.append(cells)
        self._count += len(places)

    def finish(self) -> None:
        """Write the remaining leaves, and the levels above them."""
        if not self._count:
            return
        cells, links, depth = np.concatenate(self._waiting, dtype=_CELL), self._rowids, 0
        while self._leaves or len(cells) > self._fan:
            above = [self._level(cells, links)] if len(cells) else []
            cells, links = np.concatenate([*self._leaves, *above], dtype=_CELL), self._parents
            self._leaves, depth = [], depth + 1
        root = np.zeros(1, self._node)
        root["depth"], root["count"], root["cells"][0, : len(cells)] = depth, len(cells), cells
        self._database.execute(f"UPDATE {self._nodes} SET data = ? WHERE nodeno = ?", [root.tobytes(), _ROOT])  # nosec B608
        insert_rows(self._database, links, [cells["id"].tolist(), [_ROOT] * len(cells)])

    def _level(self, cells: Records, links: str) -> Records:
        """Write the nodes that hold these cells, note each cell's node in `links`, and return their cells."""
        count = math.ceil(len(cells) / self._fan)
        order = self._tiled(cells["box"].astype("f4"), math.ceil(math.sqrt(count)) * self._fan)
        ordered, starts = cells.take(order), np.arange(count) * self._fan
        padded, nodes = np.zeros(count * self._fan, _CELL), np.zeros(count, self._node)
        padded[: len(cells)] = ordered
        nodes["count"], nodes["cells"] = np.diff(starts, append=len(cells)), padded.reshape(count, -1)
        above = np.empty(count, _CELL)
        above["id"] = self._last_node + 1 + np.arange(count)
        above["box"][:, 0::2] = np.minimum.reduceat(ordered["box"][:, 0::2], starts)
        above["box"][:, 1::2] = np.maximum.reduceat(ordered["box"][:, 1::2], starts)
        blobs = nodes.view(f"V{self._node.itemsize}").tolist()
        insert_rows(self._database, self._nodes, [above["id"].tolist(), blobs])
        owners = np.empty(len(cells), int)
        owners[order] = self._last_node + 1 + np.arange(len(cells)) // self._fan
        for first in range(0, len(cells), 50_000):
            part = slice(first, first + 50_000)
            insert_rows(self._database, links, [cells["id"][part].tolist(), owners[part].tolist()])
        self._last_node += count
        return above

    @staticmethod
    def _tiled(boxes: NDArray[Any], strip: int) -> NDArray[Any]:
        """Return the order of boxes in strips from west to east, each from south to north."""
        strips = np.split(np.argsort(boxes[:, 0]), range(strip, len(boxes), strip))
        return np.concatenate([members[np.argsort(boxes[members, 2])] for members in strips])

"""Sort points into square tiles on disk, so that their neighbours are found in bounded memory."""

from collections.abc import Mapping
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Flags, Floats, Integers, Records
from tomosar_plugin.records.window import Window

Key = tuple[int, int]

POINTS_PER_TILE = 200_000
_LEAST_SIDE_M = 16.0


def records(columns: Mapping[str, NDArray[Any]]) -> Records:
    """Return named arrays of one length as a structured array."""
    kinds = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    table = np.empty(len(next(iter(columns.values()))), kinds)
    for name, values in columns.items():
        table[name] = values
    return table


def tile_side_m(sample_m: Floats, point_count: int) -> float:
    """Return the greatest side at which no tile holds too many points, judged by a sample of their places."""
    side_m = max(_LEAST_SIDE_M, float(np.ptp(sample_m[:, :2], axis=0).max()))
    while side_m > _LEAST_SIDE_M:
        east, north = np.floor(sample_m[:, :2] / side_m).astype(np.int64).T
        fullest = np.unique((east << 32) + north, return_counts=True)[1].max()
        if fullest * point_count <= POINTS_PER_TILE * len(sample_m):
            break
        side_m /= 2
    return side_m


class PointTiles:
    """Records in one scratch file per tile. Once all are added, threads may read it.

    Args:
        folder: An empty folder.
        side: The side of a tile.
        margin: A tile also gets the points this near to it. Less than half the side.
    """

    def __init__(self, folder: Path, side: float, margin: float = 0) -> None:
        self.side, self._folder, self._margin = side, folder, margin
        self._digest = sha256(repr((side, margin)).encode())
        self._keys: set[Key] = set()
        self._dtype: np.dtype[Any] = np.dtype([])

    @property
    def digest(self) -> str:
        """A digest of the tiling and of all the records, in the order of their adding."""
        return self._digest.hexdigest()

    @property
    def windows(self) -> list[Window]:
        """Each tile that has points, as one cell of a grid whose row and column are its key."""
        return [Window(*key, 1, 1) for key in sorted(self._keys)]

    @property
    def scene(self) -> Window:
        """The least part of that grid that holds them all."""
        keys = np.array([*self._keys] or [(0, 0)])
        return Window(*keys.min(axis=0).tolist(), *(np.ptp(keys, axis=0) + 1).tolist())

    def add(self, table: Records, places: Floats) -> None:
        """Append records that lie at `places`, (points, 2 or more)."""
        self._dtype = table.dtype
        self._digest.update(repr(table.shape).encode())
        self._digest.update(np.ascontiguousarray(table).data)
        east, north = (self._reached(places[:, axis]) for axis in range(2))
        for (columns, in_column), (rows, in_row) in product(east, north):
            chosen = np.flatnonzero(in_column & in_row)
            codes = (columns[chosen] << 32) + rows[chosen]
            order = np.argsort(codes, kind="stable")
            for members in np.split(chosen[order], np.flatnonzero(np.diff(codes[order])) + 1):
                if len(members):
                    key = int(columns[members[0]]), int(rows[members[0]])
                    self._keys.add(key)
                    with self._path(key).open("ab") as file:
                        file.write(table.take(members).data)

    def _reached(self, values: Floats) -> list[tuple[Integers, Flags]]:
        """Return the first and the next tile along an axis, each with the places that belong in it."""
        low, high = (np.floor((values + way * self._margin) / self.side).astype(np.int64) for way in (-1, 1))
        return [(low, low <= high), (low + 1, low < high)]

    def owned(self, key: Key, places: Floats) -> Flags:
        """Return which places lie in a tile itself, and not in its margin."""
        east, north = (np.floor(places[:, axis] / self.side) == key[axis] for axis in range(2))
        return np.asarray(east & north)

    def keys(self, places: Floats) -> NDArray[np.int64]:
        """Return the tile of each place, (points, 2)."""
        return np.asarray(np.floor(places[:, :2] / self.side), np.int64)

    def keys_within(self, low: Floats, high: Floats) -> list[Key]:
        """Return the tiles with points that meet the box between two corners."""
        (west, south), (east, north) = self.keys(np.array([low, high])).tolist()
        if (east - west + 1) * (north - south + 1) > len(self._keys):
            return sorted(key for key in self._keys if west <= key[0] <= east and south <= key[1] <= north)
        return [key for key in product(range(west, east + 1), range(south, north + 1)) if key in self._keys]

    def read(self, key: Key) -> Records:
        """Return a tile's records."""
        return np.frombuffer(self._path(key).read_bytes(), self._dtype)

    def raise_to(self, key: Key, name: str, indices: Integers, values: Floats) -> None:
        """Raise the field `name` of some of a tile's records to `values`, where it is lower."""
        stored = np.memmap(self._path(key), self._dtype, "r+")[name]
        stored[indices] = np.maximum(stored[indices], values)

    def _path(self, key: Key) -> Path:
        return self._folder / f"{key[0]}_{key[1]}"

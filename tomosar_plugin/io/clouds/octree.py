"""Sort the points of a LAS file into levels of detail, on disk and in bounded memory.

A node keeps one point in each of its voxels and hands the rest to its eight children, so every point is
in exactly one node, and the nodes down to any depth cover the whole cloud evenly.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import laspy
import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Floats, Records
from tomosar_plugin.records.feedback import Feedback

SPAN = 128
"""The voxels along a node's edge."""

_LEAF_POINTS = 50_000
_POINTS_AT_ONCE = 200_000


class Key(NamedTuple):
    """A node's depth, and its place among the ``2**depth`` cubes along each axis."""

    depth: int
    x: int
    y: int
    z: int

    def child(self, octant: int) -> "Key":
        """Return the child that is upper in x, y and z as the bits 0, 1 and 2 of `octant` say."""
        x, y, z = (2 * place + (octant >> axis & 1) for axis, place in enumerate(self[1:]))
        return Key(self.depth + 1, x, y, z)

    def __str__(self) -> str:
        return "-".join(map(str, self))


ROOT = Key(0, 0, 0, 0)


def read_records(path: Path) -> Iterator[Records]:
    """Yield the points of a LAS, LAZ or COPC file, a bounded number at a time."""
    with laspy.open(path, laz_backend=laspy.LazBackend.Lazrs) as reader:
        for record in reader.chunk_iterator(_POINTS_AT_ONCE):
            yield record.array


class Octree:
    """The levels of detail of the cloud in a file.

    Attributes:
        header: The file's header.
        corner: The least corner of the root's cube. Some readers assume that it is the header's minimum.
        side: The cube's side.
    """

    def __init__(self, source: Path) -> None:
        self._source = source
        with laspy.open(source, laz_backend=laspy.LazBackend.Lazrs) as reader:
            self.header = reader.header
        self.corner: Floats = np.array(self.header.mins)
        self.side = float(max(*(self.header.maxs - self.corner), *self.header.scales))

    def nodes(self, scratch: Path, feedback: Feedback) -> Iterator[tuple[Key, Records]]:
        """Yield each node, none empty, after its parent. `scratch` needs room for the points twice."""
        total, done = self.header.point_count, 0
        waiting = [(ROOT, total)] if total else []
        while waiting:
            key, count = waiting.pop()
            batches = read_records(self._source) if key == ROOT else self._take(scratch / str(key))
            if count <= _LEAF_POINTS or self.side / 2**key.depth < min(self.header.scales):
                kept = np.concatenate(list(batches))
            else:
                kept, children = self._split(key, batches, scratch, feedback)
                waiting += children
            yield key, kept
            done += len(kept)
            feedback.step(done / total)

    def _take(self, file: Path) -> Iterator[Records]:
        with file.open("rb") as stream:
            while len(records := np.fromfile(stream, self.header.point_format.dtype(), _POINTS_AT_ONCE)):
                yield records
        file.unlink()

    def _split(
        self, key: Key, batches: Iterable[Records], scratch: Path, feedback: Feedback
    ) -> tuple[Records, list[tuple[Key, int]]]:
        """Return the points that the node keeps, and the children to whose files the rest went."""
        taken, counts, kept = np.zeros(SPAN**3, bool), np.zeros(8, int), []
        for records in batches:
            feedback.check()
            voxels, octants = self._locate(key, records)
            free = np.flatnonzero(~taken[voxels])
            chosen = free[np.unique(voxels[free], return_index=True)[1]]
            taken[voxels[chosen]], octants[chosen] = True, -1
            kept.append(records.take(chosen))
            for octant in np.unique(octants[octants >= 0]).tolist():
                passed = records.compress(octants == octant)
                counts[octant] += len(passed)
                with (scratch / str(key.child(octant))).open("ab") as stream:
                    stream.write(passed.tobytes())
        return np.concatenate(kept), [(key.child(at), int(counts[at])) for at in range(8) if counts[at]]

    def _locate(self, key: Key, records: Records) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return each point's voxel and octant. Faces are computed as readers do, so that ties agree."""
        side = self.side / 2**key.depth
        voxels, octants = np.zeros((2, len(records)), np.int64)
        for axis, (name, place) in enumerate(zip("XYZ", key[1:], strict=True)):
            values = records[name] * self.header.scales[axis] + self.header.offsets[axis]
            within = (values - self.corner[axis]) / side - place
            voxels = voxels * SPAN + np.clip(within * SPAN, 0, SPAN - 1).astype(np.int64)
            octants += (values >= side / 2 * (2 * place + 1) + self.corner[axis]) * 2**axis
        return voxels, octants

"""Sort the points of a LAS file into levels of detail, on disk and in bounded memory.

A node keeps one point in each of its voxels and hands the rest to its eight children, so every point is
in exactly one node, and the nodes down to any depth cover the whole cloud evenly.
"""

import json
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, NamedTuple

import laspy
import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Floats, Records
from tomosar_plugin.records.feedback import Feedback

SPAN = 128
"""The voxels along a node's edge."""

_LEAF_POINTS = 50_000
_POINTS_AT_ONCE = 200_000
COPC_ENDING = ".copc.laz"
_USER = "copc"
_INFO_RECORD, _HIERARCHY_RECORD = 1, 1000
_INFO = struct.Struct("<5d2Q2d88x")
"""Centre, half side and spacing; the root page's offset and size; the range of GPS times."""
_ENTRY = struct.Struct("<4iQ2i")
"""A node's key; its chunk's offset and size; its number of points."""
_EXTENDED_HEADER = struct.Struct("<2x16sHQ32s")
_TABLE_POINTER_BYTES = 8
EPT_NAME = "ept.json"
EPT_DATA = "ept-data"
_KINDS = {"i": "signed", "u": "unsigned", "f": "float"}
_STANDARD = {
    "X": ("X", "<i4"),
    "Y": ("Y", "<i4"),
    "Z": ("Z", "<i4"),
    "return_number": ("ReturnNumber", "u1"),
    "number_of_returns": ("NumberOfReturns", "u1"),
    "classification": ("Classification", "u1"),
}
"""EPT's name and type of each standard field that we fill, by laspy's name."""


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


def is_copc(path: Path) -> bool:
    """Return whether the name promises COPC."""
    return path.name.lower().endswith(COPC_ENDING)


@contextmanager
def compressor_errors() -> Iterator[None]:
    """Raise OSError for a full disk, which the compressor reports in its own way."""
    try:
        yield
    except RuntimeError as error:
        if type(error).__name__ == "LazrsError":
            raise OSError(str(error)) from error
        raise


def write_copc(source: Path, target: Path, feedback: Feedback) -> None:
    """Write the points and records of our LAS or LAZ file `source` as COPC. Only the order changes."""
    import lazrs  # Plain LAS is written without it.

    octree = Octree(source)
    header = octree.header
    layout = lazrs.LazVlr.new_for_compression(
        header.point_format.id, header.point_format.num_extra_bytes, use_variable_size_chunks=True
    )
    info = _declare(header, layout.record_data())
    with compressor_errors(), TemporaryDirectory(dir=target.parent) as scratch, target.open("wb+") as file:
        header.write_to(file)
        keys = _compress(octree.nodes(Path(scratch), feedback), lazrs.LasZipCompressor(file, layout))
        file.seek(header.offset_to_point_data)
        page = _page(keys, lazrs.read_chunk_table(file, layout), header.offset_to_point_data)
        page_offset = _append_hierarchy(file, header, page)
        half = octree.side / 2
        cube = (*(octree.corner + half), half, octree.side / SPAN)
        info.record_data = _INFO.pack(*cube, page_offset, len(page), 0, 0)
        file.seek(0)
        header.write_to(file, ensure_same_size=True)


def _declare(header: laspy.LasHeader, compression: bytes) -> laspy.VLR:
    """Make `header` that of a COPC file. Return its first record, which is filled in last."""
    info = laspy.VLR(_USER, _INFO_RECORD, "COPC info", bytes(_INFO.size))
    for index in reversed(range(len(header.vlrs))):
        if header.vlrs[index].user_id in (_USER, "laszip encoded"):
            header.vlrs.pop(index)
    header.vlrs.insert(0, info)
    header.vlrs.append(laspy.vlrs.known.LasZipVlr(compression))
    header.are_points_compressed = True
    return info


def _compress(nodes: Iterable[tuple[Key, Records]], compressor: Any) -> list[Key]:
    keys: list[Key] = []
    for key, records in nodes:
        if keys:  # Ending the last chunk too would add an empty one, on which readers fail.
            compressor.finish_current_chunk()
        compressor.compress_many(records.tobytes())
        keys.append(key)
    compressor.done()
    return keys


def _page(keys: Sequence[Key], chunks: Sequence[tuple[int, int]], points_offset: int) -> bytes:
    if not keys:
        return _ENTRY.pack(*ROOT, 0, 0, 0)
    entries, offset = [], points_offset + _TABLE_POINTER_BYTES
    for key, (count, size) in zip(keys, chunks, strict=True):
        entries.append(_ENTRY.pack(*key, offset, size, count))
        offset += size
    return b"".join(entries)


def _append_hierarchy(file: BinaryIO, header: laspy.LasHeader, page: bytes) -> int:
    """Return where the page lies."""
    start = file.seek(0, 2)
    header.start_of_first_evlr, header.number_of_evlrs = start, 1
    file.write(_EXTENDED_HEADER.pack(_USER.encode(), _HIERARCHY_RECORD, len(page), b"EPT hierarchy") + page)
    return start + _EXTENDED_HEADER.size


EPT_HIERARCHY = f"ept-hierarchy/{ROOT}.json"


def write_ept(source: Path, folder: Path, feedback: Feedback) -> None:
    """Write the points of our LAS, LAZ or COPC file `source` into the empty `folder`."""
    octree = Octree(source)
    point_format = octree.header.point_format
    extra = {name: (name, point_format.dtype()[name].str) for name in point_format.extra_dimension_names}
    fields = _STANDARD | extra
    dtype = np.dtype(list(fields.values()))
    (folder / EPT_DATA).mkdir()
    counts = {str(ROOT): 0}
    with TemporaryDirectory(dir=folder) as scratch:
        for key, records in octree.nodes(Path(scratch), feedback):
            stored = laspy.PackedPointRecord(_highest_last(records), point_format)
            points = np.rec.fromarrays([np.asarray(stored[name]) for name in fields], dtype=dtype)
            (folder / EPT_DATA / f"{key}.bin").write_bytes(points.tobytes())
            counts[str(key)] = len(points)
    (folder / EPT_HIERARCHY).parent.mkdir()
    (folder / EPT_HIERARCHY).write_text(json.dumps(counts), "utf-8")
    (folder / EPT_NAME).write_text(json.dumps(_description(octree, dtype), indent=1), "utf-8")


def _highest_last(records: Records) -> Records:
    """QGIS 3.22 draws points in their order, and roofs should cover the ground."""
    return records.take(np.argsort(records["Z"], kind="stable"))


def _description(octree: Octree, dtype: np.dtype[Any]) -> dict[str, Any]:
    header = octree.header
    schema = [
        {"name": name, "type": _KINDS[dtype[name].kind], "size": dtype[name].itemsize}
        for name in dtype.names or ()
    ]
    for axis, described in enumerate(schema[:3]):
        described.update(scale=header.scales[axis], offset=header.offsets[axis])
        described.update(minimum=header.mins[axis], maximum=header.maxs[axis])
    crs_records = header.vlrs.get("WktCoordinateSystemVlr")
    return {
        "version": "1.0.0",
        "dataType": "binary",
        "hierarchyType": "json",
        "points": int(header.point_count),
        "span": SPAN,
        "bounds": [*octree.corner, *(octree.corner + octree.side)],
        "boundsConforming": [*header.mins, *header.maxs],
        "schema": schema,
        "srs": {"wkt": crs_records[0].string} if crs_records else {},
    }

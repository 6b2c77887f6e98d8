"""Write Cloud Optimized Point Clouds (COPC 1.0): LAZ files with a chunk for each node of an octree."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import laspy

from tomosar_plugin.io.clouds.octree import ROOT, SPAN, Key, Octree
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.feedback import Feedback

COPC_ENDING = ".copc.laz"

_USER = "copc"
_INFO_RECORD, _HIERARCHY_RECORD = 1, 1000
_INFO = struct.Struct("<5d2Q2d88x")
"""Centre, half side and spacing; the root page's offset and size; the range of GPS times."""
_ENTRY = struct.Struct("<4iQ2i")
"""A node's key; its chunk's offset and size; its number of points."""
_EXTENDED_HEADER = struct.Struct("<2x16sHQ32s")
_TABLE_POINTER_BYTES = 8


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

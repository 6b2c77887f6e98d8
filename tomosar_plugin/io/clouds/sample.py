"""Look into a LAS, LAZ or COPC file in a time that does not grow with it."""

from pathlib import Path
from typing import Any, BinaryIO

import laspy
import numpy as np
from numpy.typing import NDArray

_RUNS = 100


def sample_cloud(path: Path, most: int = 150_000) -> Any:
    """Return a ``laspy.LasData`` of at most `most` points, whose header is that of the whole file.

    Compressed points can be read only from the start of a chunk, so the sample is made of runs.
    """
    with path.open("rb") as file:
        header = laspy.LasHeader.read_from(file)
        runs = [np.empty(0, header.point_format.dtype())]
        if header.point_count:
            file.seek(header.offset_to_point_data)
            runs += (_compressed_runs if header.are_points_compressed else _plain_runs)(file, header, most)
    return laspy.LasData(header, laspy.PackedPointRecord(np.concatenate(runs), header.point_format))


def _plain_runs(file: BinaryIO, header: Any, most: int) -> list[NDArray[Any]]:
    dtype, runs = header.point_format.dtype(), []
    edges = np.linspace(0, header.point_count, _RUNS + 1).astype(int).tolist()
    for first, count in zip(edges, np.diff(edges).tolist(), strict=False):
        file.seek(header.offset_to_point_data + first * dtype.itemsize)
        runs.append(np.frombuffer(file.read(min(count, most // _RUNS) * dtype.itemsize), dtype))
    return runs


def _compressed_runs(file: BinaryIO, header: Any, most: int) -> list[NDArray[Any]]:
    import lazrs

    dtype, layout, runs = header.point_format.dtype(), header.vlrs.get("LasZipVlr")[0].record_data, []
    counts, sizes = np.array(lazrs.read_chunk_table(file, lazrs.LazVlr(layout))).T
    starts = file.tell() + np.cumsum(sizes) - sizes
    ends = np.minimum(np.cumsum(counts), header.point_count)  # The last chunk may claim to be full.
    counts = wanted = np.diff(ends, prepend=0)
    if header.point_count > most:
        hit = np.searchsorted(ends, (np.arange(_RUNS) + 0.5) * header.point_count / _RUNS)
        wanted = np.minimum(counts, np.bincount(hit, minlength=len(counts)) * (most // _RUNS))
    for start, size, count in np.transpose([starts, sizes, wanted])[wanted > 0].tolist():
        file.seek(start)
        unpacked = np.empty(count * dtype.itemsize, np.uint8)
        lazrs.decompress_points_with_chunk_table(file.read(size), layout, unpacked, [(count, size)])
        runs.append(unpacked.view(dtype))
    return runs

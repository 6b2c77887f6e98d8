"""Write and read our LAS 1.4, LAZ and COPC files as streams of points."""

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import laspy
import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.atomic import check_output
from tomosar_plugin.io.clouds.condition import Condition
from tomosar_plugin.io.clouds.octree import COPC_ENDING, compressor_errors, is_copc, write_copc
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import SOFTWARE, parse_provenance
from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.points import STANDARD_FIELDS, PointField, Points

SUFFIXES = (".las", ".laz")
PROVENANCE_RECORD = ("TomoSAR", 1)
"""User id and record id of the variable-length record that holds the provenance."""
_UNREADABLE = (OSError, ValueError, RuntimeError, laspy.LaspyException)

LIDAR_FIELDS = (
    PointField("intensity", "Strength of the return", dtype="uint16"),
    PointField("classification", "Class of the ASPRS", dtype="uint8"),
    PointField("height_std", "Standard deviation (m)"),
)
_LIDAR_STD_M = 0.1
"""Assumed, since LAS files state none."""

_SCALE = 0.001
_POINTS_AT_ONCE = 200_000
_RUNS = 100


@dataclass(frozen=True)
class Cloud:
    """A written cloud.

    Attributes:
        path: The file.
        point_count: The number of points.
        bounds: Least x, least y, greatest x, greatest y. The scene's middle if there is no point.
        conditions: What the points that are read must meet. The count and the bounds are of those.
        lidar: Whether it is another program's, whose fields are then `LIDAR_FIELDS`.
        unpacked: A scratch file with the records of a compressed cloud, which are then read from there.
    """

    path: Path
    point_count: int
    bounds: tuple[float, float, float, float]
    conditions: tuple[Condition, ...] = ()
    lidar: bool = False
    unpacked: Path | None = None

    def unpack(self, scratch: Path, feedback: Feedback, *, all_cores: bool = False) -> "Cloud":
        """Return the cloud for several passes. If compressed, it is decompressed once, to a scratch file."""
        header = read_header(self.path)[0]
        if not header.are_points_compressed:
            return self
        with scratch.open("wb") as file, closing(self._records(all_cores)) as records:
            done = 0
            while done < header.point_count:
                try:
                    record = next(records)
                except (StopIteration, *_UNREADABLE) as error:
                    raise self._damaged() from error
                file.write(record.array.data)
                done += len(record)
                feedback.step(done / header.point_count)
        return replace(self, unpacked=scratch)

    def where(self, conditions: Sequence[Condition]) -> "Cloud":
        """Return the cloud of the points that meet all conditions, which takes a pass over the file."""
        chosen, count, seen = replace(self, conditions=tuple(conditions)), 0, 0
        low, high = np.full(2, np.inf), np.full(2, -np.inf)
        try:
            for points, read in chosen._batches():
                count, seen = count + len(points), seen + read
                low = np.minimum(low, [points.x.min(initial=np.inf), points.y.min(initial=np.inf)])
                high = np.maximum(high, [points.x.max(initial=-np.inf), points.y.max(initial=-np.inf)])
        except _UNREADABLE as error:
            raise self._damaged() from error
        if seen < self.point_count:
            raise self._damaged()
        return replace(chosen, point_count=count, bounds=(low[0], low[1], high[0], high[1]))

    def read(self, feedback: Feedback) -> Iterator[tuple[slice, Points]]:
        """Yield the points a bounded batch at a time, each with its place in the file."""
        done = 0
        with closing(self._batches()) as batches:
            while done < self.point_count:
                try:
                    points, _ = next(batches)
                except (StopIteration, *_UNREADABLE) as error:
                    raise self._damaged() from error
                if not len(points):
                    continue
                yield slice(done, done + len(points)), points
                done += len(points)
                feedback.step(done / self.point_count)

    def _damaged(self) -> InputError:
        return InputError(f"The cloud {self.path} is cut short or damaged. Make it again.")

    def _records(self, all_cores: bool = False) -> Generator[Any, None, None]:
        with laspy.open(self.path, laz_backend=_codec(all_cores and _has_small_chunks(self.path))) as reader:
            if self.unpacked is None:
                yield from reader.chunk_iterator(_POINTS_AT_ONCE)
                return
            header = reader.header
        with self.unpacked.open("rb") as file:
            while len(array := np.fromfile(file, header.point_format.dtype(), _POINTS_AT_ONCE)):
                yield laspy.ScaleAwarePointRecord(array, header.point_format, header.scales, header.offsets)

    def _batches(self) -> Generator[tuple[Points, int], None, None]:
        """Yield the chosen points of each batch, and how many it had."""
        with closing(self._records()) as records:
            for record in records:
                names = record.point_format.extra_dimension_names
                standard = {name: np.asarray(getattr(record, name)) for name in STANDARD_FIELDS}
                fields = _lidar_fields(record) if self.lidar else {name: record.array[name] for name in names}
                points = Points(**standard, fields=fields)
                if self.conditions:
                    column = partial(getattr, record)
                    points = points.take(np.all([each.holds(column) for each in self.conditions], axis=0))
                yield points, len(record)


def _codec(all_cores: bool) -> laspy.LazBackend:
    """The codec holds the GIL, so only its own threads can share its work. Their number cannot be set."""
    return laspy.LazBackend.LazrsParallel if all_cores else laspy.LazBackend.Lazrs


def _has_small_chunks(path: Path) -> bool:
    """The parallel decoder holds whole chunks, and believes the sizes in a damaged table of them."""
    import lazrs

    with path.open("rb") as file:
        header = laspy.LasHeader.read_from(file)
        file.seek(header.offset_to_point_data)
        try:
            chunks = lazrs.read_chunk_table(file, lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data))
        except lazrs.LazrsError:
            return False
    counts, sizes = np.array(chunks, float).reshape(-1, 2).T
    whole = counts.sum() >= header.point_count and sizes.sum() <= path.stat().st_size
    return bool(whole and counts.max(initial=0) <= _POINTS_AT_ONCE)


def _lidar_fields(record: Any) -> dict[str, NDArray[Any]]:
    own = {name: np.asarray(record[name]) for name in ("intensity", "classification")}
    return own | {"height_std": np.full(len(record), _LIDAR_STD_M, "f4")}


def read_header(path: Path) -> tuple[laspy.LasHeader, dict[str, Any]]:
    """Return a cloud's header and its provenance, which is empty if the cloud is not one of ours."""
    try:
        with path.open("rb") as file:
            if file.peek(4)[:4] != b"LASF":
                raise ValueError("it is not a point cloud")
            header = laspy.LasHeader.read_from(file, read_evlrs=True)
    except _UNREADABLE as error:
        raise InputError(f"The cloud {path} cannot be read: {error}. Give a LAS or LAZ file.") from error
    header.vlrs.extend(header.evlrs or ())  # PDAL moves records behind the points.
    ours = header.vlrs.get_by_id(PROVENANCE_RECORD[0], [PROVENANCE_RECORD[1]])
    return header, parse_provenance(ours[0].record_data, path) if ours else {}


def cloud_stem(path: Path) -> str:
    """Return the name without ``.las``, ``.laz`` or ``.copc.laz``."""
    return path.name[: -len(COPC_ENDING)] if is_copc(path) else path.stem


def can_compress() -> bool:
    """Return whether LAZ and COPC can be written."""
    return bool(laspy.LazBackend.Lazrs.is_available())


def check_cloud_output(output: str | os.PathLike[str], inputs: Iterable[Path]) -> Path:
    """Return the absolute path of a cloud that can be written, or refuse it."""
    path = check_output(output, suffixes=SUFFIXES, inputs=inputs)
    if _compressed(path) and not can_compress():
        raise InputError(f"Writing {path} needs the Python package lazrs. Install it, or write a .las file.")
    return path


def write_cloud(
    path: Path,
    batches: Iterable[Points],
    fields: Sequence[PointField],
    frame: MapFrame,
    provenance: str,
    *,
    feedback: Feedback | None = None,
    all_cores: bool = False,
) -> Cloud:
    """Write points as they come, in point format 6, compressed if `path` ends in ``.laz``.

    With ``.copc.laz`` they are then sorted into levels of detail, which `feedback` follows and may cancel.
    `all_cores` may compress plain LAZ, which gives the same bytes.
    """
    if is_copc(path):
        with TemporaryDirectory(dir=path.parent) as scratch:
            plain = write_cloud(Path(scratch) / "unsorted.las", batches, fields, frame, provenance)
            write_copc(plain.path, path, feedback or Feedback())
        return replace(plain, path=path)
    header = _header(fields, frame, provenance)
    with (
        compressor_errors(),
        path.open("wb+") as file,
        laspy.LasWriter(file, header, _compressed(path), _codec(all_cores), False) as writer,
    ):
        for points in batches:
            writer.write_points(_record(points, header))
    written = writer.header
    low, high = (written.mins, written.maxs) if written.point_count else (frame.centre, frame.centre)
    return Cloud(path, int(written.point_count), (low[0], low[1], high[0], high[1]))


def _compressed(path: Path) -> bool:
    return path.suffix.lower() == ".laz"


def _header(fields: Sequence[PointField], frame: MapFrame, provenance: str) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.add_extra_dims(
        [laspy.ExtraBytesParams(each.name, each.dtype, each.description) for each in fields]
    )
    header.scales = np.full(3, _SCALE)
    header.offsets = np.round([*frame.centre, 0.0], -3)
    header.generating_software = SOFTWARE
    header.global_encoding.wkt = True
    header.global_encoding.synthetic_return_numbers = True
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(frame.cloud_wkt))
    header.vlrs.append(laspy.VLR(*PROVENANCE_RECORD, "Version and settings (JSON)", provenance.encode()))
    # laspy takes each field's least and greatest value from the first point of a batch, so declare none.
    for described in header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs:
        described.options = 0
    return header


def _record(points: Points, header: laspy.LasHeader) -> laspy.PackedPointRecord:
    record = laspy.PackedPointRecord.zeros(len(points), header.point_format)
    steps = np.rint((np.array([points.x, points.y, points.z]) - header.offsets[:, None]) / _SCALE)
    if not (abs(steps) < 2**31).all():
        raise TomoSARError(
            "The points lie too far apart in the output CRS for millimetre steps. "
            "Choose a CRS made for the scene."
        )
    if len(points):
        record["X"], record["Y"], record["Z"] = steps.astype(np.int32)
        record["return_number"] = points.return_number.astype(np.uint8)
        record["number_of_returns"] = points.number_of_returns.astype(np.uint8)
    for name, values in points.fields.items():
        record.array[name] = values
    return record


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

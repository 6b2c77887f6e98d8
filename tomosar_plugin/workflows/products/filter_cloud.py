"""Drop a cloud's poor and isolated points."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.clouds.condition import Condition
from tomosar_plugin.io.clouds.display import stage_cloud
from tomosar_plugin.io.clouds.las import check_cloud_output, write_cloud
from tomosar_plugin.io.clouds.octree import is_copc
from tomosar_plugin.io.clouds.point_tiles import PointTiles, records, tile_side_m
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.provenance import recorded
from tomosar_plugin.products.isolation import isolation_m, surface_tolerance_m, unusually_large
from tomosar_plugin.products.neighbourhoods import NEIGHBOURS
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.points import STANDARD_FIELDS, Points
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.source_digest import library_digest
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import Needs
from tomosar_plugin.workflows.running.compiling import compiling_noted
from tomosar_plugin.workflows.running.runner import Arrays, Cost, Resources, Tile, reserve, run_tiled

_NEEDS = Needs(shared_mb=250, thread_mb=80)
_SECONDS_PER_POINT = 7e-7
"""Measured on one core."""
_WORDS = {
    "min_coherence": "a coherence of at least {:.3g}",
    "min_snr_db": "an SNR of at least {:.3g} dB",
    "max_height_std_m": "a standard deviation of height of at most {:.3g} m",
    "max_neighbour_distance_m": "a mean distance to their neighbours of at most {:.3g} m",
    "max_surface_distance_m": "a distance from their neighbours' surface of at most {:.3g} m",
    "range_ends_m": "a height clear of the range's ends, {0[0]:g} and {0[1]:g} m",
}


@dataclass(frozen=True)
class _Limits:
    min_coherence: float | None
    min_snr_db: float | None
    max_height_std_m: float | None
    max_neighbour_distance_m: float | None
    max_surface_distance_m: float | None
    range_ends_m: tuple[float, ...]

    def good(self, points: Points) -> Flags:
        fields = points.fields
        good = ~points.at_ends(self.range_ends_m)
        good &= fields["height_std"] <= self.max_height_std_m
        for name, least in (("coherence", self.min_coherence), ("snr_db", self.min_snr_db)):
            if least is not None:
                good &= fields[name] >= least
        return good


class _Wanted:
    """The points that the user asks for, by place and by field."""

    def __init__(self, source: CloudSource, area: Area | None, where: str | None) -> None:
        self._frame, self._outline = source.frame, Outline(area) if area else None
        self._condition = Condition(where, [*STANDARD_FIELDS, *source.fields]) if where else None
        self.record = {name: value for name, value in (("where", where), ("area", bool(area))) if value}

    def among(self, points: Points) -> Flags:
        wanted = np.ones(len(points), bool)
        if self._condition:
            columns = {name: getattr(points, name) for name in STANDARD_FIELDS} | dict(points.fields)
            wanted &= self._condition.holds(columns.__getitem__)
        if self._outline:
            wanted &= self._outline.contains(*self._frame.degrees(points.x, points.y))
        return wanted


@repeats_warnings
def filter_cloud(
    cloud: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    min_coherence: float | None = None,
    min_snr_db: float | None = None,
    max_height_std_m: float | None = None,
    drop_range_ends: bool = False,
    drop_isolated: bool = True,
    max_neighbour_distance_m: float | None = None,
    max_surface_distance_m: float | None = None,
    area: Area | None = None,
    where: str | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write the points that are good and lie among others, with all their fields.

    A greatest value that is left out follows from the cloud's own density and standard deviations.

    Args:
        cloud: A cloud of ours.
        output: The LAS, LAZ or COPC file to write.
        min_coherence: The least ``coherence``, if any.
        min_snr_db: The least ``snr_db``, if any.
        max_height_std_m: The greatest ``height_std``.
        drop_range_ends: Whether to drop points held at an end of the searched heights.
        drop_isolated: Whether to apply the next two limits.
        max_neighbour_distance_m: The greatest mean distance to the 16 nearest good points.
        max_surface_distance_m: The greatest distance from the plane that fits those.
        area: If given, only the points that stand in it are kept.
        where: Limits on any fields, such as ``velocity < -2 AND z > 40``. Points outside these or the area
            still count as neighbours.
        threads: How many cores to use. All if None. The result does not depend on it.
        memory_mb: The most megabytes that the run may add to the process. It uses fewer threads if need be.
        feedback: Gets the limits, the counts and the progress, and may cancel.

    Returns:
        The output's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> import laspy
        >>> kept = laspy.read(ts.filter_cloud("city.laz", "kept.laz", min_coherence=0.8))
        >>> round(float(kept["coherence"].min()), 2)
        0.8
    """
    feedback, source = feedback or Feedback(), CloudSource(cloud)
    source.require("height_above_ref", "height_std", "coherence", "snr_db")
    limits = _Limits(
        check_number("least coherence", min_coherence, 0, 1),
        check_number("least SNR", min_snr_db),
        check_number("greatest standard deviation of height", max_height_std_m, 0),
        check_number("greatest distance to neighbours", max_neighbour_distance_m, 0),
        check_number("greatest distance from the surface", max_surface_distance_m, 0),
        _range_ends_m(source) if drop_range_ends else (),
    )
    if not drop_isolated and (max_neighbour_distance_m, max_surface_distance_m) != (None, None):
        raise InputError("A distance is given, but isolated points are to be kept. Leave out one of the two.")
    wanted = _Wanted(source, area, where)
    target = check_cloud_output(output, [source.path])
    sorting = 0.7 if is_copc(target) else 1
    sifting = feedback.part(0.1, sorting)
    with (
        reserve(target, "filtered", _NEEDS, feedback, threads=threads, memory_mb=memory_mb) as resources,
        compiling_noted(feedback),
        staged_outputs(feedback) as staging,
    ):
        unpacked, all_cores = staging.scratch(target) / "records", resources.budget.all_cores
        source.cloud = source.cloud.unpack(unpacked, feedback.part(0, 0.09), all_cores=all_cores)
        sample_m, (stds_m,) = source.sample(("height_std",), feedback.part(0.09, 0.1))
        if limits.max_height_std_m is None:
            limits = replace(limits, max_height_std_m=unusually_large(stds_m))
        measures = None
        if drop_isolated:
            measures = staging.scratch(target) / "isolation"
            sample = _measure(source, limits, sample_m, measures, resources, sifting.part(0, 0.8))
            limits = _with_distances(limits, sample, stds_m)
        used = {name: value for name, value in asdict(limits).items() if value not in (None, (), math.inf)}
        words = "; ".join(_WORDS[name].format(value) for name, value in used.items())
        feedback.info(f"Keeping the points with {words or 'any quality'}.")
        used |= wanted.record
        kept, fields = (
            _kept(source, limits, wanted, measures, sifting.part(0.8, 1)),
            list(source.fields.values()),
        )
        staged, provenance = stage_cloud(staging, target), source.provenance("filter_cloud", used, target)
        writing = feedback.part(sorting, 1)
        write_cloud(staged, kept, fields, source.frame, provenance, feedback=writing, all_cores=all_cores)
    return target


def _range_ends_m(source: CloudSource) -> tuple[float, ...]:
    if "merged" in source.record:
        raise InputError(
            f"The cloud {source.path} is merged, so it has no one height range. Drop the points at the "
            "range's ends from each cloud before you merge them."
        )
    return recorded(Search, source.record).height_m


def _measure(
    source: CloudSource,
    limits: _Limits,
    sample_m: Floats,
    path: Path,
    resources: Resources,
    feedback: Feedback,
) -> Floats:
    """Store the good points' isolation at `path`, in the cloud's order, and return a sample of it."""
    count = source.cloud.point_count
    side_m = tile_side_m(sample_m, count)
    tiles = PointTiles(path.parent, side_m, margin=side_m / 8)
    with path.open("wb") as file:  # Written out, since a full disk under a mapped file kills the process.
        for part, points in source.cloud.read(feedback.part(0, 0.15)):
            file.write(bytes(12 * len(points)))
            table = records({"index": np.arange(part.start, part.stop), "place": source.places_m(points)})
            table = table.compress(limits.good(points))
            tiles.add(table, table["place"])
    samples = [np.empty((0, 3))]
    job = _IsolationJob(tiles, count)
    with run_tiled(job, 0, tiles.windows, resources, feedback.part(0.15, 1)) as results:
        for _, found in results:
            rows = found["isolation"].astype("f4").view("V12")[:, 0]  # Whole rows are copied much faster.
            np.memmap(path, "V12", "r+", shape=count)[found["index"]] = rows
            samples.append(found["isolation"][:: 1 + count // len(sample_m) // 2].copy())
    return np.concatenate(samples)


@dataclass(frozen=True)
class _IsolationJob:
    """The `TileJob` of a filter. Each tile's file also holds the points around it, so it needs no halo."""

    tiles: PointTiles
    point_count: int

    @property
    def scene(self) -> Window:
        return self.tiles.scene

    @property
    def key(self) -> str:
        return library_digest() + self.tiles.digest

    def cost(self, tiles: Sequence[Window]) -> Cost:
        return Cost(160 * self.point_count, 32 * self.point_count, _SECONDS_PER_POINT * self.point_count)

    def open(self, feedback: Feedback) -> AbstractContextManager[Callable[[Tile], Arrays]]:
        return nullcontext(self._isolation)

    def _isolation(self, tile: Tile) -> Arrays:
        key = tile.write.row, tile.write.column
        table = self.tiles.read(key)
        own = self.tiles.owned(key, table["place"])
        return {"index": table["index"][own], "isolation": isolation_m(table["place"], own)}


def _with_distances(limits: _Limits, sample: Floats, stds_m: Floats) -> _Limits:
    if limits.max_neighbour_distance_m is None:
        limits = replace(limits, max_neighbour_distance_m=unusually_large(sample[:, 1]))
    if limits.max_surface_distance_m is None:
        limits = replace(limits, max_surface_distance_m=surface_tolerance_m(sample, stds_m))
    return limits


def _kept(
    source: CloudSource, limits: _Limits, wanted: _Wanted, measures: Path | None, feedback: Feedback
) -> Iterator[Points]:
    total, chosen, good, kept = source.cloud.point_count, 0, 0, 0
    for part, points in source.cloud.read(feedback):
        keep = wanted.among(points)
        chosen += int(keep.sum())
        keep &= limits.good(points)
        good += int(keep.sum())
        if measures:
            _, apart_m, off_m = np.fromfile(measures, "3f4", len(points), offset=12 * part.start).T
            keep &= np.isfinite(apart_m) & (apart_m <= limits.max_neighbour_distance_m)
            keep &= off_m <= limits.max_surface_distance_m
        kept += int(keep.sum())
        yield points.take(keep)
    counts = f"{total - chosen:,} lay outside the area or the fields' limits, " * bool(wanted.record)
    counts += f"{chosen - good:,} were poor and {good - kept:,} isolated"
    if not kept:
        raise InputError(
            f"No point of {source.path} is left: {counts}. Loosen the limits. "
            f"A point with fewer than {NEIGHBOURS} good ones around it is isolated."
        )
    feedback.info(f"Kept {kept:,} of {total:,} points: {counts}.")

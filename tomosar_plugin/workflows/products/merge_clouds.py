"""Join clouds of one place, with the height offsets between them removed."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.clouds.display import stage_cloud
from tomosar_plugin.io.clouds.las import check_cloud_output, write_cloud
from tomosar_plugin.io.clouds.octree import is_copc
from tomosar_plugin.io.clouds.source import NOISE, VEGETATION, CloudSource
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.products.offsets import FEWEST_PAIRS, elevation_direction, height_offset
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.points import PointField, Points

_SOURCE = PointField("source", "Number of the cloud, from 1", dtype="uint16")
_NEEDED = ("row", "column", "height_above_ref")
_MOST_CLOUDS = 50
"""Their records must fit in the 64 kB of one LAS record."""


@dataclass(frozen=True)
class _Part:
    source: CloudSource
    shift_m: Floats


@repeats_warnings
def merge_clouds(
    clouds: Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    remove_offsets: bool = True,
    reference: str | os.PathLike[str] | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write the points of several clouds as one, with the number of each one's cloud as ``source``.

    Args:
        clouds: Clouds of ours in one CRS. The first stays where it is.
        output: The LAS, LAZ or COPC file to write.
        remove_offsets: Whether to move each cloud onto those before it. An error in a reference height
            moves points along their range circles, so they move back that way: on the map too.
        reference: Lidar, or any cloud whose heights are trusted. If given, every cloud is moved onto it,
            and one cloud is enough. Its own points are not written.
        feedback: Gets the offsets and the progress, and may cancel.

    Returns:
        The output's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> import laspy
        >>> other = ts.filter_cloud("city.laz", "other.laz")
        >>> merged = laspy.read(ts.merge_clouds(["city.laz", other], "merged.laz"))
        >>> sorted(set(merged["source"].tolist()))
        [1, 2]
    """
    feedback, sources = feedback or Feedback(), _open(clouds, 1 if reference else 2)
    if reference and not remove_offsets:
        raise InputError("A reference is given, but offsets are to be kept. Leave out one of the two.")
    trusted = CloudSource(reference, lidar_without=NOISE + VEGETATION) if reference else None
    target = check_cloud_output(output, [source.path for source in (*sources, trusted) if source])
    parts = [_Part(source, np.zeros(3)) for source in sources]
    if remove_offsets:
        tie_m = _reference_m(trusted, sources, feedback.part(0, 0.1)) if trusted else None
        parts = list(_aligned(sources, tie_m, feedback.part(0.1, 0.4)))
    fields = [*{name: field for source in sources for name, field in source.fields.items()}.values(), _SOURCE]
    merged = [
        {"input": part.source.path.name, "shift_m": part.shift_m.round(3).tolist()}
        | {key: part.source.record[key] for key in ("method", "search", "steps") if key in part.source.record}
        for part in parts
    ]
    tie = {"reference": trusted.path.name} if trusted else {}
    provenance = provenance_text(
        {"merged": merged, "vertical_datum": sources[0].record["vertical_datum"], **tie}
    )
    if len(parts) == 1:  # It still has one stack and one line of sight.
        fields.remove(_SOURCE)
        provenance = sources[0].provenance("merge_clouds", {**tie, "shift_m": merged[0]["shift_m"]}, target)
    share = 0.6 if is_copc(target) else 1
    with staged_outputs(feedback) as staging:
        staged, points = stage_cloud(staging, target), _points(parts, fields, feedback.part(0.4, share))
        sorting = feedback.part(share, 1)
        written = write_cloud(staged, points, fields, sources[0].frame, provenance, feedback=sorting)
    feedback.info(f"Wrote {written.point_count:,} points to {target}. Their motion is unchanged.")
    return target


def _open(clouds: Sequence[str | os.PathLike[str]], fewest: int) -> list[CloudSource]:
    count = 1 if isinstance(clouds, str | os.PathLike) else len(clouds)
    if isinstance(clouds, str | os.PathLike) or not fewest <= count <= _MOST_CLOUDS:
        raise InputError(
            f"{count} cloud(s) are given. Give 2 to {_MOST_CLOUDS} to merge, or one and a reference."
        )
    sources = [CloudSource(cloud) for cloud in clouds]
    systems = [f"{each.frame.crs.name} with heights in {each.record['vertical_datum']}" for each in sources]
    for index, source in enumerate(sources):
        source.require(*_NEEDED)
        if "merged" in source.record:
            raise InputError(
                f"The cloud {source.path} is merged already. Give all the single clouds at once."
            )
        if any(source.path.samefile(earlier.path) for earlier in sources[:index]):
            raise InputError(f"The cloud {source.path} is given twice. Give each once.")
        if systems[index] != systems[0] or source.frame.crs != sources[0].frame.crs:
            raise InputError(
                f"The cloud {source.path} is in {systems[index]}, but the first is in {systems[0]}. "
                "Invert both with the same CRS and vertical datum."
            )
    return sources


def _reference_m(reference: CloudSource, sources: Sequence[CloudSource], feedback: Feedback) -> Floats:
    """Return a sample of the reference in the clouds' CRS, in metres.

    A difference of datum would be taken for an error of height, and move the clouds sideways too.
    """
    ours, theirs = sources[0].frame, reference.frame
    if ours.ellipsoidal != theirs.ellipsoidal:
        stated = theirs.vertical.name if theirs.vertical else "sea level, as it states no datum"
        stated = "the ellipsoid" if theirs.ellipsoidal else stated
        raise InputError(
            f"The heights of {reference.path} count from {stated}, "
            f"but the clouds' from {sources[0].record['vertical_datum']}. Invert with the reference's "
            "vertical datum, or with a geoid if that is sea level."
        )
    if not theirs.ellipsoidal and (theirs.vertical is None or theirs.vertical != ours.vertical):
        feedback.warn(
            f"{reference.path.name} does not state the clouds' vertical datum. Its heights are taken as if "
            "it did, so any difference between the two sea levels goes into the result."
        )
    places_m = reference.sample((), feedback)[0]
    x, y = ours.project(*theirs.degrees(*(places_m[:, :2] / reference.unit_m[:2]).T))
    return np.column_stack([x * sources[0].unit_m[0], y * sources[0].unit_m[1], places_m[:, 2]])


def _aligned(sources: Sequence[CloudSource], tie_m: Floats | None, feedback: Feedback) -> Iterator[_Part]:
    placed_m = np.empty((0, 3)) if tie_m is None else tie_m
    for index, source in enumerate(sources):
        places_m, fields = source.sample(
            _NEEDED, feedback.part(index / len(sources), (index + 1) / len(sources))
        )
        places_m *= sources[0].unit_m / source.unit_m
        shift_m = _shift_m(source, places_m, fields, placed_m, feedback) if len(placed_m) else np.zeros(3)
        if tie_m is None:
            placed_m = np.concatenate([placed_m, places_m + shift_m])
        yield _Part(source, shift_m)


def _shift_m(
    source: CloudSource, places_m: Floats, fields: Floats, others_m: Floats, feedback: Feedback
) -> Floats:
    direction = elevation_direction(places_m, *fields)
    offset = height_offset(places_m, direction, others_m)
    if offset is None:
        raise InputError(
            f"The cloud {source.path} shares fewer than {FEWEST_PAIRS} places with the reference or those "
            "before it, so its offset is unknown. Put a cloud that overlaps both before it, or merge without "
            "removing offsets."
        )
    shift_m = -offset.height_m * direction
    feedback.info(
        f"{source.path.name} is moved {shift_m[2]:+.2f} m in z, {shift_m[0]:+.2f} in x and {shift_m[1]:+.2f} "
        f"in y. Then {offset.pairs:,} pairs of points differ in height by about {offset.spread_m:.1f} m."
    )
    return shift_m


def _points(parts: Sequence[_Part], fields: Sequence[PointField], feedback: Feedback) -> Iterator[Points]:
    for index, part in enumerate(parts):
        east, north, up = part.shift_m / parts[0].source.unit_m
        for _, points in part.source.cloud.read(feedback.part(index / len(parts), (index + 1) / len(parts))):
            values = dict(points.fields)
            if _SOURCE in fields:
                values[_SOURCE.name] = np.full(len(points), index + 1, _SOURCE.dtype)
            for field in fields:
                blank = np.nan if field.dtype.startswith("float") else 0
                values.setdefault(field.name, np.full(len(points), blank, field.dtype))
            # A lone cloud's reference surface moves with it, so that these still fit the stack's phase.
            if len(parts) > 1:
                values["height_above_ref"] = values["height_above_ref"] + np.float32(part.shift_m[2])
            if len(parts) > 1 and "elevation" in values:
                along_m = np.copysign(np.linalg.norm(part.shift_m), part.shift_m[2])
                values["elevation"] = values["elevation"] + np.float32(along_m)
            yield replace(points, x=points.x + east, y=points.y + north, z=points.z + up, fields=values)

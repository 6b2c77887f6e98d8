"""Give each building of a footprint layer its height and motion."""

import math
import os
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from tomosar_plugin.geometry.vertical_datum import ELLIPSOID, VerticalDatum, stated_datum
from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.geopackage import check_replaceable, stored
from tomosar_plugin.io.clouds.point_tiles import Key, PointTiles, records, tile_side_m
from tomosar_plugin.io.clouds.source import NOISE, VEGETATION, CloudSource
from tomosar_plugin.io.stack.terrain import Dem, implied_unit
from tomosar_plugin.io.styles import VIRIDIS, check_style
from tomosar_plugin.io.vectors.building_style import class_style, height_style
from tomosar_plugin.io.vectors.cityjson import Block, write_cityjson
from tomosar_plugin.io.vectors.footprints import LAYER, FootprintCopy, Footprints
from tomosar_plugin.products import buildings_motion as motion
from tomosar_plugin.products.buildings import GROUND_REACH_M, Building, describe_building
from tomosar_plugin.products.buildings_roofs import FEWEST_POINTS, depth_inside_m
from tomosar_plugin.records.arrays import Flags, Floats, Integers, Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Polygon
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import DemTerrain
from tomosar_plugin.workflows.products.point_series import (
    find_stack,
    point_tables,
    series_needs,
    series_tables,
)
from tomosar_plugin.workflows.running.runner import reserve

_PREFIX = "sar_"
_TILE_M = 256.0
_ROW_BYTES = 64
"""Tiles of longer rows than this hold fewer points."""
_WALL_REACH_M = 10.0
"""How far outside its footprint a building's points can be told from those in the open."""
_DATES = ("first_date", "last_date")


@repeats_warnings
def building_stats(
    cloud: str | os.PathLike[str],
    footprints: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    layer: str | None = None,
    dem: str | os.PathLike[str] | None = None,
    dem_datum: str | None = None,
    cityjson: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write a styled copy of the footprints with each building's height, motion, class and rank.

    If the stack that was inverted can be found, motion comes from the points' displacement series.

    Args:
        cloud: A cloud of ours, or lidar, whose noise and vegetation are left out.
        footprints: A file of polygons, in any CRS.
        output: The GeoPackage to write.
        layer: The footprints' layer, if the file has several.
        dem: A terrain model, which gives the ground where the radar saw none.
        dem_datum: What its heights count from, as for `open_stack`.
        cityjson: A ``.json`` file to write too, with the buildings as LoD1 blocks.
        threads: How many cores make the series. All if None.
        memory_mb: The most megabytes that the run may add to the process.
        feedback: Gets the counts and the progress, and may cancel.

    Returns:
        The output's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> import sqlite3
        >>> buildings = ts.building_stats("city.laz", "city_data/footprints.geojson", "roofs.gpkg")
        >>> layer = sqlite3.connect(buildings)
        >>> ground_error_m = "max(abs(sar_ground_z - ground_ellipsoid_m))"
        >>> layer.execute(f"SELECT count(sar_top_height), {ground_error_m} < 1 FROM buildings").fetchone()
        (4, 1)
        >>> layer.close()
    """
    feedback, source = feedback or Feedback(), CloudSource(cloud, lidar_without=NOISE + VEGETATION)
    source.require("height_std")
    outlines = Footprints(Path(footprints).expanduser(), layer, source.frame.crs)
    fields, terrain = _fields(source, outlines), Path(dem).expanduser() if dem else None
    inputs = [source.path, *outlines.files, *([terrain] if terrain else [])]
    target = check_output(output, suffixes=(".gpkg",), inputs=inputs)
    blocks = check_output(cityjson, suffixes=(".json",), inputs=inputs) if cityjson else None
    check_replaceable(target, LAYER)
    style = check_style(target, feedback)
    source.warn_if_views_mix(feedback)
    stack = _stack(source, feedback)
    with ExitStack() as opened:
        surface = terrain and DemTerrain(terrain, dem_datum, implied_unit(terrain, dem_datum, feedback))
        ground = _Terrain(Dem(surface, opened), source) if surface else None
        resources = opened.enter_context(
            reserve(target, "buildings", series_needs(stack), feedback, threads=threads, memory_mb=memory_mb)
        )
        staging = opened.enter_context(staged_outputs(feedback))
        scratch, reading = staging.scratch(target), feedback.part(0.05, 0.3)
        (scratch / "series").mkdir()
        survey = _Survey(source, stack, ground, scratch, feedback.part(0, 0.05))
        survey.take(
            series_tables(source, stack, scratch / "series", resources, reading)
            if stack
            else point_tables(source, reading)
        )
        settings = {
            "footprints": Path(footprints).name,
            "dem": terrain and terrain.name,
            "series": bool(stack),
        }
        provenance = source.provenance("building_stats", settings)
        with outlines.copy(staging.stage(target), fields, provenance, feedback) as copy:
            ids = survey.measure(copy, feedback.part(0.3, 1))
            outlines.report(feedback)
            if not survey.seen:
                raise InputError(
                    f"No footprint of {footprints} has points of {source.path} in or around it. Check that "
                    "they are polygons of the same place, and that their CRS is right."
                )
            if blocks:
                found = _blocks(copy, ids, source.unit_m[2], feedback)
                write_cityjson(staging.stage(blocks), found, source.frame.crs, provenance, scratch)
        top_m = len(VIRIDIS) * max(1, round(np.percentile(survey.heights_m or [0], 98) / len(VIRIDIS)))
        text = class_style() if "velocity" in source.motions else height_style(top_m)
        staging.stage(style).write_text(text, "utf-8")
    survey.report(copy.count, feedback)
    return target


def _stack(source: CloudSource, feedback: Feedback) -> Stack | None:
    if "velocity" not in source.motions:
        return None
    stack = find_stack(source, feedback)
    if stack and stack.image_count >= motion.FEWEST_DATES:
        return stack
    feedback.info(
        f"The cloud's stack is not found, or has under {motion.FEWEST_DATES} dates. So motion comes from the "
        "velocities alone, without sar_displacement and sar_acceleration."
    )
    return None


def _fields(source: CloudSource, outlines: Footprints) -> dict[str, str]:
    """Return the GeoPackage type of each new field."""
    types = {f"{name}{end}": "REAL" for name in ("height", *source.motions) for end in ("", "_std")}
    types |= dict.fromkeys(("top_height", "top_z", "roof_z", "ground_z"), "REAL")
    types |= dict.fromkeys(("points", "roof_points", "ground_points"), "INTEGER")
    types |= {"roof_std": "REAL", "roof_pitch": "REAL", "ground_source": "TEXT"}
    if "velocity" in source.motions:
        measures = ("relative_velocity", "displacement", "acceleration", "tilt")
        types |= {f"{name}{end}": "REAL" for name in measures for end in ("", "_std")}
        types |= {"tilt_azimuth": "REAL", "tilt_difference": "REAL"}
    types |= {"built": "DATE", "demolished": "DATE", "class": "TEXT", "rank": "INTEGER"}
    fields = {_PREFIX + name: kind for name, kind in types.items()}
    if taken := [name for name in outlines.field_names if name.lower() in fields]:
        raise InputError(f"The footprints have {', '.join(taken)} already. Rename or delete those fields.")
    return fields


def _blocks(footprints: FootprintCopy, ids: Integers, unit_m: float, feedback: Feedback) -> Iterator[Block]:
    """Yield the buildings that have a ground, and a roof or else the top of a wall above it."""
    for number in np.sort(ids).tolist():
        feedback.check()
        values = footprints.layer.values(number)
        if (height_m := values["sar_height"] or values["sar_top_height"] or 0) > 0:
            floor = values["sar_ground_z"]
            yield Block(number, footprints.outline(number), (floor, floor + height_m / unit_m), values)


class _Terrain:
    """A DEM in the cloud's heights, tied to the cloud by the buildings that show their ground."""

    def __init__(self, dem: Dem, source: CloudSource) -> None:
        self._dem, self._source, frame = dem, source, source.frame
        stated = None if '"Ellipsoid (metre)"' in frame.cloud_wkt else stated_datum(CRS(frame.cloud_wkt))
        longitude, latitude = frame.degrees(*np.array(frame.centre)[:, None])[:, 0]
        self._datum = VerticalDatum(stated or ELLIPSOID, (longitude, latitude), "the cloud")
        self._differences_m: list[float] = []

    def height_m(self, middle_m: Floats) -> float:
        """Return its height at a place, before the tie, or NaN."""
        degrees = self._source.frame.degrees(*(middle_m / self._source.unit_m[:2])[:, None])
        z = self._datum.from_ellipsoid(degrees[0], degrees[1], self._dem.heights_m(degrees))
        return float(z[0] * self._source.unit_m[2])

    def compare(self, middle_m: Floats, ground_m: float) -> None:
        """Note the ground that the radar saw at a place."""
        if math.isfinite(difference_m := ground_m - self.height_m(middle_m)):
            self._differences_m.append(difference_m)

    def tie(self) -> tuple[float, float]:
        """Return what to add to its heights, and their error, which is NaN if too few buildings tell."""
        if len(self._differences_m) < FEWEST_POINTS:
            return 0, math.nan
        offset_m = float(np.median(self._differences_m))
        return offset_m, 1.4826 * float(np.median(abs(np.array(self._differences_m) - offset_m)))


class _Survey:
    """Finds the points around footprints, and counts what came of them."""

    def __init__(
        self,
        source: CloudSource,
        stack: Stack | None,
        terrain: _Terrain | None,
        folder: Path,
        feedback: Feedback,
    ) -> None:
        self._source, self._stack, self._terrain, self.seen = source, stack, terrain, 0
        self.heights_m: list[float] = []
        self._groundless: list[tuple[int, float]] = []
        self._flagged: list[tuple[int, float, int]] = []
        self._span, self._filled = (99999999, 0), 0
        self._names = ["height_std", *(f"{name}{end}" for name in source.motions for end in ("", "_std"))]
        self._names += [name for name in (*_DATES, "looks") if name in source.fields]
        weight = 1 + (4 * stack.image_count // _ROW_BYTES if stack else 0)
        side_m = tile_side_m(source.sample((), feedback)[0], source.cloud.point_count * weight)
        self._tiles = PointTiles(folder, min(side_m, _TILE_M))
        self._read = lru_cache(9)(self._tiles.read)

    def take(self, tables: Generator[Records, None, None]) -> None:
        """Sort the cloud's points into tiles."""
        with closing(tables):
            for table in tables:
                places_m = table["place"] * self._source.unit_m
                columns = {name: table[name] for name in self._names}
                columns["depth"] = np.full(len(table), -np.inf, "f4")
                if self._stack:
                    columns["series_mm"] = table["series_mm"].astype("f4")
                if "first_date" in columns:
                    first, last = (table[name][table[name] > 0] for name in _DATES)
                    self._span = int(first.min(initial=self._span[0])), int(last.max(initial=self._span[1]))
                self._tiles.add(records({"place": places_m, **columns}), places_m)

    def measure(self, footprints: FootprintCopy, feedback: Feedback) -> Integers:
        """Fill the fields, and return the ids of the footprints in the cloud's bounds."""
        unit_m = self._source.unit_m[0]
        low, high = np.reshape(self._source.cloud.bounds, (2, 2))
        reach = GROUND_REACH_M / unit_m
        ids = footprints.within(low - reach, high + reach, self._tiles.side / unit_m)
        # The points of all buildings are marked first, so that none is taken for another's ground.
        footprints.visit(ids, self._mark, feedback.part(0, 0.3))
        self._read.cache_clear()
        footprints.visit(ids, self._describe, feedback.part(0.3, 1))
        for rank, (*_, number) in enumerate(sorted(self._flagged), 1):
            footprints.layer.update(number, {"sar_rank": rank})
        if self._terrain:
            self._fill_ground(footprints, *self._terrain.tie(), feedback)
        return ids

    def report(self, footprints: int, feedback: Feedback) -> None:
        feedback.info(
            f"{len(self.heights_m):,} of the {self.seen:,} buildings that have points nearby show enough "
            f"roof and ground for a height. {footprints - self.seen:,} more have no point nearby."
        )
        if counts := Counter(motion.RANKED[kind] for kind, *_ in sorted(self._flagged)):
            kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
            feedback.info(f"Worth a look, in the order of sar_rank: {kinds}.")
        if left := len(self._groundless) - self._filled:
            feedback.warn(
                f"{left:,} building(s) show points but no ground within {GROUND_REACH_M:g} m, "
                "and have no height. Give a DEM that covers them."
            )

    def _fill_ground(
        self, footprints: FootprintCopy, offset_m: float, std_m: float, feedback: Feedback
    ) -> None:
        unit_m = self._source.unit_m[2]
        for number, dem_m in self._groundless:
            if math.isfinite(ground_m := dem_m + offset_m):
                old = footprints.layer.values(number)
                found = {"ground_z": ground_m, "top_height": old["sar_top_z"] * unit_m - ground_m}
                if old["sar_roof_z"] is not None and (height_m := old["sar_roof_z"] * unit_m - ground_m) > 0:
                    found |= {"height": height_m, "height_std": math.hypot(old["sar_roof_std"], std_m)}
                    self.heights_m.append(height_m)
                footprints.layer.update(number, self._stored(found) | {"sar_ground_source": "dem"})
                self._filled += 1
        if self._filled and math.isnan(std_m):
            feedback.warn(
                f"{self._filled:,} building(s) stand on the DEM, but too few show ground to tie it to the "
                "cloud. Their heights hold any offset between the two, and have no sar_height_std. "
                "Check the DEM's datum."
            )
        elif self._filled:
            feedback.info(
                f"{self._filled:,} building(s) stand on the DEM, moved by {offset_m:.1f} m to the cloud."
            )

    def _around(self, rings_m: Polygon, reach_m: float) -> Iterator[tuple[Key, Integers, Records]]:
        """Yield the points in a footprint's widened bounds, with their tile and their places in it."""
        corners_m = np.concatenate(rings_m)
        low_m, high_m = corners_m.min(axis=0) - reach_m, corners_m.max(axis=0) + reach_m
        for key in self._tiles.keys_within(low_m, high_m):
            x_m, y_m, _ = (table := self._read(key))["place"].T
            chosen = np.flatnonzero((x_m >= low_m[0]) & (x_m <= high_m[0]))
            chosen = chosen[(y_m[chosen] >= low_m[1]) & (y_m[chosen] <= high_m[1])]
            if len(chosen):
                yield key, chosen, table[chosen]

    def _in_metres(self, rings: Polygon) -> Polygon:
        return tuple(ring * self._source.unit_m[:2] for ring in rings)

    def _mark(self, _: int, rings: Polygon) -> None:
        rings_m = self._in_metres(rings)
        for key, chosen, table in self._around(rings_m, _WALL_REACH_M):
            self._tiles.raise_to(key, "depth", chosen, depth_inside_m(rings_m, table["place"][:, :2]))

    def _describe(self, number: int, rings: Polygon) -> dict[str, Any]:
        rings_m = self._in_metres(rings)
        if not any(True for _ in self._around(rings_m, GROUND_REACH_M)):
            return {}
        table = np.concatenate([table for *_, table in self._around(rings_m, motion.MOTION_REACH_M)])
        fields = {name: table[name] for name in (*self._names, "depth")}
        building = describe_building(rings_m, table["place"], fields, self._source.motions)
        corners_m = np.concatenate(rings_m)
        middle_m = (corners_m.min(axis=0) + corners_m.max(axis=0)) / 2
        found = building.figures | self._motion(table, building, middle_m)
        kind, size = motion.classify(found)
        self.seen += 1
        self.heights_m += [found["height"]] if "height" in found else []
        self._flagged += [(motion.RANKED.index(kind), -size, number)] if kind in motion.RANKED else []
        if "ground_z" in found and self._terrain:
            self._terrain.compare(middle_m, found["ground_z"])
        elif "top_z" in found and "ground_z" not in found:
            self._groundless.append((number, self._terrain.height_m(middle_m) if self._terrain else math.nan))
        return self._stored(found) | {
            "sar_class": kind,
            "sar_ground_source": ("lidar" if self._source.cloud.lidar else "radar")
            if "ground_z" in found
            else None,
        }

    def _motion(self, table: Records, building: Building, middle_m: Floats) -> dict[str, float]:
        own, around = table[building.own], table[building.around]
        found: dict[str, float] = {}
        if "first_date" in self._names:
            found |= motion.lifetime(own["first_date"], own["last_date"], self._span)
        if "velocity" not in self._names:
            return found
        found |= motion.tilt(own["place"], own["velocity"])
        if min(len(own), len(around)) < FEWEST_POINTS:
            return found
        if not self._stack:
            ours, theirs = own["velocity"][:, None], around["velocity"][:, None]
            differences = motion.against_ground(ours, theirs, around["place"], middle_m)
            return found | (
                motion.relative_velocity(differences, ours) if np.isfinite(differences).all() else {}
            )
        timing = self._stack.timing
        days = np.array([int(f"{day:%Y%m%d}") for day in timing.dates])
        standing = (days >= found.get("built", 0)) & (days <= found.get("demolished", days.max()))
        ours, theirs = (_while_standing(each["series_mm"], standing) for each in (own, around))
        if min(len(ours), len(theirs)) < FEWEST_POINTS:
            return found
        places_m = around["place"][np.isfinite(around["series_mm"][:, standing]).all(axis=1)]
        warmth_c = None if timing.temperatures_c is None else np.array(timing.temperatures_c)[standing]
        differences_mm = motion.against_ground(ours, theirs, places_m, middle_m)
        return found | motion.series_figures(differences_mm, timing.years[standing], warmth_c)

    def _stored(self, found: dict[str, float]) -> dict[str, Any]:
        """Return figures under the names and in the units of the layer."""
        values: dict[str, Any] = {}
        for name, value in found.items():
            if name in ("built", "demolished"):
                values[_PREFIX + name] = stored(np.array([value]), "DATE")[0]
            else:
                values[_PREFIX + name] = round(
                    float(value / (self._source.unit_m[2] if name.endswith("_z") else 1)), 4
                )
        return values


def _while_standing(series_mm: Floats, standing: Flags) -> Floats:
    """Return the series that are whole on some dates, each about its mean there."""
    series_mm = series_mm[:, standing]
    series_mm = series_mm[np.isfinite(series_mm).all(axis=1) & standing.any()]
    return np.asarray(series_mm - series_mm.sum(axis=1, keepdims=True) / max(1, standing.sum()))

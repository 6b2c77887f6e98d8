"""Give each building of a footprint layer its height and motion."""

import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.geopackage import check_replaceable
from tomosar_plugin.io.clouds.point_tiles import Key, PointTiles, records, tile_side_m
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.styles import VIRIDIS, check_style, graduated_style
from tomosar_plugin.io.vectors.footprints import LAYER, FootprintCopy, Footprints
from tomosar_plugin.products.buildings import GROUND_REACH_M, depth_inside_m, describe_building
from tomosar_plugin.records.arrays import Integers, Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Polygon

_PREFIX = "sar_"
_TILE_M = 256.0
_WALL_REACH_M = 10.0
"""How far outside its footprint a building's points can be told from those in the open."""


@repeats_warnings
def building_stats(
    cloud: str | os.PathLike[str],
    footprints: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    layer: str | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write a styled copy of the footprints with ``sar_height``, motion, counts and standard errors.

    Args:
        cloud: A cloud of ours.
        footprints: A file of polygons, in any CRS.
        output: The GeoPackage to write.
        layer: The footprints' layer, if the file has several.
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
    feedback, source = feedback or Feedback(), CloudSource(cloud)
    source.require("height_std")
    outlines = Footprints(Path(footprints).expanduser(), layer, source.frame.crs)
    fields = _fields(source, outlines)
    target = check_output(output, suffixes=(".gpkg",), inputs=[source.path, *outlines.files])
    check_replaceable(target, LAYER)
    style = check_style(target, feedback)
    source.warn_if_views_mix(feedback)
    with staged_outputs(feedback) as staging:
        survey = _Survey(source, staging.scratch(target), feedback.part(0, 0.3))
        provenance = source.provenance("building_stats", {"footprints": Path(footprints).name})
        with outlines.copy(staging.stage(target), fields, provenance, feedback) as copy:
            survey.measure(copy, feedback.part(0.3, 1))
        outlines.report(feedback)
        if not survey.seen:
            raise InputError(
                f"No footprint of {footprints} has points of {source.path} in or around it. Check that they "
                "are polygons of the same place, and that their CRS is right."
            )
        top_m = len(VIRIDIS) * max(1, round(np.percentile(survey.heights_m or [0], 98) / len(VIRIDIS)))
        text = graduated_style("fill", "coalesce(sar_height, sar_top_height, 0)", VIRIDIS, 0, top_m, "m")
        staging.stage(style).write_text(text, "utf-8")
    survey.report(feedback)
    return target


def _fields(source: CloudSource, outlines: Footprints) -> dict[str, str]:
    measures = [f"{name}{end}" for name in ("height", *source.motions) for end in ("", "_std")]
    names = [*measures, "top_height", "top_z", "roof_z", "ground_z", "points", "roof_points", "ground_points"]
    fields = {_PREFIX + name: "INTEGER" if name.endswith("points") else "REAL" for name in names}
    if taken := [name for name in outlines.field_names if name.lower() in fields]:
        raise InputError(f"The footprints have {', '.join(taken)} already. Rename or delete those fields.")
    return fields


class _Survey:
    """Finds the points around footprints, and counts what came of them."""

    def __init__(self, source: CloudSource, folder: Path, feedback: Feedback) -> None:
        self._source, self.seen, self._groundless = source, 0, 0
        self.heights_m: list[float] = []
        self._names = ["height_std", *(f"{name}{end}" for name in source.motions for end in ("", "_std"))]
        side_m = tile_side_m(source.sample((), feedback.part(0, 0.4))[0], source.cloud.point_count)
        self._tiles = PointTiles(folder, min(side_m, _TILE_M))
        for _, points in source.cloud.read(feedback.part(0.4, 1)):
            places_m = source.places_m(points)
            columns = {name: points.fields[name] for name in self._names}
            columns["depth"] = np.full(len(points), -np.inf, "f4")
            self._tiles.add(records({"place": places_m, **columns}), places_m)
        self._read = lru_cache(9)(self._tiles.read)

    def measure(self, footprints: FootprintCopy, feedback: Feedback) -> None:
        """Mark the points of all buildings first, so that none is taken for another's ground."""
        unit_m = self._source.unit_m[0]
        low, high = np.reshape(self._source.cloud.bounds, (2, 2))
        reach = GROUND_REACH_M / unit_m
        ids = footprints.within(low - reach, high + reach, self._tiles.side / unit_m)
        footprints.visit(ids, self._mark, feedback.part(0, 0.3))
        self._read.cache_clear()
        footprints.visit(ids, self._describe, feedback.part(0.3, 1))

    def report(self, feedback: Feedback) -> None:
        feedback.info(
            f"{len(self.heights_m):,} of the {self.seen:,} buildings that have points nearby show enough "
            "roof and ground for a height."
        )
        if self._groundless:
            feedback.warn(
                f"{self._groundless:,} building(s) show points but no ground within {GROUND_REACH_M:g} m, "
                "and have no height. Subtract a terrain model from their sar_roof_z or sar_top_z."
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

    def _mark(self, rings: Polygon) -> None:
        rings_m = self._in_metres(rings)
        for key, chosen, table in self._around(rings_m, _WALL_REACH_M):
            self._tiles.raise_to(key, "depth", chosen, depth_inside_m(rings_m, table["place"][:, :2]))

    def _describe(self, rings: Polygon) -> dict[str, float]:
        rings_m = self._in_metres(rings)
        if not (parts := [table for *_, table in self._around(rings_m, GROUND_REACH_M)]):
            return {}
        table = np.concatenate(parts)
        fields = {name: table[name] for name in (*self._names, "depth")}
        found = describe_building(rings_m, table["place"], fields, self._source.motions)
        self.seen += 1
        self._groundless += "top_z" in found and "ground_z" not in found
        self.heights_m += [found["height"]] if "height" in found else []
        for name in found.keys() & {"top_z", "roof_z", "ground_z"}:
            found[name] /= self._source.unit_m[2]
        return {_PREFIX + name: round(float(value), 4) for name, value in found.items()}

"""Give each building of a footprint layer its height and motion."""

import os
from functools import lru_cache
from pathlib import Path

import numpy as np

from tomosar_plugin.city.buildings import GROUND_REACH_M, describe_building
from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.footprints import LAYER, Footprints
from tomosar_plugin.io.clouds.geopackage import check_replaceable
from tomosar_plugin.io.clouds.point_tiles import PointTiles, records, tile_side_m
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.styles.qml import VIRIDIS
from tomosar_plugin.io.styles.vectors import graduated_style
from tomosar_plugin.model.area import Polygon
from tomosar_plugin.model.errors import InputError
from tomosar_plugin.model.feedback import Feedback

_PREFIX = "sar_"
_TILE_M = 256.0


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
    """
    feedback, source = feedback or Feedback(), CloudSource(cloud)
    source.require("height_std")
    outlines = Footprints(Path(footprints).expanduser(), layer, source.frame.crs)
    fields = _fields(source, outlines)
    target = check_output(output, suffixes=(".gpkg",), inputs=[source.path, *outlines.files])
    check_replaceable(target, LAYER)
    style = check_output(target.with_suffix(".qml"))
    source.warn_if_views_mix(feedback)
    with staged_outputs(feedback) as staging:
        survey = _Survey(source, staging.scratch(target), feedback.part(0, 0.3))
        outlines.annotate(
            staging.stage(target),
            fields,
            survey.describe,
            band=survey.tiles.side / source.unit_m[0],
            provenance=source.provenance("building_stats", {"footprints": Path(footprints).name}),
            feedback=feedback.part(0.3, 1),
        )
        if not survey.seen:
            raise InputError(
                f"No footprint of {footprints} has points of {source.path} in or around it. Check that they "
                "are polygons of the same place, and that their CRS is right."
            )
        top_m = len(VIRIDIS) * max(1, round(np.percentile(survey.heights_m or [0], 98) / len(VIRIDIS)))
        text = graduated_style("fill", "coalesce(sar_height, sar_top_height, 0)", VIRIDIS, 0, top_m, "m")
        staging.stage(style).write_text(text, "utf-8")
    feedback.info(
        f"{len(survey.heights_m):,} of {survey.count:,} buildings show enough roof and ground for a height."
    )
    return target


def _fields(source: CloudSource, outlines: Footprints) -> dict[str, bool]:
    measures = [f"{name}{end}" for name in ("height", *source.motions) for end in ("", "_std")]
    names = [*measures, "top_height", "roof_z", "ground_z", "points", "roof_points", "ground_points"]
    fields = {_PREFIX + name: name.endswith("points") for name in names}
    if taken := [name for name in outlines.field_names if name.lower() in fields]:
        raise InputError(f"The footprints have {', '.join(taken)} already. Rename or delete those fields.")
    return fields


class _Survey:
    """Finds the points around footprints, and counts what came of them."""

    def __init__(self, source: CloudSource, folder: Path, feedback: Feedback) -> None:
        self._source, self.count, self.seen = source, 0, 0
        self.heights_m: list[float] = []
        self._names = ["height_std", *(f"{name}{end}" for name in source.motions for end in ("", "_std"))]
        side_m = tile_side_m(source.sample((), feedback.part(0, 0.4))[0], source.cloud.point_count)
        self.tiles = PointTiles(folder, min(side_m, _TILE_M))
        for _, points in source.read(feedback.part(0.4, 1)):
            places_m = source.places_m(points)
            columns = {name: points.fields[name] for name in self._names}
            self.tiles.add(records({"place": places_m, **columns}), places_m)
        self._read = lru_cache(9)(self.tiles.read)

    def describe(self, rings: Polygon) -> dict[str, float]:
        rings_m = tuple(ring * self._source.unit_m[:2] for ring in rings)
        corners_m = np.concatenate(rings_m)
        low_m, high_m = corners_m.min(axis=0) - GROUND_REACH_M, corners_m.max(axis=0) + GROUND_REACH_M
        parts = [
            table[((table["place"][:, :2] >= low_m) & (table["place"][:, :2] <= high_m)).all(axis=1)]
            for table in map(self._read, self.tiles.keys_within(low_m, high_m))
        ]
        places_m = np.concatenate([np.empty((0, 3)), *(part["place"] for part in parts)])
        fields = {
            name: np.concatenate([np.empty(0), *(part[name] for part in parts)]) for name in self._names
        }
        found = describe_building(rings_m, places_m, fields, self._source.motions)
        self.count, self.seen = self.count + 1, self.seen + bool(len(places_m))
        self.heights_m += [found["height"]] if "height" in found else []
        for name in found.keys() & {"roof_z", "ground_z"}:
            found[name] /= self._source.unit_m[2]
        return {_PREFIX + name: round(value, 4) for name, value in found.items()}

"""Make a surface model, or a raster of any field, from a cloud."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.source import NOISE, CloudSource
from tomosar_plugin.io.maps.cloud_rasters import write_map_rasters
from tomosar_plugin.io.maps.layers import MAP_LAYERS, MapLayer
from tomosar_plugin.io.styles import VIRIDIS, check_style, ramp_style
from tomosar_plugin.products import isolation
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.points import MOTIONS, Points
from tomosar_plugin.records.settings import check_number

_RETURNS = ("return_number", "number_of_returns")
_LAYERS = {layer.name: layer for layer in MAP_LAYERS}
_TITLES = {
    "height_above_ref": "Height above the terrain",
    "height_std": "Error of height",
    "velocity_std": "Error of velocity",
    "seasonal_std": "Error of seasonal amplitude",
    "thermal_std": "Error of thermal motion",
    "snr_db": "Signal to noise",
    "number_of_returns": "Scatterers in the pixel",
    "first_date": "First seen",
    "last_date": "Last seen",
}
_PATCH_POINTS = 20_000


@repeats_warnings
def rasterise_cloud(
    cloud: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    field: str = "z",
    statistic: Literal["max", "min", "mean"] | None = None,
    cell_size_m: float | None = None,
    feedback: Feedback | None = None,
) -> Path:
    """Write a GeoTIFF of one field, with a ``.qml`` style beside it. By default, a surface model.

    Args:
        cloud: A cloud of ours, or lidar, whose noise and withheld points are left out.
        output: The GeoTIFF to write.
        field: ``z``, ``return_number``, ``number_of_returns`` or any extra field.
        statistic: What a cell keeps of its points. If None, the greatest of heights and the mean of other
            fields. The mean of a motion is weighted by inverse variance.
        cell_size_m: The side of a cell. If None, a round size that holds two or three points.
        feedback: Gets the progress, and may cancel.

    Returns:
        The output's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> surface = ts.rasterise_cloud("city.laz", "surface.tif", cell_size_m=5)
        >>> sorted(path.name for path in surface.parent.glob("surface.*"))
        ['surface.qml', 'surface.tif']
    """
    feedback, source = feedback or Feedback(), CloudSource(cloud, lidar_without=NOISE)
    layer = _layer(source, field, statistic)
    target = check_output(output, suffixes=(".tif", ".tiff"), inputs=[source.path])
    given_m = check_number("cell size in metres", cell_size_m, _finest_cell_size_m(source))
    style = check_style(target, feedback)
    size_m = given_m or _usual_cell_size_m(source, feedback.part(0, 0.3))
    if field in MOTIONS:
        source.warn_if_views_mix(feedback)
    settings = {"field": field, "statistic": layer.statistic, "cell_size_m": size_m}
    with staged_outputs(feedback) as staging:
        styles = write_map_rasters(
            source.cloud,
            {layer: staging.stage(target)},
            cell_size=source.frame.map_length(size_m),
            crs_wkt=source.frame.crs.to_wkt(),
            provenance=source.provenance("rasterise_cloud", settings),
            scratch=staging.scratch(target),
            feedback=feedback.part(0 if given_m else 0.3, 1),
        )
        staging.stage(style).write_text(styles[layer], "utf-8")
    feedback.info(f"Wrote the {layer.statistic} of {field} in cells of {size_m:g} m to {target}.")
    return target


def _layer(source: CloudSource, field: str, statistic: Literal["max", "min", "mean"] | None) -> MapLayer:
    if field not in (names := ("z", *_RETURNS, *source.fields)):
        raise InputError(f"The cloud {source.path} has no field {field!r}. Give one of {', '.join(names)}.")
    if statistic not in (None, "max", "min", "mean"):
        raise InputError(f"The statistic is {statistic!r}. Give max, min or mean, or leave it out.")

    def values(points: Points) -> Floats:
        return np.asarray(points.fields[field] if field in source.fields else getattr(points, field), float)

    unit = source.fields[field].unit if field in source.fields else ""
    layer = MapLayer("value", _TITLES.get(field, field), unit, values, "mean", _style)
    if field in (*source.motions, "coherence"):
        layer = _LAYERS[field]
    elif field.startswith("height_above_"):
        layer = replace(_LAYERS["top_height"], title=_TITLES.get(field, field), values=values)
    elif field == "z":
        unit = "m" if math.isclose(source.unit_m[2], 1) else "ft"
        layer = replace(_LAYERS["top_height"], title="Surface height", unit=unit, values=values)
    return replace(layer, statistic=statistic or layer.statistic)


def _style(sample: Floats, unit: str) -> str:
    low, high = np.percentile(sample, [1, 99]) if sample.size else (0, 1)
    return ramp_style(VIRIDIS, float(low), float(high if high > low else low + 1), unit)


def _finest_cell_size_m(source: CloudSource) -> float:
    """Return a twentieth of the spacing that the points would have if they filled their bounds evenly."""
    extent_m = np.ptp(np.reshape(source.cloud.bounds, (2, 2)), axis=0) * source.unit_m[:2]
    return max(0.01, float(f"{math.sqrt(extent_m.prod() / source.cloud.point_count) / 20:.1g}"))


def _usual_cell_size_m(source: CloudSource, feedback: Feedback) -> float:
    """Judge the density by all the points of a patch in the cloud's middle."""
    middle_m = np.median(source.sample((), feedback.part(0, 0.5))[0][:, :2], axis=0)
    patch_m = np.empty((0, 2))
    for _, points in source.cloud.read(feedback.part(0.5, 1)):
        patch_m = np.concatenate([patch_m, source.places_m(points)[:, :2]])
        patch_m = patch_m[np.argsort(np.hypot(*(patch_m - middle_m).T))[:_PATCH_POINTS]]
    return isolation.cell_size_m(patch_m)

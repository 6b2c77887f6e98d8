"""The rasters that go with a cloud: what each holds, and how it is drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from tomosar_plugin.io.styles import MAGMA, RED_TO_BLUE, VIRIDIS, class_style, ramp_style
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.points import UNITS, Points
from tomosar_plugin.records.search import Search

_COUNT_CLASSES = {
    1: ("#56b4e9", "1 scatterer"),
    2: ("#e69f00", "2 scatterers"),
    3: ("#8b1a4f", "3 scatterers"),
}
_LEAST_STD = 1e-6


@dataclass(frozen=True)
class MapLayer:
    """One raster.

    Attributes:
        name: Its key in results, and the end of its file's name.
        title: Its name for people.
        unit: The unit of its values.
        values: Gives each point's value, or NaN to leave the point out.
        statistic: What a cell keeps of its points' values.
        style: Gives the ``.qml`` text for a sample of the cells' values and the unit.
        weights: Gives each point's weight in a mean. Equal, if None.
        axis: The motion axis of `Search` without which it is left out, if any.
        classes: Whether the values are small whole numbers from 1.
    """

    name: str
    title: str
    unit: str
    values: Callable[[Points], Floats]
    statistic: Literal["max", "min", "mean"]
    style: Callable[[Floats, str], str]
    weights: Callable[[Points], Floats] | None = None
    axis: str | None = None
    classes: bool = False


def _field(name: str) -> Callable[[Points], Floats]:
    return lambda points: points.fields[name]


def _precision(name: str) -> Callable[[Points], Floats]:
    return lambda points: (
        np.clip(np.nan_to_num(points.fields[name], nan=np.inf), _LEAST_STD, 1 / _LEAST_STD) ** -2
    )


def _bottom_heights(points: Points) -> Floats:
    return np.where(
        points.return_number == points.number_of_returns, points.fields["height_above_ref"], np.nan
    )


def height_range(sample: Floats) -> tuple[float, float]:
    """Return the ends of a ramp for heights. The upper is far out because towers cover little of a map."""
    low, high = np.percentile(sample, [2, 99.7]) if sample.size else (0, 1)
    return math.floor(low), max(math.ceil(high), math.floor(low) + 1)


def motion_range(sample: Floats, step: float = 1) -> tuple[float, float]:
    """Return the ends of a ramp for motion: a multiple of `step` either side of zero."""
    reach = step * max(1, math.ceil(np.percentile(abs(sample), 99) / step)) if sample.size else 1
    return -reach, reach


def _height_style(sample: Floats, unit: str) -> str:
    return ramp_style(VIRIDIS, *height_range(sample), unit)


def _motion_style(sample: Floats, unit: str, step: float) -> str:
    return ramp_style(RED_TO_BLUE, *motion_range(sample, step), unit)


def _coherence_style(sample: Floats, unit: str) -> str:
    low = min(math.floor(10 * np.percentile(sample, 2)) / 10, 0.9) if sample.size else 0
    return ramp_style(MAGMA, low, 1, unit)


def _motion_layer(name: str, title: str, axis: str, step: float = 1) -> MapLayer:
    style = partial(_motion_style, step=step)
    return MapLayer(name, title, UNITS[name], _field(name), "mean", style, _precision(f"{name}_std"), axis)


MAP_LAYERS = (
    MapLayer("top_height", "Top height", "m", _field("height_above_ref"), "max", _height_style),
    MapLayer("bottom_height", "Bottom-layer height", "m", _bottom_heights, "min", _height_style),
    _motion_layer("velocity", "Velocity", "velocity_mm_yr"),
    _motion_layer("seasonal", "Seasonal amplitude", "seasonal_mm"),
    _motion_layer("thermal", "Thermal motion", "thermal_mm_per_c", step=0.1),
    MapLayer(
        "scatterer_count",
        "Scatterer count",
        "scatterers",
        lambda points: points.number_of_returns.astype(np.float32),
        "max",
        lambda *_: class_style(_COUNT_CLASSES),
        classes=True,
    ),
    MapLayer("coherence", "Coherence", "", _field("coherence"), "mean", _coherence_style),
)


def map_layers(search: Search) -> tuple[MapLayer, ...]:
    """Return the rasters of a cloud found in `search`."""
    return tuple(layer for layer in MAP_LAYERS if layer.axis is None or layer.axis in search.spans)

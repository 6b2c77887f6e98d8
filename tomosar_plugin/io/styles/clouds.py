"""The ways to colour a cloud, with ranges taken from its points."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tomosar_plugin.io.clouds.sample import sample_cloud
from tomosar_plugin.io.maps.layers import height_range, motion_range
from tomosar_plugin.io.styles.qml import RED_TO_BLUE, VIRIDIS, cloud_style
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.points import UNITS

_STYLES: dict[str, tuple[str, Sequence[str], Callable[[Floats], tuple[float, float]]]] = {
    "height": ("height_above_ref", VIRIDIS, height_range),
    "velocity": ("velocity", RED_TO_BLUE, motion_range),
    "seasonal": ("seasonal", RED_TO_BLUE, motion_range),
    "thermal": ("thermal", RED_TO_BLUE, partial(motion_range, step=0.1)),
}
"""The field, the colours and the rule for the range, by the style's name."""
STYLE_NAMES = tuple(_STYLES)


def cloud_styles(path: Path) -> dict[str, str]:
    """Return the ``.qml`` text of each style whose field the cloud has, by name and height first."""
    sample = sample_cloud(path).points.array
    return {
        name: cloud_style(field, colours, *reach(sample[field][np.isfinite(sample[field])]), UNITS[field])
        for name, (field, colours, reach) in _STYLES.items()
        if field in sample.dtype.names
    }

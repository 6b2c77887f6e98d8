"""The ways to colour a cloud, with ranges taken from its points."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import laspy
import numpy as np

from tomosar_plugin.io.clouds.octree import read_records
from tomosar_plugin.io.maps.layers import height_range, motion_range
from tomosar_plugin.io.styles.qml import RED_TO_BLUE, VIRIDIS, cloud_style
from tomosar_plugin.model.arrays import Floats
from tomosar_plugin.model.feedback import Feedback

_SAMPLE = 250_000
"""About the most points from which a range is taken."""
_STYLES: dict[str, tuple[str, str, Sequence[str], Callable[[Floats], tuple[float, float]]]] = {
    "height": ("height_above_ref", "m", VIRIDIS, height_range),
    "velocity": ("velocity", "mm/yr", RED_TO_BLUE, motion_range),
    "seasonal": ("seasonal", "mm", RED_TO_BLUE, motion_range),
    "thermal": ("thermal", "mm/degC", RED_TO_BLUE, partial(motion_range, step=0.1)),
}
"""The field, its unit, the colours and the rule for the range, by the style's name."""
STYLE_NAMES = tuple(_STYLES)


def cloud_styles(path: Path, feedback: Feedback) -> dict[str, str]:
    """Return the ``.qml`` text of each style whose field the cloud has, by name and height first."""
    with laspy.open(path, laz_backend=laspy.LazBackend.Lazrs) as reader:
        stride, dtype = 1 + reader.header.point_count // _SAMPLE, reader.header.point_format.dtype()
    parts = [np.empty(0, dtype)]
    for records in read_records(path):
        feedback.check()
        parts.append(records[::stride].copy())
    sample = np.concatenate(parts)
    return {
        name: cloud_style(field, colours, *reach(sample[field][np.isfinite(sample[field])]), unit)
        for name, (field, unit, colours, reach) in _STYLES.items()
        if field in dtype.names
    }

"""The folder ``<cloud>.display``, which holds a cloud's styles and the copy that a GIS opens."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import Staging
from tomosar_plugin.io.clouds.las import sample_cloud
from tomosar_plugin.io.clouds.octree import COPC_ENDING, EPT_DATA, EPT_HIERARCHY, EPT_NAME, is_copc
from tomosar_plugin.io.maps.layers import height_range, motion_range
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS, cloud_style, our_styles
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.points import UNITS

_DIGITS = 12
_STYLES: dict[str, tuple[str, Sequence[str], Callable[[Floats], tuple[float, float]]]] = {
    "height": ("height_above_ref", VIRIDIS, height_range),
    "velocity": ("velocity", RED_TO_BLUE, motion_range),
    "seasonal": ("seasonal", RED_TO_BLUE, motion_range),
    "thermal": ("thermal", RED_TO_BLUE, partial(motion_range, step=0.1)),
}
"""The field, the colours and the rule for the range, by the style's name."""
STYLE_NAMES = tuple(_STYLES)


def display_folder(cloud: Path) -> Path:
    """Return the folder of a cloud."""
    return cloud.with_name(f"{cloud.name}.display")


def copc_name(cloud: Path) -> str:
    """Return a name for the copy that changes with the cloud's content.

    QGIS keeps points by their file's path until it closes, and would draw those of a replaced file.
    """
    digest = hashlib.sha256()
    with cloud.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return f"cloud-{digest.hexdigest()[:_DIGITS]}{COPC_ENDING}"


def withdraw_display(staging: Staging, cloud: Path) -> None:
    """Have the copy and the styles deleted when `staging` publishes. Other files in the folder stay."""
    folder = display_folder(cloud)
    names = [f"cloud{COPC_ENDING}", EPT_NAME, EPT_HIERARCHY, *(f"{name}.qml" for name in STYLE_NAMES)]
    copies = [*folder.glob(f"cloud-{'[0-9a-f]' * _DIGITS}{COPC_ENDING}"), *(folder / EPT_DATA).glob("*.bin")]
    beside = our_styles(cloud) if is_copc(cloud) else []
    for path in (*(folder / name for name in names), *copies, *beside):
        staging.withdraw(path)


def stage_cloud(staging: Staging, cloud: Path) -> Path:
    """Return where to write a cloud. The copy of the one that it replaces goes with that one."""
    withdraw_display(staging, cloud)
    return staging.stage(cloud)


def cloud_styles(path: Path) -> dict[str, str]:
    """Return the ``.qml`` text of each style whose field the cloud has, by name and height first."""
    sample = sample_cloud(path).points.array
    return {
        name: cloud_style(field, colours, *reach(sample[field][np.isfinite(sample[field])]), UNITS[field])
        for name, (field, colours, reach) in _STYLES.items()
        if field in sample.dtype.names
    }

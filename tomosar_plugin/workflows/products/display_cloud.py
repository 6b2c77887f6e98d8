"""Make what a GIS needs to show a cloud: styles, and a copy in a format that it opens."""

import os
import shutil
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.display import cloud_styles, copc_name, display_folder, withdraw_display
from tomosar_plugin.io.clouds.las import can_compress
from tomosar_plugin.io.clouds.octree import EPT_NAME, is_copc, write_copc, write_ept
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.styles import style_path
from tomosar_plugin.records.feedback import Feedback


@dataclass(frozen=True)
class Display:
    """A cloud that is ready for the map.

    Attributes:
        source: The file to open: a copy of the cloud, or a second name for it.
        format: ``copc`` or ``ept``.
        styles: The ``.qml`` files by name, height first.
        horizontal_crs: The WKT of the cloud's CRS without its vertical part.
    """

    source: Path
    format: str
    styles: Mapping[str, Path]
    horizontal_crs: str


def display_cloud(cloud: Path, formats: Collection[str], feedback: Feedback) -> Display:
    """Fill the folder ``<cloud>.display``, replacing what an earlier call put there.

    Args:
        cloud: A LAS, LAZ or COPC file of ours.
        formats: What the GIS opens. The copy is COPC if ``copc`` is among them, and else EPT.
        feedback: Gets the progress, and may cancel.
    """
    crs = CloudSource(cloud).frame.crs
    folder = display_folder(cloud)
    kind = "copc" if "copc" in formats and can_compress() else "ept"
    copy = check_output(folder / (copc_name(cloud) if kind == "copc" else EPT_NAME))
    styles = cloud_styles(cloud)
    with staged_outputs(feedback) as staging:
        staged = staging.stage(folder)
        staged.mkdir()
        if kind == "ept":
            write_ept(cloud, staged, feedback)
        elif is_copc(cloud):
            _link(cloud, staged / copy.name)
        else:
            write_copc(cloud, staged / copy.name, feedback)
        for name, text in styles.items():
            (staged / f"{name}.qml").write_text(text, "utf-8")
        if is_copc(cloud) and styles:  # QGIS applies this one when the file is dragged in.
            staging.stage(style_path(cloud)).write_text(next(iter(styles.values())), "utf-8")
        withdraw_display(staging, cloud)
    return Display(copy, kind, {name: folder / f"{name}.qml" for name in styles}, crs.to_wkt())


def _link(cloud: Path, name: Path) -> None:
    """Give the file a second name, which takes no room, or copy it on a disk that has no hard links."""
    try:
        os.link(cloud, name)
    except OSError:
        shutil.copyfile(cloud, name)

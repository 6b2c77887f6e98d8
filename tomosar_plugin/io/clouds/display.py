"""The folder ``<cloud>.display``, which holds a cloud's styles and the copy that a GIS opens."""

from pathlib import Path

from tomosar_plugin.io.atomic import Staging
from tomosar_plugin.io.clouds.copc import COPC_ENDING
from tomosar_plugin.io.clouds.ept import EPT_DATA, EPT_HIERARCHY, EPT_NAME
from tomosar_plugin.io.styles.clouds import STYLE_NAMES

COPC_NAME = f"cloud{COPC_ENDING}"


def display_folder(cloud: Path) -> Path:
    """Return the folder of a cloud."""
    return cloud.with_name(f"{cloud.name}.display")


def withdraw_display(staging: Staging, cloud: Path) -> None:
    """Have the copy and the styles deleted when `staging` publishes. Other files in the folder stay."""
    folder = display_folder(cloud)
    names = [COPC_NAME, EPT_NAME, EPT_HIERARCHY, *(f"{name}.qml" for name in STYLE_NAMES)]
    for path in (*(folder / name for name in names), *(folder / EPT_DATA).glob("*.bin")):
        staging.withdraw(path)


def stage_cloud(staging: Staging, cloud: Path) -> Path:
    """Return where to write a cloud. The copy of the one that it replaces goes with that one."""
    withdraw_display(staging, cloud)
    return staging.stage(cloud)

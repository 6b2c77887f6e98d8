"""Check the settings that the city products share."""

import os
from collections.abc import Iterable
from pathlib import Path

from tomosar_plugin.io.atomic import check_output
from tomosar_plugin.io.clouds.las import SUFFIXES, check_cloud_name


def check_cloud_output(output: str | os.PathLike[str], inputs: Iterable[Path]) -> Path:
    """Return the path of a cloud that can be written."""
    target = check_output(output, suffixes=SUFFIXES, inputs=inputs)
    check_cloud_name(target)
    return target

"""Packages that only some work needs, and that are imported only by it."""

from importlib import import_module
from typing import Any

from tomosar_plugin.records.errors import InputError


def require(module: str, purpose: str) -> Any:
    """Return a module, or say how to install it. `purpose` begins the message."""
    try:
        return import_module(module)
    except (ImportError, ValueError) as error:  # A build for another numpy raises the second.
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}, which does not load ({error}). In QGIS, choose "
            f"Plugins > TomoSAR > Install Python Packages. Elsewhere, run: pip install {package}"
        ) from error


def check_drawing() -> None:
    """Refuse to start work whose picture could not be drawn."""
    require("matplotlib.figure", "Drawing")

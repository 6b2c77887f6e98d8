"""The entry point by which QGIS loads the TomoSAR plugin."""

import sys
from typing import Any


def classFactory(iface: Any) -> object:
    """Return the plugin. `iface` is the desktop's interface, or None under ``qgis_process``."""
    from .processing_provider.old_python import OLDEST, TooOld

    if sys.version_info < OLDEST:
        return TooOld(iface)
    from .processing_provider.plugin import TomoSARPlugin

    return TomoSARPlugin(iface)

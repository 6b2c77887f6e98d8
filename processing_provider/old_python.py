"""What QGIS gets in place of the plugin if its Python is too old. This file must run on any Python 3."""

import sys
from typing import Any

from qgis.core import Qgis, QgsMessageLog

from .translation import tr

OLDEST = (3, 10)


class TooOld:
    """Says why there are no tools, and what to do."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._message = tr(
            "TomoSAR needs Python {needed} or newer, but this QGIS has {found}. Install a QGIS with a newer "
            "Python. On macOS, conda-forge has one."
        ).format(needed=".".join(map(str, OLDEST)), found=".".join(map(str, sys.version_info[:2])))

    def initProcessing(self) -> None:
        """Log the message."""
        QgsMessageLog.logMessage(self._message, "TomoSAR", Qgis.MessageLevel.Warning)

    def initGui(self) -> None:
        """Show the message until it is closed."""
        self.initProcessing()
        if self._iface is not None:
            self._iface.messageBar().pushMessage("TomoSAR", self._message, Qgis.MessageLevel.Warning, 0)

    def unload(self) -> None:
        """Do nothing, since nothing was added."""

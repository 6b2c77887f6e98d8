"""The object that QGIS starts and stops."""

from contextlib import ExitStack
from html import escape
from typing import Any

from qgis.core import Qgis, QgsApplication, QgsMessageLog
from qgis.PyQt.QtCore import QCoreApplication

from .dependencies import installation_advice
from .library import drop_library, register_library
from .optional import optional_feature
from .package_folder import drop_packages, use_packages
from .translation import load_translator, tr


class TomoSARPlugin:
    """Adds the ``tomosar`` provider to Processing, in the desktop and under ``qgis_process``."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: Any = None
        self._started = False
        self._undo = ExitStack()

    def initProcessing(self) -> None:
        """Register the library and the provider, and log what must be installed, if anything."""
        if self._started:
            return
        self._started = True
        # The tools translate their text as they are imported, so this comes first.
        if (translator := load_translator()) is not None:
            self._undo.callback(QCoreApplication.removeTranslator, translator)
        use_packages()
        self._undo.callback(drop_packages)
        try:
            if register_library():
                self._undo.callback(drop_library)
        except ImportError as error:
            self._refuse(str(error))
            return
        self._add_provider()

    def initGui(self) -> None:
        """Start in the desktop."""
        self.initProcessing()
        if self._iface is None:
            return
        with optional_feature(tr("The menu")):
            from .menu import Menu

            menu = Menu(self._iface)
            self._undo.callback(menu.unload)
            if installation_advice():
                menu.offer_installation()
        if self._provider is not None:
            with optional_feature(tr("The pixel inspector")):
                from .inspector.inspector import Inspector

                self._undo.callback(Inspector(self._iface).unload)

    def unload(self) -> None:
        """Undo `initGui` and `initProcessing`."""
        self._undo.close()
        self._provider, self._started = None, False

    def _add_provider(self) -> None:
        from .provider import TomoSARProvider

        self._provider = TomoSARProvider()
        registry = QgsApplication.processingRegistry()
        registry.addProvider(self._provider)
        self._undo.callback(registry.removeProvider, "tomosar")
        if advice := installation_advice():
            QgsMessageLog.logMessage(advice, "TomoSAR", Qgis.MessageLevel.Warning)

    def _refuse(self, message: str) -> None:
        QgsMessageLog.logMessage(message, "TomoSAR", Qgis.MessageLevel.Warning)
        if self._iface is not None:
            self._iface.messageBar().pushMessage("TomoSAR", escape(message), Qgis.MessageLevel.Warning, 0)

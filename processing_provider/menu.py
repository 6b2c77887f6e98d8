"""The plugin's entries in the Plugins menu, and its notices in the message bar."""

import re
from html import escape
from typing import Any

from qgis import processing
from qgis.core import Qgis, QgsApplication
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt, QTimer, QUrl
from qgis.PyQt.QtGui import QDesktopServices, QIcon
from qgis.PyQt.QtWidgets import QAction, QPushButton

from .dependencies import installation_advice
from .diagnostics import show_diagnostics
from .installer.dialog import InstallerDialog
from .legends import LegendTitles
from .library import ICON
from .manual import SCHEME, Manual
from .run_warnings import RUNS
from .translation import tr

MENU = "&TomoSAR"
_GRAVE = ("There is no DEM.* 0 m |.* put level at 0 m", "The heights are too rough")
"""How the warnings begin that make a whole result unfit for use, and so must stay in sight."""


class Menu:
    """Offers the first steps, the manual, the installer and the diagnostics. None needs a package."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._installer: InstallerDialog | None = None
        self._notice: Any = None
        window = iface.mainWindow()
        self._manual, self._legends = Manual(window), LegendTitles(window)
        self._dialogs: list[Any] = []
        QDesktopServices.setUrlHandler(SCHEME, self._manual, "open")
        RUNS.warned.connect(self._show_warnings, Qt.ConnectionType.QueuedConnection)
        self._actions = [
            self._add("TomoSARStartHere", tr("Start Here: Demo City…"), self._start),
            self._add("TomoSARTutorial", tr("Tutorial"), lambda: self._manual.open(QUrl("tutorial.md"))),
            self._add("TomoSARInstallPackages", tr("Install Python Packages…"), self._open_installer),
            self._add("TomoSARShowDiagnostics", tr("Diagnostics…"), lambda: show_diagnostics(window)),
        ]

    def offer_installation(self) -> None:
        """Say in the message bar that packages are missing, beside a button that opens the installer."""
        bar = self._iface.messageBar()
        self._notice = bar.createMessage("TomoSAR", escape(tr("The tools need some Python packages.")))
        button = QPushButton(tr("Install…"))
        button.clicked.connect(self._open_installer)
        self._notice.layout().addWidget(button)
        bar.pushWidget(self._notice, Qgis.MessageLevel.Warning, 0)

    def unload(self) -> None:
        """Remove everything, and cancel an installation that is under way."""
        self._withdraw_notice()
        RUNS.warned.disconnect(self._show_warnings)
        QDesktopServices.unsetUrlHandler(SCHEME)
        self._manual.close()
        self._manual.deleteLater()
        self._legends.deleteLater()
        if self._installer is not None:
            self._installer.reject()
            self._installer.deleteLater()
        for action in self._actions:
            self._iface.removePluginMenu(MENU, action)
            action.deleteLater()

    def _add(self, name: str, text: str, slot: Any) -> QAction:
        action = QAction(QIcon(ICON), text, self._iface.mainWindow())
        action.setObjectName(name)
        action.triggered.connect(slot)
        self._iface.addPluginToMenu(MENU, action)
        return action

    def _start(self) -> None:
        """Lead through the dialogs from nothing to the demo city's cloud, each filled in."""
        if installation_advice() or not QgsApplication.processingRegistry().providerById("tomosar"):
            self._open_installer()
            return
        dialog = self._open_tool("simulatestack", {"BLOCKS": 4, "REALISTIC": True})

        def go_on() -> None:
            if not sip.isdeleted(dialog) and (stack := dialog.results().get("OUTPUT")):
                forest = dialog.createProcessingParameters().get("SCENE") == 1
                dialog.close()
                self._open_tool("forestmodel" if forest else "citymodel", {"STACK": stack})

        # The dialog loads the stack layer after it gives the signal.
        dialog.algorithmFinished.connect(lambda succeeded, _: succeeded and QTimer.singleShot(0, go_on))

    def _open_tool(self, name: str, values: dict[str, Any]) -> Any:
        dialog = processing.createAlgorithmDialog(f"tomosar:{name}", values)
        self._dialogs = [*(each for each in self._dialogs if not sip.isdeleted(each)), dialog]
        dialog.show()
        return dialog

    def _show_warnings(self, warnings: list[str]) -> None:
        bar = self._iface.messageBar()
        for start in _GRAVE:
            # A model warns at import and again at inversion, when it knows the size of the error.
            for text in [each for each in warnings if re.match(start, each)][-1:]:
                bar.pushMessage("TomoSAR", escape(text), Qgis.MessageLevel.Warning, 0)

    def _open_installer(self) -> None:
        if self._installer is None:
            self._installer = InstallerDialog(self._iface.mainWindow())
            self._installer.ended.connect(self._installation_ended)
        self._installer.refresh()
        self._installer.show()
        self._installer.raise_()

    def _installation_ended(self, succeeded: bool, _message: str) -> None:
        if succeeded:
            self._withdraw_notice()

    def _withdraw_notice(self) -> None:
        bar = self._iface.messageBar()
        if self._notice is not None and not sip.isdeleted(self._notice) and self._notice in bar.items():
            bar.popWidget(self._notice)
        self._notice = None

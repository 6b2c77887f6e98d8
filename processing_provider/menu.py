"""The plugin's entries in the Plugins menu, and its notices in the message bar."""

from html import escape
from typing import Any

from qgis.core import Qgis
from qgis.PyQt import sip
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction, QPushButton

from .diagnostics import show_diagnostics
from .installer.dialog import InstallerDialog
from .library import ICON
from .translation import tr

MENU = "&TomoSAR"


class Menu:
    """Offers the installer and the diagnostics, which both work while packages are missing."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._installer: InstallerDialog | None = None
        self._notice: Any = None
        window = iface.mainWindow()
        self._actions = [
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

"""The window in which the user starts an installation and follows it."""

from typing import Any

from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QTextCursor
from qgis.PyQt.QtWidgets import QDialog, QDialogButtonBox, QLabel, QPlainTextEdit, QProgressBar, QVBoxLayout

from ..dependencies import all_faults, download_mb
from ..package_folder import package_folder
from ..translation import tr
from .commands import Runner
from .installation import install_packages


class InstallerDialog(QDialog):
    """Downloads nothing until Install is pressed. Closing it cancels.

    Attributes:
        ended: Signals whether the packages were installed, and the message that says so.
        status: What is missing, and later how the installation ended.
        log: What pip says.
        install_button: Starts the installation.
    """

    ended = pyqtSignal(bool, str)

    def __init__(self, parent: Any = None) -> None:
        super().__init__(parent)
        self.setObjectName("TomoSARInstaller")
        self.setWindowTitle(tr("Install Python Packages for TomoSAR"))
        self.resize(760, 480)
        self._runner: Runner | None = None
        self.status, self.log, self._busy = _label(""), QPlainTextEdit(readOnly=True), QProgressBar(maximum=0)
        self.status.setStyleSheet("font-weight: bold")
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        self._close_button = buttons.button(QDialogButtonBox.StandardButton.Close)
        self.install_button = buttons.addButton(tr("Install"), QDialogButtonBox.ButtonRole.ActionRole)
        self.install_button.clicked.connect(self._start)
        buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        for widget in (_label(_explanation()), self.status, self.log, self._busy, buttons):
            layout.addWidget(widget)
        self.refresh()

    def is_running(self) -> bool:
        """Return whether an installation is under way."""
        return self._runner is not None and self._runner.is_running()

    def refresh(self) -> None:
        """Say what is missing now."""
        if not self.is_running():
            faults = "; ".join(all_faults())
            self._show_state(
                tr("{faults}. The download is about {size} MB.").format(faults=faults, size=download_mb())
                if faults
                else tr("Every package is there. Install replaces any that fails to load."),
                offer=True,
            )

    def reject(self) -> None:
        """Cancel the installation if one is under way, and else close."""
        if self._runner is not None and self._runner.is_running():
            self._runner.cancel()
        else:
            super().reject()

    def _start(self) -> None:
        self.log.clear()
        self._show_state(tr("Installing. You can go on working meanwhile."), offer=False, busy=True)
        self._runner = Runner(install_packages())
        self._runner.logged.connect(self._append)
        self._runner.ended.connect(self._end)
        self._runner.start()

    def _append(self, text: str) -> None:
        self.log.moveCursor(QTextCursor.MoveOperation.End)
        self.log.insertPlainText(text.lstrip() if self.log.document().isEmpty() else text)
        self.log.ensureCursorVisible()

    def _end(self, succeeded: bool, message: str) -> None:
        self._show_state(message, offer=not succeeded)
        self.ended.emit(succeeded, message)

    def _show_state(self, message: str, *, offer: bool, busy: bool = False) -> None:
        self.status.setText(message)
        self.install_button.setEnabled(offer)
        self.install_button.setDefault(offer)
        self._close_button.setText(tr("Cancel") if busy else tr("Close"))
        self._busy.setVisible(busy)


def _explanation() -> str:
    return tr(
        "Install downloads the missing packages from the Python Package Index, and needs no administrator. "
        "The packages of QGIS stay as they are. The new ones go into your profile:\n{folder}"
    ).format(folder=package_folder().parent)


def _label(text: str) -> QLabel:
    label = QLabel(text, wordWrap=True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label

"""The manual that ships with the plugin, in a window of its own. It needs no network."""

import re
from pathlib import Path
from typing import Any

from qgis.PyQt.QtCore import Qt, QUrl, pyqtSlot
from qgis.PyQt.QtGui import QDesktopServices, QImage, QTextCursor, QTextDocument
from qgis.PyQt.QtWidgets import QTextBrowser

from .translation import tr

SCHEME = "tomosar"
"""The desktop hands addresses of this kind, such as those of the tools' Help buttons, to `Manual`."""
_PAGES = Path(__file__).resolve().parents[1] / "docs"
_PICTURE_WIDTH = 860


def help_url(title: str) -> str:
    """Return the address of a tool's section in the manual."""
    return f"{SCHEME}:tools.md#{_anchor(title)}"


def _anchor(title: str) -> str:
    return re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")


class Manual(QTextBrowser):
    """Shows the pages, and follows the links between them."""

    def __init__(self, parent: Any = None) -> None:
        super().__init__(parent)
        self.setObjectName("TomoSARManual")
        self.setWindowFlags(Qt.WindowType.Window)
        self.setWindowTitle(tr("TomoSAR Manual"))
        self.resize(_PICTURE_WIDTH + 80, 720)
        self.setOpenLinks(False)
        self.anchorClicked.connect(self.open)
        self._page = "tutorial.md"

    @pyqtSlot(QUrl)  # type: ignore[untyped-decorator]
    def open(self, address: QUrl) -> None:
        """Show a page at the heading that the address names. Web addresses go to the browser."""
        if address.scheme() in ("http", "https"):
            QDesktopServices.openUrl(address)
            return
        page = _PAGES / (address.path() or self._page)
        if page.suffix != ".md" or not page.is_file():
            return
        self._page = address.path() or self._page
        # Qt drops the rest of a table at an unclosed tag.
        self.setMarkdown(page.read_text("utf-8").replace("<br>", "\N{LINE SEPARATOR}"))
        self.show()
        self.raise_()
        block = self.document().begin()
        while block.isValid():
            if block.blockFormat().headingLevel() and _anchor(block.text()) == address.fragment():
                self.moveCursor(QTextCursor.MoveOperation.End)  # So that the heading comes in at the top.
                self.setTextCursor(QTextCursor(block))
                break
            block = block.next()

    def loadResource(self, kind: int, name: QUrl) -> Any:
        """Return a page's picture, no wider than the window."""
        if kind != QTextDocument.ResourceType.ImageResource:
            return None
        picture = QImage(str(_PAGES / name.path()))
        if picture.width() <= _PICTURE_WIDTH:
            return picture
        return picture.scaledToWidth(_PICTURE_WIDTH, Qt.TransformationMode.SmoothTransformation)

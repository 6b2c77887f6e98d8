"""Steps for the real desktop, which has no plugin here: drop a cloud on it, and photograph the 3-D view."""

from qgis.core import QgsProject
from qgis.PyQt.QtCore import QMimeData, QPointF, Qt, QUrl
from qgis.PyQt.QtGui import QDragEnterEvent, QDropEvent
from qgis.PyQt.QtWidgets import QApplication
from qgis.utils import iface

from scripts.view_3d import fill_window, look_at, open_view


def steps(folder):
    window, files = iface.mainWindow(), QMimeData()
    window.setGeometry(QApplication.primaryScreen().geometry())
    files.setUrls([QUrl.fromLocalFile(str(folder / "points.copc.laz"))])
    drag = (Qt.DropAction.CopyAction, files, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
    QApplication.sendEvent(window, QDragEnterEvent(QPointF(9, 9).toPoint(), *drag))
    QApplication.sendEvent(window, QDropEvent(QPointF(9, 9), *drag))
    yield lambda: True
    yield lambda: True
    (cloud,) = QgsProject.instance().mapLayers().values()
    iface.layerTreeView().collapseAllNodes()
    view = open_view()
    yield lambda: True
    fill_window()
    for style in ("", "velocity"):
        if style:
            assert cloud.loadNamedStyle(str(folder / "points.copc.laz.display" / f"{style}.qml"))[1]
        yield from look_at(view, cloud, pitch=85, heading=0, widths=3)
        assert QApplication.primaryScreen().grabWindow(view.winId()).save(str(folder / f"view{style}.png"))

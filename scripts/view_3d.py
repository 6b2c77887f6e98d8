"""Open the desktop's 3-D view as a user does, and turn its camera. It needs QGIS 3.44."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import qgis._3d  # noqa: F401 (it gives the view's objects their methods)
from qgis.core import QgsPointCloudLayer, QgsVector3D
from qgis.PyQt.QtCore import QRect
from qgis.PyQt.QtWidgets import QAction, QApplication, QDockWidget
from qgis.utils import iface


def open_view() -> Any:
    """Choose View > 3D Map Views > New 3D Map View, and return its canvas."""
    iface.mainWindow().findChild(QAction, "mActionNew3DMapCanvas").trigger()
    return iface.mapCanvases3D()[-1]


def fill_window() -> None:
    """Lay the view's window over the map, without the panel that opens with it."""
    for dock in iface.mainWindow().findChildren(QDockWidget):
        if dock.windowTitle() == "Identify Results":
            dock.hide()
    QApplication.processEvents()
    iface.mainWindow().layout().activate()
    (frame,) = (
        widget.window()
        for widget in QApplication.allWidgets()
        if widget.metaObject().className() == "Qgs3DMapCanvasWidget"
    )
    if frame is iface.mainWindow():
        frame.centralWidget().hide()
    else:
        canvas = iface.mapCanvas()
        frame.setGeometry(QRect(canvas.mapToGlobal(canvas.rect().topLeft()), canvas.size()))


def look_at(
    view: Any, cloud: QgsPointCloudLayer, pitch: float, heading: float, widths: float
) -> Iterator[Callable[[], object]]:
    """Face the foot of the cloud from so many of its `widths` away. Yields the conditions to wait for."""
    yield lambda: view.scene() is not None
    box, heights = cloud.extent(), cloud.dataProvider().metadataStatistics()
    foot = QgsVector3D(box.center().x(), box.center().y(), heights.minimum("Z"))
    view.cameraController().setLookingAtMapPoint(foot, widths * box.width(), pitch, heading)
    drawn_by = time.monotonic() + 4
    yield lambda: time.monotonic() > drawn_by and not view.scene().totalPendingJobsCount()
    yield lambda: True

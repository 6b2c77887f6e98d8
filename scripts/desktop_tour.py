"""What a new user does in the desktop: install, run the city model, inspect a pixel, see the city in 3-D."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import processing
import pyplugin_installer
from processing.core.ProcessingResults import resultsList
from qgis.core import Qgis, QgsApplication, QgsPointCloudLayer, QgsPointXY, QgsProject
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import (
    QAction,
    QApplication,
    QDialog,
    QDockWidget,
    QProgressBar,
    QTextEdit,
    QTreeView,
)
from qgis.utils import iface

from scripts.view_3d import fill_window, look_at, open_view

Steps = Iterator[Callable[[], object]]
"""Each step yields the condition to wait for before the next."""


class Tour:
    """Runs the steps between the desktop's own events, then ends QGIS with a status."""

    def __init__(self, steps: Steps, folder: Path) -> None:
        self._steps = steps
        self._ready: Callable[[], object] = iface.mainWindow().isVisible
        self._folder = folder
        QTimer.singleShot(0, self._advance)

    def _advance(self) -> None:
        try:
            if modal := QApplication.activeModalWidget():
                raise RuntimeError(f"The window {modal.windowTitle()!r} is in the way.")
            if self._ready():
                self._ready = next(self._steps)
        except StopIteration:
            os._exit(0)
        except Exception:
            traceback.print_exc(file=sys.__stderr__)
            QApplication.primaryScreen().grabWindow(0).save(str(self._folder / "desktop-failure.png"))
            os._exit(1)
        QTimer.singleShot(500, self._advance)


def tutorial(plugin_zip: str, folder: Path) -> Steps:
    """Follow the tutorial, and leave its pictures in `folder`."""
    window = iface.mainWindow()
    window.setGeometry(QApplication.primaryScreen().geometry())
    window.findChild(QDockWidget, "Browser").hide()
    for message in iface.messageBar().items():
        _say(f"QGIS starts with: {message.title()} {message.text()}")
    iface.messageBar().clearWidgets()
    pyplugin_installer.instance().installFromZipFile(plugin_zip)
    yield from _install_packages(folder / "desktop-install.png")
    _show_toolbox()
    yield from _run("tomosar:simulatestack", {"BLOCKS": 4, "REALISTIC": True})
    (stack,) = QgsProject.instance().mapLayers().values()
    yield from _run("tomosar:citymodel", {"STACK": stack}, folder / "desktop-model.png")
    _check_report()
    yield from _look_at_cloud()
    yield from _inspect()
    _photograph(None, folder / "desktop.png")
    yield from _look_in_3d()
    _photograph(None, folder / "desktop-3d.png")


def _say(text: str) -> None:
    print(f"{time.strftime('%X')} QGIS {Qgis.version()}: {text}", file=sys.__stderr__, flush=True)


def _photograph(widget: Any, picture: Path) -> None:
    image = widget.grab() if widget else QApplication.primaryScreen().grabWindow(0)
    if not image.save(str(picture)):
        raise OSError(f"{picture} was not written.")


def _install_packages(picture: Path) -> Steps:
    if QgsApplication.processingRegistry().algorithmById("tomosar:citymodel").canExecute()[0]:
        raise RuntimeError("This QGIS has the packages already, so their installation cannot be tried.")
    _say("installing the packages")
    iface.mainWindow().findChild(QAction, "TomoSARInstallPackages").trigger()
    dialog = iface.mainWindow().findChild(QDialog, "TomoSARInstaller")
    yield dialog.isVisible
    _photograph(dialog, picture)
    dialog.install_button.click()
    yield lambda: not dialog.is_running()
    _say(dialog.status.text())
    if dialog.install_button.isEnabled():
        raise RuntimeError(dialog.log.toPlainText())
    dialog.close()


def _show_toolbox() -> None:
    toolbox = iface.mainWindow().findChild(QDockWidget, "ProcessingToolbox")
    toolbox.show()
    tree = toolbox.findChild(QTreeView)
    tree.setFilterString("tomography")
    tree.expandAll()


def _run(tool: str, values: dict[str, Any], picture: Path | None = None) -> Steps:
    """Run a tool from its dialog, whose outputs are temporary unless the user names them."""
    _say(f"running {tool}")
    dialog = processing.createAlgorithmDialog(tool, values)
    dialog.resize(860, 640)
    dialog.show()
    yield dialog.isVisible
    if picture:
        _photograph(dialog, picture)
    dialog.runButton().click()
    yield dialog.runButton().isEnabled
    _say(dialog.findChild(QTextEdit, "txtLog").toPlainText())
    if not dialog.results():
        raise RuntimeError(f"{tool} failed.")
    dialog.close()


def _check_report() -> None:
    if not any(Path(result.filename).is_file() for result in resultsList.getResults()):
        raise RuntimeError("The Results Viewer has no report.")
    iface.mainWindow().findChild(QDockWidget, "ResultsViewer").hide()


def _look_at_cloud() -> Steps:
    """Zoom to the cloud, and make sure that it draws in colour."""
    canvas = iface.mapCanvas()
    shown = QgsProject.instance().layerTreeRoot().checkedLayers()
    if [type(layer) for layer in shown] != [QgsPointCloudLayer]:
        raise RuntimeError(f"The map shows {shown} in place of one cloud.")
    iface.setActiveLayer(shown[0])
    iface.zoomToActiveLayer()
    yield lambda: not canvas.isDrawing()
    _check_colours(canvas.grab())


def _check_colours(picture: Any) -> None:
    image = picture.toImage().scaled(200, 200)
    hues = {image.pixelColor(x, y).hue() for x in range(200) for y in range(200)}
    if len(hues) < 10:
        raise RuntimeError(f"The cloud draws in only {len(hues)} hues.")


def _inspect() -> Steps:
    """Click where the cloud's tallest building stands."""
    canvas, window = iface.mapCanvas(), iface.mainWindow()
    window.findChild(QAction, "TomoSARInspectPixel").trigger()
    dock = window.findChild(QDockWidget, "TomoSARInspector")
    window.findChild(QDockWidget, "ProcessingToolbox").hide()
    yield dock.isVisible
    iface.zoomToActiveLayer()
    yield lambda: not canvas.isDrawing()
    place = canvas.getCoordinateTransform().transform(_tall_place()).toQPointF().toPoint()
    QTest.mouseClick(canvas.viewport(), Qt.MouseButton.LeftButton, pos=place)
    yield lambda: not dock.findChild(QProgressBar).isVisible()
    _say(dock.status.text())
    if dock.inspection is None or not dock.inspection.scatterers:
        raise RuntimeError("The inspector shows no scatterer.")
    iface.messageBar().clearWidgets()
    yield lambda: True
    yield lambda: not canvas.isDrawing()


def _look_in_3d() -> Steps:
    window = iface.mainWindow()
    window.findChild(QDockWidget, "TomoSARInspector").hide()
    view = open_view()
    yield lambda: True
    fill_window()
    yield from look_at(view, iface.activeLayer(), pitch=64, heading=-28, widths=1.05)
    _check_colours(QApplication.primaryScreen().grabWindow(view.winId()))


def _tall_place() -> QgsPointXY:
    (surface,) = QgsProject.instance().mapLayersByName("Surface model")
    box, rows, columns = surface.extent(), surface.height(), surface.width()
    cells = surface.dataProvider().block(1, box, columns, rows)
    filled = sorted(
        (cells.value(index), index) for index in range(rows * columns) if not cells.isNoData(index)
    )
    row, column = divmod(filled[len(filled) * 99 // 100][1], columns)
    step = surface.rasterUnitsPerPixelX()
    return QgsPointXY(box.xMinimum() + (column + 0.5) * step, box.yMaximum() - (row + 0.5) * step)

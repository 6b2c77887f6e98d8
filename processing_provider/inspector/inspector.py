"""The inspector's action and map tool, and the thread that does its work."""

import threading
import traceback
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import Qgis, QgsCsException, QgsMessageLog, QgsPointXY
from qgis.gui import QgsMapToolEmitPoint, QgsVertexMarker
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction

from tomosar_plugin import Feedback, TomoSARError

from ..dependencies import import_dependencies, installation_advice
from ..library import ICON
from ..menu import MENU
from ..translation import tr
from .click import Click, read_click
from .dock import InspectorDock

if TYPE_CHECKING:
    from tomosar_plugin.records.inspection import Inspection

_POLL_MS = 50


class Inspector:
    """Turns clicks into inspections. A new click cancels the work for the one before.

    Attributes:
        action: Switches the map tool on and off.
        dock: Shows the result.
    """

    def __init__(self, iface: Any) -> None:
        self._iface, self._canvas = iface, iface.mapCanvas()
        self.action = QAction(QIcon(ICON), tr("Inspect a Pixel"), iface.mainWindow())
        self.action.setObjectName("TomoSARInspectPixel")
        self.action.setCheckable(True)
        self.action.triggered.connect(self._switch)
        iface.addToolBarIcon(self.action)
        iface.addPluginToMenu(MENU, self.action)
        self.dock = InspectorDock(iface.mainWindow())
        iface.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, self.dock)
        self.dock.hide()
        self._tool = QgsMapToolEmitPoint(self._canvas)
        self._tool.setAction(self.action)
        self._tool.canvasClicked.connect(lambda point, _button: self.inspect(point))
        self._tool.deactivated.connect(self._unmark)
        self._marker: QgsVertexMarker | None = None
        self._thread = ThreadPoolExecutor(1, "tomosar-inspector")
        self._job: tuple[Future[tuple[Path, Inspection]], _Notes, Click] | None = None
        self._timer = QTimer(self.dock)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        """Whether a click is still being worked on."""
        return self._job is not None

    def inspect(self, point: QgsPointXY) -> None:
        """Start on a point in the map's CRS, and return at once."""
        self._cancel()
        self.dock.setUserVisible(True)
        if advice := installation_advice():
            self.dock.say(advice)
            return
        try:
            click = read_click(self._canvas, point, self._iface.activeLayer(), self.dock.chosen_stack())
        except QgsCsException:
            self.dock.say(tr("This place has no longitude and latitude. Check the project's CRS."))
            return
        self._mark(point)
        notes = _Notes()
        self._job = self._thread.submit(_work, click, notes), notes, click
        self.dock.say(notes.latest, working=True)
        self._timer.start(_POLL_MS)

    def unload(self) -> None:
        """Remove the action, the map tool and the dock, and cancel the work."""
        self._cancel()
        self._thread.shutdown(wait=False)
        self._canvas.unsetMapTool(self._tool)
        self._unmark()
        self._iface.removeToolBarIcon(self.action)
        self._iface.removePluginMenu(MENU, self.action)
        self._iface.removeDockWidget(self.dock)
        for each in (self._tool, self.action, self.dock):
            each.deleteLater()

    def _switch(self, on: bool) -> None:
        if not on:
            self._canvas.unsetMapTool(self._tool)
            return
        self._canvas.setMapTool(self._tool)
        self.dock.setUserVisible(True)
        if advice := installation_advice():
            self.dock.say(advice)

    def _poll(self) -> None:
        if self._job is None:
            return
        outcome, notes, click = self._job
        if not outcome.done():
            self.dock.say(notes.latest, working=True)
            return
        self._cancel()
        try:
            self.dock.present(*outcome.result(), click, notes.warnings)
        except (TomoSARError, OSError) as error:
            self.dock.say(str(error))
        except Exception as error:  # The dock must not be left saying that it is working.
            QgsMessageLog.logMessage(traceback.format_exc(), "TomoSAR", Qgis.MessageLevel.Critical)
            self.dock.say(tr("The inspection failed: {error}. The log has details.").format(error=error))

    def _cancel(self) -> None:
        self._timer.stop()
        if self._job is not None:
            self._job[1].stop.set()
            self._job = None

    def _mark(self, point: QgsPointXY) -> None:
        if self._marker is None:
            self._marker = QgsVertexMarker(self._canvas)
            self._marker.setIconSize(14)
            self._marker.setPenWidth(3)
        self._marker.setCenter(point)

    def _unmark(self) -> None:
        if self._marker is not None:
            self._canvas.scene().removeItem(self._marker)
            self._marker = None


class _Notes(Feedback):
    """Keeps what the work reports for the thread of QGIS."""

    def __init__(self) -> None:
        self.stop, self.warnings = threading.Event(), list[str]()
        self.latest = tr("Reading the stack…")

    def info(self, message: str) -> None:
        self.latest = message

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def cancelled(self) -> bool:
        return self.stop.is_set()


def _work(click: Click, feedback: Feedback) -> "tuple[Path, Inspection]":
    feedback.check()
    if advice := import_dependencies():
        raise TomoSARError(advice)
    from tomosar_plugin.workflows.inspection.inspect_place import Place, inspect_place

    place = Place(click.longitude, click.latitude, click.height_m or 0.0, click.cloud, click.pixel)
    return inspect_place(place, click.rasters, click.clouds, feedback)

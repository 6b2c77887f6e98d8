import threading
import time

import laspy
import numpy as np
import pytest
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsPointCloudLayer,
    QgsPointXY,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsRectangle,
)
from qgis.gui import QgsMapCanvas
from qgis.PyQt.QtCore import QPoint, Qt
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication, QMainWindow

import tomosar_plugin as ts
from tomosar_plugin.workflows.products.display_cloud import display_cloud

WEB = "EPSG:3857"


class Desktop(QMainWindow):
    """A real window and canvas, with the few calls of the desktop's interface that the inspector makes."""

    def __init__(self):
        super().__init__()
        self.canvas, self.bar, self.menu = QgsMapCanvas(), self.addToolBar("Plugins"), self.menuBar()
        self.setCentralWidget(self.canvas)
        self.mainWindow, self.mapCanvas, self.activeLayer = lambda: self, lambda: self.canvas, lambda: None
        self.addToolBarIcon, self.removeToolBarIcon = self.bar.addAction, self.bar.removeAction
        self.addPluginToMenu = lambda _, action: self.menu.addAction(action)
        self.removePluginMenu = lambda _, action: self.menu.removeAction(action)
        self.resize(1000, 720)


@pytest.fixture(scope="module")
def desktop():
    window = Desktop()
    window.canvas.setDestinationCrs(QgsCoordinateReferenceSystem(WEB))
    window.canvas.freeze(True)
    window.show()
    yield window
    window.hide()


@pytest.fixture
def inspector(desktop, project):
    from tomosar.processing_provider.inspector import install

    inspector = install(desktop)
    inspector.action.trigger()
    QApplication.processEvents()
    yield inspector
    inspector.unload()
    desktop.canvas.setLayers([])
    assert not desktop.bar.actions() + desktop.menu.actions()
    assert desktop.canvas.mapTool() is None


@pytest.fixture(scope="module")
def cloud(city, tmp_path_factory):
    output = tmp_path_factory.mktemp("inspected") / "points.las"
    return ts.invert(city["OUTPUT"], ts.default_search(city["OUTPUT"]), output, rasters=False).cloud


def show(project, desktop, *layers):
    project.addMapLayers(layers)
    desktop.canvas.setLayers(layers)
    return layers[0]


def click(desktop, inspector, layer, x, y):
    canvas = desktop.canvas
    point = QgsCoordinateTransform(
        layer.crs(), canvas.mapSettings().destinationCrs(), layer.project()
    ).transform(x, y)
    canvas.setExtent(QgsRectangle(point, point).buffered(20))
    at = canvas.getCoordinateTransform().transform(point)
    QTest.mouseClick(canvas.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(round(at.x()), round(at.y())))
    assert inspector.busy
    assert any(thread.name.startswith("tomosar-inspector") for thread in threading.enumerate())
    deadline = time.monotonic() + 200
    while inspector.busy and time.monotonic() < deadline:
        QApplication.processEvents()
        time.sleep(0.01)
    QApplication.processEvents()
    return inspector.dock.status.text()


def test_a_tall_point_leads_to_the_pixel_that_imaged_it(city, cloud, project, desktop, inspector, tmp_path):
    display = display_cloud(cloud, QgsProviderRegistry.instance().providerList(), ts.Feedback())
    options = QgsPointCloudLayer.LayerOptions()
    options.skipStatisticsCalculation = True
    layer = QgsPointCloudLayer(str(display.source), "cloud", display.format, options)
    show(project, desktop, layer, QgsRasterLayer(city["OUTPUT"], "stack"))
    points = laspy.read(cloud)
    sure = (np.asarray(points.number_of_returns) == 2) & (points["snr_db"] > 5)
    top = int(np.argmax(points["height_above_ref"] * sure))
    row, column = points["row"][top], points["column"][top]
    status = click(desktop, inspector, layer, points.x[top], points.y[top])
    assert f"Row {row}, column {column} of city.tif" in status
    heights_m = points["height_above_ref"][(points["row"] == row) & (points["column"] == column)]
    assert [each["height_m"] for each in inspector.dock.inspection.scatterers] == pytest.approx(heights_m)
    picture = inspector.dock.grab().toImage()
    picture.save(str(tmp_path / "dock.png"))
    lower = range(2 * picture.height() // 3, picture.height())
    colours = {picture.pixelColor(x, y).name() for x in range(0, picture.width(), 2) for y in lower}
    assert {"#0072b2", "#d55e00"} <= colours

    desktop.canvas.setLayers([])
    assert "clicked point" not in click(desktop, inspector, layer, points.x[top], points.y[top])
    assert abs(inspector.dock.inspection.column - int(column)) > 10


def test_a_click_outside_or_without_a_stack_is_explained(city, project, desktop, inspector):
    layer = show(project, desktop, QgsRasterLayer(city["OUTPUT"], "stack"))
    x, y = layer.extent().xMaximum() + 30, layer.extent().center().y()
    assert "outside the stack (city.tif)" in click(desktop, inspector, layer, x, y)
    project.clear()
    inspector.inspect(QgsPointXY(0, 0))
    while inspector.busy:
        QApplication.processEvents()
    assert "no stack layer" in inspector.dock.status.text()


def test_missing_packages_are_named(inspector, monkeypatch):
    from tomosar.processing_provider import dependencies

    monkeypatch.setattr(dependencies, "REQUIREMENTS", (dependencies.Requirement("absent_package", "1.0"),))
    inspector.inspect(QgsPointXY(0, 0))
    assert not inspector.busy
    assert "absent_package is not installed" in inspector.dock.status.text()

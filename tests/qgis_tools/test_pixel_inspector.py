import threading
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from desktop_window import Desktop
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsPointCloudLayer,
    QgsPointXY,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsRectangle,
)
from qgis.PyQt.QtCore import QPoint, Qt
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication, QFileDialog
from tool_runs import wait_until

import tomosar_plugin as ts
from tomosar_plugin.io.reports.html_page import COLOURS
from tomosar_plugin.workflows.products.display_cloud import display_cloud

WEB = "EPSG:3857"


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
    from tomosar.processing_provider.inspector.inspector import Inspector

    inspector = Inspector(desktop)
    inspector.action.trigger()
    QApplication.processEvents()
    yield inspector
    inspector.unload()
    desktop.canvas.setLayers([])
    assert not desktop.bar.actions() + desktop.menu.actions()
    assert desktop.canvas.mapTool() is None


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
    wait_until(lambda: not inspector.busy)
    QApplication.processEvents()
    return inspector.dock.status.text()


def test_a_tall_point_leads_to_the_pixel_that_imaged_it(city, cloud, project, desktop, inspector, tmp_path):
    display = display_cloud(Path(cloud), QgsProviderRegistry.instance().providerList(), ts.Feedback())
    options = QgsPointCloudLayer.LayerOptions()
    options.skipStatisticsCalculation = True
    layer = QgsPointCloudLayer(str(display.source), "cloud", display.format, options)
    show(project, desktop, layer, QgsRasterLayer(city["OUTPUT"], "My stack"))
    points = laspy.read(cloud)
    sure = (np.asarray(points.number_of_returns) == 2) & (points["snr_db"] > 5)
    top = int(np.argmax(points["height_above_ref"] * sure))
    row, column = points["row"][top], points["column"][top]
    status = click(desktop, inspector, layer, points.x[top], points.y[top])
    assert f"Row {row}, column {column} of My stack" in status
    heights_m = points["height_above_ref"][(points["row"] == row) & (points["column"] == column)]
    assert [each["height_m"] for each in inspector.dock.inspection.scatterers] == pytest.approx(heights_m)
    picture = inspector.dock.grab().toImage()
    lower = range(2 * picture.height() // 3, picture.height())
    shown = {picture.pixelColor(x, y).name() for x in range(0, picture.width(), 2) for y in lower}
    assert {"#0072b2", "#d55e00"} <= shown
    picture.save(str(tmp_path / "dock.png"))

    inspector.dock.export.click()
    dialog, pixel = inspector.dock.findChild(QFileDialog), inspector.dock.inspection
    dialog.fileSelected.emit(str(tmp_path / "series.csv"))
    dialog.close()
    table = np.genfromtxt(tmp_path / "series.csv", None, delimiter=",", names=True, encoding="ascii")
    assert table["date"].tolist() == 2 * [str(day) for day in pixel.dates]
    np.testing.assert_allclose(table["measured_mm"], pixel.measured_mm.ravel(), atol=0.006)

    desktop.canvas.setLayers([])
    assert "clicked point" not in click(desktop, inspector, layer, points.x[top], points.y[top])
    assert abs(inspector.dock.inspection.column - int(column)) > 10


def test_a_click_outside_or_without_a_stack_is_explained(city, project, desktop, inspector):
    layer = show(project, desktop, QgsRasterLayer(city["OUTPUT"], "My stack"))
    x, y = layer.extent().xMaximum() + 30, layer.extent().center().y()
    assert "outside the stack (My stack)" in click(desktop, inspector, layer, x, y)
    project.clear()
    inspector.inspect(QgsPointXY(0, 0))
    wait_until(lambda: not inspector.busy)
    assert "no stack layer" in inspector.dock.status.text()


def test_missing_packages_are_named(inspector, monkeypatch):
    from tomosar.processing_provider import dependencies

    monkeypatch.setattr(dependencies, "REQUIREMENTS", (dependencies.Requirement("absent_package", "1.0"),))
    inspector.inspect(QgsPointXY(0, 0))
    assert not inspector.busy
    assert "absent_package is not installed" in inspector.dock.status.text()


def test_the_narrowest_chart_holds_the_legend_of_three_scatterers():
    from tomosar.processing_provider.inspector.charts import Chart, history_series

    motion_mm, dates = np.arange(6.0).reshape(3, 2), [date(2020, 1, 1), date(2021, 1, 1)]
    pixel = SimpleNamespace(dates=dates, scatterers=[{}] * 3, fitted_mm=motion_mm, measured_mm=motion_mm)
    chart = Chart("", "")
    chart.resize(chart.minimumSize())
    chart.plot(history_series(pixel))
    picture = chart.grab().toImage()
    legend = [{picture.pixelColor(x, y).name().upper() for y in range(22)} for x in range(picture.width())]
    assert set(COLOURS[:3]) <= set().union(*legend)
    assert set().union(*legend[-12:]) == {"#FFFFFF"}

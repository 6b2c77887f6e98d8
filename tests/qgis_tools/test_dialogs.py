import ast
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from cloud_cases import FRAME, rows, write_points
from desktop_window import Desktop
from qgis import utils
from qgis.core import (
    QgsApplication,
    QgsFeature,
    QgsGeometry,
    QgsLayerTreeModel,
    QgsPointCloudLayer,
    QgsProcessingContext,
    QgsProcessingException,
    QgsRasterLayer,
    QgsRectangle,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import QTextBrowser
from recorder import Recorder
from tool_runs import algorithm, run, wait_until

from scripts.build_zip import ROOT


@pytest.fixture
def desktop(plugin):
    from tomosar.processing_provider.menu import Menu

    window = Desktop()
    menu = Menu(window)
    yield window
    menu.unload()


def test_the_toolbox_sorts_as_the_work_goes():
    names = ["citymodel", "importstack", "bayesian", "filtercloud", "capon"]
    assert sorted(names, key=lambda name: algorithm(name).group()) == names
    assert "start here" in algorithm("citymodel").group()


@pytest.mark.parametrize("name", ["citymodel", "bayesian", "gammanet", "buildingstats", "decomposemotion"])
def test_the_words_of_motion_find_the_tools(name):
    assert {"ground motion", "subsidence"} <= set(algorithm(name).tags())


@pytest.mark.parametrize("name", ["benchmark", "forestmodel"])
def test_help_opens_the_manual_at_the_tool(name, desktop):
    assert QDesktopServices.openUrl(QUrl(algorithm(name).helpUrl()))
    manual = desktop.findChild(QTextBrowser, "TomoSARManual")
    assert manual.isVisible()
    assert manual.textCursor().block().text() == algorithm(name).displayName()


def test_only_a_stack_layer_is_proposed(city, project, monkeypatch):
    dem = project.addMapLayer(QgsRasterLayer(city["OUTPUT"].replace("city.tif", "city_data/dem.tif")))
    monkeypatch.setattr(utils, "iface", SimpleNamespace(activeLayer=lambda: dem))

    def proposed():
        tool = algorithm("calibrate").create()
        return tool.parameterDefinition("INPUT").defaultValueForGui()

    assert proposed() == "Choose a stack layer"
    stack = project.addMapLayer(QgsRasterLayer(city["OUTPUT"]))
    assert proposed() == stack.id()


def test_a_sensor_gives_its_wavelength_and_contradicts_no_other():
    from tomosar.processing_provider.algorithms.build_stack import _wavelength_m
    from tomosar.processing_provider.parameters import Call

    def wavelength_m(**values):
        return _wavelength_m(Call(algorithm("buildstack"), values, QgsProcessingContext(), Recorder()))

    assert wavelength_m(SENSOR=1) == pytest.approx(0.05546576)
    assert wavelength_m(WAVELENGTH=0.23) == 0.23
    with pytest.raises(QgsProcessingException, match="choose a sensor"):
        wavelength_m()
    with pytest.raises(QgsProcessingException, match="Clear one"):
        wavelength_m(SENSOR=2, WAVELENGTH=0.0555)


def test_the_list_of_fields_has_all_that_an_inversion_writes():
    from tomosar_plugin.records.points import UNITS

    listed = algorithm("rasterisecloud").parameterDefinition("FIELD").metadata()["widget_wrapper"]
    assert set(UNITS) <= set(listed["value_hints"])


def test_a_missing_dem_stays_in_the_message_bar_unless_the_headers_give_a_height(desktop):
    from tomosar.processing_provider.run_warnings import push_warning, warnings_repeated

    from tomosar_plugin.io.formats.interface import _no_terrain_warning

    for height_m in (620, 0):
        with warnings_repeated(log := Recorder()):
            push_warning(log, _no_terrain_warning("none", height_m))
    wait_until(desktop.messages.items)
    (item,) = desktop.messages.items()
    assert "level surface 0 m" in item.text()
    assert item.duration() == 0


def test_an_old_python_gets_a_message(monkeypatch):
    import sys

    for name in ("__init__.py", "processing_provider/old_python.py", "processing_provider/translation.py"):
        tree = ast.parse((ROOT / name).read_text("utf-8"), feature_version=(3, 9))
        assert not [node for node in ast.walk(tree) if isinstance(node, ast.BitOr)]
    window = Desktop()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "version_info", (3, 9, 5))
        sys.modules["tomosar"].classFactory(window).initGui()
    assert "needs Python 3.10 or newer, but this QGIS has 3.9" in window.messages.currentItem().text()


def test_a_clouds_legend_is_titled_in_words_and_follows_its_style(desktop, tmp_path, project):
    cloud = write_points(tmp_path / "a.las", *np.random.default_rng(0).uniform(0, 50, (3, 200)))
    run("filtercloud", load=True, INPUT=cloud, DROP_ISOLATED=False)
    (layer,) = project.mapLayersByName("Filtered cloud")
    node = project.layerTreeRoot().findLayer(layer)
    for style, title in (("Height", "Height above the terrain"), ("Velocity", "Velocity towards the sensor")):
        layer.styleManager().setCurrentStyle(style)
        QgsApplication.processEvents()
        model = QgsLayerTreeModel(project.layerTreeRoot())
        assert model.layerLegendNodes(node)[0].data(0) == title


@pytest.mark.skipif(not hasattr(QgsPointCloudLayer, "subsetString"), reason="Clouds have no filter yet.")
def test_a_cloud_layers_filter_is_honoured(tmp_path, project):
    x, y, z = np.random.default_rng(0).uniform(0, 50, (3, 200))
    cloud = write_points(tmp_path / "a.las", x, y, z, velocity=x - 25)
    run("filtercloud", load=True, INPUT=cloud, DROP_ISOLATED=False)
    (layer,) = project.mapLayersByName("Filtered cloud")
    assert layer.setSubsetString("velocity < -2 AND Z > 10")
    kept = run("filtercloud", INPUT=layer.id(), DROP_ISOLATED=False, LOAD_RESULTS=False)["OUTPUT"]
    assert len(laspy.read(kept)) == ((x < 23) & (z > 10)).sum()


def test_a_filter_on_footprints_is_honoured(tmp_path, project):
    x, y = (each.ravel() + 0.5 for each in np.mgrid[0:60, 0:60])
    cloud, houses = (
        write_points(tmp_path / "a.las", x, y, 0 * x),
        QgsVectorLayer("Polygon?crs=EPSG:32633&field=number:integer", "houses", "memory"),
    )
    for number in (1, 2):
        house, (west, south) = QgsFeature(houses.fields()), np.add(FRAME.centre, 15 * number)
        house.setGeometry(QgsGeometry.fromRect(QgsRectangle(west, south, west + 10, south + 10)))
        house["number"] = number
        houses.dataProvider().addFeature(house)
    project.addMapLayer(houses).setSubsetString("number = 2")
    found = run("buildingstats", INPUT=cloud, FOOTPRINTS=houses.id())["OUTPUT"]
    assert rows(found, "SELECT number FROM buildings").tolist() == [[2]]

import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
from gamma_files import write_gamma
from qgis.core import (
    QgsPointCloudLayer,
    QgsProcessingException,
    QgsProcessingModelAlgorithm,
    QgsRasterLayer,
)
from recorder import Recorder
from test_raw_files_to_cloud import Town
from tool_runs import algorithm, drawn, run, wait_until

import tomosar_plugin as ts

MODELS = {
    "citymodel": ["calibrate:STACK", "detect:CLOUD", "filter:FILTERED", "surface:SURFACE"],
    "forestmodel": ["profiles:CUBE"],
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_valid_has_help_and_survives_a_refresh(name):
    algorithm(name).provider().refreshAlgorithms()
    made = algorithm(name).create()
    assert made.validate() == (True, [])
    assert made.shortHelpString()
    assert [each.name() for each in made.destinationParameterDefinitions()] == MODELS[name]
    assert all(each.help().endswith(".") for each in made.parameterDefinitions())


def test_the_city_model_takes_a_demo_layer_and_temporary_outputs(city, project):
    stack = project.addMapLayer(QgsRasterLayer(city["OUTPUT"], "stack"))
    results = run("citymodel", load=True, STACK=stack.id(), MAX_SCATTERERS=1, MOTION=2)
    assert 1000 < len(laspy.read(results["filter:FILTERED"])) < len(laspy.read(results["detect:CLOUD"]))
    layers = {layer.source(): layer for layer in project.mapLayers().values()}
    assert layers[results["surface:SURFACE"]].renderer().type() == "singlebandpseudocolor"
    assert layers[results["surface:SURFACE"]].name() == "Surface model"
    group, _ = project.layerTreeRoot().children()
    assert group.name() == "City model"
    assert [type(layer) for layer in project.layerTreeRoot().checkedLayers()] == [QgsPointCloudLayer]
    assert {"Top height", "Velocity", "Coherence"} < {node.name() for node in group.findLayers()}
    assert algorithm("citymodel").create().outputDefinition("REPORT").type() == "outputHtml"
    assert Path(results["REPORT"]).is_file()


def test_the_city_model_turns_raw_files_into_products_that_outlive_its_temporary_files(tmp_path):
    import processing

    town = Town(heading_deg=192)
    files = {"FOLDER": write_gamma(tmp_path, town), "DEM": town.write_dem(tmp_path / "dem.tif")}
    names = ("calibrated.tif", "all.laz", "filtered.laz", "surface.tif")
    files |= {output: tmp_path / name for output, name in zip(MODELS["citymodel"], names, strict=True)}
    settings = {"HEIGHT_MIN": -15, "HEIGHT_MAX": 90, "MOTION": 1, "MAX_SCATTERERS": 1, "LOAD_RESULTS": False}
    results = processing.run(
        "tomosar:citymodel", {name: str(path) for name, path in files.items()} | settings
    )
    assert not list(tmp_path.glob("*.display"))
    shutil.rmtree(Path(results["CHILD_RESULTS"]["import"]["OUTPUT"]).parent)
    assert ts.open_stack(tmp_path / "calibrated.tif").screen is not None
    cloud = laspy.read(tmp_path / "filtered.laz")
    true_m = town.above_m[np.array(cloud["row"]), np.array(cloud["column"])]
    assert np.mean(abs(cloud["height_above_ref"] - true_m) < 3) > 0.98
    assert true_m.max() > 50
    assert "velocity" not in cloud.point_format.dimension_names
    assert QgsRasterLayer(str(tmp_path / "surface.tif")).dataProvider().bandStatistics(1).maximumValue > 540


@pytest.mark.parametrize("name", MODELS)
def test_a_copy_opens_in_the_designer(name, plugin):
    from tomosar.processing_provider.model_action import OpenInDesigner

    action = OpenInDesigner()
    action.setData(algorithm("capon"), None)
    assert not action.isEnabled()
    action.setData(algorithm(name), None)
    assert action.isEnabled()
    designer = action.execute()
    assert designer.model().name() == algorithm(name).displayName()
    assert designer.model().validate() == (True, [])
    assert len(designer.view().scene().items()) > len(algorithm(name).parameterDefinitions())
    designer.close()


def test_a_saved_copy_runs(forest, tmp_path):
    import processing

    saved, file = QgsProcessingModelAlgorithm(), str(tmp_path / "mine.model3")
    assert algorithm("forestmodel").editable_copy().toFile(file)
    assert saved.fromFile(file)
    results = processing.run(saved, {"STACK": forest, "profiles:CUBE": "TEMPORARY_OUTPUT"})
    heights = QgsRasterLayer(results["CHILD_RESULTS"]["profiles"]["FOREST_HEIGHT"])
    assert 6 < heights.dataProvider().bandStatistics(1).mean < 32


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ({"surface:SURFACE": "city_data/dem.tif"}, "is also an input"),
        ({"calibrate:STACK": "city.tif"}, "is also an input"),
        ({"calibrate:STACK": "same.tif", "surface:SURFACE": "same"}, "Two outputs"),
        ({"surface:SURFACE": "surface.asc"}, "must end in"),
    ],
)
def test_a_model_refuses_its_outputs_before_its_first_step(outputs, words, city):
    folder, log = Path(city["OUTPUT"]).parent, Recorder()
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*.tif")}
    with pytest.raises(QgsProcessingException, match=words):
        run("citymodel", log, STACK=city["OUTPUT"], **{name: folder / each for name, each in outputs.items()})
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*.tif")} == before
    assert log.progress() == 0


def test_a_model_keeps_the_dem_that_it_is_given(tmp_path):
    dem = Town(heading_deg=192).write_dem(tmp_path / "dem.tif")
    with pytest.raises(QgsProcessingException, match="is also an input"):
        run("forestmodel", FOLDER=tmp_path, DEM=dem, **{"profiles:CUBE": dem})


def test_a_rerun_shows_the_new_maps_in_the_old_groups_place(forest, project, tmp_path):
    for window_m in (10, 20):
        run("forestmodel", load=True, STACK=forest, WINDOW=window_m, **{"profiles:CUBE": tmp_path / "c.tif"})
        assert [group.name() for group in project.layerTreeRoot().findGroups()] == ["Forest model"]
        (shown,) = project.mapLayersByName("Forest height")
        copy = QgsRasterLayer(str(shutil.copy(shown.source(), tmp_path / f"copy{window_m}.tif")))
        copy.setRenderer(shown.renderer().clone())
        assert shown.extent() == copy.extent()
        assert drawn(shown) == drawn(copy)


def test_a_model_without_a_stack_says_so():
    with pytest.raises(QgsProcessingException, match="either a stack file, a stack folder or a stack layer"):
        run("citymodel")


@pytest.mark.parametrize(
    ("name", "source", "load"),
    [("forestmodel", "STACK", True), ("forestmodel", "STACK", False), ("capon", "INPUT", True)],
)
def test_the_batch_dialog_runs_each_row(name, source, load, forest, project, tmp_path):
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog

    dialog = BatchAlgorithmDialog(algorithm(name).create())
    panel, (output,) = dialog.mainWidget(), dialog.algorithm().destinationParameterDefinitions()
    panel.addRow()
    context = panel.context_generator.processingContext()
    for row, window_m in enumerate((10, 20)):
        for key, value in {source: forest, "WINDOW": window_m, "LOAD_RESULTS": load}.items():
            panel.wrappers[row][panel.parameter_to_column[key]].setParameterValue(value, context)
        cell = panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column[output.name()])
        cell.setValue(str(tmp_path / f"cube{row}.tif"))
    panel.checkLoadLayersOnCompletion.setChecked(load)
    dialog.runButton().click()
    wait_until(dialog.runButton().isEnabled)
    maps = [tmp_path / f"cube{row}_forest_height.tif" for row in range(2)]
    assert maps[0].read_bytes() != maps[1].read_bytes()
    sources = {layer.source() for layer in project.mapLayers().values()}
    assert {str(path) for path in maps} <= sources if load else not sources

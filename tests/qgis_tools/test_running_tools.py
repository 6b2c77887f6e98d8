import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingModelOutput,
    QgsRasterLayer,
)
from recorder import Recorder
from tool_runs import algorithm, colours, run

import tomosar_plugin as ts
from tomosar_plugin.io.clouds.las import read_header

HEIGHTS = {"HEIGHT_MIN": -15, "HEIGHT_MAX": 140}


@pytest.fixture
def city_layers(data, tmp_path):
    """A copy, since QGIS leaves statistics beside each raster that it opens."""
    folder = shutil.copytree(data / "city-geotiff", tmp_path / "layers")
    return {
        "INPUT": sorted(str(image) for image in (folder / "slc").glob("*.tif")),
        "TABLE": folder / "acquisitions.csv",
        "DEM": folder / "dem.tif",
        "WAVELENGTH": 0.0310666,
        "SLANT_RANGE": 595_000,
        "INCIDENCE": 31.8,
        "HEADING": 350,
    }


def test_building_passes_on_the_viewing_geometry_and_the_dem(city_layers, tmp_path):
    stack = ts.open_stack(
        run("buildstack", **city_layers, LOOK_SIDE=1, OUTPUT=tmp_path / "stack.tif")["OUTPUT"]
    )
    assert stack.geometry.viewing == ts.Viewing(0.0310666, 595_000, 31.8, 350, "left")
    assert stack.terrain.path == city_layers["DEM"]
    assert stack.image_count == 29


@pytest.mark.parametrize(
    ("parameters", "ends"),
    [
        ({}, {}),
        ({"HEIGHT_MIN": 0, "VELOCITY_MAX": 4}, {"height_m": (0, None), "velocity_mm_yr": (None, 4)}),
        ({"MOTION": 1}, {"velocity_mm_yr": None, "seasonal_mm": None}),
        ({"MOTION": 2}, {"seasonal_mm": None}),
        ({"MOTION": 4, "SEASONAL_MIN": -1}, {"velocity_mm_yr": None, "seasonal_mm": (-1, None)}),
    ],
)
def test_what_is_left_out_of_the_search_is_drawn_from_the_stack(parameters, ends, city):
    from tomosar.processing_provider.algorithms.search_parameters import SearchRequest
    from tomosar.processing_provider.parameters import Call

    tool = QgsApplication.processingRegistry().createAlgorithmById("tomosar:calibrate")
    stack, request = (
        ts.open_stack(city["OUTPUT"]),
        SearchRequest.read(Call(tool, parameters, QgsProcessingContext(), Recorder())),
    )
    expected = ts.default_search(stack).spans
    assert len(expected) == 3
    for axis, given in ends.items():
        drawn = expected.pop(axis)
        if given:
            expected[axis] = tuple(own if end is None else end for end, own in zip(given, drawn, strict=True))
    assert request.search(stack, ts.Feedback()).spans == expected


def test_a_peak_day_asks_for_seasonal_motion_that_the_dates_alone_would_not(tmp_path):
    from tomosar.processing_provider.algorithms.search_parameters import SearchRequest
    from tomosar.processing_provider.parameters import Call

    stack = ts.simulate_stack(tmp_path / "few.tif", blocks=1, image_count=12)
    call = Call(algorithm("calibrate"), {"SEASONAL_PEAK_DAY": 30}, QgsProcessingContext(), Recorder())
    assert ts.default_search(stack).seasonal_mm is None
    assert SearchRequest.read(call).search(stack, ts.Feedback()).seasonal_mm


def test_the_results_load_styled_in_one_group_and_only_the_cloud_shows(city, project):
    stack = project.addMapLayer(QgsRasterLayer(city["OUTPUT"], "My stack"))
    results = run("hyperlistaabt", load=True, INPUT=stack.id())
    group, _ = project.layerTreeRoot().children()
    cloud, *others = group.findLayers()
    nodes = {node.layer().source(): node for node in others}
    assert group.name().startswith("My stack: ")
    assert cloud.layer().pointCount() == results["POINT_COUNT"]
    assert len(colours(cloud.layer())) > 20
    assert f"{results['POINT_COUNT']:,} points" in Path(results["REPORT"]).read_text("utf-8")
    maps = ["TOP_HEIGHT", "BOTTOM_HEIGHT", "VELOCITY", "SEASONAL", "SCATTERER_COUNT", "COHERENCE"]
    assert results["POINT_COUNT"] == len(laspy.read(results["OUTPUT"]))
    assert set(nodes) == {results[name] for name in maps}
    assert project.layerTreeRoot().checkedLayers() == [cloud.layer()]
    for node in nodes.values():
        assert node.layer().renderer().type() in ("singlebandpseudocolor", "paletted")
        assert len([colour for colour in colours(node.layer()) if colour[1:] != colour[1:3] * 3]) >= 2


def test_a_stack_layer_loads_and_draws(project, tmp_path):
    import processing

    processing.runAndLoadResults("tomosar:simulatestack", {"OUTPUT": str(tmp_path / "city.tif")})
    (layer,) = [layer for layer in project.mapLayers().values() if isinstance(layer, QgsRasterLayer)]
    assert len(colours(layer)) > 50
    styled = QgsRasterLayer(layer.source())
    assert layer.renderer().legendSymbologyItems() == styled.renderer().legendSymbologyItems()


def test_sl1mmer_heeds_motion_crs_and_the_choice_of_no_maps(city, project, tmp_path):
    import processing

    settings = {"MOTION": 1, "MAX_SCATTERERS": 1, "CRS": "EPSG:3035", "LOAD_RESULTS": False}
    parameters = {"INPUT": city["OUTPUT"], **HEIGHTS, **settings, "OUTPUT": str(tmp_path / "points.laz")}
    cloud = laspy.read(processing.runAndLoadResults("tomosar:sl1mmer", parameters)["OUTPUT"])
    assert cloud.header.parse_crs().name == "ETRS89-extended / LAEA Europe"
    assert not {"velocity", "seasonal"} & set(cloud.point_format.dimension_names)
    assert set(np.asarray(cloud.number_of_returns)) == {1}
    assert not project.mapLayers()


def chain(steps):
    """Return a model in which each tool takes the output of the one before."""
    source = QgsProcessingModelChildParameterSource
    model, earlier = QgsProcessingModelAlgorithm("chain", "tests"), None
    for tool, values in steps.items():
        child = QgsProcessingModelChildAlgorithm(f"tomosar:{tool}")
        child.setChildId(tool)
        for name, value in values.items():
            child.addParameterSources(name, [source.fromStaticValue(value)])
        if earlier:
            child.addParameterSources("INPUT", [source.fromChildOutput(earlier, "OUTPUT")])
        if tool == list(steps)[-1]:
            output = QgsProcessingModelOutput("cloud")
            output.setChildId(tool)
            output.setChildOutputName("OUTPUT")
            child.setModelOutputs({"cloud": output})
        earlier = model.addChildAlgorithm(child)
    model.updateDestinationParameters()
    return model


def test_a_saved_model_chains_the_tools_through_temporary_outputs(tmp_path):
    import processing

    model, file = QgsProcessingModelAlgorithm(), str(tmp_path / "chain.model3")
    assert chain({"simulatestack": {"BLOCKS": 4}, "calibrate": {}, "hyperlistaabt": {}}).toFile(file)
    assert model.fromFile(file)
    (output,) = model.destinationParameterDefinitions()
    results = processing.run(model, {output.name(): str(tmp_path / "points.las")})
    assert ts.open_stack(results["CHILD_RESULTS"]["calibrate"]["OUTPUT"]).screen is not None
    assert len(laspy.read(tmp_path / "points.las")) > 1000


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"HEIGHT_MIN": 50, "HEIGHT_MAX": 10}, "50 to 10, is empty"),
        ({"HEIGHT_MAX": "12,5"}, "HEIGHT_MAX"),
        ({"MOTION": 1, "VELOCITY_MAX": 5}, "VELOCITY_MAX.*Motion"),
        ({"FALSE_ALARM": 0.9}, "FALSE_ALARM"),
        ({"MOTION": 2, "SEASONAL_PEAK_DAY": 30}, "SEASONAL_PEAK_DAY.*Motion"),
        ({"MAX_SCATTERERS": 1.5}, "whole number"),
        ({"CRS": "EPSG:999999"}, "CRS"),
        ({"INPUT": "nowhere.tif"}, "nowhere.tif"),
        ({"OUTPUT": "points.shp"}, r"\.las"),
    ],
)
def test_bad_settings_are_refused_in_plain_words(parameters, message, city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(QgsProcessingException, match=message) as refusal:
        run("hyperlistaabt", **{"INPUT": city["OUTPUT"], "OUTPUT": "points.las"} | parameters)
    assert "Traceback" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_a_plain_raster_is_not_taken_for_a_stack(city_layers, tmp_path):
    with pytest.raises(QgsProcessingException, match=r"dem\.tif.*stack"):
        run("calibrate", INPUT=city_layers["DEM"], OUTPUT=tmp_path / "calibrated.tif")


def test_with_no_layers_chosen_the_table_names_the_images(city_layers, tmp_path):
    images = city_layers.pop("INPUT")
    stack = ts.open_stack(run("buildstack", **city_layers, OUTPUT=tmp_path / "stack.tif")["OUTPUT"])
    assert [str(image.band.path) for image in stack.images] == images


def test_an_image_that_does_not_open_is_not_skipped(city_layers, tmp_path):
    city_layers["INPUT"].append(str(tmp_path / "absent.tif"))
    with pytest.raises(QgsProcessingException, match=r"absent\.tif|INPUT"):
        run("buildstack", **city_layers, OUTPUT=tmp_path / "stack.tif")


def test_the_demo_leaves_a_cloud_a_picture_and_a_project_that_can_move(project, tmp_path):
    from scripts.demo import run_demo

    project_file, picture, cloud = run_demo(tmp_path / "demo")
    assert len(laspy.read(cloud)) > 1000
    assert picture.read_bytes().startswith(b"\x89PNG")
    project.clear()
    moved = (tmp_path / "demo").rename(tmp_path / "moved")
    assert project.read(str(moved / project_file.name))
    assert len(project.mapLayers()) >= 7
    assert all(len(colours(layer)) > 1 for layer in project.mapLayers().values())


def test_as_published_is_an_advanced_switch_of_the_solvers_that_reaches_the_record(city, tmp_path):
    registry = QgsApplication.processingRegistry()
    switch = registry.algorithmById("tomosar:sl1mmer").parameterDefinition("AS_PUBLISHED")
    assert switch.flags() & switch.Flag.FlagAdvanced
    for tool in ("bayesian", "msl1mmer", "nonlocalcs"):
        assert registry.algorithmById(f"tomosar:{tool}").parameterDefinition("AS_PUBLISHED") is None
    parameters = {"INPUT": city["OUTPUT"], "AS_PUBLISHED": True, "OUTPUT": str(tmp_path / "points.las")}
    run("svdwiener", said := Recorder(), **parameters)
    assert read_header(tmp_path / "points.las")[1]["as_published"] is True
    assert any("BIC" in warning for warning in said.warnings)

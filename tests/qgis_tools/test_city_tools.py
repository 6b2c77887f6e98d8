from pathlib import Path

import laspy
import numpy as np
import pytest
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFileUtils,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProperty,
    QgsVectorLayer,
)
from qgis.gui import QgsGui
from qgis.PyQt.QtWidgets import QComboBox
from tool_runs import algorithm, colours, run

import tomosar_plugin as ts


def opened(tool, **values):
    return run(tool, load=True, **values)["OUTPUT"]


def only_layer(project):
    (layer,) = project.mapLayers().values()
    return layer


def test_clouds_are_filtered_merged_and_rasterised(cloud, project, tmp_path):
    filtered = opened("filtercloud", INPUT=cloud, OUTPUT=str(tmp_path / "filtered.copc.laz"))
    assert len(colours(only_layer(project))) > 10
    project.clear()
    merged = opened("mergeclouds", INPUT=[filtered, cloud], LOAD_RESULTS=False)
    assert len(laspy.read(cloud)) < len(laspy.read(merged)) < 2 * len(laspy.read(cloud))
    opened("rasterisecloud", INPUT=merged)
    assert only_layer(project).renderer().type() == "singlebandpseudocolor"
    assert len(colours(only_layer(project))) > 10
    with pytest.raises(QgsProcessingException, match="no field 'speed'"):
        opened("rasterisecloud", INPUT=merged, FIELD="speed")


def test_buildings_are_measured_and_coloured(city, cloud, project):
    footprints = str(Path(city["OUTPUT"]).with_name("city_data") / "footprints.geojson")
    opened("buildingstats", INPUT=cloud, FOOTPRINTS=footprints)
    truth = np.genfromtxt(Path(footprints).with_name("truth.csv"), delimiter=",", names=True)
    measured = 0
    for each in only_layer(project).getFeatures():
        above_m = (
            truth["height_ellipse_m"][truth["building"] == each["building"]] - each["ground_ellipsoid_m"]
        )
        if each["sar_height"] or (above_m > each["height_m"] - 0.1).sum() > 20:
            assert abs(each["sar_height"] - each["height_m"]) < min(1.5, 6 * each["sar_height_std"])
            measured += 1
    assert measured > 5
    assert "#cfd8cc" in colours(only_layer(project))
    chosen = project.addMapLayer(QgsVectorLayer(footprints, "footprints"))
    chosen.selectByIds([next(chosen.getFeatures()).id()])
    one = opened(
        "buildingstats", INPUT=cloud, FOOTPRINTS=QgsProcessingFeatureSourceDefinition(chosen.id(), True)
    )
    assert QgsVectorLayer(one).featureCount() == 1


@pytest.mark.parametrize("kind", ["integer", "string"])
def test_footprints_whose_fid_repeats_are_all_kept(kind, city, cloud):
    found = QgsVectorLayer(str(Path(city["OUTPUT"]).with_name("city_data") / "footprints.geojson"))
    merged = QgsVectorLayer(f"Polygon?field=fid:{kind}&field=geom:string", "my/plan", "memory")
    for each in found.getFeatures():
        each.setFields(merged.fields())
        each.setAttributes([1, "kept"])
        merged.dataProvider().addFeature(each)
    merged.setCrs(QgsCoordinateReferenceSystem())
    with pytest.raises(QgsProcessingException, match="my/plan has no CRS"):
        run("buildingstats", INPUT=cloud, FOOTPRINTS=merged)
    merged.setCrs(found.crs())
    result = QgsVectorLayer(run("buildingstats", INPUT=cloud, FOOTPRINTS=merged)["OUTPUT"])
    kept = [(int(each["fid"]), each["geom"]) for each in result.getFeatures()]
    assert kept == [(1, "kept")] * found.featureCount()


def test_a_rerun_shows_the_new_features(cloud, project, tmp_path):
    fewer = run("filtercloud", INPUT=cloud, MIN_SNR=12, LOAD_RESULTS=False)["OUTPUT"]
    for source in (cloud, fewer):
        opened("cloudtopoints", INPUT=source, OUTPUT=str(tmp_path / "points.gpkg"))
        shown = list(project.mapLayers().values())
        assert {len(list(each.getFeatures())) for each in shown} == {len(laspy.read(source))}


def test_a_style_that_gave_way_to_another_layers_is_applied(cloud, project, tmp_path):
    (tmp_path / "site.gpkg").touch()
    opened("rasterisecloud", INPUT=cloud, OUTPUT=str(tmp_path / "site.tif"))
    assert not (tmp_path / "site.qml").exists()
    assert only_layer(project).renderer().type() == "singlebandpseudocolor"


def test_points_have_series_and_are_coloured_by_velocity(city, cloud, project, tmp_path):
    output = str(tmp_path / "points.gpkg")
    opened("cloudtopoints", INPUT=cloud, OUTPUT=output)
    project.clear()
    opened("cloudtopoints", INPUT=cloud, STACK=city["OUTPUT"], OUTPUT=output)
    layer, points = only_layer(project), laspy.read(cloud)
    assert (layer.featureCount(), layer.crs().authid()) == (len(points), "EPSG:32633")
    assert sum(name.startswith("D20") for name in layer.fields().names()) == 30
    assert layer.extent().xMaximum() == pytest.approx(points.header.maxs[0], abs=0.1)
    assert layer.renderer().classAttribute() == "mean_velocity"
    assert {"#ffffbf", "#f46d43"} <= colours(layer)


def test_a_cloud_on_the_map_stands_for_its_file(cloud, project):
    filtered = opened("filtercloud", INPUT=cloud)
    layer, expected = only_layer(project), Path(run("rasterisecloud", INPUT=filtered)["OUTPUT"]).read_bytes()
    assert Path(layer.source()).parent.suffix == ".display"
    for given in (layer, layer.id(), layer.name(), layer.source(), QgsProperty.fromValue(filtered)):
        assert Path(run("rasterisecloud", INPUT=given)["OUTPUT"]).read_bytes() == expected
    merged = run("mergeclouds", INPUT=[layer.id(), cloud], REMOVE_OFFSETS=False, LOAD_RESULTS=False)
    assert len(laspy.read(merged["OUTPUT"])) == layer.pointCount() + len(laspy.read(cloud))
    with pytest.raises(QgsProcessingException, match=r"absent\.las"):
        run("rasterisecloud", INPUT="absent.las")


def test_the_dialog_offers_the_cloud_on_the_map_and_keeps_a_file(cloud, project):
    from processing.gui.AlgorithmDialog import AlgorithmDialog

    opened("filtercloud", INPUT=cloud)
    dialog = AlgorithmDialog(algorithm("rasterisecloud").create())
    assert dialog.createProcessingParameters()["INPUT"] in (
        only_layer(project).id(),
        only_layer(project).source(),
    )
    dialog.setParameters({"INPUT": cloud})
    assert dialog.createProcessingParameters()["INPUT"] == cloud
    assert "*.las" in dialog.algorithm().parameterDefinition("INPUT").clone().createFileFilter()


def test_the_designer_offers_an_earlier_step_s_cloud():
    model, context = algorithm("citymodel").editable_copy(), QgsProcessingContext()
    parameter = algorithm("rasterisecloud").parameterDefinition("INPUT")
    widget = QgsGui.processingGuiRegistry().createModelerParameterWidget(model, "surface", parameter, context)
    offered = [box.itemText(index) for box in widget.findChildren(QComboBox) for index in range(box.count())]
    assert any("Filter point cloud" in text for text in offered)


@pytest.mark.parametrize("ending", [".las", ".laz", ".copc.laz"])
def test_the_save_dialog_s_names_are_taken(ending, cloud, tmp_path):
    formats = algorithm("filtercloud").parameterDefinition("OUTPUT").fileFilter().split(";;")
    (chosen,) = (each for each in formats if f"(*{ending}" in each)
    expected = str(tmp_path / f"points{ending}")
    assert QgsFileUtils.addExtensionFromFilter(expected, chosen) == expected
    output = QgsFileUtils.addExtensionFromFilter(str(tmp_path / "points"), chosen)
    assert (
        opened("filtercloud", INPUT=cloud, DROP_ISOLATED=False, LOAD_RESULTS=False, OUTPUT=output) == expected
    )


def test_vector_outputs_are_geopackages():
    output = algorithm("cloudtopoints").parameterDefinition("OUTPUT")
    assert output.supportedOutputVectorLayerExtensions() == ["gpkg"]


def test_a_point_layer_finds_its_stack_and_has_real_dates(cloud, project, tmp_path):
    opened("cloudtopoints", INPUT=cloud, CSV=str(tmp_path / "egms.csv"))
    point = next(only_layer(project).getFeatures())
    assert point[point["first_date"].toString("'D'yyyyMMdd")] == 0
    assert (tmp_path / "egms.csv").read_text().splitlines()[1].startswith(point["pid"])


def test_up_and_east_open_styled(cloud, project, tmp_path):
    viewing = ts.Viewing(wavelength_m=0.031, slant_range_m=620e3, incidence_deg=36, heading_deg=190)
    stack = ts.simulate_stack(tmp_path / "down.tif", blocks=2, viewing=viewing)
    other = ts.invert(stack, ts.default_search(stack), tmp_path / "down.las", rasters=False).cloud
    opened("decomposemotion", INPUT=[cloud, str(other)], REFERENCE="14.3,52.1 [EPSG:4326]")
    layers = project.mapLayers().values()
    assert sorted(layer.bandCount() for layer in layers) == [1, 1, 1, 4]
    assert all(layer.renderer().type() == "singlebandpseudocolor" for layer in layers)
    assert min(len(colours(layer)) for layer in layers) > 5

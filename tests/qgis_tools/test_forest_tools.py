from pathlib import Path

import pytest
from qgis.core import (
    QgsFeature,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingException,
    QgsRasterLayer,
    QgsVectorLayer,
)
from tool_runs import colours, run


@pytest.mark.parametrize("tool", ["beamforming", "capon", "waveletcs"])
def test_a_forest_tool_needs_only_input_and_output_and_opens_styled_maps(tool, forest, project, tmp_path):
    results = run(tool, load=True, INPUT=forest, OUTPUT=str(tmp_path / "cube.tif"))
    layers = {layer.source(): layer for layer in project.mapLayers().values()}
    assert {layer.renderer().type() for layer in layers.values()} == {"singlebandpseudocolor"}
    cube, trees = layers[results["OUTPUT"]], layers[results["FOREST_HEIGHT"]]
    assert len(layers) == 6
    assert cube.bandName(cube.renderer().band()).endswith(": 0 m")
    assert project.layerTreeRoot().checkedLayers() == [trees]
    assert 6 < trees.dataProvider().bandStatistics(1).mean < 32


def test_a_section_follows_two_points_or_a_line_in_any_crs(forest, project, tmp_path):
    results = run("capon", load=True, INPUT=forest, WRITE_CLOUD=True, OUTPUT=str(tmp_path / "cube.tif"))
    assert Path(results["CLOUD"]).is_file()
    (group,) = project.layerTreeRoot().children()
    assert [layer.name() for layer in group.checkedLayers()] == ["Peaks", "Forest height"]
    assert len(colours(group.checkedLayers()[0])) > 20
    lines, feature = QgsVectorLayer("LineString?crs=EPSG:4326", "lines", "memory"), QgsFeature()
    feature.setGeometry(QgsGeometry.fromWkt("LineString (19.799 64.2, 19.801 64.2)"))
    lines.dataProvider().addFeatures([feature])
    ends = {"START": "19.799,64.2 [EPSG:4326]", "END": "19.801,64.2 [EPSG:4326]"}
    pictures = [tmp_path / "line.png", tmp_path / "ends.png"]
    for picture, place in zip(pictures, ({"LINE": lines}, ends), strict=True):
        run("drawsection", INPUT=results["OUTPUT"], OUTPUT=str(picture), **place)
    assert pictures[0].read_bytes() == pictures[1].read_bytes()
    lines.dataProvider().addFeatures([feature])
    for message, place in {"2 lines": {"LINE": lines}, "start and an end": {"END": ends["END"]}}.items():
        with pytest.raises(QgsProcessingException, match=message):
            run("drawsection", INPUT=results["OUTPUT"], OUTPUT=str(pictures[0]), **place)


def test_heights_are_fitted_to_a_raster_or_to_points(forest, project, tmp_path):
    mapped = run("capon", INPUT=forest, OUTPUT=str(tmp_path / "cube.tif"))["FOREST_HEIGHT"]
    raster = QgsRasterLayer(mapped)
    box, plots = (
        raster.extent(),
        QgsVectorLayer(f"Point?crs={raster.crs().authid()}&field=h:double", "p", "memory"),
    )
    for step in range(64):
        place = QgsPointXY(
            box.xMinimum() + box.width() * (step % 8) / 8 + 1,
            box.yMinimum() + box.height() * (step // 8) / 8 + 1,
        )
        feature = QgsFeature(plots.fields())
        feature.setGeometry(QgsGeometry.fromPointXY(place))
        height, known = raster.dataProvider().sample(place, 1)
        feature.setAttributes([height + 3 * (height > 0) if known else None])
        plots.dataProvider().addFeatures([feature])
    for given in ({"REFERENCE_RASTER": mapped}, {"REFERENCE_POINTS": plots, "FIELD": "h"}):
        results = run("fitforestheight", INPUT=mapped, OUTPUT=str(tmp_path / "fit.tif"), **given)
        assert results["RMSE"] < 0.01
        assert "held out" in Path(results["REPORT"]).read_text("utf-8")
    with pytest.raises(QgsProcessingException, match="either a reference raster"):
        run("fitforestheight", INPUT=mapped, OUTPUT=str(tmp_path / "fit.tif"))


def test_the_forest_dialogs_show_the_defaults_of_the_library():
    from tomosar.processing_provider.algorithms import Beamforming, Capon, WaveletCs, forest_profiles

    from tomosar_plugin.forest.methods import estimator_of
    from tomosar_plugin.workflows.forests.tomogram import tomogram

    for tool in (Beamforming, Capon, WaveletCs):
        defaults = {name: option.default for name, option in estimator_of(tool.method).options.items()}
        assert {name: option.default for name, option in tool.options.items()} == defaults
    for name, parameter in forest_profiles.SETTINGS.items():
        assert getattr(parameter, "default", None) == tomogram.__kwdefaults__[name]

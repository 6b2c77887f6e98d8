"""What users meet in a current QGIS: qgis_process, COPC, the 3-D view, reruns, and their saved models."""

import os
import subprocess
import threading
from pathlib import Path
from zipfile import ZipFile

import laspy
import numpy as np
import pytest
from PIL import Image, ImageColor
from qgis.core import (
    Qgis,
    QgsProcessingException,
    QgsProcessingModelAlgorithm,
    QgsProviderRegistry,
    QgsRasterLayer,
)
from recorder import Recorder
from test_clouds_on_the_map import load, quarters, write_square
from tool_runs import algorithm, drawn, run, wait_until

from scripts.build_zip import build_zip
from scripts.headless import qgis_program
from scripts.screenshot import run_in_desktop
from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS

HERE = Path(__file__).parent
needs_3_44 = pytest.mark.skipif(Qgis.versionInt() < 34400, reason="Run 'make test-qgis-3.44'.")


@needs_3_44
def test_qgis_process_ends_well_with_the_plugin_enabled(tmp_path):
    ZipFile(build_zip(tmp_path)).extractall(tmp_path / "profiles" / "default" / "python" / "plugins")
    environment = os.environ | {"QGIS_CUSTOM_CONFIG_PATH": str(tmp_path)}
    for words in (["plugins", "enable", "tomosar"], ["list"]):
        command = [qgis_program("qgis_process"), *words]
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert "tomosar:citymodel" in done.stdout


def test_the_default_cloud_is_copc_where_qgis_reads_it(tmp_path):
    registry = QgsProviderRegistry.instance()
    output = run("filtercloud", INPUT=write_square(tmp_path / "in.las"), LOAD_RESULTS=False)["OUTPUT"]
    if "copc" in registry.providerList():
        assert output.endswith(".copc.laz")
        assert [each.providerKey() for each in registry.querySublayers(output)][:1] == ["copc"]
    else:
        assert output.endswith(".las")
    assert "plain .las" in algorithm("citymodel").parameterDefinition("filter:FILTERED").help()


def rows_of(picture, colour):
    pixels = np.asarray(Image.open(picture).convert("RGB"), int)
    return np.nonzero(abs(pixels - ImageColor.getrgb(colour)).max(axis=2) < 12)[0]


@needs_3_44
def test_a_cloud_that_is_dragged_in_stands_in_the_3d_view(project, tmp_path):
    """Seen from the side, the roof is above the street. Draped over the ground, it would be beside it."""
    load(write_square(tmp_path / "points.copc.laz"), project)
    run_in_desktop(f"sys.path.append({str(HERE)!r})\nimport city_in_3d", "city_in_3d.steps(folder)", tmp_path)
    roof, street = (rows_of(tmp_path / "view.png", colour) for colour in (VIRIDIS[-1], VIRIDIS[0]))
    assert min(len(roof), len(street)) > 300
    assert np.median(street) - np.median(roof) > 50
    rising = rows_of(tmp_path / "viewvelocity.png", RED_TO_BLUE[-1])
    assert np.percentile(rising, 90) - np.percentile(rising, 10) > 50


def test_a_project_saved_after_a_rerun_draws_the_new_cloud(project, tmp_path):
    for east_m, colours in ((50, [VIRIDIS[0], VIRIDIS[-1]]), (-50, [VIRIDIS[-1], VIRIDIS[0]])):
        load(write_square(tmp_path / "points.copc.laz", east_m=east_m), project)
        assert project.write(str(tmp_path / "map.qgs"))
        project.clear()
        assert project.read(str(tmp_path / "map.qgs"))
        (layer,) = project.mapLayers().values()
        assert quarters(layer) == colours * 2
    assert len(list((tmp_path / "points.copc.laz.display").glob("*.laz"))) <= 1


@needs_3_44
@pytest.mark.parametrize(("field", "is_surface"), [("z", True), ("velocity", False)])
def test_a_surface_model_is_an_elevation_layer(field, is_surface, project, tmp_path):
    run("rasterisecloud", load=True, INPUT=write_square(tmp_path / "points.las"), FIELD=field)
    (layer,) = project.mapLayers().values()
    assert layer.elevationProperties().hasElevation() == is_surface


@pytest.mark.parametrize("in_background", [False, True])
def test_a_rerun_replaces_a_loaded_raster_where_open_files_cannot_move(
    in_background, project, tmp_path, monkeypatch
):
    """Windows' rule is applied to the files that this process really has open."""
    replace, refused = Path.replace, []

    def as_on_windows(source, target):
        if any(os.path.realpath(link) == str(source) for link in Path("/proc/self/fd").iterdir()):
            refused.append(source)
            raise PermissionError(13, "The file is being used by another process", str(source))
        return replace(source, target)

    given = {"INPUT": write_square(tmp_path / "points.las"), "OUTPUT": tmp_path / "surface.tif"}
    run("rasterisecloud", load=True, CELL_SIZE=5, **given)
    (layer,) = project.mapLayers().values()
    drawn(layer)
    width = layer.width()
    monkeypatch.setattr(Path, "replace", as_on_windows)
    if in_background:
        thread = threading.Thread(target=run, args=["rasterisecloud"], kwargs=given | {"CELL_SIZE": 10})
        thread.start()
        wait_until(lambda: not thread.is_alive())
    else:
        run("rasterisecloud", CELL_SIZE=10, **given)
    wait_until(layer.isValid)
    assert refused
    assert layer.width() == QgsRasterLayer(str(given["OUTPUT"])).width() < width
    assert layer.renderer().type() == "singlebandpseudocolor"


def test_outputs_are_made_in_a_folder_with_the_usual_permissions(tmp_path):
    """On Windows a file keeps what it inherits there."""
    (tmp_path / "usual").mkdir()
    with staged_outputs() as staging:
        (staged := staging.stage(tmp_path / "a.txt")).touch()
        assert {each.stat().st_mode for each in staged.parents[:2]} == {(tmp_path / "usual").stat().st_mode}


def test_the_tools_load_in_a_desktop_whose_menus_have_changed(in_new_qgis):
    lines = """
from qgis import utils
from qgis.core import QgsApplication
utils.iface, sys.modules["processing.gui.ContextAction"] = object(), None
QgsApplication.messageLog().messageReceived.connect(lambda message, *_: print(message))
plugin = start_plugin()
plugin._iface = utils.iface
plugin.initGui()
print(QgsApplication.processingRegistry().algorithmById("tomosar:citymodel").name())
"""
    said = in_new_qgis(lines)
    assert said.count("did not start") == 3
    assert said.endswith("citymodel\n")


def test_a_cancelled_model_names_what_it_had_written(city, tmp_path):
    stack, log = tmp_path / "calibrated.tif", Recorder()
    outputs = {"calibrate:STACK": stack, "detect:CLOUD": tmp_path / "all.laz"}
    canceller = threading.Thread(target=lambda: (wait_for(stack), log.cancel()), daemon=True)
    canceller.start()
    try:
        run("citymodel", log, STACK=city["OUTPUT"], MOTION=1, **outputs)
    except QgsProcessingException as error:
        log.warnings.append(str(error))
    assert any(f"stopped after writing {stack}. " in each for each in log.warnings)
    assert not any("No output was written" in each for each in log.warnings)


def wait_for(path):
    while not path.exists():
        threading.Event().wait(0.02)


def released_model(name):
    """These were saved from version 1's designer. Never write them again."""
    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(HERE / "version_1_models" / f"{name}.model3"))
    return model


def run_saved(model, **values):
    import processing

    outputs = {each.name(): "TEMPORARY_OUTPUT" for each in model.destinationParameterDefinitions()}
    return processing.run(model, outputs | values | {"LOAD_RESULTS": False})["CHILD_RESULTS"]


def test_a_city_model_saved_by_the_released_version_runs(city):
    steps = run_saved(released_model("citymodel"), STACK=city["OUTPUT"], MAX_SCATTERERS=1, MOTION=2)
    assert 1000 < len(laspy.read(steps["filter"]["OUTPUT"])) < len(laspy.read(steps["detect"]["OUTPUT"]))
    assert QgsRasterLayer(steps["surface"]["OUTPUT"]).isValid()


def test_a_forest_model_saved_by_the_released_version_runs(forest):
    heights = QgsRasterLayer(
        run_saved(released_model("forestmodel"), STACK=forest)["profiles"]["FOREST_HEIGHT"]
    )
    assert 6 < heights.dataProvider().bandStatistics(1).mean < 32

import numpy as np
import pytest
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsRectangle,
)
from recorder import Recorder
from tool_runs import drawn

from tomosar_plugin.io.clouds.las import write_cloud
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS
from tomosar_plugin.records.points import Points, point_fields
from tomosar_plugin.records.search import Search

FRAME = MapFrame((15.0, 52.0))
FIELDS = point_fields(Search((-10, 100), (-10, 10), (-5, 5)))
EAST, NORTH = FRAME.centre


def write_square(path, side=60, east_m=50):
    """The eastern half is high, the northern half sinks, and the western half rises in summer."""
    x, y = np.mgrid[0 : 100 : side * 1j, 0 : 100 : side * 1j].reshape(2, -1)
    fields = {field.name: np.zeros(len(x), field.dtype) for field in FIELDS}
    fields.update(
        height_above_ref=np.where(x > 50, east_m, 0),
        velocity=np.where(y > 50, -8, 8),
        seasonal=np.where(x > 50, -3, 3),
    )
    ones = np.ones(len(x), int)
    points = Points(EAST + x, NORTH + y, fields["height_above_ref"], ones, ones, fields)
    return write_cloud(path, [points], FIELDS, FRAME, provenance_text({})).path


def load(path, project, feedback=None):
    from processing.gui.Postprocessing import handleAlgorithmResults
    from tomosar.processing_provider.loading import group_on_completion, load_cloud_on_completion

    context = QgsProcessingContext()
    context.setProject(project)
    if not load_cloud_on_completion(context, path, "Cloud", feedback or Recorder()):
        return None
    group_on_completion(context, "A <b> & c")
    assert handleAlgorithmResults(
        QgsApplication.processingRegistry().algorithmById("tomosar:sl1mmer"), context
    )
    return project.layerTreeRoot().findLayers()[0].layer()


def quarters(layer, extent=(0, 0, 100, 100)):
    """The colours drawn in the north-west, north-east, south-west and south-east."""
    picture = drawn(layer, QgsRectangle(*np.add(extent, (EAST, NORTH) * 2)))
    return [picture.pixelColor(x, y).name() for y in (25, 75) for x in (25, 75)]


@pytest.mark.parametrize("name", ["a b é.las", "points.laz", "points.copc.laz"])
def test_each_style_draws_its_field_and_names_its_unit(name, project, tmp_path):
    layer = load(write_square(tmp_path / name), project)
    low, high, away, towards = VIRIDIS[0], VIRIDIS[-1], RED_TO_BLUE[0], RED_TO_BLUE[-1]
    expected = {
        "Height": ([low, high, low, high], "50 m"),
        "Velocity": ([away, away, towards, towards], "8 mm/yr"),
        "Seasonal amplitude": ([towards, away, towards, away], "3 mm"),
    }
    assert layer.crs().authid() == "EPSG:32633"
    assert quarters(layer) == expected["Height"][0]
    assert set(layer.styleManager().styles()) == set(expected)
    for title, (corners, label) in expected.items():
        assert layer.styleManager().setCurrentStyle(title)
        assert quarters(layer) == corners
        shader = layer.renderer().colorRampShader()
        assert f"{shader.maximumValue():g}{shader.legendSettings().suffix()}" == label
        shown = [item.color.name() for item in shader.colorRampItemList()]
        legend = [shader.sourceColorRamp().color(share).name() for share in (0, 0.5, 1)]
        assert legend == shown[:: len(shown) // 2]


def test_a_cloud_of_several_levels_draws_from_afar_and_close_up(project, tmp_path):
    layer = load(write_square(tmp_path / "points.copc.laz", side=400), project)
    assert layer.pointCount() == 400**2
    for extent in ((0, 0, 100, 100), (46, 70, 54, 78)):
        assert quarters(layer, extent) == [VIRIDIS[0], VIRIDIS[-1]] * 2


@pytest.mark.parametrize("name", ["points.las", "points.copc.laz"])
def test_a_rewritten_cloud_replaces_its_layer_and_shows_the_new_points(name, project, tmp_path):
    assert quarters(load(write_square(tmp_path / name), project)) == [VIRIDIS[0], VIRIDIS[-1]] * 2
    layer = load(write_square(tmp_path / name, side=70, east_m=-50), project)
    assert quarters(layer) == [VIRIDIS[-1], VIRIDIS[0]] * 2
    assert list(project.mapLayers()) == [layer.id()]
    assert [group.name() for group in project.layerTreeRoot().children()] == ["A <b> & c"]


def test_a_project_keeps_the_cloud_and_its_styles_when_its_folder_moves(project, tmp_path):
    (tmp_path / "here").mkdir()
    load(write_square(tmp_path / "here" / "points.las"), project)
    assert project.write(str(tmp_path / "here" / "map.qgs"))
    project.clear()
    assert project.read(str((tmp_path / "here").rename(tmp_path / "there") / "map.qgs"))
    (layer,) = project.mapLayers().values()
    assert quarters(layer) == [VIRIDIS[0], VIRIDIS[-1]] * 2
    assert layer.styleManager().setCurrentStyle("Velocity")
    assert quarters(layer)[1:3] == [RED_TO_BLUE[0], RED_TO_BLUE[-1]]


def test_a_cloud_that_cannot_be_shown_is_kept_with_a_warning(project, tmp_path):
    path, feedback = write_square(tmp_path / "points.las"), Recorder()
    (tmp_path / "points.las.display").write_text("someone's notes")
    assert load(path, project, feedback) is None
    assert "not put on the map" in feedback.warnings[0]
    assert (tmp_path / "points.las.display").read_text() == "someone's notes"

import json
from pathlib import Path

import laspy
import numpy as np
import pytest
from cloud_cases import provenance, rows, write_points
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.rasters.raster import Raster, read_layout
from tomosar_plugin.records.points import PointField
from tomosar_plugin.workflows.stacks.stack_layer import copy_stack_layer, current_layer

ogr = pytest.importorskip("osgeo.ogr")

KEPT = Path(__file__).with_name("version_1")
PLACES = np.random.default_rng(0).uniform(0, 30, (3, 50))


def described(path):
    """Return a file's fields, and the keys of its record at all depths."""

    def keys(item, trail=""):
        pairs = item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ()
        return {trail}.union(*(keys(value, f"{trail}/{key}") for key, value in pairs))

    if path.suffix == ".laz":
        fields = laspy.read(path).point_format.extra_dimensions
        return {(each.name, each.dtype, each.description) for each in fields} | keys(provenance(path))
    if path.suffix == ".tif":
        layout = read_layout(path)
        return {layout.unit, layout.nodata, *layout.tags} | keys(
            json.loads(layout.tags["TOMOSAR_PROVENANCE"])
        )
    dataset = ogr.Open(str(path))
    layer = dataset.GetLayer(0)
    fields = {(layer.GetName(), each.GetName(), each.GetType()) for each in layer.schema}
    return fields | keys(json.loads(layer.GetMetadataItem("TOMOSAR_PROVENANCE")))


def make_products(folder):
    cloud, loose = KEPT / "cloud.laz", {"drop_isolated": False, "max_height_std_m": 99}
    filtered = ts.filter_cloud(cloud, folder / "filtered.copc.laz", **loose)
    ts.merge_clouds([cloud, filtered], folder / "merged.laz", remove_offsets=False)
    ts.rasterise_cloud(filtered, folder / "surface.tif", cell_size_m=10)
    ts.cloud_to_points(filtered, folder / "points.gpkg")
    ts.building_stats(filtered, KEPT / "footprints.geojson", folder / "buildings.gpkg")


def test_products_of_version_1_are_replaced_by_ones_that_lack_nothing(tmp_path):
    names = ["filtered.copc.laz", "merged.laz", "surface.tif", "points.gpkg", "buildings.gpkg"]
    for name in names:
        (tmp_path / name).write_bytes((KEPT / name).read_bytes())
    before = {name: described(tmp_path / name) for name in names}
    make_products(tmp_path)
    for name in names:
        assert before[name] <= described(tmp_path / name), name


@pytest.mark.parametrize("name", ["cloud.laz", "filtered.copc.laz", "merged.laz"])
def test_clouds_of_version_1_are_read(tmp_path, name):
    cloud = laspy.read(KEPT / name)
    table = rows(ts.cloud_to_points(KEPT / name, tmp_path / "p.gpkg"), "SELECT z, mean_velocity FROM points")
    np.testing.assert_allclose(table, np.c_[cloud.z, cloud["velocity"]])
    with Raster(ts.rasterise_cloud(KEPT / name, tmp_path / "r.tif")) as raster:
        assert np.nanmax(raster.read_values()) == pytest.approx(cloud.header.maxs[2])


@pytest.mark.parametrize(("code", "centre"), [(3006, (18, 59.3)), (3035, (10, 52)), (31468, (12, 48))])
def test_a_grid_that_puts_north_first_keeps_its_code(tmp_path, code, centre):
    frame = MapFrame(centre, code)
    path = ts.cloud_to_points(write_points(tmp_path / "a.las", *PLACES, frame), tmp_path / "a.gpkg")
    ((srs, west),) = rows(path, "SELECT srs_id, min_x FROM gpkg_contents")
    assert (srs, west) == (code, pytest.approx(frame.centre[0] + PLACES[0].min(), abs=0.1))


def test_any_height_gets_its_greatest_value_and_its_unit(tmp_path):
    field = PointField("height_above_ground", "Above the ground (m)")
    cloud = write_points(tmp_path / "a.las", *PLACES, fields=[field], height_above_ground=PLACES[2])
    with Raster(ts.rasterise_cloud(cloud, tmp_path / "a.tif", field=field.name, cell_size_m=50)) as raster:
        assert (np.nanmax(raster.read_values()), raster.layout.unit) == (pytest.approx(PLACES[2].max()), "m")


def test_no_other_layer_and_no_user_loses_a_style(tmp_path):
    cloud, log = KEPT / "cloud.laz", Log()
    (tmp_path / "mine.qml").write_text("precious")
    (tmp_path / "theirs.shp").touch()
    for _ in range(2):
        ts.rasterise_cloud(cloud, tmp_path / "both.tif")
        for name in ("both", "mine", "theirs"):
            ts.cloud_to_points(cloud, tmp_path / f"{name}.gpkg", series=False, feedback=log)
            assert f"{name}.gpkg.qml" in log.warnings.pop()
    styles = {path.name: path.read_text() for path in tmp_path.glob("*.qml")}
    assert styles.pop("mine.qml") == "precious"
    assert "rasterrenderer" in styles.pop("both.qml")
    assert sorted(styles) == ["both.gpkg.qml", "mine.gpkg.qml", "theirs.gpkg.qml"]


def test_stack_layers_and_forests_keep_the_users_styles(tmp_path):
    names, log = ("forest", "copy", "again", "cube", "cube_canopy_top"), Log()
    for name in names:
        (tmp_path / f"{name}.qml").write_text("mine")
    forest = ts.simulate_stack(tmp_path / "forest.tif", scene="forest", blocks=1, feedback=log)
    ts.import_stack(forest.path, tmp_path / "copy.tif", feedback=log)
    copy_stack_layer(forest, current_layer(forest), tmp_path / "again.tif", log)
    ts.tomogram(forest, tmp_path / "cube.tif", cell_size_m=20, feedback=log)
    for name in names:
        assert (tmp_path / f"{name}.qml").read_text() == "mine"
        assert "<rasterrenderer" in (tmp_path / f"{name}.tif.qml").read_text()
        assert str(log.warnings).count(f" {name}.tif.qml") == 1

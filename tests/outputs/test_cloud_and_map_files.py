import struct
import tracemalloc

import laspy
import numpy as np
import pytest
from cloud_cases import FIELDS, FRAME, SEARCH, random_points
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS, Transformer

from tomosar_plugin import Feedback, InputError, TomoSARError
from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.clouds import las
from tomosar_plugin.io.map_frame import MapFrame, utm_code
from tomosar_plugin.io.maps import cloud_rasters as map_cells
from tomosar_plugin.io.maps.cloud_rasters import CellGrid, write_map_rasters
from tomosar_plugin.io.maps.layers import map_layers
from tomosar_plugin.io.rasters.raster import Raster


def write_all(folder, batches, cell_size):
    cloud = las.write_cloud(folder / "points.las", batches, FIELDS, FRAME, "{}")
    paths = {layer: folder / f"{layer.name}.tif" for layer in map_layers(SEARCH)}
    (folder / "scratch").mkdir()
    settings = {"crs_wkt": FRAME.crs.to_wkt(), "provenance": "{}", "feedback": Feedback()}
    write_map_rasters(cloud, paths, cell_size=cell_size, scratch=folder / "scratch", **settings)


@pytest.mark.parametrize("name", ["points.las", "points.LAZ"])
def test_streamed_points_come_back_within_a_millimetre(tmp_path, name):
    batches = [random_points(count, 5000, count) for count in (0, 700, 1, 0, 300)]
    las.write_cloud(tmp_path / name, batches, FIELDS, FRAME, "{}")
    cloud = laspy.read(tmp_path / name)
    assert cloud.header.are_points_compressed == name.endswith("LAZ")
    for standard in ("x", "y", "z", "return_number", "number_of_returns"):
        written = np.concatenate([getattr(batch, standard) for batch in batches])
        np.testing.assert_allclose(np.array(getattr(cloud, standard)), written, rtol=0, atol=0.00051)
    for field in FIELDS:
        assert np.array_equal(
            cloud[field.name], np.concatenate([each.fields[field.name] for each in batches])
        )
    np.testing.assert_allclose(cloud.header.mins, cloud.xyz.min(axis=0), rtol=0, atol=1e-6)
    np.testing.assert_allclose(cloud.header.maxs, cloud.xyz.max(axis=0), rtol=0, atol=1e-6)


def test_the_header_has_the_bytes_that_las_1_4_prescribes(tmp_path):
    points = random_points(50, 100)
    las.write_cloud(tmp_path / "points.las", [points], FIELDS, FRAME, "{}")
    stored = (tmp_path / "points.las").read_bytes()
    assert (stored[:4], tuple(stored[24:26]), stored[104]) == (b"LASF", (1, 4), 6)
    assert stored[6] & 0b10000, "the WKT bit"
    assert struct.unpack_from("<HI", stored, 105) == (30 + 12 * 4, 0), "record length and legacy count"
    assert struct.unpack_from("<3d", stored, 131) == (0.001,) * 3
    assert struct.unpack_from("<4Q", stored, 247) == (50, *np.bincount(points.return_number)[1:])


def test_the_cloud_names_its_zone_and_its_ellipsoidal_heights():
    crs = CRS(FRAME.cloud_wkt)
    assert [axis.name for axis in crs.axis_info] == ["Easting", "Northing", "Ellipsoidal height"]
    to_degrees = Transformer.from_crs(crs, "EPSG:4979", always_xy=True)
    assert to_degrees.transform(*FRAME.centre, 80) == pytest.approx((15, 52, 80), abs=1e-8)


def test_a_crs_on_another_ellipsoid_does_not_claim_the_heights():
    assert CRS(MapFrame((-1.5, 52.5), "EPSG:27700").cloud_wkt).to_epsg() == 27700


@given(st.floats(-180, 180), st.floats(-90, 90))
def test_the_default_crs_is_nearly_true_to_scale_everywhere(longitude, latitude):
    frame = MapFrame((longitude, latitude))
    assert frame.map_length(2.5) == 2.5
    assert 0 <= frame.centre[1] <= 10_000_000


def test_zones_and_lengths_in_other_units():
    assert [utm_code(26.7, 58.4), utm_code(-70.6, -33.4), utm_code(0, -85)] == [32635, 32719, 5042]
    assert MapFrame((-74, 40.7), 2263).map_length(3) == pytest.approx(9.8425)
    assert MapFrame((10, 60), 3857).map_length(3) == pytest.approx(6, rel=0.01)
    assert not MapFrame((15, 52), 32631).made_for_scene


@pytest.mark.parametrize(
    ("crs", "cause"),
    [
        ("EPSG:4326", "not a map projection"),
        ("EPSG:4326+5773", "not a map projection"),
        ("no such system", "unknown"),
        ("+proj=ortho +lon_0=-165 +lat_0=-52", "cannot show the scene"),
    ],
)
def test_unusable_systems_are_refused(crs, cause):
    with pytest.raises(InputError, match=cause):
        MapFrame((15, 52), crs)


@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6)), min_size=1), st.floats(0.1, 100))
def test_each_point_lies_in_its_cell(places, size):
    x, y = np.transpose(places)
    grid = CellGrid.around((x.min(), y.min(), x.max(), y.max()), size)
    rows, columns = grid.cells(x, y)
    left, _, _, top, _, _ = grid.transform
    assert (abs(left + (columns + 0.5) * size - x) <= 0.50001 * size).all()
    assert (abs(top - (rows + 0.5) * size - y) <= 0.50001 * size).all()


def test_maps_hold_each_cells_statistic_across_blocks_and_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(las, "_POINTS_AT_ONCE", 700)
    monkeypatch.setattr(map_cells, "_RECORDS_AT_ONCE", 300)
    batches = [random_points(1000, 30, seed, west_m) for seed, west_m in enumerate((0, 500, 1700))]
    write_all(tmp_path, batches, 2.0)
    cloud = laspy.read(tmp_path / "points.las")
    cells = {}
    for index, cell in enumerate(zip(np.array(cloud.x) // 2, np.array(cloud.y) // 2, strict=True)):
        cells.setdefault(cell, []).append(index)
    height, returns = cloud["height_above_ref"], np.array(cloud.number_of_returns)
    lowest = np.array(cloud.return_number) == returns
    statistics = {
        "top_height": lambda own: height[own].max(),
        "bottom_height": lambda own: min(height[own][lowest[own]], default=np.nan),
        "velocity": lambda own: np.average(cloud["velocity"][own], weights=cloud["velocity_std"][own] ** -2),
        "seasonal": lambda own: np.average(cloud["seasonal"][own], weights=cloud["seasonal_std"][own] ** -2),
        "scatterer_count": lambda own: returns[own].max(),
        "coherence": lambda own: cloud["coherence"][own].mean(),
    }
    for name, statistic in statistics.items():
        with Raster(tmp_path / f"{name}.tif") as raster:
            values, (left, _, _, top, _, _) = raster.read_values(), raster.layout.transform
        expected = np.full(values.shape, np.nan)
        for (east, north), own in cells.items():
            expected[int(top / 2 - north - 1), int(east - left / 2)] = statistic(own)
        np.testing.assert_allclose(values, expected, rtol=1e-5, err_msg=name)


def test_memory_does_not_grow_with_the_cloud(tmp_path, monkeypatch):
    monkeypatch.setattr(las, "_POINTS_AT_ONCE", 20_000)
    monkeypatch.setattr("tomosar_plugin.io.maps.cloud_rasters._STYLE_SAMPLE", 5_000)
    peaks = []
    for count in (2, 16):
        (folder := tmp_path / str(count)).mkdir()
        tracemalloc.start()
        write_all(folder, (random_points(20_000, 255, index, 256 * index) for index in range(count)), 1.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("name", ["points.las", "points.laz"])
@pytest.mark.parametrize("count", [5_000, 60_000])
def test_a_full_disk_is_explained_and_keeps_the_earlier_cloud(tmp_path, name, count):
    resource = pytest.importorskip("resource")
    (tmp_path / name).write_text("earlier")
    batches, limits = [random_points(count, 100)], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(TomoSARError, match="disk has room"), staged_outputs() as staging:
            las.write_cloud(staging.stage(tmp_path / name), batches, FIELDS, FRAME, "{}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]

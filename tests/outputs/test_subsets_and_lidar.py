import json
import sqlite3
from pathlib import PureWindowsPath

import laspy
import numpy as np
import pytest
from cloud_cases import FRAME, provenance, rows, write_points
from feedback_log import Log
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS, Transformer

import tomosar_plugin as ts
from tomosar_plugin.io.clouds import las
from tomosar_plugin.io.clouds.condition import Condition
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.sqlite_uri import read_only_uri

X, Y = (each.ravel() for each in np.mgrid[0:60, 0:60] + 0.5)
ROOF = (abs(X - 30) < 10) & (abs(Y - 30) < 10)
Z = 100 + 20.0 * ROOF


@pytest.fixture
def cloud(tmp_path):
    return write_points(tmp_path / "radar.las", X, Y, Z, velocity=np.where(X < 30, -5, 0))


def write_lidar(path, crs="EPSG:32633", unit_m=1, version="1.2"):
    """The roof, under a tree and with a bird above it."""
    lidar = laspy.create(point_format=1 if version == "1.2" else 6, file_version=version)
    lidar.header.add_crs(CRS(crs))
    x, y = Transformer.from_crs(FRAME.crs, crs, always_xy=True).transform(
        np.r_[X, X[ROOF], 30] + FRAME.centre[0], np.r_[Y, Y[ROOF], 30] + FRAME.centre[1]
    )
    lidar.header.offsets = lidar.points.offsets = np.array([x[0], y[0], 0])
    lidar.x, lidar.y, lidar.z = x, y, np.r_[Z, Z[ROOF] + 7, 900] / unit_m
    lidar.classification = np.r_[np.where(ROOF, 6, 2), np.full(ROOF.sum(), 5), 18]
    lidar.write(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        'velocity < -2 AND "Z" >= 1e1',
        "NOT velocity > 0 or z <> 3 and z % 2 = 1",
        "z IN (1, 02, 3) OR z not in (4) AND -velocity * 2 + 1 > z / 3",
        "(z > 5 OR z < -5) AND NOT (velocity = 1)",
    ],
)
def test_a_condition_chooses_what_sql_does(text):
    table = np.random.default_rng(0).integers(-12, 12, (500, 2)).astype(float)
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE points (z, velocity)")
    database.executemany("INSERT INTO points VALUES (?, ?)", table.tolist())
    expected = [bool(each) for (each,) in database.execute(f"SELECT {text} FROM points")]
    columns = {"z": table[:, 0], "velocity": table[:, 1]}
    assert Condition(text, columns).holds(columns.get).tolist() == expected


@pytest.mark.parametrize(
    "text", ["speed < 1", "z <", "z", "1 < z < 2", "abs(z) > 1", "z(1) > 1", "z > 1,5", "z > 1.2.3"]
)
def test_a_condition_that_is_not_understood_is_refused(text):
    with pytest.raises(ts.InputError, match="cannot be used"):
        Condition(text, ["z"])


def test_a_subset_is_all_that_a_product_sees(cloud, tmp_path, monkeypatch):
    monkeypatch.setattr(las, "_POINTS_AT_ONCE", 500)
    subset = ts.CloudSubset(cloud, "velocity > -2 AND Z > 110 AND ReturnNumber = 1")
    kept = ts.filter_cloud(subset, tmp_path / "kept.las", drop_isolated=False)
    assert len(laspy.read(kept)) == 200
    assert provenance(kept)["steps"][0]["input_filter"] == subset.where
    with pytest.raises(ts.InputError, match="meets the filter"):
        ts.rasterise_cloud(ts.CloudSubset(cloud, "z < 0"), tmp_path / "none.tif")


def test_the_sinking_points_of_a_district(cloud, tmp_path):
    x, y = FRAME.centre
    district = ts.Area.from_extent(x + 10, y, x + 60, y + 15, "EPSG:32633")
    kept = ts.filter_cloud(
        cloud, tmp_path / "kept.las", area=district, where="velocity < -2", drop_isolated=False
    )
    assert len(laspy.read(kept)) == 20 * 15


def test_the_record_is_found_behind_the_points(cloud, tmp_path):
    moved = laspy.read(cloud)
    moved.evlrs = VLRList(
        [moved.vlrs.pop(moved.vlrs.index("VLR")), *moved.vlrs.extract("WktCoordinateSystemVlr")]
    )
    moved.write(tmp_path / "moved.laz")
    assert CloudSource(tmp_path / "moved.laz").record == provenance(cloud)


@pytest.mark.parametrize(
    "form", [{}, {"crs": "EPSG:25833+6360", "unit_m": 1200 / 3937, "version": "1.4"}], ids=["keys", "feet"]
)
def test_lidar_gives_a_surface_and_a_buildings_height(form, tmp_path):
    gdal = pytest.importorskip("osgeo.gdal")
    lidar = write_lidar(tmp_path / "lidar.laz", **form)
    surface = gdal.Open(str(ts.rasterise_cloud(lidar, tmp_path / "surface.tif"))).ReadAsArray()
    assert np.nanmax(surface) * form.get("unit_m", 1) == pytest.approx(127, abs=0.02)
    corners = np.array([[20, 20], [40, 20], [40, 40], [20, 40], [20, 20]]) + FRAME.centre
    shape = {"type": "Polygon", "coordinates": [FRAME.degrees(*corners.T).T.tolist()]}
    (tmp_path / "house.geojson").write_text(
        json.dumps({"type": "Feature", "properties": {}, "geometry": shape})
    )
    found = ts.building_stats(lidar, tmp_path / "house.geojson", tmp_path / "house.gpkg")
    assert rows(found, "SELECT sar_height FROM buildings")[0, 0] == pytest.approx(20, abs=0.05)


def test_lidar_ties_a_radar_cloud_to_the_city(cloud, tmp_path):
    lidar, frame = write_lidar(tmp_path / "lidar.las", "EPSG:32632"), MapFrame((15.0, 52.0))
    with pytest.raises(ts.InputError, match="sea level"):
        ts.merge_clouds([cloud], tmp_path / "tied.las", reference=lidar)
    # Seen so that a metre of height is 1.5 m to the east, and 4 m too high.
    pixels = {"row": Y - 0.5, "column": X + 99.5 - 1.5 * (Z - 100), "height_above_ref": Z - 96}
    off = laspy.read(write_points(tmp_path / "off.las", X + 6, Y, Z + 4, frame, **pixels))
    off.vlrs.get("WktCoordinateSystemVlr")[0].string = CRS("EPSG:32633+5773").to_wkt("WKT1_GDAL")
    off.write(tmp_path / "off.las")
    tied = ts.merge_clouds(
        [tmp_path / "off.las"], tmp_path / "tied.las", reference=lidar, feedback=(log := Log())
    )
    points = laspy.read(tied)
    assert np.c_[points.x - FRAME.centre[0], points.z] == pytest.approx(np.c_[X, Z], abs=0.05)
    assert "merged" not in provenance(tied)
    assert "two sea levels" in log.warnings[0]


def test_a_unc_path_has_no_host_for_sqlite(tmp_path):
    assert (
        read_only_uri(PureWindowsPath(r"\\server\share\a b.gpkg"))
        == "file:////server/share/a%20b.gpkg?immutable=1"
    )
    assert read_only_uri(PureWindowsPath(r"C:\a.gpkg")) == "file:///C:/a.gpkg?immutable=1"

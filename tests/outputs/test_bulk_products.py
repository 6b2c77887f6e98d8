"""The fast paths of the filter and the point layer give what the plain ways give."""

import _sqlite3
import ctypes
import sqlite3
from contextlib import closing

import laspy
import numpy as np
import pytest
from feedback_log import Log
from pyproj import CRS
from scipy.spatial import KDTree

import tomosar_plugin as ts
from tomosar_plugin.io.clouds import packed_rtree
from tomosar_plugin.io.clouds.geopackage import write_points
from tomosar_plugin.io.clouds.las import write_cloud
from tomosar_plugin.io.clouds.point_tiles import records
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.products.isolation import isolation_m
from tomosar_plugin.products.neighbourhoods import NEIGHBOURS, neighbourhoods
from tomosar_plugin.records.points import Points, point_fields

DEFENSIVE = 1010


@pytest.mark.parametrize("count", [0, 1, 51, 52, 2601, 2602, 9000])
@pytest.mark.parametrize("at_once", [500, 500_000])
def test_the_packed_index_is_sound_finds_the_points_and_takes_edits(tmp_path, monkeypatch, count, at_once):
    monkeypatch.setattr(packed_rtree, "_POINTS_AT_ONCE", at_once)
    assert not checked_index(tmp_path, count).infos


@pytest.mark.parametrize("count", [0, 3000])
def test_the_index_is_made_where_sqlite_is_defensive(tmp_path, monkeypatch, count):
    connect = sqlite3.connect

    def defensive(*arguments, **options):
        database = connect(*arguments, **options)
        if hasattr(database, "setconfig"):
            database.setconfig(DEFENSIVE)
        else:  # Before Python 3.12. The handle is the first member of the object.
            handle = ctypes.c_void_p.from_address(id(database) + object.__basicsize__)
            ctypes.CDLL(getattr(_sqlite3, "__file__", None)).sqlite3_db_config(handle, DEFENSIVE, 1, None)
        return database

    monkeypatch.setattr(sqlite3, "connect", defensive)
    assert ["defensive mode" in line for line in checked_index(tmp_path, count).infos] == [True]


def checked_index(tmp_path, count):
    places = np.random.default_rng(count).uniform(0, 100, (count, 3)) + np.array([-5e5, 6e6, 0])
    tables = np.array_split(records({"place": places, "z": places[:, 2]}), 7)
    write_points(tmp_path / "p.gpkg", tables, {"z": False}, CRS(32633).to_wkt(), "{}", log := Log())
    with closing(sqlite3.connect(tmp_path / "p.gpkg")) as database:
        assert database.execute("SELECT rtreecheck('rtree_points_geom')").fetchone() == ("ok",)
        assert [z for (z,) in database.execute("SELECT z FROM points ORDER BY fid")] == places[:, 2].tolist()
        query = (
            "SELECT id FROM rtree_points_geom WHERE minx <= ?1 AND maxx >= ?1 AND miny <= ?2 AND maxy >= ?2"
        )
        for number, place in enumerate(places[:, :2].tolist(), 1):
            found = database.execute(query, place).fetchall()
            assert (number,) in found
            assert len(found) < 10
        database.execute("DELETE FROM rtree_points_geom WHERE id % 3 = 0")
        database.execute("INSERT INTO rtree_points_geom VALUES (99999, 0, 1, 0, 1)")
        assert database.execute("SELECT rtreecheck('rtree_points_geom')").fetchone() == ("ok",)
    return log


@pytest.mark.parametrize("size_m", [(9, 9, 9), (50, 50, 0.1), (50, 0, 50), (500, 0.01, 0.01), (0, 0, 0)])
def test_isolation_is_that_of_all_distances_and_a_singular_value_decomposition(size_m):
    places_m = np.random.default_rng(0).uniform(size=(300, 3)) * size_m + np.array([5e5, 6e6, 0])
    for place_m, found in zip(places_m, isolation_m(places_m, np.arange(300) < 100), strict=False):
        distances_m = np.linalg.norm(places_m - place_m, axis=1)
        nearest = np.argsort(distances_m)[1 : NEIGHBOURS + 1]
        around_m = places_m[nearest] - place_m
        normal = np.linalg.svd(around_m - around_m.mean(axis=0))[2][-1]
        expected = distances_m[nearest[0]], distances_m[nearest].mean(), abs(around_m.mean(axis=0) @ normal)
        assert found == pytest.approx(expected, abs=1e-6)


def plain_isolation(places_m):
    distances_m, nearest = (each[:, 1:] for each in KDTree(places_m).query(places_m, NEIGHBOURS + 1))
    around_m = places_m[nearest] - places_m[:, None]
    middle_m = around_m.mean(axis=1)
    normals = np.linalg.svd(around_m - middle_m[:, None], full_matrices=False)[2][:, -1]
    return np.column_stack([distances_m[:, 0], distances_m.mean(axis=1), abs((middle_m * normals).sum(1))])


def town(count, seed=0):
    """Ground, a dense wall, a tight knot, and strays far above."""
    random = np.random.default_rng(seed)
    sizes_m = np.array([(200, 200, 0.5), (60, 0.3, 80), (1, 1, 1), (200, 200, 150)])
    return random.uniform(size=(count, 3)) * sizes_m[random.choice(4, count, p=(0.6, 0.3, 0.05, 0.05))]


@pytest.mark.parametrize("count", [17, 18, 33, 6000])
def test_isolation_is_that_of_a_plain_tree_at_any_density(count):
    places_m, chosen = town(count, count) + np.array([5e5, 6e6, 0]), np.arange(count) % 7 > 0
    assert isolation_m(places_m, chosen) == pytest.approx(plain_isolation(places_m)[chosen], abs=1e-6)


def test_of_points_tied_for_last_only_enough_are_neighbours():
    places = np.array([(0, 0, 0)] + [(0, 0, 1)] * 10 + [(2, 0, 0)] * 40, float)
    nearest, mean, *middle = neighbourhoods(places, np.arange(51) == 0)[0, :5]
    assert (nearest, mean, middle) == (1, 22 / 16, [12 / 16, 0, 10 / 16])


def written(path, places_m, **options):
    frame, fields, ones = MapFrame((15.0, 52.0)), point_fields(ts.Search((-10, 200))), np.ones(len(places_m))
    x, y, z = (places_m + np.array([*frame.centre, 0])).T
    points = Points(x, y, z, ones, ones, {field.name: ones.astype(field.dtype) for field in fields})
    return write_cloud(path, [points], fields, frame, provenance_text({}), **options).path


def test_the_filter_keeps_the_points_that_a_plain_tree_would(tmp_path):
    cloud = laspy.read(path := written(tmp_path / "town.laz", town(8000)))
    _, apart_m, off_m = plain_isolation(cloud.xyz).T
    expected = cloud.xyz[(apart_m <= 4) & (off_m <= 0.2)]
    kept = ts.filter_cloud(path, tmp_path / "k.laz", max_neighbour_distance_m=4, max_surface_distance_m=0.2)
    assert 2000 < len(expected) < 7000
    assert np.array_equal(laspy.read(kept).xyz, expected)


def test_all_cores_code_the_same_points_and_refuse_a_damaged_file(tmp_path):
    places_m = town(60_000)
    one, several = (written(tmp_path / f"{each}.laz", places_m, all_cores=each) for each in (False, True))
    start, whole = laspy.read(one).header.offset_to_point_data, several.read_bytes()
    assert one.read_bytes()[start:] == whole[start:]
    cloud = CloudSource(several).cloud
    cloud.unpack(tmp_path / "records", Log(), all_cores=True)
    assert (tmp_path / "records").read_bytes() == laspy.read(one).points.array.tobytes()
    several.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ts.InputError, match="cut short or damaged"):
        cloud.unpack(tmp_path / "records", Log(), all_cores=True)

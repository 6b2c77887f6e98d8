"""The fast paths of the filter and the point layer give what the plain ways give."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from pyproj import CRS

from tomosar_plugin.io.clouds import packed_rtree
from tomosar_plugin.io.clouds.geopackage import write_points
from tomosar_plugin.io.clouds.point_tiles import records
from tomosar_plugin.products.isolation import NEIGHBOURS, isolation_m


@pytest.mark.parametrize("count", [0, 1, 51, 52, 2601, 2602, 9000])
@pytest.mark.parametrize("at_once", [500, 500_000])
def test_the_packed_index_is_sound_finds_the_points_and_takes_edits(tmp_path, monkeypatch, count, at_once):
    monkeypatch.setattr(packed_rtree, "_POINTS_AT_ONCE", at_once)
    places = np.random.default_rng(count).uniform(0, 100, (count, 3)) + np.array([-5e5, 6e6, 0])
    tables = np.array_split(records({"place": places, "z": places[:, 2]}), 7)
    write_points(tmp_path / "p.gpkg", tables, {"z": False}, CRS(32633).to_wkt(), "{}")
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


@pytest.mark.parametrize("size_m", [(9, 9, 9), (50, 50, 0.1), (50, 0, 50), (500, 0.01, 0.01), (0, 0, 0)])
def test_isolation_is_that_of_all_distances_and_a_singular_value_decomposition(size_m):
    places_m = np.random.default_rng(0).uniform(size=(300, 3)) * size_m + np.array([5e5, 6e6, 0])
    for place_m, found in zip(places_m, isolation_m(places_m[:100], places_m), strict=False):
        distances_m = np.linalg.norm(places_m - place_m, axis=1)
        nearest = np.argsort(distances_m)[1 : NEIGHBOURS + 1]
        around_m = places_m[nearest] - place_m
        normal = np.linalg.svd(around_m - around_m.mean(axis=0))[2][-1]
        expected = distances_m[nearest[0]], distances_m[nearest].mean(), abs(around_m.mean(axis=0) @ normal)
        assert found == pytest.approx(expected, abs=1e-6)

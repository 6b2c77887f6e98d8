import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from pyproj import CRS, Transformer

import tomosar_plugin as ts
from tomosar_plugin.geometry.outline import in_polygon
from tomosar_plugin.geometry.vertical_datum import VerticalDatum
from tomosar_plugin.io.map_frame import utm_code
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.workflows.stacks.area import crop_to_area

SEARCH, DETECTION = ts.Search((-10, 120)), ts.Detection(0.05, 1)


def invert(stack, path, **settings):
    return laspy.read(ts.invert(stack, SEARCH, path, detection=DETECTION, rasters=False, **settings).cloud)


def records(cloud, chosen=slice(None)):
    return sorted(point.tobytes() for point in cloud.points.array[chosen])


@pytest.fixture(scope="module")
def whole(small_city, tmp_path_factory):
    return invert(small_city, tmp_path_factory.mktemp("whole") / "whole.las")


def utm(stack):
    return CRS(utm_code(*stack.centre))


def test_an_extent_gives_the_whole_runs_points_in_it_the_tallest_included(small_city, whole, tmp_path):
    tall = np.abs(whole.height_above_ref - np.percentile(whole.height_above_ref, 98)) < 1
    x, y = np.round([np.median(whole.x[tall]), np.median(whole.y[tall])]) + 0.0005
    area = ts.Area.from_extent(x - 20, y - 20, x + 20, y + 20, utm(small_city))
    part = invert(small_city, tmp_path / "part.las", area=area, tile_size=32)
    assert part.height_above_ref.max() > 40
    assert records(part) == records(whole, (abs(whole.x - x) < 20) & (abs(whole.y - y) < 20))
    assert np.prod(crop_to_area(small_city, area, SEARCH.height_m).window.shape) < 0.7 * 160**2


def test_polygons_in_degrees_are_joined_and_keep_their_holes(small_city, whole, tmp_path):
    def square(east, north, size):
        return small_city.centre + 1e-4 * (np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * size + (east, north))

    outer, hole, overlapping = square(-9, -8, 9), square(-7, -6, 3), square(-2, -1, 6)
    shapes = {"type": "MultiPolygon", "coordinates": [[outer, hole], [overlapping]]}
    part = invert(
        small_city, tmp_path / "p.las", area=ts.Area.from_geometry({"type": "Feature", "geometry": shapes})
    )
    places = np.transpose(
        Transformer.from_crs(utm(small_city), 4326, always_xy=True).transform(whole.x, whole.y)
    )
    inside = [Outline(ring).contains_points(places) for ring in (outer, hole, overlapping)]
    assert inside[1].sum() > 100
    assert len(set(records(part)) ^ set(records(whole, inside[0] & ~inside[1] | inside[2]))) <= 2


@given(st.integers(0, 10**6), st.integers(3, 30))
def test_points_in_any_ring_agree_with_matplotlib(seed, corners):
    random = np.random.default_rng(seed)
    ring, points = random.normal(size=(corners, 2)), random.normal(size=(200, 2))
    np.testing.assert_array_equal(in_polygon((ring,), points), Outline(ring).contains_points(points))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ts.Area.from_extent(100, -5, 101, -4), "outside the stack"),
        (lambda: ts.Area.from_extent(1, 1, 0, 2), "is empty"),
        (lambda: ts.Area.from_extent(0, 0, 1, 1, "EPSG:0"), "CRS of the area"),
        (lambda: ts.Area.from_geometry({"type": "Point", "coordinates": [1, 2]}), "holds a Point"),
        (lambda: ts.Area.from_geometry({"type": "FeatureCollection", "features": []}), "empty"),
        (lambda: ts.Area.from_geometry("block.shp"), "not GeoJSON"),
    ],
)
def test_a_bad_area_is_refused(small_city, tmp_path, make, cause):
    with pytest.raises(ts.InputError, match=cause):
        invert(small_city, tmp_path / "p.las", area=make())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("place", "geoid_m"), [((78.8, 4.7), -106.9), ((147.3, -8.3), 85.3), ((0, 0), 17.2)])
def test_egm96_has_its_published_lowest_and_highest_points(place, geoid_m):
    datum, where = VerticalDatum("EGM96", place, "a test"), np.array(place)[:, None]
    assert datum.to_ellipsoid(*where, np.array([10.0])) == pytest.approx(10 + geoid_m, abs=1)
    assert datum.from_ellipsoid(*where, np.array([10.0])) == pytest.approx(10 - geoid_m, abs=1)


def test_a_geoid_lowers_z_and_is_named_in_the_file(small_city, whole, tmp_path):
    geoid_m = VerticalDatum("egm96", small_city.centre, "a test").to_ellipsoid(*small_city.centre, 0)
    assert abs(geoid_m) > 10
    compound = f"EPSG:{utm(small_city).to_epsg()}+5773"
    for settings in ({"vertical_datum": "egm96"}, {"crs": compound}):
        cloud = invert(small_city, tmp_path / "p.las", **settings)
        np.testing.assert_allclose(np.array(whole.z) - cloud.z, geoid_m, atol=0.02)
        assert cloud.header.parse_crs().equals(CRS(compound))
        record = json.loads(cloud.header.vlrs.get_by_id("TomoSAR", [1])[0].record_data)
        assert record["vertical_datum"] == "EGM96 height"
    with pytest.raises(ts.InputError, match="Give only one"):
        invert(small_city, tmp_path / "p.las", crs=compound, vertical_datum="ellipsoid")

    rows, columns = np.array([5.0, 80.0]), np.array([9.0, 120.0])
    on_geoid = replace(small_city, terrain=replace(small_city.terrain, datum="egm96"))
    with StackReader(small_city) as plain, StackReader(on_geoid) as raised:
        lift_m = raised.surface_m(rows, columns) - plain.surface_m(rows, columns)
    np.testing.assert_allclose(lift_m, geoid_m, atol=0.02)


@pytest.mark.parametrize(
    ("datum", "cause"), [("EPSG:5703", "no geoid grid"), ("EPSG:4326", "vertical CRS"), ("sea", "egm96")]
)
def test_a_datum_that_cannot_be_used_here_is_never_taken_for_zero(small_city, tmp_path, datum, cause):
    with pytest.raises(ts.InputError, match=cause):
        invert(small_city, tmp_path / "p.las", vertical_datum=datum)

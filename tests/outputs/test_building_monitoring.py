import json
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from cloud_cases import FRAME, write_points
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import RasterLayout, RasterWriter
from tomosar_plugin.products import buildings_motion as motion

MIDDLES = [(x, y) for y in (-35, 35) for x in (-70, 0, 70)]
YEARS = np.linspace(0, 2, 30)


def square(x, y, half=12, z=None):
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) * half + (x, y) + FRAME.centre
    return [corner + ([] if z is None else [z]) for corner in FRAME.degrees(*corners.T).T.tolist()]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def town(folder, shapes=None, *, hidden=False, **options):
    """Six buildings of 15 m in a bowl. The second sinks, the third tilts, and the fourth has a gable."""
    random, (x, y) = np.random.default_rng(0), np.mgrid[-139.9:140:1.5, -99.9:100:1.5].reshape(2, -1)

    def bowl(x, y):
        return -12 * np.exp(-(x**2 + y**2) / 2 / 90**2)

    z, velocity = np.full(len(x), 40.0), bowl(x, y)
    z[hidden & (x > 30) & (y > -3)] = np.nan
    for index, (east, north) in enumerate(MIDDLES):
        roof = (abs(x - east) < 12) & (abs(y - north) < 12)
        z[roof] = 55 + (index == 3) * 0.6 * (6 - abs(x[roof] - east))
        velocity[roof] = bowl(east, north) - 5 * (index == 1) - 0.3 * (index == 2) * (x[roof] - east)
    x, y, z, velocity = np.array([x, y, z, velocity])[:, np.isfinite(z)]
    noise = random.normal(0, 0.4, (2, len(x)))
    cloud = write_points(folder / "points.las", x, y, z + noise[0], velocity=velocity + noise[1])
    features = [
        {"type": "Feature", "properties": {"id": 7, "name": 'a "b"', "Name": "c"}, "geometry": shape}
        for shape in shapes or [polygon(square(*middle)) for middle in MIDDLES]
    ]
    (folder / "plan.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    path = ts.building_stats(cloud, folder / "plan.geojson", folder / "buildings.gpkg", **options)
    with closing(sqlite3.connect(path)) as layer:
        layer.row_factory = sqlite3.Row
        return layer.execute("SELECT * FROM buildings").fetchall()


def test_own_motion_ranks_before_a_tilt_and_a_bowl_flags_nothing(tmp_path):
    found = town(tmp_path)
    assert [each["sar_class"] for each in found] == ["stable", "moving", "tilting", *["stable"] * 3]
    assert [each["sar_rank"] for each in found] == [None, 1, 2, None, None, None]
    assert [each["sar_relative_velocity"] for each in found] == pytest.approx([0, -5, 0, 0, 0, 0], abs=0.5)
    assert found[2]["sar_tilt"] == pytest.approx(0.3, abs=0.03)
    assert found[2]["sar_tilt_azimuth"] == pytest.approx(90, abs=10)
    assert [each["sar_height"] for each in found] == pytest.approx([15] * 6, abs=0.3)
    assert [each["sar_roof_pitch"] for each in found] == pytest.approx([0, 0, 0, 31, 0, 0], abs=3)


def awkward_shapes():
    x, y = MIDDLES[0]
    floor, roof = square(x, y, z=0), square(x, y, z=15)
    walls = [[[floor[at], floor[at + 1], roof[at + 1], roof[at], floor[at]]] for at in range(4)]
    point = {"type": "Point", "coordinates": floor[0][:2]}
    return [
        {"type": "MultiPolygon", "coordinates": [[floor], [roof], *walls]},
        {"type": "MultiPolygon", "coordinates": [[square(0, -35)], [square(0, -35, 11)]]},
        {"type": "GeometryCollection", "geometries": [point, polygon(square(70, -35), square(70, -35, 2))]},
        {"type": "MultiPolygon", "coordinates": [[square(0, 35)], [square(70, 35)]]},
        None,
        point,
        {"type": "MultiPolygon", "coordinates": walls},
    ]


def test_awkward_footprints_are_measured_or_counted(tmp_path):
    found = town(tmp_path, awkward_shapes(), feedback=(log := Log()))
    assert [each["sar_height"] for each in found] == pytest.approx([15] * 4 + [None] * 3, abs=0.3)
    assert {(each["id"], each["name"], each["Name_"]) for each in found} == {(7, 'a "b"', "c")}
    assert log.warnings == [
        "Skipped 3 of 7 footprints: 1 without a geometry, 1 without a polygon, 1 without area."
    ]


def test_blocks_are_closed_solids_of_the_right_volume(tmp_path):
    town(tmp_path, awkward_shapes(), cityjson=tmp_path / "blocks.city.json")
    city = json.loads((tmp_path / "blocks.city.json").read_text())
    corners, volumes = (np.array(city["vertices"]) - city["vertices"][0]) * city["transform"]["scale"], []
    for solid in (solid for each in city["CityObjects"].values() for solid in each.get("geometry", [])):
        rings = [ring for face in solid["boundaries"][0] for ring in face]
        edges = Counter((ring[at - 1], ring[at]) for ring in rings for at in range(len(ring)))
        assert all(count == edges[end, start] == 1 for (start, end), count in edges.items())
        fans = [[ring[0], ring[at - 1], ring[at]] for ring in rings for at in range(2, len(ring))]
        volumes.append(np.linalg.det(corners[fans]).sum() / 6)
    assert volumes == pytest.approx(15 * np.array([576, 576, 560, 576, 576]), rel=0.02)


def test_a_dem_in_another_datum_is_tied_to_the_cloud_and_gives_the_hidden_ground(tmp_path):
    transform = (FRAME.centre[0] - 200, 10.0, 0.0, FRAME.centre[1] + 200, 0.0, -10.0)
    layout = RasterLayout(
        rows=40, columns=40, dtype="float32", crs_wkt=FRAME.crs.to_wkt(), transform=transform
    )
    with RasterWriter(tmp_path / "dem.tif", layout) as dem:
        dem.write(np.full((40, 40), 3, "f4"))
    assert town(tmp_path, hidden=True)[5]["sar_height"] is None
    found = town(tmp_path, hidden=True, dem=tmp_path / "dem.tif")
    assert [each["sar_ground_source"] for each in found] == ["radar"] * 5 + ["dem"]
    assert abs(found[5]["sar_height"] - 15) < min(0.3, 2 * found[5]["sar_height_std"])


def figures(own_mm, seed):
    """Return what a building's series gives in a bowl, with an atmosphere that varies by the 20 m."""
    random = np.random.default_rng(seed)
    places_m, air_mm = random.uniform(-60, 60, (600, 2)), random.normal(0, 1, (7, 7, len(YEARS)))
    ground_mm = (
        np.outer(-9 + (places_m**2).sum(axis=1) / 2000, YEARS) + air_mm[tuple((places_m.T // 20).astype(int))]
    )
    own_mm = own_mm - 9 * YEARS + 4 * np.sin(2 * np.pi * YEARS) + air_mm[3, 3]
    noisy = [
        each + random.normal(0, 2, (count, len(YEARS))) for each, count in ((own_mm, 100), (ground_mm, 600))
    ]
    return motion.series_figures(motion.against_ground(*noisy, places_m, np.zeros(2)), YEARS, None)


def test_series_give_a_settlement_and_an_acceleration():
    settling = figures(-20 * ((YEARS - 0.8) / 0.4).clip(0, 1), 0)
    assert settling["displacement"] == pytest.approx(-20, abs=1.5)
    assert motion.classify(settling)[0] == "moving"
    speeding = figures(-3 * YEARS**2, 1)
    assert speeding["acceleration"] == pytest.approx(-6, abs=2 * speeding["acceleration_std"])
    assert speeding["acceleration_std"] < 2


def test_still_buildings_are_not_flagged_and_their_errors_hold():
    found = [figures(0, seed) for seed in range(100)]
    assert {motion.classify(each)[0] for each in found} == {"stable"}
    for name in ("relative_velocity", "acceleration", "displacement"):
        assert np.mean([abs(each[name]) < 2 * each[f"{name}_std"] for each in found]) >= 0.9


def test_a_building_is_dated_by_many_points_and_not_by_a_few():
    span, last = (20200101, 20211231), np.full(100, 20211231)
    assert motion.lifetime(np.repeat([20200101, 20200507, 20200518], [40, 50, 10]), last, span) == {
        "built": 20200507
    }
    assert motion.lifetime(np.repeat([20200101, 20200507], [90, 10]), last, span) == {}


@pytest.mark.filterwarnings("ignore")
def test_outside_programs_accept_the_blocks(tmp_path):
    from cjio.cityjson import CityJSON

    town(tmp_path, awkward_shapes(), cityjson=tmp_path / "blocks.json")
    text = (tmp_path / "blocks.json").read_text()
    # This validator holds the schemas of 1.0, which differ from 2.0's in the metadata and the type of lod.
    older = json.loads(text.replace('"lod": "1"', '"lod": 1')) | {"version": "1.0", "metadata": {}}
    valid, _, errors, _ = CityJSON(j=older).validate()
    assert valid, errors
    model = pytest.importorskip("cityjson_lib").CityModel.parse_document_bytes(text.encode())
    assert (model.summary().cityobject_count, model.summary().geometry_count) == (6, 5)

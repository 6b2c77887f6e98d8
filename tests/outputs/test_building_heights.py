import json

import numpy as np
import pytest
from cloud_cases import FRAME, rows, write_points
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.map_frame import MapFrame

pytest.importorskip("osgeo")

MIDDLE = (-10, -10, 10, 10)
NEIGHBOURS = [(-40, -10, -10, 10), (10, -10, 40, 10), (-40, 10, 40, 40), (-40, -40, 40, -21)]
"""They leave only a street to the south of the middle building."""


def ring(box):
    west, south, east, north = box
    return np.array([(west, south), (east, south), (east, north), (west, north), (west, south)], float)


def within(box, x, y):
    return (x >= box[0]) & (y >= box[1]) & (x < box[2]) & (y < box[3])


def measure(folder, buildings, *, slope=(0, 0), seen=True, known=None, shift_m=0, frame=FRAME, log=None):
    """Return the first building's height, its error and its velocity, which is 3 where all else has -5.

    A building is its height, its box and any courtyards. Roofs are level, and southern walls are seen.
    """
    random, (x, y) = np.random.default_rng(0), np.mgrid[-39.9:40:1.5, -39.9:40:1.5].reshape(2, -1)
    z, velocity, walls = slope[0] * x + slope[1] * y if seen else x * np.nan, np.full(len(x), -5.0), []
    for index, (height_m, box, *yards) in enumerate(buildings):
        roof = within(box, x, y) & ~np.any([within(yard, x, y) for yard in yards], axis=0)
        z[roof], velocity[roof] = height_m + ring(box)[:4].mean(axis=0) @ slope, -5 if index else 3
        along = random.uniform(box[0], box[2], 100)
        up = random.uniform(slope[0] * along + slope[1] * box[1] + 5 * (not seen), z[roof][0])
        walls.append([along, random.normal(box[1], 0.5, 100), up, np.full(100, velocity[roof][0])])
    table = np.hstack([[x, y, z, velocity], *walls])
    x, y, z, velocity = table[:, np.isfinite(table[2])]
    z += random.normal(0, 0.5, len(z))
    unit = frame.map_length(1)
    cloud = write_points(folder / "points.las", x * unit, y * unit, z, frame, velocity=velocity)
    shapes = [
        [frame.degrees(*((ring(box) + shift_m) * unit + frame.centre).T).T.tolist() for box in boxes]
        for _, *boxes in buildings[:known]
    ]
    features = [
        {"type": "Feature", "properties": {"geom": "x"}, "geometry": {"type": "Polygon", "coordinates": each}}
        for each in shapes
    ]
    (folder / "plan.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    path = ts.building_stats(cloud, folder / "plan.geojson", folder / "buildings.gpkg", feedback=log)
    return rows(path, "SELECT sar_height, sar_height_std, sar_velocity FROM buildings")[0]


def block(height_m):
    return [(height_m, MIDDLE), *((20, box) for box in NEIGHBOURS)]


@pytest.mark.parametrize("height_m", [8, 20, 26])
@pytest.mark.parametrize("slope", [(0, 0), (0.2, 0), (0.05, 0.15)])
def test_one_street_gives_the_height_in_a_closed_block(tmp_path, height_m, slope):
    found_m, std_m, velocity = measure(tmp_path, block(height_m), slope=slope)
    assert abs(found_m - height_m) < min(1, 4 * std_m)
    assert velocity == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("slope", [(0, 0), (-0.12, 0), (0.3, -0.2)])
def test_a_taller_neighbour_that_has_no_footprint_leaves_the_height(tmp_path, slope):
    buildings = [(12, MIDDLE), (32, NEIGHBOURS[1])]
    assert measure(tmp_path, buildings, slope=slope, known=1)[0] == pytest.approx(12, abs=0.4)


@pytest.mark.parametrize(
    "case",
    [{"known": 1}, {"shift_m": 2.5}, {"frame": MapFrame((-74, 40.7), "EPSG:2263")}],
    ids=["missing", "shifted", "feet"],
)
def test_the_street_is_found_with_missing_or_shifted_footprints_and_in_feet(tmp_path, case):
    assert measure(tmp_path, block(8), **case)[0] == pytest.approx(8, abs=1)


def test_a_courtyard_is_ground(tmp_path):
    buildings = [(15, (-40, -40, 40, 40), (-6, -6, 6, 6))]
    assert measure(tmp_path, buildings)[0] == pytest.approx(15, abs=0.4)


@pytest.mark.parametrize("case", [{}, {"known": 1}, {"shift_m": 2.5}], ids=str)
@pytest.mark.parametrize("height_m", [8, 20])
def test_where_no_ground_is_seen_there_is_motion_but_no_height(tmp_path, height_m, case):
    found_m, _, velocity = measure(tmp_path, block(height_m), seen=False, log=(log := Log()), **case)
    assert np.isnan(found_m)
    assert velocity > 0
    assert "no ground" in log.warnings[0]
    top_m = rows(tmp_path / "buildings.gpkg", "SELECT sar_top_z FROM buildings")[0, 0]
    assert top_m >= height_m - 1


def test_a_lower_neighbour_is_not_the_ground(tmp_path):
    assert np.isnan(measure(tmp_path, block(26), seen=False)[0])

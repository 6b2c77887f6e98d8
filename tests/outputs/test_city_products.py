import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given, settings
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.city.buildings import describe_building
from tomosar_plugin.city.series import residual_phases
from tomosar_plugin.io.clouds import las, point_tiles
from tomosar_plugin.io.demo.city import CityFiles
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.reader import StackReader

SEARCH = ts.Search((-10, 100), (-10, 2), (-1, 6))


def rows(path, query):
    with closing(sqlite3.connect(path)) as database:
        return np.array(database.execute(query).fetchall(), float)


def record(path):
    return json.loads(laspy.read(path).header.vlrs.get_by_id("TomoSAR", [1])[0].record_data)


def pixels(table):
    return np.asarray(table["row"], int) * 1000 + np.asarray(table["column"], int)


def alter_samples(monkeypatch, phase):
    read = StackReader.read

    def altered(reader, window):
        tile = read(reader, window)
        return replace(tile, samples=(tile.samples * np.exp(1j * phase(tile))).astype(np.complex64))

    monkeypatch.setattr(StackReader, "read", altered)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("città products")
    stack = ts.simulate_stack(folder / "city.tif", blocks=2)
    cloud = ts.invert(stack, SEARCH, folder / "points.las", rasters=False).cloud
    files = CityFiles.beside(stack.path)
    truth = np.genfromtxt(files.truth, delimiter=",", names=True)
    filtered = ts.filter_cloud(cloud, folder / "filtered.laz")
    return SimpleNamespace(
        stack=stack, cloud=cloud, filtered=filtered, truth=truth, footprints=files.footprints
    )


def test_the_filter_drops_wrong_points_and_changes_none(city):
    def right(cloud):
        same = pixels(cloud)[:, None] == pixels(city.truth)
        point, scatterer = np.nonzero(same)
        return len(set(point[abs(np.array(cloud.z)[point] - city.truth["height_ellipse_m"][scatterer]) < 3]))

    before, after = laspy.read(city.cloud), laspy.read(city.filtered)
    assert right(after) > 0.9 * right(before)
    assert 1 - right(after) / len(after) < (1 - right(before) / len(before)) / 3
    assert set(after.points.array.tolist()) < set(before.points.array.tolist())
    assert after.header.parse_crs() == before.header.parse_crs()
    assert record(city.filtered)["steps"][0]["max_surface_distance_m"] > 0


def test_small_tiles_and_batches_keep_the_same_points(city, tmp_path, monkeypatch):
    monkeypatch.setattr(point_tiles, "POINTS_PER_TILE", 3000)
    monkeypatch.setattr(las, "_POINTS_AT_ONCE", 700)
    tiled = laspy.read(ts.filter_cloud(city.cloud, tmp_path / "tiled.las")).points.array
    assert len(set(tiled.tolist()) ^ set(laspy.read(city.filtered).points.array.tolist())) < len(tiled) / 500


def test_given_limits_are_applied_exactly(city, tmp_path):
    limits = {"min_coherence": 0.8, "min_snr_db": 3, "max_height_std_m": 0.7, "drop_isolated": False}
    kept = laspy.read(ts.filter_cloud(city.cloud, tmp_path / "kept.las", **limits)).points.array
    every = laspy.read(city.cloud)
    good = (every["coherence"] >= 0.8) & (every["snr_db"] >= 3) & (every["height_std"] <= 0.7)
    assert kept.tobytes() == every.points.array[good].tobytes()
    every["height_above_ref"] = np.where(np.arange(len(every)) < 10, 100, 1)
    every.write(tmp_path / "held.las")
    limits = {"max_height_std_m": 1e9, "drop_isolated": False, "drop_range_ends": True}
    assert (
        len(laspy.read(ts.filter_cloud(tmp_path / "held.las", tmp_path / "kept.las", **limits)))
        == len(every) - 10
    )


def test_a_descending_cloud_with_a_wrong_reference_height_is_put_back(city, tmp_path, monkeypatch):
    other = ts.simulate_stack(tmp_path / "other.tif", blocks=2, viewing=ts.Viewing(0.031, 620_000, 36, 190))
    with StackReader(city.stack) as reader:  # The baselines are the same, so the tuning can be.
        tuned_for = reader.kz_samples()
    monkeypatch.setattr(StackReader, "kz_samples", lambda _: tuned_for)
    alter_samples(monkeypatch, lambda tile: tile.kz * 6)
    raised = ts.invert(other, SEARCH, tmp_path / "raised.las", rasters=False).cloud
    merged = ts.merge_clouds([city.filtered, raised], tmp_path / "merged.laz")
    east, north, up = record(merged)["merged"][1]["shift_m"]
    along = 6 / np.tan(np.radians(36)) * np.array([np.sin(np.radians(100)), np.cos(np.radians(100))])
    np.testing.assert_allclose([east, north, up], [*along, -6], atol=0.3)
    cloud = laspy.read(merged)
    second = cloud["source"] == 2
    assert (~second).sum() == len(laspy.read(city.filtered))
    np.testing.assert_allclose(np.array(cloud.z)[second], np.array(laspy.read(raised).z) + up, atol=0.002)
    assert abs(np.percentile(cloud["height_above_ref"][second], 25)) < 1
    log = Log()
    ts.rasterise_cloud(merged, tmp_path / "velocity.tif", field="velocity", feedback=log)
    assert "line of sight" in log.warnings[0]


def test_a_raster_holds_its_points_statistic(city, tmp_path):
    cloud = laspy.read(city.filtered)
    for field, statistic, pick in (("z", None, np.max), ("snr_db", None, np.mean), ("z", "min", np.min)):
        path = ts.rasterise_cloud(
            city.filtered, tmp_path / "r.tif", field=field, statistic=statistic, cell_size_m=5
        )
        with Raster(path) as raster:
            values, (west, _, _, north, _, _) = raster.read_values(), raster.layout.transform
        down, across = (north - np.array(cloud.y) - 1e-6) // 5, (np.array(cloud.x) - west) // 5
        inside = (down == down[len(down) // 2]) & (across == across[len(down) // 2])
        found = values[int(down[inside][0]), int(across[inside][0])]
        assert found == pytest.approx(pick(np.array(getattr(cloud, field))[inside]), rel=1e-5)


@pytest.mark.parametrize("crs", [None, "+proj=utm +zone=33 +datum=WGS84 +units=us-ft"])
def test_towers_whose_roofs_fall_outside_the_image_get_motion_but_no_height(city, tmp_path, crs):
    pytest.importorskip("osgeo")
    cloud = city.cloud
    if crs:
        cloud = ts.invert(city.stack, SEARCH, tmp_path / "feet.las", crs=crs, rasters=False).cloud
    layer = json.loads(city.footprints.read_text())
    far = {"type": "Polygon", "coordinates": [[[15, 1], [15, 1.001], [15.001, 1], [15, 1]]]}
    layer["features"] += [
        {"type": "Feature", "properties": {"fid": 1}, "geometry": each} for each in (far, None)
    ]
    (tmp_path / "footprints.geojson").write_text(json.dumps(layer))
    path = ts.building_stats(cloud, tmp_path / "footprints.geojson", tmp_path / "buildings.gpkg")
    table = rows(
        path, "SELECT building, sar_height, sar_ground_z + sar_top_height, sar_velocity FROM buildings"
    )
    assert np.isnan(table[-2:]).all()
    assert len(table) == len(layer["features"]) > 4
    for building, height_m, top_m, velocity in table[:-2]:
        seen = city.truth[city.truth["building"] == building]
        assert np.isnan(height_m)
        assert abs(top_m - np.sort(seen["height_ellipse_m"])[-5]) < 4
        assert abs(velocity - seen["velocity_mm_yr"].mean()) < 0.3


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(4, 80), st.floats(-0.12, 0.12))
def test_a_taller_neighbour_and_a_slope_leave_a_buildings_height(height_m, slope):
    x, y = np.mgrid[-30:30:1.5, -30:30:1.5].reshape(2, -1)
    z = np.where(
        abs(y) < 10, np.select([abs(x) < 10, x >= 10], [height_m, height_m + 20], slope * x), slope * x
    )
    z += np.random.default_rng(0).normal(0, 0.5, len(z))
    square = (np.array([[-10.0, -10], [10, -10], [10, 10], [-10, 10]]),)
    found = describe_building(square, np.column_stack([x, y, z]), {"height_std": np.full(len(z), 0.5)}, ())
    assert found["height"] == pytest.approx(height_m, abs=0.4)


def test_a_series_follows_the_truth_and_shows_a_step_that_the_model_lacks(city, tmp_path, monkeypatch):
    pytest.importorskip("osgeo")
    timing = city.stack.timing
    step_mm = 2.0 * (np.arange(len(timing.dates)) == 20)
    alter_samples(monkeypatch, lambda tile: step_mm * 4e-3 * np.pi / timing.wavelength_m)
    path = ts.cloud_to_points(city.cloud, tmp_path / "points.gpkg", stack=city.stack)
    dates = ", ".join(f"D{day:%Y%m%d}" for day in timing.dates)
    table = rows(path, f'SELECT "row" * 1000 + "column", {dates} FROM points WHERE number_of_returns = 1')
    alone = city.truth[city.truth["scatterers_in_pixel"] == 1]
    _, ours, theirs = np.intersect1d(table[:, 0], pixels(alone), return_indices=True)
    season = np.cos(2 * np.pi * (np.array([day.timetuple().tm_yday for day in timing.dates]) - 200) / 365.25)
    true_mm = np.outer(alone["velocity_mm_yr"], timing.years) + np.outer(
        alone["seasonal_mm"], season - season[0]
    )
    assert len(ours) > 1000
    np.testing.assert_allclose((table[ours, 1:] - true_mm[theirs]).mean(axis=0), step_mm, atol=0.2)
    assert rows(path, "SELECT count(mean_velocity) FROM points") == len(laspy.read(city.cloud))


def test_a_series_is_free_of_the_pixels_other_scatterer():
    phases = np.random.default_rng(0).uniform(-3, 3, (3, 30))
    samples = np.array([2 * np.exp(1j * phases[1]), np.exp(1j * phases[0]) + 3j * np.exp(1j * phases[2])])
    residuals, magnitudes = residual_phases(samples, phases, np.array([1, 0, 1]))
    np.testing.assert_allclose(residuals, 0, atol=1e-6)
    np.testing.assert_allclose(magnitudes, [1, 2, 3])


def test_bad_input_is_refused_and_nothing_is_written_or_lost(city, tmp_path):
    pytest.importorskip("osgeo")
    laspy.create(point_format=6).write(tmp_path / "lidar.las")
    (tmp_path / "cut.las").write_bytes(city.cloud.read_bytes()[:-5001])
    (tmp_path / "mine.gpkg").write_text("precious")
    lacking = laspy.read(city.cloud)
    lacking.remove_extra_dims(["height_std"])
    lacking.write(tmp_path / "lacking.las")
    away = laspy.read(city.cloud)
    away.x = away.x + 5000
    away.write(tmp_path / "away.las")
    other = ts.simulate_stack(tmp_path / "other.tif", blocks=2, seed=5)
    before, cloud, layer = sorted(tmp_path.iterdir()), tmp_path / "out.las", tmp_path / "out.gpkg"
    refusals = {
        "lacks TomoSAR's record": lambda: ts.filter_cloud(tmp_path / "lidar.las", cloud),
        "cannot be read": lambda: ts.filter_cloud(tmp_path / "mine.gpkg", cloud),
        "cut short": lambda: ts.filter_cloud(tmp_path / "cut.las", cloud),
        "no field height_std": lambda: ts.filter_cloud(tmp_path / "lacking.las", cloud),
        "also an input": lambda: ts.filter_cloud(city.cloud, city.cloud),
        "from 0 to 1": lambda: ts.filter_cloud(city.cloud, cloud, min_coherence=80),
        "No point": lambda: ts.filter_cloud(city.cloud, cloud, min_snr_db=99),
        "given twice": lambda: ts.merge_clouds([city.cloud, city.cloud], cloud),
        "offset is unknown": lambda: ts.merge_clouds([city.cloud, tmp_path / "away.las"], cloud),
        "no field 'speed'": lambda: ts.rasterise_cloud(city.cloud, tmp_path / "r.tif", field="speed"),
        "cell size": lambda: ts.rasterise_cloud(city.cloud, tmp_path / "r.tif", cell_size_m=0),
        "No footprint": lambda: ts.building_stats(tmp_path / "away.las", city.footprints, layer),
        "would be lost": lambda: ts.cloud_to_points(city.cloud, tmp_path / "mine.gpkg"),
        "stack that was inverted": lambda: ts.cloud_to_points(city.cloud, layer, stack=other),
    }
    for cause, attempt in refusals.items():
        with pytest.raises(ts.InputError, match=cause):
            attempt()
    with pytest.raises(ts.CancelledError):
        ts.building_stats(city.cloud, city.footprints, layer, feedback=Log(cancel_at=0.6))
    assert sorted(tmp_path.iterdir()) == before

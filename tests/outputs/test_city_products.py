import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from cloud_cases import provenance, rewrite_provenance, rows, write_points
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.clouds import las, point_tiles
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.products.series import own_echoes
from tomosar_plugin.workflows.forests.tomogram_outputs import PEAK_FIELDS
from tomosar_plugin.workflows.inspection.inspect_place import Place, inspect_place
from tomosar_plugin.workflows.products.display_cloud import display_cloud

SEARCH = ts.Search((-10, 100), (-10, 2), (-1, 6))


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
    assert provenance(city.filtered)["steps"][0]["max_surface_distance_m"] > 0


@pytest.mark.parametrize("method", ["bayesian", "sl1mmer"])
def test_points_held_at_an_end_of_the_range_are_warned_of_and_dropped(city, tmp_path, method):
    search, log = replace(SEARCH, height_m=(-10, 20)), Log()
    cloud = ts.invert(city.stack, search, tmp_path / "low.las", method=method, feedback=log).cloud
    assert "at an end of the height range" in str(log.warnings)
    limits = {"max_height_std_m": 1e9, "drop_isolated": False, "drop_range_ends": True}
    before, after = (
        laspy.read(path)["height_above_ref"]
        for path in (cloud, ts.filter_cloud(cloud, tmp_path / "kept.las", **limits))
    )
    assert (after > 19.5).sum() < 0.1 * (before > 19.5).sum()
    assert (abs(after) < 3).sum() > 0.99 * (abs(before) < 3).sum()


def test_heights_that_look_like_altitudes_are_warned_of(city, tmp_path):
    area, log = ts.Area.from_extent(0, 0, 1, 1), Log()
    with pytest.raises(ts.InputError, match="outside the stack"):
        ts.invert(city.stack, ts.Search((600, 700)), tmp_path / "high.las", area=area, feedback=log)
    assert "not from sea level" in log.warnings[0]


def test_small_tiles_and_batches_keep_the_same_points(city, tmp_path, monkeypatch):
    monkeypatch.setattr(point_tiles, "POINTS_PER_TILE", 3000)
    monkeypatch.setattr(las, "_POINTS_AT_ONCE", 700)
    tiled = laspy.read(ts.filter_cloud(city.cloud, tmp_path / "tiled.las")).points.array
    assert len(set(tiled.tolist()) ^ set(laspy.read(city.filtered).points.array.tolist())) < len(tiled) / 500


def test_given_limits_are_applied_exactly(city, tmp_path):
    limits = {
        "feedback": (log := Log()),
        "min_coherence": 0.8,
        "min_snr_db": 3,
        "max_height_std_m": 0.7,
        "drop_isolated": False,
    }
    kept = laspy.read(ts.filter_cloud(city.cloud, tmp_path / "kept.las", **limits)).points.array
    assert "a standard deviation of height of at most 0.7 m" in log.infos[0]
    every = laspy.read(city.cloud)
    good = (every["coherence"] >= 0.8) & (every["snr_db"] >= 3) & (every["height_std"] <= 0.7)
    assert kept.tobytes() == every.points.array[good].tobytes()
    every["height_above_ref"] = np.where(np.arange(len(every)) < 10, 100, 45)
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
    east, north, up = provenance(merged)["merged"][1]["shift_m"]
    along = 6 / np.tan(np.radians(36)) * np.array([np.sin(np.radians(100)), np.cos(np.radians(100))])
    np.testing.assert_allclose([east, north, up], [*along, -6], atol=0.3)
    cloud = laspy.read(merged)
    second = cloud["source"] == 2
    assert min(field.dtype.itemsize for field in cloud.point_format.extra_dimensions) > 1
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
        cells = (down * values.shape[1] + across).astype(int)
        order = np.argsort(cells, kind="stable")
        filled, starts = np.unique(cells[order], return_index=True)
        groups = np.split(np.array(getattr(cloud, field))[order], starts[1:])
        on_edges = np.isin(filled, cells[(np.array(cloud.y) % 5 == 0) | (np.array(cloud.x) % 5 == 0)])
        wrong = ~np.isclose(values.ravel()[filled], list(map(pick, groups)), rtol=1e-5, atol=1e-5)
        assert wrong.sum() <= 2 * on_edges.sum() < len(filled) / 20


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
    echoes, magnitudes = own_echoes(samples, np.exp(1j * phases), np.array([1, 0, 1]))
    residuals = np.angle(echoes)
    np.testing.assert_allclose(residuals, 0, atol=1e-6)
    np.testing.assert_allclose(magnitudes, [1, 2, 3])


def test_the_inspector_and_the_point_layer_give_one_series_even_if_the_record_gains_keys(city, tmp_path):
    pytest.importorskip("osgeo")

    def extend(record):
        for part in ("search", "detection", "stack"):
            record[part]["of_a_later_version"] = 1

    cloud = rewrite_provenance(city.cloud, tmp_path / "later.las", extend)
    path = ts.cloud_to_points(cloud, tmp_path / "points.gpkg", stack=city.stack)
    dates = ", ".join(f"D{day:%Y%m%d}" for day in city.stack.timing.dates)
    table = rows(path, f'SELECT "row", "column", {dates} FROM points WHERE number_of_returns = 2 LIMIT 2')
    place = Place(*city.stack.centre, cloud=cloud, pixel=tuple(table[0, :2].astype(int)))
    _, pixel = inspect_place(place, {city.stack.path: "Stack"}, [], ts.Feedback())
    assert pixel.method == provenance(cloud)["method"]
    np.testing.assert_allclose(pixel.measured_mm, table[:, 2:], atol=0.02)


@pytest.mark.parametrize("kind", ["copc", "ept"])
@pytest.mark.parametrize("merge", [False, True])
def test_a_replaced_cloud_takes_its_display_copy_with_it(city, tmp_path, kind, merge):
    output = Path(shutil.copy(city.filtered, tmp_path / "out.laz"))
    folder = display_cloud(output, [kind], ts.Feedback()).source.parent
    (folder / "notes.txt").write_text("precious")
    if merge:
        ts.merge_clouds([city.cloud, city.filtered], output, remove_offsets=False)
    else:
        ts.filter_cloud(city.cloud, output, drop_isolated=False)
    assert [path.name for path in folder.rglob("*.*")] == ["notes.txt"]


def test_sorting_a_copc_file_has_a_share_of_the_progress(city, tmp_path):
    with pytest.raises(ts.CancelledError):
        ts.filter_cloud(city.cloud, tmp_path / "a.copc.laz", feedback=(log := Log(cancel_at=0.9)))
    assert log.fractions[-2] < 0.9 < log.fractions[-1]
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def bad(city, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    laspy.create(point_format=6).write(folder / "lidar.las")
    (folder / "cut.las").write_bytes(city.cloud.read_bytes()[:-5001])
    for name in ("mine.gpkg", "styled.qml", "styled.gpkg.qml"):
        (folder / name).write_text("precious")
    write_points(folder / "forest.las", *np.eye(3), fields=PEAK_FIELDS)
    rewrite_provenance(city.cloud, folder / "newer.las", lambda record: record.update(format_version=2))
    away = laspy.read(city.cloud)
    away.x = away.x + 5000
    away.write(folder / "away.las")
    ts.simulate_stack(folder / "other.tif", blocks=2, seed=5)
    return folder


REFUSALS = {
    "lacks TomoSAR's record": lambda _: ts.filter_cloud("lidar.las", "out.las"),
    "cannot be read": lambda _: ts.filter_cloud("mine.gpkg", "out.las"),
    "cut short": lambda _: ts.filter_cloud("cut.las", "out.las"),
    "short or damaged": lambda _: ts.rasterise_cloud("cut.las", "r.tif", cell_size_m=5),
    "newer format": lambda _: ts.filter_cloud("newer.las", "out.las"),
    "Upgrade": lambda city: ts.inspect_pixel(city.stack, 0, 0, cloud="newer.las"),
    "no field height_std.*an urban inversion": lambda _: ts.filter_cloud("forest.las", "out.las"),
    "also an input": lambda city: ts.filter_cloud(city.cloud, city.cloud),
    "from 0 to 1": lambda city: ts.filter_cloud(city.cloud, "out.las", min_coherence=80),
    "No point": lambda city: ts.filter_cloud(city.cloud, "out.las", min_snr_db=99),
    "given twice": lambda city: ts.merge_clouds([city.cloud, city.cloud], "out.las"),
    "offset is unknown": lambda city: ts.merge_clouds([city.cloud, "away.las"], "out.las"),
    "no field 'speed'": lambda city: ts.rasterise_cloud(city.cloud, "r.tif", field="speed"),
    "cell size": lambda city: ts.rasterise_cloud(city.cloud, "r.tif", cell_size_m=0.02),
    "No footprint": lambda city: ts.building_stats("away.las", city.footprints, "out.gpkg"),
    "would be lost": lambda city: ts.cloud_to_points(city.cloud, "mine.gpkg"),
    "style .* is your own": lambda city: ts.cloud_to_points(city.cloud, "styled.gpkg"),
    "stack that was inverted": lambda city: ts.cloud_to_points(city.cloud, "out.gpkg", stack="other.tif"),
    "differ from this stack's": lambda city: ts.inspect_pixel("other.tif", 0, 0, cloud=city.cloud),
    "not from one of": lambda city: ts.inspect_pixel(city.stack, 0, 0, cloud="lidar.las"),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_bad_input_is_refused_and_nothing_is_written_or_lost(city, bad, monkeypatch, cause):
    pytest.importorskip("osgeo")
    monkeypatch.chdir(bad)
    before = {path: path.stat().st_mtime_ns for path in bad.iterdir()}
    with pytest.raises(ts.InputError, match=cause):
        REFUSALS[cause](city)
    assert {path: path.stat().st_mtime_ns for path in bad.iterdir()} == before


@pytest.mark.parametrize("at", [0.3, 0.4, 0.6])
def test_cancelled_buildings_leave_nothing(city, tmp_path, at):
    pytest.importorskip("osgeo")
    with pytest.raises(ts.CancelledError):
        ts.building_stats(city.cloud, city.footprints, tmp_path / "out.gpkg", feedback=Log(cancel_at=at))
    assert not list(tmp_path.iterdir())


def stored_rows(path):
    if path.suffix == ".las":
        return laspy.read(path).points.array.tobytes()
    with closing(sqlite3.connect(path)) as layer:
        return layer.execute("SELECT * FROM points").fetchall()


@pytest.mark.parametrize("name", ["kept.las", "series.gpkg"])
def test_a_cancelled_product_resumes_on_other_threads_to_the_same_rows(city, tmp_path, monkeypatch, name):
    monkeypatch.setattr(point_tiles, "POINTS_PER_TILE", 3000)
    monkeypatch.setattr("tomosar_plugin.workflows.products.point_series._SAMPLES_AT_ONCE", 50_000)
    make = ts.filter_cloud if name == "kept.las" else partial(ts.cloud_to_points, stack=city.stack)
    whole = make(city.cloud, tmp_path / "whole" / name, threads=1)
    with pytest.raises(ts.CancelledError):
        make(city.cloud, tmp_path / name, threads=1, feedback=Log(cancel_at=0.5))
    resumed = make(city.cloud, tmp_path / name, threads=3, feedback=(log := Log()))
    assert any(line.startswith("Resuming") for line in log.infos)
    assert stored_rows(resumed) == stored_rows(whole)


def test_a_filter_with_other_limits_starts_afresh(city, tmp_path, monkeypatch):
    monkeypatch.setattr(point_tiles, "POINTS_PER_TILE", 3000)
    with pytest.raises(ts.CancelledError):
        ts.filter_cloud(city.cloud, tmp_path / "kept.las", feedback=Log(cancel_at=0.5))
    ts.filter_cloud(city.cloud, tmp_path / "kept.las", min_coherence=0.8, feedback=(log := Log()))
    assert log.infos[0].startswith("Starting afresh")

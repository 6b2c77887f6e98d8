import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
import pytest
from cloud_cases import provenance
from feedback_log import Log
from pyproj import CRS

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter, read_layout
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.products.display_cloud import display_cloud

SEARCH = ts.Search((-10, 100), (-10, 2), (-1, 6))
HEIGHT_ONLY = ts.Search((-10, 100))
VERSION_1 = Path(__file__).with_name("version_1") / "cloud.laz"


def stored(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def sorted_points(path):
    points = laspy.read(path).points.array
    return points[np.lexsort((points["bit_fields"], points["column"], points["row"]))]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return ts.simulate_stack(tmp_path_factory.mktemp("city") / "city.tif", blocks=2)


@pytest.fixture(scope="module")
def result(stack, tmp_path_factory):
    return ts.invert(stack.path, SEARCH, tmp_path_factory.mktemp("résultat 1") / "points.las", threads=1)


@pytest.mark.parametrize("method", ["hyperlista-abt", "sl1mmer", "bayesian"])
def test_the_outside_city_is_recovered(data, tmp_path, score_cloud, method):
    folder = data / "city-geotiff"
    images, viewing = sorted(folder.glob("slc/*.tif")), ts.Viewing(0.0310666, 595_000, 31.8, 350)
    city = ts.build_stack(
        images, folder / "acquisitions.csv", viewing, tmp_path / "s.tif", dem=folder / "dem.tif"
    )
    search = ts.Search((-15, 140), (-15, 15), (-8, 8), 200)
    cloud = ts.invert(city, search, tmp_path / "points.laz", method=method).cloud
    score = score_cloud(cloud, folder / "truth.csv.gz")
    assert score["precision"] >= 0.985, score
    assert score["recall"] >= 0.97, score
    assert score["layover_recall"] >= 0.91, score
    assert score["height_rmse_m"] <= 0.85, score
    assert score["velocity_rmse"] <= 0.55, score
    assert score["horizontal_median_m"] <= 1, score
    assert abs(score["height_offset_m"]) < 0.1, score
    assert abs(score["velocity_offset"]) < 0.1, score
    filtered = score_cloud(ts.filter_cloud(cloud, tmp_path / "filtered.laz"), folder / "truth.csv.gz")
    assert filtered["precision"] >= 0.997, filtered
    assert filtered["recall"] >= 0.95 * score["recall"], filtered


@pytest.mark.parametrize(("tile_size", "threads"), [(32, 3), (64, 2)])
def test_tiles_and_threads_change_no_point_and_no_map(stack, result, tmp_path, tile_size, threads):
    other = ts.invert(stack, SEARCH, tmp_path / "points.las", tile_size=tile_size, threads=threads)
    assert sorted_points(other.cloud).tobytes() == sorted_points(result.cloud).tobytes()
    for name, path in result.rasters.items():
        with Raster(path) as first, Raster(other.rasters[name]) as second:
            np.testing.assert_allclose(first.read(), second.read(), rtol=1e-6)


def test_a_window_keeps_the_whole_images_rows_and_points(stack, result, tmp_path):
    part = ts.invert(replace(stack, window=Window(32, 32, 48, 32)), SEARCH, tmp_path / "part.las")
    whole = sorted_points(result.cloud)
    inside = (whole["row"] >= 32) & (whole["column"] // 32 == 1)
    assert sorted_points(part.cloud).tobytes() == whole[inside].tobytes()


def test_fields_mean_what_they_say(stack, result):
    cloud = laspy.read(result.cloud)
    with StackReader(stack) as reader:
        surface_m = reader.surface_m(cloud["row"], cloud["column"])
    height_m, rank = cloud["height_above_ref"], np.array(cloud.return_number)
    np.testing.assert_allclose(np.array(cloud.z), surface_m + height_m, atol=0.002)
    np.testing.assert_allclose(cloud["elevation"] * np.sin(np.radians(36)), height_m, rtol=0.001)
    _, pixel, count = np.unique(
        cloud["row"] * 1000 + cloud["column"], return_inverse=True, return_counts=True
    )
    assert np.array_equal(cloud.number_of_returns, count[pixel])
    lower = np.flatnonzero(rank > 1)
    assert len(lower) > 100
    assert (pixel[lower] == pixel[lower - 1]).all()
    assert (height_m[lower] < height_m[lower - 1]).all()
    assert result.point_count == len(cloud)


def test_points_held_at_the_end_of_a_short_range_are_warned_of(stack, tmp_path):
    log = Log()
    ts.invert(stack, ts.Search((4, 100)), tmp_path / "p.las", detection=ts.Detection(0.05, 1), feedback=log)
    assert any("end of the height range" in warning for warning in log.warnings)


def test_every_output_records_its_making(result):
    record = provenance(result.cloud)
    assert (record["format_version"], record["version"]) == (1, ts.__version__)
    assert (record["method"], record["search"]["height_m"]) == ("hyperlista-abt", [-10, 100])
    layouts = {name: read_layout(path) for name, path in result.rasters.items()}
    assert [layout.unit for layout in layouts.values()] == ["m", "m", "mm/yr", "mm", "scatterers", ""]
    for layout in layouts.values():
        assert json.loads(layout.tags["TOMOSAR_PROVENANCE"]) == record
        assert CRS(layout.crs_wkt).to_epsg() == 32633


def test_nothing_of_format_version_1_has_gone(result):
    def described(path):
        fields = laspy.read(path).point_format.extra_dimensions
        return {(field.name, field.dtype, field.description) for field in fields}

    assert described(VERSION_1) <= described(result.cloud)
    old, new = provenance(VERSION_1), provenance(result.cloud)
    assert old.keys() <= new.keys()
    assert all(old[part].keys() <= new[part].keys() for part in ("options", "search", "detection", "stack"))


def test_a_rerun_removes_its_outdated_maps_but_not_the_users_files(stack, result, tmp_path):
    shutil.copytree(result.cloud.parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "points_seasonal.tif").write_text("precious")
    for name in ("seasonal", "coherence"):
        (tmp_path / f"points_{name}.qml").write_text("precious")
    display_cloud(tmp_path / "points.las", ["ept"], ts.Feedback())
    again = ts.invert(stack, HEIGHT_ONLY, tmp_path / "points.las")
    assert list(again.rasters) == ["top_height", "bottom_height", "scatterer_count", "coherence"]
    assert not list(tmp_path.glob("*velocity*"))
    for name in ("seasonal.tif", "seasonal.qml", "coherence.qml"):
        assert (tmp_path / f"points_{name}").read_text() == "precious"
    assert not list((tmp_path / "points.las.display").rglob("*.*"))
    assert "velocity" not in laspy.read(again.cloud).point_format.dimension_names


@pytest.mark.parametrize("at", [0, 0.3, 0.96, 0.99])
def test_a_cancel_at_any_stage_keeps_the_earlier_outputs(stack, result, at):
    before = stored(result.cloud.parent)
    with pytest.raises(ts.CancelledError):
        ts.invert(stack, HEIGHT_ONLY, result.cloud, tile_size=32, feedback=Log(cancel_at=at))
    assert stored(result.cloud.parent) == before


def test_a_failing_tile_keeps_the_earlier_outputs(stack, result, monkeypatch):
    before, read = stored(result.cloud.parent), StackReader.read

    def failing(reader, window):
        if window.row == 64:
            raise ts.InputError("truncated")
        return read(reader, window)

    monkeypatch.setattr(StackReader, "read", failing)
    with pytest.raises(ts.InputError, match="truncated"):
        ts.invert(stack, SEARCH, result.cloud, tile_size=32)
    assert stored(result.cloud.parent) == before


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("points.tif", {}, "must end in .las or .laz"),
        ("taken.las", {}, "also an input"),
        ("taken_coherence.tif/points.las", {}, "cannot be written"),
        ("points.las", {"tile_size": 100}, "multiple of 32"),
        ("points.las", {"cell_size_m": 0.01}, "cell size"),
        ("points.las", {"crs": 4326}, "not a map projection"),
        ("points.las", {"method": "guess"}, "guess"),
    ],
)
def test_refusals_come_before_the_work(stack, tmp_path, name, settings, cause):
    (tmp_path / "taken_coherence.tif").symlink_to(stack.images[0].band.path)
    feedback = Log()
    with pytest.raises(ts.InputError, match=cause):
        ts.invert(stack, SEARCH, tmp_path / name, feedback=feedback, **settings)
    assert (feedback.fractions, list(stored(tmp_path))) == ([0], ["taken_coherence.tif"])


@pytest.mark.parametrize("name", ["points.las", "points.laz"])
def test_blank_pixels_give_an_empty_cloud_and_a_warning(tmp_path, name):
    blank = ts.simulate_stack(tmp_path / "city.tif", blocks=1)
    for image in blank.images:
        with RasterWriter(image.band.path, read_layout(image.band.path), None) as writer:
            writer.write(np.tile([0, np.nan], (40, 20)))
    feedback = Log()
    empty = ts.invert(blank, SEARCH, tmp_path / name, feedback=feedback)
    assert empty.point_count == len(laspy.read(empty.cloud)) == 0
    assert "No scatterer was found" in feedback.warnings[-1]
    assert feedback.fractions == sorted(feedback.fractions)
    with Raster(empty.rasters["top_height"]) as raster:
        assert np.isnan(raster.read_values()).all()


def test_qgis_draws_each_map_in_its_style(result):
    pytest.importorskip("qgis.core")
    command = [sys.executable, Path(__file__).with_name("draw_maps.py"), *result.rasters.values()]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    drawn = dict(zip(result.rasters, map(json.loads, printed.splitlines()), strict=True))
    assert set(drawn["scatterer_count"]["colours"]) == {"#56b4e9", "#e69f00", "#8b1a4f"}
    for name, layer in drawn.items():
        assert layer["overviews"], name
        assert any(len({colour[1:3], colour[3:5], colour[5:]}) > 1 for colour in layer["colours"]), name
    for name, unit in (("velocity", "mm/yr"), ("seasonal", "mm")):
        low, middle, high = drawn[name]["legend"][::3]
        assert (low, middle) == (f"-{high}", f"0 {unit}")

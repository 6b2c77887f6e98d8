import json
import pickle
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
import scipy.io
from feedback_log import Log
from pyproj import CRS, Transformer

import tomosar_plugin as ts
from benchmarks.forest_maps import at, cells, rmse
from tomosar_plugin.io.maps.cube import cube_heights
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter, read_layout
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.forests import tomogram_outputs
from tomosar_plugin.workflows.forests.profiles import EstimatorPlan
from tomosar_plugin.workflows.forests.tile_profiles import ProfileJob
from tomosar_plugin.workflows.forests.tomogram_plan import plan_sampling
from tomosar_plugin.workflows.running.runner import Tile

VERSION_1 = Path(__file__).with_name("cube_version_1.tif")


@pytest.fixture(scope="module")
def forest(tmp_path_factory):
    return ts.simulate_stack(
        tmp_path_factory.mktemp("forest") / "forest.tif", scene="forest", blocks=2, seed=3
    )


@pytest.fixture(scope="module")
def result(forest):
    return ts.tomogram(forest, forest.path.with_name("cube.tif"), cloud=True)


def bands(path):
    with Raster(path) as raster:
        return np.array([raster.read(band=band + 1) for band in range(len(raster.layout.bands))])


def write(path, values, **place):
    layout = RasterLayout(*values.shape[1:], values.dtype.name, bands=("",) * len(values), **place)
    with RasterWriter(path, layout, None) as writer:
        for band, image in enumerate(values, 1):
            writer.write(image, band=band)
    return path


def test_the_demo_forests_height_is_within_two_metres(tmp_path):
    stack, log = ts.simulate_stack(tmp_path / "forest.tif", scene="forest"), Log()
    found = ts.tomogram(stack, tmp_path / "cube.tif", feedback=log)
    assert rmse(found, stack, "forest_height") <= 2
    assert rmse(found, stack, "ground_height") <= 0.5
    assert len(cells(found.rasters["forest_height"])[0]) > 0.9 * (720 / 5) ** 2
    kz = bands(tmp_path / "forest_data/kz.tif")[-1]
    assert abs(kz).max() > 1.8 * abs(kz).min()
    assert not log.warnings
    assert log.fractions == sorted(log.fractions)
    assert log.fractions[-1] == 1


def test_another_forest_seen_from_another_side_is_as_good(tmp_path, forest, result):
    viewing = ts.Viewing(0.69, 3000, 35, 250, "left")
    other = ts.simulate_stack(tmp_path / "f.tif", scene="forest", blocks=2, seed=4, viewing=viewing)
    assert rmse(ts.tomogram(other, tmp_path / "cube.tif"), other, "forest_height") <= 2
    assert rmse(result, forest, "forest_height") <= 2


@pytest.mark.parametrize(
    ("method", "options", "most_m", "most_db"),
    [("beamforming", {}, 2, 3.5), ("wavelet-cs", {}, 5, 3.5), ("forest-net", {"steps": 1000}, 4, 3.5)],
)
def test_the_other_methods_maps_follow_the_truth(tmp_path, forest, method, options, most_m, most_db):
    found = ts.tomogram(forest, tmp_path / "cube.tif", method=method, options=options, cell_size_m=10)
    assert rmse(found, forest, "forest_height") <= most_m
    assert rmse(found, forest, "ground_height") <= 1.5
    assert rmse(found, forest, "ground_to_volume") <= most_db
    record = json.loads(read_layout(found.cube).tags["TOMOSAR_PROVENANCE"])
    assert options.items() <= record["options"].items()
    assert ("digest" in record.get("model", {})) == (method == "forest-net")


@pytest.mark.parametrize("ours", [True, False])
def test_a_rerun_without_a_cloud_removes_only_its_own_old_one(tmp_path, forest, result, ours):
    old, log = tmp_path / "cube_peaks.las", Log()
    old.write_bytes(result.cloud.read_bytes() if ours else b"a user's file")
    (copy := tmp_path / "cube_peaks.las.display/ept.json").parent.mkdir()
    copy.touch()
    ts.tomogram(forest, tmp_path / "cube.tif", cell_size_m=20, feedback=log)
    assert old.exists() == copy.exists() != ours
    assert (old.name in str(log.infos)) == ours


def test_a_point_above_a_slope_is_placed_where_it_is_and_above_the_ground_beneath_it(tmp_path):
    """Looking east at 45 degrees, 20 m up the range circle is 20 m east, where the ground is 4 m higher."""
    place = {"crs_wkt": CRS(32633).to_wkt(), "transform": (499_920, 2, 0, 5_000_040, 0, -2)}
    kz = np.broadcast_to(np.linspace(0, 1.5, 16, dtype="f4")[:, None, None], (16, 40, 80))
    samples = np.random.default_rng(0).normal(0, 1e-3, (*kz.shape, 2)) @ [1, 1j]
    samples[:, 20, 30] = np.exp(20j * kz[:, 0, 0])
    dem = np.broadcast_to(0.4 * np.arange(80, dtype="f4"), (1, 40, 80))
    files = [write(tmp_path / f"{n}.tif", v, **place) for n, v in enumerate([samples.astype("c8"), kz, dem])]
    viewing = ts.Viewing(0.23, 50_000, 45, 0)
    stack = ts.build_stack(files[0], None, viewing, tmp_path / "s.tif", kz=files[1], dem=files[2])
    found = ts.tomogram(stack, tmp_path / "c.tif", method="beamforming", window_m=6, height_m=(-5, 30))
    power, (left, size, _, top, _, _) = bands(found.cube), read_layout(found.cube).transform
    band, row, column = np.nonzero(power > 0.5 * power.max())
    assert left + (column.mean() + 0.5) * size == pytest.approx(499_981 + 20, abs=0.7)
    assert top - (row.mean() + 0.5) * size == pytest.approx(4_999_999, abs=0.7)
    assert np.take(found.heights_m, band).mean() == pytest.approx(16, abs=0.3)


def test_the_real_transect_as_a_stack_in_radar_geometry_gives_a_boreal_forest(tmp_path, data):
    """The file has matrices but no pixels or places: pixels are drawn from them, 1.5 m apart."""
    real = scipy.io.loadmat(data / "biosar-forest/biosar_profile_az116.mat")
    speckle = np.random.default_rng(0).normal(size=(24, 826, 6, 2)) @ [1, 1j]
    samples = np.einsum("cij,rcj->irc", np.linalg.cholesky(real["Rsp"]), speckle).astype("c8")
    north_m, east_m = 1.5 * np.mgrid[:24, :826]
    places = Transformer.from_crs(32634, 4326, always_xy=True).transform(5e5 + east_m, 7.12e6 + north_m)
    kz = np.broadcast_to(real["kz_sel"].T[:, None].astype("f4"), samples.shape)
    rasters = {"kz": kz, "longitude": places[0][None], "latitude": places[1][None]}
    files = {name: write(tmp_path / f"{name}.tif", values) for name, values in rasters.items()}
    images, viewing = write(tmp_path / "slc.tif", samples), ts.Viewing(0.23, 5300, 41, 0)
    found = ts.tomogram(
        ts.build_stack(images, None, viewing, tmp_path / "s.tif", **files), tmp_path / "c.tif"
    )
    ground_m, trees_m = (cells(found.rasters[name])[2] for name in ("ground_height", "forest_height"))
    assert np.median(abs(ground_m)) < 2
    assert 10 < np.median(trees_m) < 18
    assert np.percentile(trees_m, 95) < 25
    assert np.mean(trees_m > 8) > 0.7
    assert len(trees_m) > 0.9 * len(cells(found.cube, found.heights_m.index(0) + 1)[2])


def test_a_real_stack_with_orbits_is_placed_on_its_scene(tmp_path, data):
    stack = ts.open_stack(data / "tartu-snap")
    found = ts.tomogram(stack, tmp_path / "cube.tif", method="beamforming", height_step_m=15)
    x, y, power = cells(found.cube, found.heights_m.index(0) + 1)
    to_map = Transformer.from_crs(4326, read_layout(found.cube).crs_wkt, always_xy=True)
    assert (x.mean(), y.mean()) == pytest.approx(to_map.transform(*stack.centre), abs=30)
    assert power.min() > 0


def test_tiles_blocks_and_threads_do_not_change_the_result(tmp_path, forest, result, monkeypatch):
    other = ts.tomogram(forest, tmp_path / "cube.tif", tile_size=64, threads=1)
    for ours, theirs in zip(*((each.cube, *each.rasters.values()) for each in (result, other)), strict=True):
        assert np.array_equal(bands(ours), bands(theirs))
    monkeypatch.setattr(tomogram_outputs, "BLOCK", 16)
    np.testing.assert_allclose(bands(ts.tomogram(forest, tmp_path / "b.tif").cube), bands(result.cube), 1e-4)


def test_a_tiles_work_is_rebuilt_from_its_pickled_job(forest):
    sampling = plan_sampling(forest, None, None)
    plan = EstimatorPlan("beamforming", np.arange(-5.0, 30), {}, None)
    job = ProfileJob(forest, plan, sampling, None, None)
    powers, tile = [], Window(0, 64, 64, 56)
    for each in (job, pickle.loads(pickle.dumps(job))):
        with each.open(Log()) as work:
            powers.append(each.patches(tile, work(Tile.around(tile, sampling.halo, each.scene)))[tile].power)
    assert powers[0].shape == (32 * 28, 35)
    assert np.array_equal(*powers)


def test_an_area_gets_the_whole_scenes_values_and_nothing_else(tmp_path, forest, result):
    layout = read_layout(result.cube)
    left, top = layout.transform[0] + 135, layout.transform[3] - 135
    area = ts.Area.from_extent(left, top - 50, left + 50, top, layout.crs_wkt)
    part = ts.tomogram(forest, tmp_path / "cube.tif", area=area)
    x, y, _ = cells(part.rasters["forest_height"])
    assert len(x) == 100
    assert x.min() > left
    assert y.max() < top
    np.testing.assert_allclose(at(part.cube, x, y), at(result.cube, x, y), 1e-4)


def test_the_cloud_has_the_ground_and_the_crowns_in_their_classes(forest, result):
    cloud = laspy.read(result.cloud)
    x, y, z, classes = map(np.asarray, (cloud.x, cloud.y, cloud.z, cloud.classification))
    folder = forest.path.with_name("forest_data")
    above_m = z - sum(at(folder / name, x, y)[:, 0] for name in ("dem.tif", "true_ground_height.tif"))
    assert np.nanpercentile(abs(above_m[classes == 2]), 95) < 1
    assert np.nanpercentile(above_m[classes == 5], 1) > 4
    assert np.mean(classes == 5) > 0.3
    assert (cloud.return_number[classes == 2] == cloud.number_of_returns[classes == 2]).all()


@pytest.mark.parametrize("written_now", [False, True])
def test_a_cube_is_labelled_and_can_be_drawn(tmp_path, result, written_now):
    path = result.cube if written_now else VERSION_1
    with Raster(path) as cube:
        heights_m, layout = cube_heights(cube), cube.layout
    assert layout.bands == tuple(f"{height:g} m" for height in heights_m)
    assert "0 m" in layout.bands
    record = json.loads(layout.tags["TOMOSAR_PROVENANCE"])
    assert record["method"] == "capon"
    assert record["window_pixels"] == [11, 11]
    assert record["height_m"] == [heights_m[0], heights_m[-1]]
    assert record["height_step_m"] == heights_m[1] - heights_m[0]
    assert record["canopy_loss_db"] == 3
    x, y, _ = cells(path)
    picture = ts.draw_section(path, [(x[0], y[0]), (x[-1] + 99, y[-1])], tmp_path / "s.svg").read_text()
    assert ("Canopy top" in picture) == written_now


def test_a_section_refuses_other_rasters_later_cubes_and_lines_elsewhere(tmp_path, forest, result):
    tags = {"TOMOSAR_CUBE": '{"format_version": 2}'}
    later, line = write(tmp_path / "later.tif", np.ones((1, 2, 2), "f4"), tags=tags), [(0, 0), (1, 1)]
    cases = {"not a tomogram": (forest.path, line), "Upgrade": (later, line), "no data": (result.cube, line)}
    for message, arguments in (cases | {"different points": (result.cube, [(1, 1)] * 2)}).items():
        with pytest.raises(ts.InputError, match=message):
            ts.draw_section(*arguments, tmp_path / "section.png")


@pytest.mark.parametrize("cancel_at", [0.2, 0.8])
def test_a_cancel_keeps_the_earlier_cube_and_leaves_nothing(tmp_path, forest, cancel_at):
    cube = shutil.copy(VERSION_1, tmp_path / "cube.tif")
    with pytest.raises(ts.CancelledError):
        ts.tomogram(forest, cube, cloud=True, tile_size=64, feedback=Log(cancel_at))
    assert list(tmp_path.iterdir()) == [cube]
    assert cube.read_bytes() == VERSION_1.read_bytes()


def test_few_looks_and_ambiguous_heights_are_warned_of(tmp_path, forest):
    log = Log()
    ts.tomogram(forest, tmp_path / "c.tif", window_m=6, cell_size_m=6, height_m=(-10, 90), feedback=log)
    assert "9 looks" in str(log.warnings)
    assert "ambiguity height" in str(log.warnings)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"height_m": (30, 0)}, "lowest below the highest"),
        ({"height_m": 30}, "as a pair"),
        ({"height_step_m": 0.001}, "Change the range or the step"),
        ({"window_m": 1}, "is 1 by 1 pixels"),
        ({"window_m": float("nan")}, "window is nan"),
        ({"cell_size_m": 0.5}, "finer than the stack's pixels"),
        ({"canopy_loss_db": 0}, "canopy loss is 0"),
        ({"tile_size": 100}, "multiple of 64"),
        ({"method": "music"}, "'music'"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, forest, setting, words):
    with pytest.raises(ts.InputError, match=words):
        ts.tomogram(forest, tmp_path / "cube.tif", **setting)
    assert not list(tmp_path.iterdir())

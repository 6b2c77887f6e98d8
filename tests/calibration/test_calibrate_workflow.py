"""The whole task, on outside data."""

import laspy
import numpy as np
import pytest
from calibration_cases import CITY_SEARCH, TARTU_SEARCH, atmosphere, build_city, errors, spread, times
from feedback_log import Log
from pyproj import Transformer

import tomosar_plugin as ts


@pytest.fixture(scope="module")
def city(data, tmp_path_factory):
    return build_city(data, tmp_path_factory.mktemp("city") / "stack.tif")


def test_a_calibrated_stack_comes_to_no_harm(city, data, tmp_path):
    change = errors(ts.calibrate(city, CITY_SEARCH, tmp_path / "out.tif"), data) - errors(city, data)
    assert (np.abs(np.median(change, axis=0)) < [0.1, 0.3, 0.1]).all()
    assert (spread(change) < 0.05).all()


def test_offsets_and_screens_are_removed_and_the_subsidence_stays(city, data, tmp_path):
    spoilt = times(city, atmosphere(city), tmp_path)
    found = errors(ts.calibrate(spoilt, CITY_SEARCH, tmp_path / "out.tif"), data)
    assert np.mean(np.abs(errors(spoilt, data)[:, 0]) < 3) < 0.3
    assert np.mean(np.abs(found[:, 0]) < 3) > 0.99
    assert spread(found)[0] < 1.1 * spread(errors(city, data))[0]
    assert found[np.abs(found[:, 0]) < 3, 1].std() < 0.85


def test_the_layer_holds_the_same_screen_for_any_thread_count_and_when_calibrated_again(city, tmp_path):
    first = ts.calibrate(city, CITY_SEARCH, tmp_path / "out.tif", smoothing_m=60, threads=1)
    assert ts.open_stack(first.path).screen == first.screen
    assert ts.calibrate(first.path, CITY_SEARCH, first.path, smoothing_m=60, threads=3).screen == first.screen


def test_a_smoothing_finer_than_the_lattice_is_raised_and_said_so(city, tmp_path):
    log, finest_m = Log(), max(np.multiply(city.window.shape, city.pixel_size_m)) / 255
    ts.calibrate(city, CITY_SEARCH, tmp_path / "out.tif", smoothing_m=0.1, feedback=log)
    assert f"smoothed over {finest_m:.0f} m" in str(log.infos)
    assert f"raised from 0.1 to {finest_m:.0f} m" in str(log.warnings)


def test_the_log_gives_the_coherence_and_names_a_ruined_date(city, tmp_path):
    factors, log = np.ones((city.rows * city.columns, 29), complex), Log()
    factors[:, 4] = np.exp(2j * np.pi * np.random.default_rng(0).random(len(factors)))
    ts.calibrate(times(city, factors, tmp_path), CITY_SEARCH, tmp_path / "out.tif", feedback=log)
    assert any("before" in line and "after" in line for line in log.infos)
    assert all(any(str(day) in line for line in log.infos) for day in city.timing.dates)
    assert [str(city.timing.dates[4]) in warning for warning in log.warnings] == [True]
    assert np.diff(log.fractions).min() > -1e-9
    assert log.fractions[-1] == pytest.approx(1)


@pytest.mark.parametrize("cancel_at", [0, 0.4, 0.7, 0.9])
def test_cancelling_leaves_nothing(city, tmp_path, cancel_at):
    with pytest.raises(ts.CancelledError):
        ts.calibrate(city, TARTU_SEARCH, tmp_path / "out.tif", feedback=Log(cancel_at))
    assert not list(tmp_path.iterdir())


def test_a_stack_of_random_phases_is_refused(city, tmp_path):
    factors = np.exp(2j * np.pi * np.random.default_rng(0).random((city.rows * city.columns, 29)))
    with pytest.raises(ts.InputError, match="too few persistent scatterers"):
        ts.calibrate(times(city, factors, tmp_path), CITY_SEARCH, tmp_path / "out.tif")
    assert not (tmp_path / "out.tif").exists()


@pytest.mark.parametrize(
    ("name", "smoothing_m", "cause"),
    [("out.las", None, "must end in"), *[("out.tif", bad, "smoothing") for bad in (0, -5, np.nan, "far")]],
)
def test_bad_settings_are_refused_before_the_work(city, tmp_path, name, smoothing_m, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.calibrate(city, CITY_SEARCH, tmp_path / name, smoothing_m=smoothing_m, feedback=Log(cancel_at=0))


def test_tartu_lies_on_its_dem_and_its_tower_stands(data, tmp_path):
    stack = ts.calibrate(next((data / "tartu-snap").glob("*.dim")), TARTU_SEARCH, tmp_path / "out.tif")
    ts.invert(stack, TARTU_SEARCH, tmp_path / "out.las", detection=ts.Detection(0.01, max_scatterers=1))
    cloud = laspy.read(tmp_path / "out.las")
    east, north = Transformer.from_crs(4326, 32635).transform(58.3767, 26.7359)
    heights_m = np.array(cloud["height_above_ref"])
    tower_m = heights_m[np.hypot(np.array(cloud.x) - east, np.array(cloud.y) - north) < 40]
    assert len(heights_m) >= 20_000
    limits = {"drop_range_ends": True, "drop_isolated": False, "max_height_std_m": 1e9}
    inner = laspy.read(ts.filter_cloud(tmp_path / "out.las", tmp_path / "inner.las", **limits))
    assert (abs(inner["height_above_ref"]) < 20).sum() == (abs(heights_m) < 20).sum()
    assert abs(np.median(heights_m)) < 5
    assert np.count_nonzero(tower_m > 25) >= 6
    assert 45 < tower_m.max() < 100


def test_the_neighbours_flatten_tartus_streets_and_leave_its_tower(data, tmp_path):
    area = ts.Area.from_extent(26.72, 58.37, 26.75, 58.383, "EPSG:4326")
    stack = ts.calibrate(next((data / "tartu-snap").glob("*.dim")), TARTU_SEARCH, tmp_path / "out.tif")
    spreads_m, settings = (
        [],
        {"detection": ts.Detection(0.01, max_scatterers=1), "area": area, "rasters": False},
    )
    for neighbours in (False, True):
        cloud = laspy.read(
            ts.invert(stack, TARTU_SEARCH, tmp_path / "p.las", neighbours=neighbours, **settings).cloud
        )
        heights_m = np.array(cloud["height_above_ref"])
        spreads_m.append(np.ptp(np.percentile(heights_m, [25, 75])))
    east, north = Transformer.from_crs(4326, 32635).transform(58.3767, 26.7359)
    tower_m = heights_m[np.hypot(np.array(cloud.x) - east, np.array(cloud.y) - north) < 40]
    assert spreads_m[1] < 0.7 * spreads_m[0]
    assert np.count_nonzero(tower_m > 25) >= 6
    assert 45 < tower_m.max() < 100

"""The warnings before an inversion: silent on good stacks, and naming the fix on bad ones."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_cases import CITY_SEARCH, TARTU_SEARCH, atmosphere, build_city, times
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.calibration.health import _hangs_down
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.workflows.stacks.stack_health import sample_patches, warn_if_unhealthy


def warnings(stack, search=CITY_SEARCH):
    log = Log()
    with StackReader(stack) as reader:
        warn_if_unhealthy(reader, search, log)
    assert log.fractions == [0]
    return " ".join(log.warnings)


@pytest.fixture(scope="module", params=["outside", "demo"])
def city(request, data, tmp_path_factory):
    output = tmp_path_factory.mktemp("city") / "stack.tif"
    return build_city(data, output) if request.param == "outside" else ts.simulate_stack(output, blocks=4)


@pytest.mark.parametrize("search", [CITY_SEARCH, ts.Search((-5, 20))])
def test_a_good_city_gets_no_warning_even_if_the_search_misses_much_of_it(city, search):
    assert not warnings(city, search)


def test_offsets_alone_are_noticed(city, tmp_path):
    found = warnings(times(city, atmosphere(city)[0], tmp_path))
    assert "uncalibrated" in found
    assert "Calibrate phase" in found


def test_an_upside_down_city_is_recognised_before_during_and_after_calibration(city, tmp_path):
    (tmp_path / "upright").mkdir()
    upright = times(city, atmosphere(city), tmp_path / "upright")
    mirrored, log = times(replace(upright, conjugated=True), 1, tmp_path), Log()
    mirrored = replace(mirrored, conjugated=False)
    calibrated = ts.calibrate(mirrored, CITY_SEARCH, tmp_path / "out.tif", feedback=log)
    for found in (warnings(mirrored), " ".join(log.warnings), warnings(calibrated)):
        assert "upside down" in found
        assert '"Reverse the phase sign" on (conjugate=True)' in found


def test_a_needless_reversal_is_to_be_switched_off(city):
    assert "conjugate=False" in warnings(replace(city, conjugated=True))


def test_noise_gets_no_warning(city, tmp_path):
    turns = np.random.default_rng(0).random((city.rows * city.columns, city.image_count))
    assert not warnings(times(city, np.exp(2j * np.pi * turns), tmp_path))


def test_real_data_raw_calibrated_and_with_the_wrong_sign(data, tmp_path):
    raw, log = ts.open_stack(next((data / "tartu-snap").glob("*.dim"))), Log()
    assert "uncalibrated" in warnings(raw, TARTU_SEARCH)
    calibrated = ts.calibrate(raw, TARTU_SEARCH, tmp_path / "out.tif", feedback=log)
    assert not log.warnings
    assert not warnings(calibrated, TARTU_SEARCH)
    assert "upside down" in warnings(replace(calibrated, conjugated=True), TARTU_SEARCH)


@given(st.integers(1, 60_000), st.integers(1, 60_000), st.integers(5, 1000))
def test_the_sample_is_bounded_and_inside_the_window(rows, columns, images):
    patches = sample_patches(Window(70, 90, rows, columns), images)
    assert 0 < sum(patch.rows * patch.columns for patch in patches) * images <= 800_000
    for patch in patches:
        assert 70 <= patch.row < patch.row + patch.rows <= 70 + rows
        assert 90 <= patch.column < patch.column + patch.columns <= 90 + columns


@pytest.mark.parametrize(("low_share", "expected"), [(0.02, False), (0.2, True)])
def test_a_few_points_at_wrong_heights_do_not_turn_a_low_town_over(low_share, expected):
    rng, space = np.random.default_rng(0), Space(np.array([[0, 0.02, 0.04]]), np.array([[-30.0, 120]]))
    heights_m = np.where(rng.random(2000) < low_share, rng.uniform(-150, 0, 2000), rng.normal(0, 7, 2000))
    assert _hangs_down(rng.uniform(0, 2000, (2000, 2)), heights_m, space) is expected

"""The figures of the manual on scenes that another program made."""

import pytest
from feedback_log import Log
from outside_scenes import FIELDS_SEARCH, TOWN_SEARCH, fields, scored, town

import tomosar_plugin as ts


@pytest.fixture(scope="module")
def calibrated(data, tmp_path_factory):
    log = Log()
    stack = ts.calibrate(
        town(data, "town-repeat"), TOWN_SEARCH, tmp_path_factory.mktemp("town") / "c.tif", feedback=log
    )
    assert not log.warnings
    return stack


def test_farmland_gives_its_targets_and_few_misleading_points(data, tmp_path):
    score = scored(data, "fields", fields(data, tmp_path), FIELDS_SEARCH, tmp_path)
    assert score["misleading_per_pixel"] <= 0.004
    assert score["targets_found"] >= 0.95
    assert score["targets_within_one_std"] >= 0.55


def test_the_towns_bright_points_lie_within_their_stated_errors(data, calibrated, tmp_path):
    score = scored(data, "town-repeat", calibrated, TOWN_SEARCH, tmp_path)
    assert 0.55 <= score["bright_height_within_one_std"] <= 0.8
    assert 0.55 <= score["bright_velocity_within_one_std"] <= 0.8
    assert score["walls_covered"] >= 0.7

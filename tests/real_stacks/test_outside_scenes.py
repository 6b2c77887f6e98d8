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


@pytest.mark.parametrize("neighbours", [False, True])
def test_farmland_gives_its_targets_and_few_misleading_points(data, tmp_path, neighbours):
    score = scored(data, "fields", fields(data, tmp_path), FIELDS_SEARCH, tmp_path, neighbours=neighbours)
    assert score["misleading_per_pixel"] <= 0.004
    assert score["targets_found"] >= 0.95
    assert score["targets_within_one_std"] >= 0.55


def test_the_towns_bright_points_lie_within_their_stated_errors(data, calibrated, tmp_path):
    score = scored(data, "town-repeat", calibrated, TOWN_SEARCH, tmp_path)
    assert 0.55 <= score["bright_height_within_one_std"] <= 0.8
    assert 0.55 <= score["bright_velocity_within_one_std"] <= 0.8
    assert score["walls_covered"] >= 0.7


SURFACES = ("walls_covered", "flat_roofs_covered", "pitched_roofs_covered", "ground_covered")


def test_the_neighbours_sharpen_the_town(data, calibrated, tmp_path):
    score = scored(data, "town-repeat", calibrated, TOWN_SEARCH, tmp_path, neighbours=True)
    assert score["within_1m"] >= 0.77
    assert score["beyond_3m"] <= 0.028
    assert all(score[name] >= least for name, least in zip(SURFACES, (0.73, 0.72, 0.7, 0.85), strict=True))
    # The foot of the building that settles moves with it, and the scorer takes it for the street.
    assert score["velocity_rmse"] <= 1.15
    assert 0.55 <= score["bright_height_within_one_std"] <= 0.8


def test_the_neighbours_give_whole_buildings_from_six_images(data, tmp_path):
    score = scored(data, "town-six", town(data, "town-six"), ts.Search((-15, 130)), tmp_path, neighbours=True)
    assert score["within_1m"] >= 0.95
    assert score["beyond_3m"] <= 0.005
    assert all(score[name] >= least for name, least in zip(SURFACES, (0.6, 0.85, 0.85, 0.95), strict=True))

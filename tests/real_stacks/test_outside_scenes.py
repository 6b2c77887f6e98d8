"""The figures of the manual on scenes that another program made."""

import runpy
import sqlite3
from contextlib import closing

import laspy
import numpy as np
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


def table(path, columns, name):
    with closing(sqlite3.connect(path)) as layer:
        name = name or layer.execute("SELECT table_name FROM gpkg_contents").fetchone()[0]
        return np.array(layer.execute(f'SELECT {columns} FROM "{name}" ORDER BY fid').fetchall(), float)


def check_buildings(data, name, folder):
    truth = np.load(data / name / "truth.npz")
    ts.building_stats(folder / "points.las", data / name / "footprints.geojson", folder / "b.gpkg")
    heights_m, stds_m = table(folder / "b.gpkg", "sar_height, sar_height_std", None).T
    errors_m = heights_m - (truth["boxes"][:, 5] - truth["boxes"][:, 6] * truth["boxes"][:, 2] / 2)
    assert np.sqrt(np.mean(errors_m**2)) <= 0.7
    assert np.mean(abs(errors_m) <= 2 * stds_m) >= 0.85
    if truth["moving"]:
        assert table(folder / "b.gpkg", "sar_rank", None)[truth["settling"], 0] == 1


def check_settlement(data, folder):
    truth, scorer = (
        dict(np.load(data / "town-repeat/truth.npz")),
        runpy.run_path(str(data.parent / "score_town.py")),
    )
    cloud = laspy.read(folder / "points.las")
    places_m = scorer["local_points"](cloud, truth)
    off_m, building = scorer["nearest_surface"](places_m, truth)
    dates = ts.open_stack(data / "town-repeat/rslc").timing.dates
    layer = ts.cloud_to_points(folder / "points.las", folder / "series.gpkg")
    rows = table(
        layer, '"row", "column", return_number, ' + ", ".join(f"D{day:%Y%m%d}" for day in dates), "points"
    )
    series_mm = np.empty((len(rows), len(dates)))
    series_mm[np.lexsort((cloud.return_number, cloud.column, cloud.row))] = rows[
        np.lexsort(rows[:, 2::-1].T), 3:
    ]
    street = (
        (building < 0)
        & (off_m < 2)
        & (np.hypot(*(places_m[:, :2] - truth["boxes"][truth["settling"], :2]).T) < 50)
    )
    errors_mm = np.nanmedian(series_mm[building == truth["settling"]], axis=0) - np.nanmedian(
        series_mm[street], axis=0
    )
    errors_mm -= truth["settlement_mm"]
    assert abs(errors_mm[-1]) <= 3
    assert np.sqrt(np.mean(errors_mm**2)) <= 1.5
    new, first = building == truth["new"], int(str(truth["first_date_of_new"]).replace("-", ""))
    numbers = [int(f"{day:%Y%m%d}") for day in dates]
    index = np.searchsorted(numbers, cloud.first_date)
    assert np.mean(abs(index[new] - numbers.index(first)) <= 1) >= 0.6
    assert np.mean(index[(building >= 0) & ~new] > 0) <= 0.02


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
    check_buildings(data, "town-repeat", tmp_path)
    check_settlement(data, tmp_path)


SURFACES = ("walls_covered", "flat_roofs_covered", "pitched_roofs_covered", "ground_covered")


def test_the_neighbours_sharpen_the_town(data, calibrated, tmp_path):
    score = scored(data, "town-repeat", calibrated, TOWN_SEARCH, tmp_path, neighbours=True)
    assert score["within_1m"] >= 0.77
    assert score["beyond_3m"] <= 0.028
    assert all(score[name] >= least for name, least in zip(SURFACES, (0.73, 0.72, 0.7, 0.85), strict=True))
    # The foot of the building that settles moves with it, and the scorer takes it for the street.
    assert score["velocity_rmse"] <= 1.15
    check_buildings(data, "town-repeat", tmp_path)
    assert 0.55 <= score["bright_height_within_one_std"] <= 0.8


def test_the_neighbours_give_whole_buildings_from_six_images(data, tmp_path):
    score = scored(data, "town-six", town(data, "town-six"), ts.Search((-15, 130)), tmp_path, neighbours=True)
    assert score["within_1m"] >= 0.95
    assert score["beyond_3m"] <= 0.005
    assert all(score[name] >= least for name, least in zip(SURFACES, (0.6, 0.85, 0.85, 0.95), strict=True))
    check_buildings(data, "town-six", tmp_path)

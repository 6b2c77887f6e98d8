import csv
import shutil
import sqlite3
from contextlib import closing

import laspy
import numpy as np
import pytest
from cloud_cases import rows
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.products.series_fits import egms_fits, velocity_changes
from tomosar_plugin.records.window import Window

YEARS = np.sort(np.random.default_rng(0).choice(72, 30, replace=False)) * 11 / 365.25
EGMS_HEADER = (
    "pid,mp_type,latitude,longitude,easting,northing,height,height_wgs84,line,pixel,rmse,temporal_coherence,"
    "amplitude_dispersion,incidence_angle,track_angle,los_east,los_north,los_up,mean_velocity,"
    "mean_velocity_std,acceleration,acceleration_std,seasonality,seasonality_std"
)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    stack = ts.simulate_stack(folder / "stacks" / "city.tif", blocks=2)
    search = ts.Search((-10, 100), (-10, 2), (-1, 6))
    return stack, ts.invert(stack, search, folder / "clouds" / "points.las", rasters=False).cloud


def steady(count, seed=1):
    return np.random.default_rng(seed).normal(-3 * YEARS + 2 * np.cos(2 * np.pi * YEARS - 1), 1, (count, 30))


def test_the_fits_follow_the_formulas_of_egms():
    series = steady(3) + YEARS**2
    series[1, :4] = series[2, 5:] = np.nan
    found = egms_fits(series[:, ::-1], YEARS[::-1], 0.031)
    assert all(np.isnan(values[2]) for values in found.values())
    for point, time in enumerate([YEARS, YEARS[4:]]):
        values, expected = series[point, -len(time) :], {}
        common = [time, time**0, np.cos(2 * np.pi * time), np.sin(2 * np.pi * time)]
        for name, more in {
            "series_velocity": [],
            "acceleration": [time**2 / 2],
            "": [time**3, time**2],
        }.items():
            design = np.transpose(more + common)
            inverse = np.linalg.inv(design.T @ design)
            terms = inverse @ design.T @ values
            left = values - design @ terms
            expected |= (
                {name: terms[0], f"{name}_std": inverse[0, 0] ** 0.5 * left.std(ddof=1)} if name else {}
            )
        expected |= {"rmse": np.mean(left**2) ** 0.5, "seasonality": np.hypot(*terms[4:])}
        expected["seasonality_std"] = ((4 - np.pi) / 4 * np.trace(inverse[4:, 4:])) ** 0.5 * expected["rmse"]
        assert {name: found[name][point] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("rate", [0.001, 0.02])
def test_steady_motion_gets_a_change_no_more_often_than_stated(rate):
    assert rate / 20 < np.isfinite(velocity_changes(steady(60_000), YEARS, rate)[0]).mean() <= rate


@pytest.mark.parametrize(("start", "end", "mm_yr"), [(15, 29, -20), (12, 17, -60)])
def test_a_change_of_pace_is_dated_whether_it_lasts_or_not(start, end, mm_yr):
    when, change = velocity_changes(steady(500) + mm_yr * YEARS.clip(YEARS[start], YEARS[end]), YEARS)
    assert np.mean(abs(when - YEARS[start]) < 0.17) > 0.9
    assert np.nanmedian(change) == pytest.approx(mm_yr, rel=0.15)


def test_a_slow_settlement_is_not_taken_for_an_earlier_change():
    settled_mm = -12 * ((YEARS - YEARS[14]) / 0.4).clip(0, 1)
    when = velocity_changes(steady(1000) + settled_mm, YEARS)[0]
    assert np.mean(abs(when[np.isfinite(when)] - YEARS[14]) < 0.17) > 0.75


def test_the_stack_is_found_and_the_csv_has_the_layout_of_egms(city, tmp_path):
    stack, cloud = city[0], ts.filter_cloud(city[1], tmp_path / "elsewhere" / "kept.las")
    layer = ts.cloud_to_points(cloud, tmp_path / "p.gpkg", csv=tmp_path / "p.csv")
    with (tmp_path / "p.csv").open() as file:
        header, *lines = csv.reader(file)
    days = [f"{day:%Y%m%d}" for day in sorted(stack.timing.dates)]
    assert header == EGMS_HEADER.split(",") + days
    assert len({line[0] for line in lines}) == len(lines) == len(laspy.read(cloud))
    table = dict(
        zip(
            header[1:],
            np.array([[each or "nan" for each in line[1:]] for line in lines], float).T,
            strict=True,
        )
    )
    z, velocity, last_mm = rows(layer, f"SELECT z, mean_velocity, D{days[-1]} FROM points").T
    np.testing.assert_allclose([table["height_wgs84"], table[days[-1]]], [z, last_mm], atol=0.01)
    assert np.median(abs(table["mean_velocity"] - velocity)) < 0.15
    with StackReader(stack) as reader:
        sizes = abs(reader.read(Window(int(table["line"][0]), int(table["pixel"][0]), 1, 1)).samples)
    assert table["amplitude_dispersion"][0] == pytest.approx(sizes.std() / sizes.mean(), abs=0.01)
    sine, look = np.sin(np.radians(36)), np.radians(350 + 90)
    expected = {"los_east": -sine * np.sin(look), "los_north": -sine * np.cos(look), "los_up": 0.809}
    expected |= {"incidence_angle": 36, "track_angle": 350, "longitude": 14.3, "latitude": 52.1}
    assert {name: np.median(table[name]) for name in expected} == pytest.approx(expected, abs=0.01)
    assert rows(layer, "SELECT count(change_date) FROM points") < 0.01 * len(lines)


def test_a_series_is_empty_outside_its_span(city, tmp_path):
    stack, points = city[0], laspy.read(city[1])
    days = sorted(stack.timing.dates)
    points["first_date"][:], points["last_date"][:] = (int(f"{days[index]:%Y%m%d}") for index in (5, 25))
    points.write(tmp_path / "late.las")
    layer = ts.cloud_to_points(tmp_path / "late.las", tmp_path / "p.gpkg", stack=stack)
    counts = rows(layer, f"SELECT {', '.join(f'count(D{day:%Y%m%d})' for day in days)} FROM points")
    assert counts[0].tolist() == [len(points) * (5 <= index <= 25) for index in range(len(days))]
    with closing(sqlite3.connect(layer)) as database:
        spans = database.execute(f"SELECT DISTINCT first_date, last_date, D{days[5]:%Y%m%d} FROM points")
        assert spans.fetchall() == [(str(days[5]), str(days[25]), 0)]
        kinds = {name: kind for _, name, kind, *_ in database.execute("PRAGMA table_info(points)")}
    assert kinds["first_date"] == kinds["last_date"] == kinds["change_date"] == "DATE"


def test_a_stack_that_is_not_found_is_said_to_be_missing(city, tmp_path):
    (tmp_path / "far").mkdir()
    cloud, log = shutil.copy(city[1], tmp_path / "far"), Log()
    ts.cloud_to_points(cloud, tmp_path / "off.gpkg", series=False, feedback=log)
    assert not log.warnings
    ts.cloud_to_points(cloud, tmp_path / "p.gpkg", feedback=log)
    assert "no series: points.las has no stack city.tif" in log.warnings[0]
    with pytest.raises(ts.InputError, match="CSV needs series"):
        ts.cloud_to_points(cloud, tmp_path / "p.gpkg", csv=tmp_path / "p.csv")

"""The reference point, excluded dates, the area and thermal motion, against the outside city's truth."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from calibration_cases import CITY_SEARCH, atmosphere, build_city, errors, spread, times, waves_rad
from feedback_log import Log
from pyproj import Transformer

import tomosar_plugin as ts
from tomosar_plugin.calibration.arcs import PhaseFitter
from tomosar_plugin.calibration.datum import Reference, tie_to_reference
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.signal.feasibility import search_space
from tomosar_plugin.signal.matched_filter import matching_grid


@pytest.fixture(scope="module")
def city(data, tmp_path_factory):
    return build_city(data, tmp_path_factory.mktemp("city") / "stack.tif")


@pytest.fixture(scope="module")
def spoilt(city, tmp_path_factory):
    return times(city, atmosphere(city), tmp_path_factory.mktemp("spoilt"))


@pytest.fixture(scope="module")
def alone(data):
    truth = np.genfromtxt(data / "city-geotiff" / "truth.csv.gz", delimiter=",", names=True)
    return truth[truth["scatterers_in_pixel"] == 1]


def fitted(stack, search, truth):
    with StackReader(stack) as reader:
        tile, window = reader.read(stack.window), stack.window
    index = ((truth["row"] - window.row) * window.columns + truth["column"] - window.column).astype(int)
    fitter = PhaseFitter(matching_grid(search_space(tile.kz.mean(axis=0), stack.timing, search)))
    return fitter.fit(tile.samples[index], tile.kz[index]).positions


def around(truth, place, pixels=6):
    return truth[np.hypot(truth["row"] - place["row"], truth["column"] - place["column"]) < pixels]


def test_a_sinking_reference_point_is_still_and_the_rest_rises(spoilt, alone, tmp_path):
    ground = alone[alone["height_above_dem_m"] == 0]
    place, log = ground[ground["velocity_mm_yr"].argmin()], Log()
    point = ts.ReferencePoint(
        *Transformer.from_crs(4326, 3857).transform(*place[["latitude", "longitude"]]), 3857
    )
    stack = ts.calibrate(spoilt, CITY_SEARCH, tmp_path / "out.tif", reference_point=point, feedback=log)
    assert (
        np.abs(np.median(fitted(stack, CITY_SEARCH, around(ground, place)), axis=0)) < [1.5, 0.8, 0.6]
    ).all()
    assert np.median(fitted(stack, CITY_SEARCH, ground[ground["velocity_mm_yr"] > -1])[:, 1]) > 6
    assert not log.warnings


def test_a_reference_point_on_a_roof_keeps_the_ground_down(spoilt, alone, data, tmp_path):
    heights_m = alone["height_above_dem_m"]
    raised = alone[heights_m > 10]
    place = max(
        raised[::5],
        key=lambda each: np.sum(
            np.abs(around(raised, each)["height_above_dem_m"] - each["height_above_dem_m"]) < 0.5
        ),
    )
    point = ts.ReferencePoint(place["longitude"], place["latitude"], height_m=place["height_above_dem_m"])
    stack = ts.calibrate(spoilt, CITY_SEARCH, tmp_path / "out.tif", reference_point=point)
    assert abs(np.median(errors(stack, data)[:, 0])) < 1.5


def test_a_height_that_contradicts_the_ground_is_used_and_warned_of(spoilt, alone, data, tmp_path):
    place, log = alone[(alone["row"] >= 10) & (alone["column"] == 130)][0], Log()
    point = ts.ReferencePoint(place["longitude"], place["latitude"], height_m=12)
    stack = ts.calibrate(spoilt, CITY_SEARCH, tmp_path / "out.tif", reference_point=point, feedback=log)
    assert np.median(errors(stack, data)[:, 0]) == pytest.approx(12, abs=1.5)
    assert ["puts the ground at +1" in warning for warning in log.warnings] == [True]


def test_a_wall_laid_over_the_reference_is_passed_over_and_other_islands_stay():
    positions = np.array([[60, 3], [1, 2], [0.5, 2], [1.5, 2], [7, 7.0]])
    reference = Reference(np.array([1, 2, 3, 4, 900.0]), 0.0, 50.0)
    tied, tie = tie_to_reference(positions, np.array([0, 0, 0, 0, 1]), reference)
    assert tied.tolist() == [[59, 1], [0, 0], [-0.5, 0], [0.5, 0], [7, 7]]
    assert tie.distance_m == 2


def test_a_reference_point_with_no_persistent_scatterer_near_is_refused(city, alone, tmp_path):
    factors = np.exp(2j * np.pi * np.random.default_rng(0).random((city.rows, city.columns, 29)))
    factors[:, 130:] = 1
    point = ts.ReferencePoint(*alone[0][["longitude", "latitude"]])
    stack = times(city, factors.reshape(-1, 29), tmp_path)
    with pytest.raises(ts.InputError, match=r"No persistent scatterer lies within 50 m .* nearest is \d+ m"):
        ts.calibrate(stack, CITY_SEARCH, tmp_path / "out.tif", reference_point=point)
    assert not (tmp_path / "out.tif").exists()


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ((-115.2, 36.11), "km outside"),
        ((36.11, -115.17), "no place in its CRS"),
        ((1, 2, "EPSG:0"), "CRS.*is unknown"),
        ((np.nan, 36), "finite number"),
    ],
)
def test_a_misplaced_reference_point_is_refused_before_the_work(city, tmp_path, point, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.calibrate(
            city,
            CITY_SEARCH,
            tmp_path / "out.tif",
            reference_point=ts.ReferencePoint(*point),
            feedback=Log(0),
        )


def test_ruined_dates_can_be_excluded_and_the_reference_among_them(city, data, tmp_path):
    ruined, dates, log = [4, city.reference_index], city.timing.dates, Log()
    factors = atmosphere(city)
    factors[:, ruined] = np.exp(2j * np.pi * np.random.default_rng(0).random((len(factors), 2)))
    excluded = [f"{dates[4]:%Y%m%d}", datetime.fromisoformat(f"{dates[ruined[1]]}T05:00")]
    spoilt = times(city, factors, tmp_path)
    ts.calibrate(spoilt, CITY_SEARCH, tmp_path / "out.tif", exclude_dates=excluded, feedback=log)
    stack = ts.open_stack(tmp_path / "out.tif")
    assert set(dates) - set(stack.timing.dates) == {dates[index] for index in ruined}
    assert stack.geometry.baselines_m[stack.reference_index] == 0
    assert np.mean(np.abs(errors(stack, data)[:, 0]) < 3) > 0.99
    assert stack.screen.coherence_before < 0.6 < 0.95 < stack.screen.coherence_after
    assert not log.warnings


@pytest.mark.parametrize(
    ("excluded", "cause"),
    [
        ("2019-07-05", "2019-07-05, is not in the stack.* nearest is 2019-07-04"),
        (["04/07/2019"], "more than one way"),
        (["soon"], "'soon', is no date"),
    ],
)
def test_a_date_that_the_stack_lacks_is_refused(city, tmp_path, excluded, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.calibrate(city, CITY_SEARCH, tmp_path / "out.tif", exclude_dates=excluded, feedback=Log(0))


def test_excluding_too_much_is_refused(city, data, tmp_path):
    for kept in (0, 2, 6):
        with pytest.raises(ts.InputError, match=r"at least|reference"):
            ts.calibrate(city, CITY_SEARCH, tmp_path / "out.tif", exclude_dates=city.timing.dates[kept:])
    tartu = ts.open_stack(next((data / "tartu-snap").glob("*.dim")))
    with pytest.raises(ts.InputError, match="every interferogram holds it"):
        ts.calibrate(
            tartu, CITY_SEARCH, tmp_path / "o.tif", exclude_dates=[tartu.timing.dates[tartu.reference_index]]
        )


def test_an_area_gets_a_screen_of_its_own_pixels(spoilt, alone, tmp_path):
    inside = alone[(alone["row"] > 80) & (alone["column"] > 190) & (alone["height_above_dem_m"] == 0)]
    longitudes, latitudes = inside["longitude"], inside["latitude"]
    area = ts.Area.from_extent(longitudes.min(), latitudes.min(), longitudes.max(), latitudes.max())
    ts.calibrate(spoilt, replace(CITY_SEARCH, height_m=(-15, 40)), tmp_path / "out.tif", area=area)
    stack = ts.open_stack(tmp_path / "out.tif")
    assert (stack.screen.first_row, stack.screen.first_column) == (stack.window.row, stack.window.column)
    assert min(stack.window.row, stack.window.column) > 0
    heights_m = fitted(stack, CITY_SEARCH, inside)[:, 0]
    assert np.mean(np.abs(heights_m) < 3) > 0.99


def test_thermal_motion_stays_in_the_data(city, alone, tmp_path):
    days = np.array([day.timetuple().tm_yday for day in city.timing.dates])
    season = np.cos(2 * np.pi * (days - 200) / 365.25)
    temperatures_c = 18 + 10 * season + np.random.default_rng(0).normal(0, 5, len(days))
    thermal_mm_per_c = 0.004 * alone["height_above_dem_m"]
    nearer_mm = np.outer(thermal_mm_per_c, temperatures_c) - np.outer(alone["seasonal_mm"], season)
    factors = atmosphere(city)
    factors[(alone["row"] * city.columns + alone["column"]).astype(int)] *= np.exp(
        4j * np.pi * nearer_mm / 31.0666
    )
    warm = replace(
        times(city, factors, tmp_path), timing=replace(city.timing, temperatures_c=tuple(temperatures_c))
    )
    search = ts.Search((-15, 140), (-15, 15), thermal_mm_per_c=(-0.7, 0.7))
    found = fitted(ts.calibrate(warm, search, tmp_path / "out.tif"), search, alone)
    misses, tall = found[:, 2] - thermal_mm_per_c, alone["height_above_dem_m"] > 60
    assert np.mean(np.abs(found[:, 0] - alone["height_above_dem_m"]) < 3) > 0.95
    # The part of the atmosphere that follows the temperatures cannot be told from thermal motion.
    with StackReader(warm) as reader:
        rates = search_space(reader.kz_samples().mean(axis=0), warm.timing, search).centred_rates
    mimicked = (waves_rad(city) @ np.linalg.pinv(rates))[
        (alone["row"] * city.columns + alone["column"]).astype(int), 2
    ]
    assert spread(misses - mimicked) < 0.03
    assert abs(np.median(misses[tall])) < 0.15 * thermal_mm_per_c[tall].mean()


def test_thermal_motion_without_temperatures_is_refused(city, tmp_path):
    with pytest.raises(ts.InputError, match="temperature"):
        ts.calibrate(
            city, ts.Search((-15, 140), thermal_mm_per_c=(-1, 1)), tmp_path / "o.tif", feedback=Log(0)
        )

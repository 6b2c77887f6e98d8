import json

import laspy
import numpy as np
import pytest
from pyproj import CRS, Transformer
from scipy.ndimage import binary_dilation

import tomosar_plugin as ts
from benchmarks.town_scores import score
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation.building import Building
from tomosar_plugin.simulation.city import City
from tomosar_plugin.simulation.city_imaging import CityImager
from tomosar_plugin.simulation.impulse_response import band_limited_noise, focus
from tomosar_plugin.simulation.targets import Surface
from tomosar_plugin.workflows.stacks.simulate_stack import DEMO_CENTRE, DEMO_VIEWING

WHOLE = Window(0, 0, 120, 120)
RAD_PER_MM = 4 * np.pi / 31


def imager(viewing=DEMO_VIEWING, realistic=True, single_pass=False, **settings):
    city = City(3, 0, ts.Conditions(**settings), realistic, single_pass)
    return CityImager(city, CRS(32633), DEMO_CENTRE, viewing, 8)


def imaged(window=WHOLE, **settings):
    return imager(**settings).image(window, ts.Feedback())


def coherence(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def truth_of(layer):
    return np.genfromtxt(CityFiles.beside(layer).truth, delimiter=",", names=True)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    layer = tmp_path_factory.mktemp("town") / "town.tif"
    settings = {"single_pass": True, "slope_deg": (6, -4), "baseline_span_m": 500}
    ts.simulate_stack(layer, blocks=3, image_count=6, realistic=True, threads=1, **settings)
    return layer, truth_of(layer)


def test_a_point_has_the_spectrum_of_the_window_and_its_own_place():
    image = focus(np.ones((1, 1)), np.array([[16.8], [16.5]]), Window(0, 0, 32, 32))[0].real
    frequencies = np.fft.fftfreq(32)
    spectrum = np.fft.fft(image[:, 16]) * np.exp(2j * np.pi * frequencies * 16.3)
    inside, outside = abs(frequencies) < 0.3, abs(frequencies) > 0.49
    hamming = (0.75 + 0.25 * np.cos(2 * np.pi * frequencies / 0.8)) / (0.75 * 0.8)
    assert spectrum[inside] == pytest.approx(hamming[inside], abs=0.1)  # Nine taps leave a ripple.
    assert abs(spectrum[outside]) < 0.1 * abs(spectrum[0])


def test_the_noise_has_unit_power_and_is_shared_by_neighbours_but_not_by_images():
    noise = band_limited_noise(4, Window(30, 50, 100, 100), 0)
    assert np.mean(abs(noise) ** 2) == pytest.approx(1, abs=0.03)
    frequencies = np.linspace(-0.4, 0.4, 999)
    power = (0.75 + 0.25 * np.cos(2 * np.pi * frequencies / 0.8)) ** 2
    expected = power @ np.cos(2 * np.pi * frequencies) / power.sum()
    assert coherence(noise[:, 1:], noise[:, :-1]) == pytest.approx(expected, abs=0.03)
    assert coherence(noise[1:], noise[:-1]) < 0.03


def test_a_tile_is_a_part_of_the_whole_image():
    whole, window = imaged(built_image=3), Window(37, 61, 50, 23)
    part = imaged(window, built_image=3)
    assert part.samples == pytest.approx(whole.samples[:, 37:87, 61:84], abs=1e-4)
    assert len(part.truth["row"]) == np.sum(
        np.isin(whole.truth["row"], range(37, 87)) & np.isin(whole.truth["column"], range(61, 84))
    )


def test_the_ground_decorrelates_in_part_but_not_in_a_single_pass():
    park = Window(80, 0, 40, 40)
    repeated, single = (imaged(park, single_pass=each, subsidence_mm_yr=0) for each in (False, True))
    truth, other = repeated.truth, np.zeros(park.shape, bool)
    ground = truth["surface"] == Surface.GROUND
    other[truth["row"][~ground] - park.row, truth["column"][~ground]] = True
    bare = ~binary_dilation(other, iterations=4)
    lost = coherence(*repeated.samples[[0, -1]][:, bare]) / coherence(*single.samples[[0, -1]][:, bare])
    assert lost == pytest.approx(np.median(truth["coherence"]), abs=0.1)
    assert lost < 0.9


def test_the_town_has_every_surface_and_the_slope_and_span_asked_for(town):
    layer, truth = town
    assert set(truth["surface"]) == set(Surface)
    assert np.ptp(truth["snr_db"]) > 40
    assert not truth["velocity_mm_yr"].any()
    assert not truth["seasonal_mm"].any()
    ground = truth[truth["surface"] == Surface.GROUND]
    plane = np.c_[1.5 * ground["column"], -1.5 * ground["row"], np.ones(len(ground))]
    rises = np.linalg.lstsq(plane, ground["height_ellipse_m"], rcond=None)[0][:2]
    assert np.degrees(np.arctan(rises)) == pytest.approx([6, -4], abs=0.02)
    assert (
        333 < np.ptp(np.loadtxt(CityFiles.beside(layer).table, delimiter=",", skiprows=1, usecols=2)) <= 500
    )


def test_a_pitched_roof_hides_its_far_side_only_from_a_low_radar():
    house = Building(1, (0, 0, 0), (10, 5), 0, 6, 5)
    near_and_far = np.array([[0, 0], [-2.5, 2.5], [8.5, 8.5]])
    assert house.hides(near_and_far, np.array([0, -1, 1.1])).tolist() == [False, False]
    assert house.hides(near_and_far, np.array([0, -1, 0.9])).tolist() == [False, True]


@pytest.mark.parametrize("realistic", [False, True])
def test_a_building_comes_or_goes_with_its_echoes_and_its_shadow(realistic):
    for name, standing, absent in (
        ("built_image", slice(3, 8), slice(3)),
        ("demolished_image", slice(3), slice(3, 8)),
    ):
        radar = imager(realistic=realistic, **{name: 3})
        tile, usual = radar.image(WHOLE, ts.Feedback()), imaged(realistic=realistic)
        truth, own = tile.truth, tile.truth["building"] == radar.city.changed[name]
        assert set(truth["first_image"][own]) == {standing.indices(8)[0]}
        assert set(truth["last_image"][own]) == {standing.stop - 1}
        bared = (truth["first_image"] == absent.indices(8)[0]) & (truth["last_image"] == absent.stop - 1)
        assert bared.sum() == len(own) - len(usual.truth["row"]) > 200
        power = abs(tile.samples[:, truth["row"][own], truth["column"][own]]) ** 2
        assert power[standing].mean() > 1.5 * power[absent].mean()
        if realistic:
            assert tile.samples[standing] == pytest.approx(usual.samples[standing], abs=1e-3)


def test_one_building_settles_between_the_dates_that_the_footprints_give(tmp_path):
    layer = tmp_path / "a.tif"
    settings = {"settlement_mm": 8, "settlement_days": 60, "repeat_days": 20}
    ts.simulate_stack(layer, blocks=3, image_count=8, conditions=ts.Conditions(**settings))
    features = json.loads(CityFiles.beside(layer).footprints.read_text())["features"]
    (listed,) = (each["properties"] for each in features if each["properties"]["settlement_mm"])
    assert (listed["settles_from"], listed["settles_until"]) == ("2021-02-28", "2021-04-29")
    tile, usual = imaged(realistic=False, **settings), imaged(realistic=False, repeat_days=20)
    own = tile.truth["building"] == listed["building"]
    step_mm = -8 * np.cos(np.radians(36))
    assert tile.truth["step_mm"] == pytest.approx(own * step_mm, abs=0.01)
    alone = own & (tile.truth["scatterers_in_pixel"] == 1)
    change = (tile.samples * usual.samples.conj())[:, tile.truth["row"][alone], tile.truth["column"][alone]]
    moved_mm = np.angle(change.sum(axis=1)) / RAD_PER_MM
    assert moved_mm[[0, 2, 4, 6, 7]] == pytest.approx(step_mm * np.array([0, 0, 0.5, 1, 1]), abs=0.3)


@pytest.mark.parametrize(("heading", "sign"), [(0, -1), (180, 1)])
def test_eastward_motion_leaves_an_ascending_radar_and_nears_a_descending_one(heading, sign):
    view = {"viewing": ts.Viewing(0.031, 620e3, 36, heading), "realistic": False, "subsidence_mm_yr": 0}
    tile, still = (imaged(**view, repeat_days=52, eastward_mm_yr=speed) for speed in (8, 0))
    truth, per_east = tile.truth, sign * np.sin(np.radians(36))
    assert truth["velocity_mm_yr"] == pytest.approx(per_east * truth["east_mm_yr"], abs=0.01)
    fast = (truth["east_mm_yr"] > 4) & (truth["scatterers_in_pixel"] == 1)
    change = (tile.samples * still.samples.conj())[-1, truth["row"][fast], truth["column"][fast]].sum()
    assert np.angle(change) / RAD_PER_MM == pytest.approx(truth["velocity_mm_yr"][fast].mean(), rel=0.25)


def cloud_of(path, truth, raised_m=0.0):
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.add_crs(CRS(32633))
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f4") for name in ("height_std", "velocity")])
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = Transformer.from_crs(4326, 32633).transform(truth["latitude"], truth["longitude"])
    cloud.z = truth["height_ellipse_m"] + raised_m
    cloud["height_std"], cloud["velocity"] = np.full(len(truth), 0.5), 7 + 2.0 * (-1) ** np.arange(len(truth))
    cloud.write(path)
    return path


def test_the_scorer_gives_the_truth_full_marks_and_misplaced_points_none(town, tmp_path):
    layer, truth = town
    scores = score(cloud_of(tmp_path / "a.las", truth[len(truth) % 2 :]), layer)
    assert scores[1:] == pytest.approx([1, 0, 1, 1, 1, 1, 1, 2, 1], abs=0.005)
    roofs = truth[truth["surface"] == Surface.FLAT_ROOF]
    scores = score(cloud_of(tmp_path / "b.las", roofs, 3.5), layer)
    assert (*scores[1:8], scores.within_std) == (0, 1, 0, 0, 0, 0, 0, 0)
    errors_m = np.random.default_rng(0).normal(0, 0.5, len(roofs))
    assert score(cloud_of(tmp_path / "c.las", roofs, errors_m), layer).within_std == pytest.approx(
        0.68, abs=0.04
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scene": "forest", "realistic": True}, "for the city only"),
        ({"realistic": "no"}, "True or False"),
        ({"slope_deg": 5}, "two angles"),
        ({"slope_deg": (15, 15)}, "at most 18"),
        ({"baseline_span_m": 0}, "baseline span"),
        ({"single_pass": True, "conditions": ts.Conditions(eastward_mm_yr=3)}, "would do nothing"),
        ({"conditions": ts.Conditions(built_image=30)}, "built_image"),
        ({"conditions": ts.Conditions(built_image=3, settlement_mm=5)}, "too few buildings"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(settings, words, tmp_path):
    with pytest.raises(ts.InputError, match=words):
        ts.simulate_stack(tmp_path / "a.tif", blocks=1, **settings)

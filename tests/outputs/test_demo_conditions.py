import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from pyproj import CRS

import tomosar_plugin as ts
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import Raster, read_layout
from tomosar_plugin.records.conditions import DECAY_LAWS, typical_conditions, typical_settings
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation.city import City
from tomosar_plugin.simulation.city_imaging import CityImager
from tomosar_plugin.simulation.image_faults import turbulence_rad
from tomosar_plugin.workflows.stacks.simulate_stack import DEMO_CENTRE, DEMO_VIEWING

IMAGES = 12
WHOLE = Window(0, 0, 120, 120)
RAD_PER_MM = 4 * np.pi / 31


def imager(**settings):
    city = City(3, 0, ts.Conditions(**settings))
    return CityImager(city, CRS(32633), DEMO_CENTRE, DEMO_VIEWING, IMAGES)


def imaged(window=WHOLE, **settings):
    return imager(**settings).image(window, ts.Feedback())


def days_of(dates):
    return np.array([(day - dates[0]).days for day in dates])


def velocity_read(samples, days):
    """The velocity whose phase history best fits the sum of some pixels' interferograms with the first."""
    trials = np.arange(-300, 300, 0.05)
    history = (samples * samples[0].conj()).sum(axis=1)
    return trials[abs(np.exp(-1j * RAD_PER_MM * np.outer(trials, days / 365.25)) @ history).argmax()]


def lone_ground(tile):
    chosen = (tile.truth["building"] == 0) & (tile.truth["scatterers_in_pixel"] == 1)
    truth = {name: column[chosen] for name, column in tile.truth.items()}
    return tile.samples[:, truth["row"], truth["column"]], truth


@pytest.fixture(scope="module")
def ideal():
    return imaged()


def test_conditions_that_are_all_off_change_no_image_and_no_truth(tmp_path):
    for name, conditions in {"none": None, "off": ts.Conditions()}.items():
        ts.simulate_stack(tmp_path / f"{name}.tif", blocks=1, image_count=5, conditions=conditions)
    none, off = (CityFiles.beside(tmp_path / f"{name}.tif") for name in ("none", "off"))
    assert none.truth.read_bytes() == off.truth.read_bytes()
    assert "conditions" not in read_layout(none.dem).tags[PROVENANCE_TAG]
    images = list(none.folder.glob("slc_*.tif"))
    assert len(images) == 5
    for path in images:
        with Raster(path) as first, Raster(off.folder / path.name) as second:
            assert np.array_equal(first.read(), second.read())


@pytest.mark.parametrize("law", DECAY_LAWS)
def test_each_parcel_decorrelates_by_its_law_and_its_own_time(law, tmp_path):
    conditions = ts.Conditions(
        farmland_share=1, farmland_db=30, farmland_laws=[law], repeat_days=12, subsidence_mm_yr=0
    )
    stack = ts.simulate_stack(tmp_path / "city.tif", blocks=3, image_count=IMAGES, conditions=conditions)
    files, images = CityFiles.beside(stack.path), []
    for path in files.images(stack.timing.dates):
        with Raster(path) as image:
            images.append(image.read())
    parcels = np.genfromtxt(files.parcels, delimiter=",", names=True, dtype=None, encoding="utf-8")
    unshaded = parcels[parcels["column"] < 40]
    assert np.ptp(unshaded["decay_days"]) > 20
    for row, column, rows, columns, _, decay_days, power_db in unshaded:
        samples = np.array(images)[:, row : row + rows, column : column + columns].reshape(IMAGES, -1)
        power = np.mean(abs(samples) ** 2)
        assert 10 * np.log10(power) == pytest.approx(power_db, abs=0.8)
        for lag in (1, 2, 5):
            coherence = np.mean(samples[lag:] * samples[:-lag].conj()) / power
            expected = np.exp(-((12 * lag / decay_days) ** (2 if law == "gaussian" else 1)))
            assert coherence == pytest.approx(expected, abs=0.08)
        dispersion = np.median(abs(samples).std(axis=0) / abs(samples).mean(axis=0))
        assert (dispersion < 0.15) == (law == "random-walk")


def test_farmland_takes_its_share_of_the_open_blocks_and_keeps_a_few_lasting_targets():
    city = City(10, 0, ts.Conditions(farmland_share=0.5))
    free = {block for block in range(100) if city.building(block) is None}
    assert set(city.farmed) < free
    assert len(city.farmed) == np.ceil(len(free) / 2)
    assert {parcel.law for block in city.farmed for parcel in city.parcels(block)} == set(DECAY_LAWS)
    samples, truth = lone_ground(imaged(farmland_share=1, subsidence_mm_yr=0))
    farmed = truth["column"] < 39
    assert 20 < farmed.sum() < 150
    assert np.median(abs(samples.mean(axis=0))[farmed] / 10 ** (truth["snr_db"][farmed] / 20)) == (
        pytest.approx(1, abs=0.1)
    )


def test_clutter_sinks_with_the_ground():
    settings = {"farmland_share": 1, "farmland_days": (9000, 9000), "river_m": 6, "far_shore_mm_yr": 40}
    samples = imaged(**settings, farmland_db=30, repeat_days=12).samples[:, :30, :20].reshape(IMAGES, -1)
    assert velocity_read(samples, 12 * np.arange(IMAGES)) == pytest.approx(-40 * np.cos(0.628), abs=0.5)


def test_gains_scale_each_image(ideal):
    gains_db = np.linspace(-6, 3, IMAGES)
    ratio = imaged(gains_db=gains_db).samples / ideal.samples
    assert np.allclose(ratio, 10 ** (gains_db[:, None, None] / 20), atol=1e-5)


def test_a_fast_bowl_is_in_the_phases_and_the_truth():
    samples, truth = lone_ground(imaged(subsidence_mm_yr=200, repeat_days=6))
    assert truth["velocity_mm_yr"].min() == pytest.approx(-200 * np.cos(np.radians(36)), rel=0.03)
    deepest = np.argsort(truth["velocity_mm_yr"])[:40]
    read = velocity_read(samples[:, deepest], 6 * np.arange(IMAGES))
    assert read == pytest.approx(truth["velocity_mm_yr"][deepest].mean(), abs=2)


def test_the_dates_repeat_and_leave_a_gap_over_which_the_ground_keeps_sinking():
    radar = imager(repeat_days=22, gap_days=726, gap_after=4)
    assert np.diff(days_of(radar.dates)).tolist() == [22] * 3 + [726] + [22] * 7
    samples, truth = lone_ground(radar.image(WHOLE, ts.Feedback()))
    deepest = np.argsort(truth["velocity_mm_yr"])[:60]
    expected_rad = RAD_PER_MM * truth["velocity_mm_yr"][deepest] * 726 / 365.25
    left = np.sum(samples[4, deepest] * samples[3, deepest].conj() * np.exp(-1j * expected_rad))
    assert abs(np.angle(left)) < 0.25
    steps = np.diff(days_of(imager().dates))
    steps[IMAGES // 2 - 1] = 400
    assert np.array_equal(np.diff(days_of(imager(gap_days=400).dates)), steps)


def test_one_date_is_empty_over_its_last_rows(ideal):
    expected = ideal.samples.copy()
    expected[0, 84:] = 0
    assert np.array_equal(imaged(empty_image=0, empty_share=0.3).samples, expected)


def test_a_seam_steps_the_phase_on_its_dates_only(ideal):
    expected = np.zeros(ideal.samples.shape)
    expected[[2, 7], 33:] = -1.2
    found = imaged(seam_rad=-1.2, seam_images=[2, 7], seam_row=33).samples / ideal.samples
    assert np.allclose(found, np.exp(1j * expected), atol=1e-5)


def test_phase_offsets_are_one_number_per_date(ideal):
    ratio = imaged(phase_offsets=True).samples / ideal.samples
    assert np.allclose(ratio, ratio[:, :1, :1], atol=1e-5)
    assert abs(ratio[:, 0, 0].mean()) < 0.7


def test_turbulence_has_its_strength_and_its_power_law():
    lags_m = np.array([30.0, 300, 1000])
    screens = [turbulence_rad(lags_m, np.zeros(1), np.random.default_rng(seed)) for seed in range(1000)]
    near, far, kilometre = np.mean(np.square(screens), axis=0)[:, 0]
    assert kilometre == pytest.approx(1, rel=0.15)
    assert np.log10(far / near) == pytest.approx(5 / 3, abs=0.15)


def test_the_atmosphere_is_in_the_images_and_runs_on_across_tiles(ideal):
    screens = imaged(atmosphere_rad=4).samples / ideal.samples
    steps_rad = np.angle(screens[:, 20:] / screens[:, :-20])
    assert steps_rad.std() == pytest.approx(4 * (30 / 1000) ** (5 / 6), rel=0.4)
    assert abs(np.mean(screens[0] / screens[1])) < 0.99
    part = Window(70, 30, 20, 50)
    assert np.allclose(
        imaged(part, atmosphere_rad=4).samples / imaged(part).samples, screens[:, 70:90, 30:80]
    )


def test_a_river_holds_only_noise_and_its_far_shore_sinks():
    radar = imager(river_m=60, far_shore_mm_yr=20, subsidence_mm_yr=0, farmland_share=0.3)
    tile = radar.image(WHOLE, ts.Feedback())
    water = slice(28, 68)
    assert not np.isin(lone_ground(tile)[1]["row"], np.arange(120)[water]).any()
    assert np.median(abs(tile.samples[:, water]) ** 2) == pytest.approx(np.log(2), rel=0.05)
    samples, truth = lone_ground(tile)
    for shore, expected in ((truth["row"] < 28, -20 * np.cos(np.radians(36))), (truth["row"] >= 68, 0)):
        assert truth["velocity_mm_yr"][shore] == pytest.approx(expected, abs=0.02)
        assert velocity_read(samples[:, shore], days_of(radar.dates)) == pytest.approx(expected, abs=0.2)


def test_all_conditions_together_do_not_depend_on_threads(tmp_path, monkeypatch):
    monkeypatch.setattr("tomosar_plugin.workflows.stacks.simulate_stack.BLOCK", 64)
    conditions = replace(typical_conditions(typical_settings(5, 3), 5, 3), river_m=10)
    for threads in (1, 3):
        output = tmp_path / f"{threads}.tif"
        ts.simulate_stack(output, blocks=3, image_count=5, conditions=conditions, threads=threads)
    one, three = (sorted((tmp_path / f"{threads}_data").iterdir()) for threads in (1, 3))
    assert len(one) == 10
    assert all(a.read_bytes() == b.read_bytes() for a, b in itertools.zip_longest(one, three))
    files = CityFiles.beside(output)
    recorded = json.loads(read_layout(files.dem).tags[PROVENANCE_TAG])["simulation"]["conditions"]
    assert ts.Conditions(**recorded) == conditions
    ts.simulate_stack(output, blocks=1, image_count=5)
    assert not files.parcels.exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"farmland_share": 30}, "farmland_share is 30.*0 to 1"),
        ({"farmland_share": 1}, "no farmland"),
        ({"farmland_days": (60, 10)}, "shortest, longest"),
        ({"farmland_laws": ["linear"]}, "exponential, gaussian"),
        ({"gains_db": 2}, "Give a list"),
        ({"gains_db": [1, np.nan]}, "gains_db is nan"),
        ({"gains_db": [1, 2]}, "2 gains for 5 images"),
        ({"subsidence_mm_yr": -35}, "from 0 to"),
        ({"atmosphere_rad": None}, "is None"),
        ({"phase_offsets": "no"}, "True or False"),
        ({"repeat_days": 5.5}, "whole number"),
        ({"gap_after": 2}, "without gap_days"),
        ({"gap_days": 99, "gap_after": 5}, "from 1 to 4"),
        ({"empty_image": 0}, "without empty_share"),
        ({"empty_image": 5, "empty_share": 0.5}, "from 0 to 4"),
        ({"far_shore_mm_yr": 5}, "without river_m"),
        ({"river_m": 50}, "at most 36 m"),
        ({"seam_rad": 1}, "without seam_images"),
        ({"seam_rad": 1, "seam_images": [5]}, "from 0 to 4"),
        ({"seam_rad": 1, "seam_images": [1], "seam_row": 40}, "from 1 to 39"),
    ],
)
def test_bad_conditions_are_refused_before_anything_is_written(settings, message, tmp_path):
    with pytest.raises(ts.InputError, match=message):
        ts.simulate_stack(tmp_path / "a.tif", blocks=1, image_count=5, conditions=ts.Conditions(**settings))
    assert not list(tmp_path.iterdir())


def test_conditions_are_a_record_and_for_the_city(tmp_path):
    with pytest.raises(ts.InputError, match="forest takes no conditions"):
        ts.simulate_stack(tmp_path / "a.tif", scene="forest", conditions=ts.Conditions())
    with pytest.raises(ts.InputError, match=r"Give a ts\.Conditions"):
        ts.simulate_stack(tmp_path / "a.tif", conditions={"river_m": 20})

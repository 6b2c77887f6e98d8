"""Scatterers that appear or vanish, in blocks whose truth is known."""

import json
from datetime import date, timedelta

import laspy
import numpy as np
import pytest
from scipy.spatial import KDTree

import tomosar_plugin as ts
from tomosar_plugin.records.scatterers import date_numbers
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.urban.spans import with_spans
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector

IMAGES, SHAPE, PIXELS = 30, (32, 32), 1024
TURN = np.random.default_rng(1).permutation(IMAGES)  # The images are not in order of time.
DATES = tuple(date(2021, 1, 3) + timedelta(22 * int(turn)) for turn in TURN)
NUMBERS = np.sort(date_numbers(DATES))
KZ = np.random.default_rng(2).uniform(-0.18, 0.18, IMAGES).astype(np.float32)
TIMING, SEARCH = Timing(DATES, 0.031), ts.Search((-20, 80), (-12, 12))
LONE = (np.indices(SHAPE) % 4 == 0).all(axis=0).ravel()


@pytest.fixture(scope="module")
def detector():
    return prepare_detector(KZ[None], TIMING, SEARCH)


def noise(seed):
    return np.random.default_rng(seed).normal(size=(PIXELS, 2 * IMAGES)).view(complex) / np.sqrt(2)


def echo(snr_db, height_m, velocity_mm_yr=0.0):
    own = np.random.default_rng(int(height_m)).uniform(0, 7, (PIXELS, 1))
    phase = own + height_m * KZ + velocity_mm_yr * TIMING.motion_rates(SEARCH)[0]
    return 10 ** (snr_db / 20) * np.exp(1j * phase)


def invert(detector, samples):
    block = StackTile(samples.astype(np.complex64), np.tile(KZ, (PIXELS, 1)))
    found = detector.detect(block.samples, block.kz, np.zeros(PIXELS, int), SHAPE)
    return with_spans(detector, found, block, SHAPE, DATES)


def changed(found):
    return np.isfinite(found.height_m) & ((found.first_date > NUMBERS[0]) | (found.last_date < NUMBERS[-1]))


@pytest.mark.parametrize(("first", "last"), [(4, 29), (12, 29), (21, 29), (0, 9), (0, 22)])
def test_a_lone_reflector_is_dated_and_inverted_on_its_span(detector, first, last):
    there = np.isin(TURN, range(first, last + 1)) & LONE[:, None]
    found = invert(detector, noise(first) + echo(20, 31, -4) * there)
    right = (found.first_date[LONE, 0] == NUMBERS[first]) & (found.last_date[LONE, 0] == NUMBERS[last])
    assert np.mean(right & (found.count[LONE] == 1)) > 0.9
    assert np.median(found.amplitude[LONE, 0]) == pytest.approx(10, rel=0.05)
    for values, stds, truth in (
        (found.height_m, found.height_std_m, 31),
        (found.velocity_mm_yr, found.velocity_std_mm_yr, -4),
    ):
        assert 0.52 < np.mean(abs(values - truth)[LONE, 0] < stds[LONE, 0]) < 0.9
    assert changed(found)[~LONE].sum() <= 2


@pytest.mark.parametrize("built", [True, False])
@pytest.mark.parametrize(("snr_db", "least_found"), [(1, 0.2), (4, 0.8)])
def test_a_weak_wall_is_dated_over_a_street_that_lasts(detector, built, snr_db, least_found):
    found = invert(detector, noise(3) + echo(5, 0, 2) + echo(snr_db, 45, -3) * ((TURN >= 14) == built))
    wall, street = abs(found.height_m - 45) < 10, abs(found.height_m) < 10
    dates = found.first_date == NUMBERS[14] if built else found.last_date == NUMBERS[13]
    cover = np.mean((abs(found.height_m - 45) < found.height_std_m)[wall & dates])
    assert np.sum(wall & dates) > least_found * PIXELS
    assert dates[wall].mean() > 0.9
    assert street.sum() > 0.98 * PIXELS
    assert changed(found)[street].mean() < 0.01
    assert 0.6 < cover < 0.9


def fading(seed):
    days = TIMING.days
    return noise(seed) @ np.linalg.cholesky(np.exp(-abs(days - days[:, None]) / 60)).T


LOOKALIKES = {
    "noise": lambda snr_db: noise(4),
    "lasting layover": lambda snr_db: noise(4) + echo(snr_db, 0, 3) + echo(snr_db, 12, -3),
    "jump": lambda snr_db: noise(5) + echo(snr_db, 20) * np.exp(2.5j * (TURN > 13)),
    "settlement": lambda snr_db: noise(6) + echo(snr_db, 20) * np.exp(4.5j * np.tanh((TURN - 17) / 3)),
    "late shaking": lambda snr_db: noise(7) + echo(snr_db, 20) * np.exp(9j * (TURN > 17) * noise(8).real),
    "gain step": lambda snr_db: (noise(9) + echo(snr_db, 20)) * np.where(TURN > 11, 3, 1),
    "small gain step": lambda snr_db: (noise(9) + echo(snr_db, 20)) * np.where(TURN > 11, 1, 1.4),
    "missing dates": lambda snr_db: (noise(10) + echo(snr_db, 20)) * ((TURN > 9) | LONE[:, None]),
    "field": lambda snr_db: noise(11) + 10 ** (snr_db / 20) * fading(12),
}


@pytest.mark.parametrize("snr_db", [2, 15])
@pytest.mark.parametrize("kind", LOOKALIKES)
def test_nothing_else_passes_for_a_change(detector, kind, snr_db):
    found = invert(detector, LOOKALIKES[kind](snr_db))
    assert changed(found).any(axis=1).mean() <= detector.detection.false_alarm


def test_the_amplitude_test_keeps_its_false_alarm_rate_and_skips_missing_dates():
    alarms = [ts.amplitude_change(pixel, 0.1) is not None for pixel in noise(13)]
    assert 0.02 < np.mean(alarms) < 0.1
    assert ts.amplitude_change([9, 0, 9, 9, 9, np.nan, 0.9, 0.9, 0.9, 0.9]) == (6, pytest.approx(-20))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(([1, 2, 3],), "6 dates"), (([-3.0] * 9,), "not in dB"), (([1] * 9, 2), "between 0 and 1")],
)
def test_the_amplitude_test_refuses_bad_input(arguments, words):
    with pytest.raises(ts.InputError, match=words):
        ts.amplitude_change(*arguments)


@pytest.mark.parametrize(("track", "passes_before"), [(0, 23), (1, 24)])
def test_a_real_reflector_is_dated_to_its_first_pass(data, track, passes_before):
    record = json.loads((data / "reflector-appears/LHE-KU-1.json").read_text())
    passes = record["stacks"][track]["data"]["array"]
    samples = np.array([complex(each[4]["real"], each[4]["imag"]) for each in passes])
    change = ts.amplitude_change(samples, 1e-6)
    assert change.acquisition == passes_before == [each[2] for each in passes].index(True)
    assert change.step_db > 20
    assert ts.amplitude_change(samples[passes_before:]) is None

    # Its phase holds the atmosphere, so it gets that of a calibrated point 12 m high.
    dates = [date(int(each[0][:4]), int(each[0][4:6]), int(each[0][6:])) for each in passes]
    random = np.random.default_rng(track)
    kz = random.normal(0, 0.02, (1, len(dates))).astype(np.float32)
    phasors = np.exp(1j * (12 * kz + random.normal(0, 0.2, kz.shape)))
    samples = np.where(np.arange(len(dates)) < passes_before, samples, abs(samples) * phasors)
    detector = prepare_detector(kz, Timing(tuple(dates), 0.0555), ts.Search((-30, 60)))
    clutter = random.normal(size=(63, 2 * len(dates))).view(complex) * abs(samples[0, :passes_before]).mean()
    block = StackTile(np.vstack([samples, clutter]).astype(np.complex64), np.tile(kz, (64, 1)))
    found = with_spans(detector, detector.detect(block.samples, block.kz), block, (8, 8), dates)
    assert found.count[0] == 1
    assert (found.first_date[0, 0], found.last_date[0, 0]) == (
        int(passes[passes_before][0]),
        int(passes[-1][0]),
    )
    assert abs(found.height_m[0, 0] - 12) < 3 * found.height_std_m[0, 0] < 6


def test_a_city_gets_its_dates_for_any_tiling_and_its_products_keep_them(tmp_path):
    conditions, search = (
        ts.Conditions(built_image=9, demolished_image=13),
        ts.Search((-15, 120), (-15, 15), (-8, 8)),
    )
    stack = ts.simulate_stack(tmp_path / "c.tif", blocks=2, image_count=24, conditions=conditions)
    small, large = (
        laspy.read(ts.invert(stack, search, tmp_path / f"{size}.las", rasters=False, tile_size=size).cloud)
        for size in (32, 256)
    )
    one, other = (each.points.array[np.lexsort((each.Z, each.column, each.row))] for each in (small, large))
    assert one.tobytes() == other.tobytes()
    numbers = date_numbers(stack.timing.dates)
    new, gone = one["first_date"] > numbers[0], one["last_date"] < numbers[-1]
    truth = np.genfromtxt(tmp_path / "c_data/truth.csv", delimiter=",", names=True)
    true = np.c_[truth["row"] * 1e4, truth["column"] * 1e4, truth["height_ellipse_m"]]
    matched = truth[KDTree(true).query(np.c_[small.row * 1e4, small.column * 1e4, small.z])[1]]
    assert np.mean(small.first_date[matched["first_image"] == 9] == numbers[9]) > 0.9
    # The demolished building is so low that few of its points are resolved from the street that lasts.
    assert np.mean(small.last_date[matched["last_image"] == 12] == numbers[12]) > 1 / 3
    lasting = (matched["first_image"] == 0) & (matched["last_image"] == 23)
    assert np.mean(((small.first_date > numbers[0]) | (small.last_date < numbers[-1]))[lasting]) < 0.02
    assert np.isin(one["first_date"][new], numbers[[9, 13]]).mean() > 0.95
    assert np.isin(one["last_date"][gone], numbers[[8, 12]]).mean() > 0.95
    ts.filter_cloud(tmp_path / "32.las", tmp_path / "f.las")
    clouds = [tmp_path / "f.las", tmp_path / "256.las"]
    merged = laspy.read(ts.merge_clouds(clouds, tmp_path / "m.copc.laz", remove_offsets=False))
    kept = laspy.read(clouds[0])
    for name in ("first_date", "last_date"):
        assert {numbers[9], numbers[12]} & set(kept[name])
        assert set(kept[name]) <= set(one[name])
        assert np.array_equal(np.sort(merged[name]), np.sort(np.r_[kept[name], one[name]]))

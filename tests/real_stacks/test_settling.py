"""Motion that follows no term of the search: in calibration, in the cloud and in the series."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.calibration.local_motion import moving_locally
from tomosar_plugin.products.series import follow_series
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.unwrapping import unwrapped_in_time
from tomosar_plugin.urban.histories import with_own_histories
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector

TIMING = Timing(tuple(date(2020, 1, 1) + timedelta(22 * step) for step in range(30)), 0.031)
KZ = np.random.default_rng(0).uniform(-0.15, 0.15, 30)
SEARCH, RAD_PER_MM = ts.Search((-10, 70), (-15, 15)), 4e-3 * np.pi / 0.031
MOTIONS_MM = {
    "settlement": -24 / (1 + np.exp((1 - TIMING.years) * 9)),
    "acceleration": -22 * TIMING.years**2,
    "onset": -45 * np.maximum(TIMING.years - 0.9, 0),
}
ROW, COLUMN = np.indices((32, 32)).reshape(2, -1)


def speckle(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def detect(samples):
    detector = prepare_detector(KZ[None], TIMING, SEARCH, method="sl1mmer")
    samples, kz = samples.astype("c8"), np.tile(KZ.astype("f4"), (1024, 1))
    return with_own_histories(
        detector, detector.detect(samples, kz, 0 * ROW, (32, 32)), samples, kz, (32, 32)
    )


@pytest.mark.parametrize("motion", MOTIONS_MM)
def test_a_wall_that_moves_its_own_way_keeps_its_points_and_its_series(motion):
    true_mm, wall, heights_m = MOTIONS_MM[motion], ROW < 16, 55 - 0.7 * COLUMN
    echoes = 4 * speckle(1, 1024, 1) * np.exp(1j * (np.outer(heights_m, KZ) + RAD_PER_MM * true_mm))
    samples = speckle(2, 1024, 30) + 1.5 * speckle(3, 1024, 1) + wall[:, None] * echoes
    found = detect(samples)
    right = abs(found.height_m[:, 0] - heights_m) < 3
    assert right[wall].mean() > 0.8
    assert np.mean(found.height_m[~wall, 0] > 10) < 0.01
    assert np.median(found.velocity_mm_yr[right, 0]) == pytest.approx(
        np.polyfit(TIMING.years, true_mm, 1)[0], abs=1
    )

    pixels, ranks = np.nonzero(np.isfinite(found.height_m))
    phases = (
        np.outer(found.height_m[pixels, ranks], KZ),
        found.velocity_mm_yr[pixels, ranks, None] * TIMING.motion_rates(SEARCH),
    )
    places, always = np.c_[ROW, COLUMN][pixels], np.ones((len(pixels), 30), bool)
    series = follow_series(samples, *phases, pixels, places, always, TIMING)
    on_wall, under = right[pixels] & (ranks == 0), wall[pixels] & (abs(found.height_m[pixels, ranks]) < 3)
    assert np.median(series.mm[on_wall], axis=0) == pytest.approx(true_mm - true_mm[0], abs=1)
    assert np.median(series.mm[under], axis=0) == pytest.approx(0, abs=1)
    assert series.doubtful[on_wall].mean() < 0.05


def test_a_lone_reflector_that_accelerates_is_not_lost():
    samples = speckle(4, 1024, 30)
    samples[500] += 12 * np.exp(1j * (30 * KZ + RAD_PER_MM * MOTIONS_MM["acceleration"]))
    found = detect(samples)
    assert found.count[500] == 1
    assert found.height_m[500, 0] == pytest.approx(30, abs=1)
    assert found.velocity_mm_yr[500, 0] == pytest.approx(
        np.polyfit(TIMING.years, MOTIONS_MM["acceleration"], 1)[0], abs=1
    )


def test_a_jump_of_a_quarter_wavelength_is_flagged():
    samples = 10 * np.exp(1j * np.outer([0.5, 3.1], TIMING.years > 1)) + speckle(5, 2, 30)
    still, places = np.zeros((2, 30)), np.array([[0, 0], [50, 50]])
    assert follow_series(
        samples, still, still, np.arange(2), places, still == 0, TIMING
    ).doubtful.tolist() == [False, True]


@given(st.integers(0, 999))
def test_unwrapping_adds_only_whole_turns_and_follows_small_steps(seed):
    phase = np.cumsum(np.random.default_rng(seed).uniform(-1.5, 1.5, (3, 20)), axis=1)
    assert unwrapped_in_time(np.angle(np.exp(1j * phase)))[0] == pytest.approx(phase)


@pytest.mark.parametrize("settlement_mm", [0, 8, 24])
def test_only_a_building_with_its_own_history_is_left_out_of_the_screens(settlement_mm):
    rng = np.random.default_rng(6)
    places_m = rng.uniform(0, 250, (2500, 2))
    building = (abs(places_m - 120) < 20).all(axis=1)
    air = (
        np.cos(np.tensordot(places_m, rng.normal(0, 0.01, (2, 6, 30)), 1) + rng.uniform(0, 7, (6, 30))).sum(
            axis=1
        )
        / 2
    )
    phase = air + np.outer(building, RAD_PER_MM * MOTIONS_MM["settlement"] * settlement_mm / 24)
    phasors = np.exp(1j * (phase + rng.normal(0, 0.35, phase.shape) + rng.uniform(0, 7, (2500, 1))))
    moving = moving_locally(places_m, phasors.astype("c8"), ts.Feedback())
    assert moving[~building].mean() < 0.02
    assert moving[building].mean() == pytest.approx(float(settlement_mm > 0), abs=0.05)

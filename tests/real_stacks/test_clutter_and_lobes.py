"""Clutter that decorrelates, missing dates and side lobes, on arrays."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.calibration.arcs import PhaseFitter, difference_space, trusted_arcs
from tomosar_plugin.calibration.gains import estimate_gains_db
from tomosar_plugin.calibration.leakage import unwrapped_rad
from tomosar_plugin.calibration.ps import pick_candidates
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.whitening import Whitening

WAVELENGTH_M, PIXELS = 0.055, 3072
SEARCH = ts.Search((-20, 60), (-25, 25))


def speckle(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def coloured(rng, coherence, pixels):
    values, vectors = np.linalg.eigh(coherence)
    return speckle(rng, pixels, len(values)) @ (vectors * np.sqrt(np.maximum(values, 0))).T


class Dates:
    def __init__(self, days):
        self.days, self.rng = np.array(days), np.random.default_rng(len(days))
        self.kz = self.rng.uniform(-0.04, 0.04, len(days))
        self.rates = np.array([self.kz, 4e-3 * np.pi / WAVELENGTH_M * self.days / 365.25])
        self.lags = abs(self.days[:, None] - self.days)

    def points(self, snr_db, pixels=PIXELS):
        truth = self.rng.uniform((0, -10), (40, 10), (pixels, 2))
        return truth, 10 ** (snr_db / 20) * np.exp(
            1j * (truth @ self.rates + self.rng.uniform(0, 7, (pixels, 1)))
        )

    def invert(self, samples, search=SEARCH):
        dates = [date(2020, 1, 1) + timedelta(int(day)) for day in self.days]
        groups = np.arange(len(samples)) // 256
        return ts.invert_pixels(
            samples,
            self.kz,
            search,
            "svd-wiener",
            dates=dates,
            wavelength_m=WAVELENGTH_M,
            neighbourhoods=groups,
        )


@pytest.mark.parametrize(("images", "repeat_days"), [(20, 24), (60, 6)])
@pytest.mark.parametrize("law", [1, 2])
def test_clutter_of_any_repeat_and_law_gives_few_points_and_hides_no_target(images, repeat_days, law):
    dates = Dates(repeat_days * np.arange(images))
    samples = coloured(dates.rng, 0.85 * np.exp(-((dates.lags / 45) ** law)) + 0.15 * np.eye(images), PIXELS)
    targets = np.arange(PIXELS) % 32 == 0
    truth, echoes = dates.points(10, targets.sum())
    samples[targets] += echoes
    found = dates.invert(samples)
    assert np.mean(found.count[~targets] > 0) < 0.004
    errors = abs(found.velocity_mm_yr[targets, 0] - truth[:, 1])
    assert np.mean(errors < 5) > 0.95
    assert 0.55 < np.mean(errors < found.velocity_std_mm_yr[targets, 0]) < 0.8


@pytest.mark.parametrize("share", [0.15, 0.3])
def test_faint_clutter_keeps_the_false_alarm_rate(share):
    dates = Dates(24 * np.arange(20))
    samples = coloured(dates.rng, share * np.exp(-dates.lags / 60) + (1 - share) * np.eye(20), 4 * PIXELS)
    assert np.mean(dates.invert(samples).count > 0) < 0.002


@pytest.mark.parametrize("snr_db", [-3, 3, 20])
def test_white_clutter_costs_no_detection(snr_db, monkeypatch):
    dates = Dates(24 * np.arange(20))
    samples = dates.points(snr_db)[1] + speckle(dates.rng, PIXELS, 20)
    found = dates.invert(samples).count
    monkeypatch.setattr("tomosar_plugin.urban.detector.estimate_clutter", lambda *_: None)
    assert found.any()
    assert np.array_equal(found, dates.invert(samples).count)


def test_missing_dates_keep_the_false_alarms_and_the_stated_errors():
    dates = Dates(24 * np.arange(20))
    truth, echoes = dates.points(8)
    samples = np.vstack([echoes, 0 * echoes]) + speckle(dates.rng, 2 * PIXELS, 20)
    samples[:, [0, 1, 7, 12, 13]] = 0
    samples[-1, 2:9] = samples[0, 2:9] = 0
    found = dates.invert(samples)
    assert np.mean(found.count != np.repeat([1, 0], PIXELS)) < 0.004
    assert found.count[0] == 0  # It has under half of the dates.
    assert (
        0.63 < np.mean(abs(found.height_m[:PIXELS, 0] - truth[:, 0]) < found.height_std_m[:PIXELS, 0]) < 0.73
    )


def test_a_point_on_a_side_lobe_owns_up_to_it():
    dates = Dates(12 * np.arange(24) + 300 * (np.arange(24) >= 12))
    truth, echoes = dates.points(1)
    found = dates.invert(echoes + speckle(dates.rng, PIXELS, 24))
    errors, stds = abs(found.velocity_mm_yr[:, 0] - truth[:, 1]), found.velocity_std_mm_yr[:, 0]
    astray = errors > 4
    assert 30 < astray.sum() < 0.2 * PIXELS
    assert np.median(stds[astray]) > 2
    assert np.mean(errors > 5 * stds) < 0.02


@given(st.integers(0, 999), st.floats(0.01, 0.99), st.floats(1, 500))
def test_the_filter_whitens_its_covariance_for_any_dates(seed, share, time_days):
    rng = np.random.default_rng(seed)
    days, phasors = rng.uniform(0, 400, 9), np.exp(1j * rng.uniform(0, 7, 9))
    covariance = share * np.exp(-abs(days[:, None] - days) / time_days) + (1 - share) * np.eye(9)
    covariance = covariance * np.outer(phasors, phasors.conj())
    filters = Whitening.of_clutter(
        days, np.array([share]), np.array([time_days]), phasors[None], np.ones((1, 9), bool)
    )
    matrix = filters.take(np.zeros(9, int)).apply(np.eye(9, dtype=complex)).T
    assert matrix @ covariance @ matrix.conj().T == pytest.approx(np.eye(9), abs=2e-4)
    assert filters.log_determinant[0] == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-3)


def test_calibration_takes_the_targets_of_a_field_and_not_its_soil():
    dates, window = Dates(12 * np.arange(30)), Window(0, 0, 96, 96)
    samples = coloured(dates.rng, 0.9 * np.exp(-dates.lags / 90) + 0.1 * np.eye(30), 96**2)
    targets = dates.rng.random(96**2) < 0.02
    samples[targets] += dates.points(16, targets.sum())[1]
    points = pick_candidates(StackTile(samples.astype("c8"), np.tile(dates.kz, (96**2, 1))), window, 4)
    fitter = PhaseFitter(
        matching_grid(difference_space(Space(dates.rates, np.array([[-20, 60], [-25, 25.0]]))))
    )

    def chosen(points):
        ends = trusted_arcs(points, 10.0 * points.pixels, fitter, ts.Feedback()).ends
        return targets[points.pixels[np.unique(ends)] @ [96, 1]]

    assert chosen(points).sum() > 0.6 * targets.sum()
    assert chosen(points).mean() > 0.85 > 0.4 > chosen(points._replace(clutter=None)).mean()


@given(st.integers(0, 999), st.sampled_from([0, 0.3, 3, 20]))
def test_gains_are_found_from_steady_pixels_whatever_the_fields_do(seed, spread_db):
    rng = np.random.default_rng(seed)
    gains_db = rng.normal(0, spread_db, 15)
    samples = speckle(rng, 3000, 15) * 10 ** (rng.normal(0, 1.5, 15) / 20)
    samples[:400] += 20
    samples[::2, 3] = 0
    found_db = estimate_gains_db(abs(samples) * 10 ** (gains_db / 20))
    assert np.ptp(found_db - gains_db) < 0.25
    assert found_db.any() == bool(spread_db)


def test_a_screen_of_many_turns_is_unwrapped():
    rows, columns = np.mgrid[:30, :40]
    phase = 0.9 * rows + 8 * np.sin(columns / 9)
    assert unwrapped_rad(np.exp(1j * phase)[None])[0] == pytest.approx(phase - phase.mean(), abs=0.01)

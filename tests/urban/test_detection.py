"""What the inversions find, and how often they find too much."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from urban_cases import BENCHMARK, DATES, KZ, MOVING, MOVING_KZ, MOVING_SEARCH, SEARCH, WAVELENGTH_M

import tomosar_plugin as ts
from benchmarks.false_alarms import detectors, measure
from benchmarks.geometries import REGULAR
from tomosar_plugin.signal.trials import noise
from tomosar_plugin.simulation.doubles import cramer_rao, doubles, effective, singles

each_method = pytest.mark.parametrize(
    "method", ["hyperlista-abt", "sl1mmer", "hyperlista", "svd-wiener", "bayesian"]
)


@each_method
def test_the_papers_benchmark(method):
    random = np.random.default_rng(70)
    lone = ts.invert_pixels(singles(REGULAR, 6000, 6, random).samples, KZ, SEARCH, method, BENCHMARK)
    assert np.mean(lone.count > 1) == pytest.approx(0.05, abs=0.01)
    for distance, least in ((0.7, 0.80), (1.0, 0.96)):
        trials = doubles(REGULAR, 3000, 6, distance, random)
        found = ts.invert_pixels(trials.samples, KZ, SEARCH, method, BENCHMARK)
        assert effective(REGULAR, trials, found).mean() >= least


@each_method
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_three_scatterers_from_the_stated_signal_model(method, axes):
    truth = np.array([[48.3, 6.1, -3.2], [23.7, -4.4, 2.5], [-2.9, 1.3, 0.4]]) * (np.arange(3) < axes)
    years = np.array([(day - DATES[0]).days for day in DATES]) / 365.25
    season = np.cos(2 * np.pi * (np.array([day.timetuple().tm_yday for day in DATES]) - 180) / 365.25)
    towards_m = (np.outer(truth[:, 1], years) + np.outer(truth[:, 2], season)) / 1000
    atoms = np.exp(1j * (np.outer(truth[:, 0], MOVING_KZ) + 4 * np.pi / WAVELENGTH_M * towards_m))
    samples = np.array([30, 20j, -25]) @ atoms + noise((20, len(DATES)), np.random.default_rng(axes))
    spans = dict(list(MOVING_SEARCH.spans.items())[:axes])
    search, detection = ts.Search(**spans, seasonal_peak_day=180), ts.Detection(0.01)
    found = ts.invert_pixels(
        samples, MOVING_KZ, search, method, detection, dates=DATES, wavelength_m=WAVELENGTH_M
    )
    assert (found.count == 3).all()
    for axis, values in zip(spans, truth.T, strict=False):
        np.testing.assert_allclose(getattr(found, axis), np.tile(values, (20, 1)), atol=0.5)
    assert (found.seasonal_mm is None) == (axes < 3)
    np.testing.assert_allclose(found.amplitude.mean(axis=0), [30, 20, 25], rtol=0.02)
    np.testing.assert_allclose(found.snr_db.mean(axis=0), 20 * np.log10([30, 20, 25]), atol=1)
    assert (found.coherence > 0.99).all()


def test_the_estimate_is_scipys_least_squares_minimum():
    trials = doubles(REGULAR, 5, 10, 1.3, np.random.default_rng(1), in_phase=False)
    found = ts.invert_pixels(trials.samples, KZ, SEARCH, detection=BENCHMARK)
    for data, truth, ours in zip(trials.samples, trials.positions, found.height_m, strict=True):

        def residual(heights_m, data=data):
            atoms = np.exp(1j * np.outer(KZ, heights_m))
            return (data - atoms @ np.linalg.lstsq(atoms, data, rcond=None)[0]).view(float)

        np.testing.assert_allclose(ours, least_squares(residual, truth[:, 0]).x, atol=0.1)


def test_the_bound_of_one_scatterer_is_the_textbook_one():
    trials = singles(REGULAR, 2, 10, np.random.default_rng(0))
    np.testing.assert_allclose(cramer_rao(REGULAR, trials), 1 / (KZ.std() * np.sqrt(2 * 25 * 10)))


def test_standard_deviations_cover_two_thirds_of_the_errors_on_every_axis():
    trials = singles(MOVING, 3000, 8, np.random.default_rng(2))
    found = ts.invert_pixels(
        trials.samples,
        MOVING_KZ,
        MOVING_SEARCH,
        detection=ts.Detection(0.01),
        dates=DATES,
        wavelength_m=WAVELENGTH_M,
    )
    estimates = np.stack([found.height_m, found.velocity_mm_yr, found.seasonal_mm], axis=-1)[:, 0]
    stds = np.stack([found.height_std_m, found.velocity_std_mm_yr, found.seasonal_std_mm], axis=-1)[:, 0]
    np.testing.assert_allclose(
        np.mean(abs(estimates - trials.positions[:, 0]) < stds, axis=0), 0.68, atol=0.04
    )


def test_each_pixel_is_fitted_with_its_own_kz():
    random = np.random.default_rng(3)
    kz = np.outer(random.uniform(0.7, 1.6, 400), KZ) + random.normal(0, 2e-4, (400, 25))
    samples = 30 * np.exp(1j * kz * 171.0) + 20 * np.exp(1j * kz * 33.0) + noise(kz.shape, random)
    found = ts.invert_pixels(samples, kz, SEARCH, detection=BENCHMARK)
    np.testing.assert_allclose(found.height_m, np.tile([171.0, 33.0], (400, 1)), atol=1.2)


@pytest.mark.parametrize("method", ["hyperlista-abt", "bayesian"])
@pytest.mark.parametrize("images", [6, 25])
def test_false_alarms_hold_and_phase_errors_add_none(method, images):
    ready = detectors(method, images, 1, rates=[0.01])
    for case in [(0, 0, 0), (1, 10, 0), (1, 30, 0)]:
        assert np.abs(np.log(measure(ready, *case, 12_000) / 0.01)).max() < np.log(1.5), case
    assert measure(ready, 1, 25, 10, 4000).max() < 0.015


def test_neighbours_with_the_same_noise_find_more_at_the_same_false_alarms():
    kz, random, groups = KZ[[0, 3, 10, 12, 19, 24]], np.random.default_rng(4), np.arange(16000) // 1000
    occupied = np.arange(16000) % 2 == 0
    signal = 2 * np.exp(1j * np.outer(random.uniform(20, 180, 16000), kz)) * occupied[:, None]
    samples = (signal + noise(signal.shape, random)) * (1 + groups[:, None])
    detection = ts.Detection(0.01, 1)
    alone = ts.invert_pixels(samples, kz, SEARCH, detection=detection).count
    shared = ts.invert_pixels(samples, kz, SEARCH, detection=detection, neighbourhoods=groups).count
    assert max(alone[~occupied].mean(), shared[~occupied].mean()) < 0.015
    assert shared[occupied].mean() > alone[occupied].mean() + 0.15
    assert shared[occupied].mean() > 0.95


@pytest.mark.parametrize("clutter", ["lognormal", "few bright", "two levels"])
def test_uneven_clutter_does_not_raise_false_alarms(clutter):
    random, pixels = np.random.default_rng(5), 20_000
    power = {
        "lognormal": random.lognormal(0, 0.7, pixels),
        "few bright": np.where(random.random(pixels) < 0.02, 30, 1),
        "two levels": np.where(random.random(pixels) < 0.25, 4, 1),
    }[clutter]
    samples = noise((pixels, 25), random) * np.sqrt(power)[:, None]
    groups = np.arange(pixels) // 1000
    found = ts.invert_pixels(samples, KZ, SEARCH, detection=ts.Detection(0.01, 2), neighbourhoods=groups)
    assert np.mean(found.count > 0) < 0.015

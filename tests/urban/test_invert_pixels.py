"""The contract of `invert_pixels`: invariances, refusals and the cache."""

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from urban_cases import BENCHMARK, DATES, KZ, MOVING_KZ, MOVING_SEARCH, SEARCH

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.urban.methods import PIXEL_METHODS
from tomosar_plugin.workflows.inversion.detector_plan import plan_detector

SAMPLES = scattered(REGULAR, np.full((45, 2), 12.0), np.random.default_rng(0)).samples
ESTIMATED = ts.Detection(0.05, 2)


@pytest.mark.parametrize("method", PIXEL_METHODS)
@given(st.lists(st.integers(0, 44), min_size=1, max_size=20))
def test_a_pixel_does_not_depend_on_its_company(method, rows):
    whole, part = (ts.invert_pixels(each, KZ, SEARCH, method, ESTIMATED) for each in (SAMPLES, SAMPLES[rows]))
    np.testing.assert_array_equal(part.height_m, whole.height_m[rows])


@given(st.floats(-25, 25), st.floats(0, 6.3))
def test_scale_and_phase_change_only_the_amplitude(exponent, phase):
    plain = ts.invert_pixels(SAMPLES, KZ, SEARCH, detection=ESTIMATED)
    samples = (SAMPLES.astype(complex) * 10**exponent * np.exp(1j * phase)).astype(np.complex64)
    scaled = ts.invert_pixels(samples, KZ, SEARCH, detection=ESTIMATED)
    np.testing.assert_allclose(scaled.height_m, plain.height_m, atol=0.1)
    np.testing.assert_allclose(scaled.amplitude.astype(float) / 10**exponent, plain.amplitude, rtol=0.01)


@pytest.mark.parametrize("method", PIXEL_METHODS)
def test_empty_pixels_have_no_scatterer_and_noise_free_ones_have_exactly_theirs(method):
    samples = np.exp(1j * np.outer(np.linspace(3, 197, 40), KZ))
    samples[0], samples[1, 3], samples[2, 0] = 0, np.nan, np.inf
    found = ts.invert_pixels(samples, KZ, SEARCH, method, ESTIMATED)
    assert found.count.tolist() == [0, 0, 0] + [1] * 37
    assert np.isnan(found.height_m[:3]).all()
    assert np.isnan(found.height_m[:, 1]).all()
    np.testing.assert_allclose(found.height_m[3:, 0], np.linspace(3, 197, 40)[3:], atol=0.02)
    assert ts.invert_pixels(samples[:0], KZ, SEARCH, method, ESTIMATED).height_m.shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"samples": SAMPLES.real}, "complex"),
        ({"samples": SAMPLES[0]}, "pixels, images"),
        ({"kz": KZ[1:]}, "kz is float64 shaped"),
        ({"kz": KZ * np.nan}, "not finite"),
        ({"kz": np.full(25, 0.1)}, "same baseline"),
        ({"samples": SAMPLES[:, :2], "kz": KZ[:2]}, "too few"),
        ({"kz": KZ * 1e6}, "too many resolution cells"),
        ({"method": "music"}, "hyperlista-abt"),
        ({"options": {"speed": 1}}, "no option 'speed'"),
        ({"options": {"layers": 2.5}}, "whole number"),
        ({"search": MOVING_SEARCH}, "dates and the wavelength"),
        ({"search": MOVING_SEARCH, "dates": DATES, "wavelength_m": 0.03}, "24 dates"),
        ({"search": MOVING_SEARCH, "dates": DATES[:1] * 25, "wavelength_m": 0.03}, "all alike"),
        ({"neighbourhoods": [1, 2]}, "45 whole numbers"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.invert_pixels(**{"samples": SAMPLES, "kz": KZ, "search": SEARCH, **change})


def test_an_ambiguous_range_and_too_few_images_for_the_order_are_warned_of():
    log = Log()
    found = ts.invert_pixels(SAMPLES[:, ::8], KZ[::8], SEARCH, "sl1mmer", ts.Detection(0.05), feedback=log)
    assert found.count.max() <= 2
    assert any("repeat every 1" in warning for warning in log.warnings)
    assert any("only 2 scatterer" in warning for warning in log.warnings)


def test_tuning_is_cached_seeded_and_survives_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOSAR_CACHE_DIR", str(tmp_path))

    def run():
        log = Log()
        found = ts.invert_pixels(
            SAMPLES, KZ, SEARCH, detection=BENCHMARK, options={"momentum": 0.1}, feedback=log
        )
        return any("Tuning" in line for line in log.infos), found.height_m.tobytes()

    first, second = run(), run()
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:20])
    assert first == run() == (True, second[1])
    assert not second[0]


def test_preparing_can_be_cancelled():
    class Impatient(ts.Feedback):
        def cancelled(self):
            return True

    with pytest.raises(ts.CancelledError):
        ts.invert_pixels(SAMPLES[:, :24], MOVING_KZ, ts.Search((1, 77)), feedback=Impatient())


def test_the_thresholds_do_not_depend_on_the_threads(tmp_path, monkeypatch):
    found = []
    for threads in (1, 3):
        monkeypatch.setenv("TOMOSAR_CACHE_DIR", str(tmp_path / str(threads)))
        detection = ts.Detection(0.05, 2)
        plan = plan_detector(KZ[None], None, SEARCH, method="sl1mmer", detection=detection, threads=threads)
        found.append([each.values for each in plan.thresholds])
    np.testing.assert_array_equal(*found)

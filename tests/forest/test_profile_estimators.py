import sys

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import tomosar_plugin as ts
from benchmarks.forest_peers import cvxpy_wavelet_cs, numpy_capon, wavelet_objective
from tomosar_plugin.signal.resolution import ambiguity

METHODS = ["beamforming", "capon", "wavelet-cs"]
HEIGHTS = np.linspace(-10, 30, 41)
KZ = np.linspace(0, 0.6, 6)
SEEDS = st.integers(0, 9999)


@pytest.fixture(scope="module")
def transect(data):
    return loadmat(data / "biosar-forest" / "biosar_profile_az116.mat")


def scene(seed, pixels=5, images=6, looks=30):
    """Covariances of unit mean power from random layers and noise, with kz that differs by pixel."""
    random = np.random.default_rng(seed)
    kz = (np.linspace(0, 0.5, images) + random.normal(0, 0.01, images)) * random.uniform(0.4, 1, (pixels, 1))
    steering = np.exp(1j * kz[..., None] * random.uniform(-3, 25, (pixels, 1, 3)))
    samples = steering @ random.normal(size=(pixels, 3, 2 * looks)).view(complex)
    samples += 0.3 * random.normal(size=(pixels, images, 2 * looks)).view(complex)
    covariance = samples @ samples.conj().transpose(0, 2, 1)
    return covariance * images / np.einsum("pii->p", covariance.real)[:, None, None], kz


def layer(height_m, kz):
    steering = np.exp(1j * kz * height_m)
    return steering[..., :, None] * steering[..., None, :].conj()


def excess_over_cvxpy(covariance, kz, heights, weight):
    ours = ts.profiles(covariance, kz, heights, "wavelet-cs", regularisation=weight)
    assert ours.min() >= 0
    values = [
        [wavelet_objective(*pixel, heights, weight) for pixel in zip(found, covariance, kz, strict=True)]
        for found in (ours, cvxpy_wavelet_cs(covariance, kz, heights, weight))
    ]
    return np.abs(np.divide(*values) - 1).max()


def test_capon_equals_the_authors_tomogram(transect):
    found = ts.profiles(transect["Rsp"], transect["kz_sel"], transect["zw"].ravel(), loading=0.5)
    np.testing.assert_allclose(found, transect["Tomo_SP_CP"].real.T, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_real_forest_shows_its_ground_and_canopy(transect, method):
    heights, log = transect["zw"].ravel(), Log()
    found = ts.profiles(transect["Rsp"], transect["kz_sel"], heights, method, feedback=log)
    peaks = (found[:, 1:-1] > found[:, :-2]) & (found[:, 1:-1] >= found[:, 2:])
    strength, inner = np.where(peaks, found[:, 1:-1], 0), heights[1:-1]
    for side, (low, high) in ((inner < 5, (-2, 2)), (inner >= 5, (10, 18))):
        seen = strength[:, side].max(axis=1) > 0.2 * found.max(axis=1)
        assert seen.mean() > 0.25
        assert low <= np.median(inner[side][strength[seen][:, side].argmax(axis=1)]) <= high
    assert not log.warnings


def test_wavelet_cs_reaches_cvxpys_objective_on_the_real_forest(transect):
    assert (
        excess_over_cvxpy(transect["Rsp"][::75], transect["kz_sel"][::75], transect["zw"].ravel(), 0.5) < 1e-3
    )


@pytest.mark.parametrize(
    ("images", "heights", "weight"), [(2, 5, 0.5), (3, 41, 0.02), (6, 64, 20), (6, 201, 2), (10, 81, 0.5)]
)
def test_wavelet_cs_reaches_cvxpys_objective_at_any_size(images, heights, weight):
    assert excess_over_cvxpy(*scene(1, 3, images), np.linspace(-10, 30, heights), weight) < 1e-3


@given(SEEDS, st.integers(2, 12), st.sampled_from([0, 0.01, 2]))
def test_the_filters_equal_their_formulas_and_capon_passes_less(seed, images, loading):
    covariance, kz = scene(seed, 19, images)
    steering = np.exp(1j * kz[..., None] * HEIGHTS)
    beam = np.einsum("pmh,pmn,pnh->ph", steering.conj(), covariance, steering).real / images**2
    np.testing.assert_allclose(ts.profiles(covariance, kz, HEIGHTS, "beamforming"), beam, atol=1e-5)
    capon = ts.profiles(covariance, kz, HEIGHTS, loading=loading)
    np.testing.assert_allclose(capon, numpy_capon(covariance, kz, HEIGHTS, loading), rtol=1e-3)
    assert (capon <= 1.001 * (beam + loading / images)).all()


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=10)
@given(SEEDS, st.integers(-60, 60))
def test_a_profile_scales_with_power_and_ignores_the_other_pixels(method, seed, exponent):
    covariance, kz = scene(seed, 21)
    order = np.random.default_rng(seed).permutation(21)[:11]
    found = ts.profiles(covariance[order] * 2.0**exponent, kz[order], HEIGHTS, method)
    np.testing.assert_array_equal(found, ts.profiles(covariance, kz, HEIGHTS, method)[order] * 2.0**exponent)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=10)
@given(st.integers(-5, 25))
def test_a_lone_layer_peaks_at_its_height_under_each_pixels_kz(method, height_m):
    kz = np.outer([1, 0.7, 0.4], KZ)
    found = ts.profiles(layer(height_m, kz), kz, HEIGHTS, method)
    assert np.abs(HEIGHTS[found.argmax(axis=1)] - height_m).max() <= (method == "wavelet-cs")


@pytest.mark.parametrize("method", METHODS)
def test_only_no_data_gives_nan_even_with_one_look(method):
    covariance, kz = scene(0, 8, looks=1)
    covariance[0], covariance[1, 2, 3], covariance[2, 1, 1], kz[3, 1] = 0, np.nan, np.inf, np.nan
    log = Log()
    found = ts.profiles(covariance, kz, HEIGHTS, method, looks=1, feedback=log)
    assert np.isnan(found[:4]).all()
    assert np.isfinite(found[4:]).all()
    assert found[4:].min() >= 0
    assert "1 looks are too few for 6 images" in log.warnings[0]


def test_singular_pixels_are_loaded_with_one_warning():
    covariance, kz = scene(0, 5000, looks=2)
    log = Log()
    found = ts.profiles(covariance, kz, HEIGHTS, loading=0, feedback=log)
    np.testing.assert_allclose(found, numpy_capon(covariance, kz, HEIGHTS, 1e-3), rtol=0.01)
    assert len(log.warnings) == 1
    assert "singular" in log.warnings[0]


def test_a_range_beyond_the_ambiguity_height_is_named():
    log = Log()
    ts.profiles(scene(0, 2)[0], [KZ / 2, KZ], np.arange(-10, 50), feedback=log)
    assert "ambiguity height, which is as low as 52.4 m" in log.warnings[0]
    assert ambiguity(np.repeat(KZ, 2)[None]) == pytest.approx(2 * np.pi / 0.12, rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "music"}, "no forest method 'music'"),
        ({"loading": -1}, "loading of capon is -1"),
        ({"method": "beamforming", "loading": 1}, "no option 'loading'"),
        ({"loading": 0, "looks": 4}, "from 4 looks is singular"),
        ({"model": "forest.npz"}, "takes no model"),
        ({"kz": KZ[:5]}, "kz is float64 shaped"),
        ({"kz": 0 * KZ}, "same baseline"),
        ({"heights_m": HEIGHTS[::-1]}, "not finite and rising"),
        ({"covariance": np.eye(6)}, "The covariance is"),
        ({"covariance": np.triu(layer(3, KZ))[None]}, "not Hermitian"),
        ({"covariance": (2 * layer(3, KZ) - np.eye(6))[None]}, "negative eigenvalue"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ts.InputError, match=message):
        ts.profiles(**{"covariance": scene(0)[0], "kz": KZ, "heights_m": HEIGHTS, **change})


def test_only_wavelet_cs_needs_pywavelets(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    assert np.isfinite(ts.profiles(*scene(0), HEIGHTS)).all()
    with pytest.raises(ts.InputError, match="PyWavelets"):
        ts.profiles(*scene(0), HEIGHTS, "wavelet-cs")

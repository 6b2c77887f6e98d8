import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.signal.covariance import correlation, window_covariance

PAIRS = st.tuples(st.integers(1, 4), st.integers(1, 4))


def holed_samples(seed):
    random = np.random.default_rng(seed)
    samples = random.normal(size=(13, 14, 6)).view(complex).astype(np.complex64)
    for no_data in (0, np.nan, np.inf):
        samples[random.random(samples.shape) < 0.03] = no_data
    samples[:4, :4] = 0
    return samples


@given(st.integers(0, 999), PAIRS, PAIRS)
def test_each_window_is_the_mean_over_its_valid_pixels(seed, window, step):
    samples = holed_samples(seed)
    covariance, looks = window_covariance(samples, window, step)
    views = np.lib.stride_tricks.sliding_window_view(samples, window, (0, 1))[:: step[0], :: step[1]]
    valid = (np.isfinite(views) & (views != 0)).all(axis=2, keepdims=True)
    views = np.where(valid, views, 0)
    np.testing.assert_array_equal(looks, valid.sum(axis=(2, 3, 4)))
    sums = np.einsum("rcmij,rcnij->rcmn", views, views.conj())
    np.testing.assert_allclose(covariance, sums / np.maximum(looks, 1)[..., None, None], atol=1e-5)


@given(st.integers(0, 999), PAIRS, PAIRS, st.tuples(st.integers(0, 2), st.integers(0, 2)))
def test_a_tile_gives_the_same_bits_as_the_whole(seed, window, step, start):
    samples = holed_samples(seed)
    tile = window_covariance(samples[start[0] * step[0] : -1, start[1] * step[1] : -2], window, step)[0]
    whole = window_covariance(samples, window, step)[0][start[0] :, start[1] :]
    assert tile.size
    np.testing.assert_array_equal(tile, whole[: tile.shape[0], : tile.shape[1]])


@given(st.integers(0, 999))
def test_correlation_has_a_unit_diagonal_whatever_the_images_gains(seed):
    samples = holed_samples(seed)
    covariance, looks = window_covariance(samples, (3, 3))
    plain = correlation(covariance)
    gained = correlation(window_covariance(np.nan_to_num(samples, posinf=0) * [1e-3, 1, 50], (3, 3))[0])
    np.testing.assert_allclose(gained, plain, atol=1e-5)
    np.testing.assert_allclose(np.einsum("pii->pi", plain[looks > 0]), 1, atol=1e-5)
    assert not plain[looks == 0].any()


@pytest.mark.parametrize("window", [(0, 3), (2.5, 3), (3,)])
def test_a_bad_window_is_refused(window):
    with pytest.raises(ts.InputError, match="The window is"):
        window_covariance(holed_samples(0), window)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomosar_plugin.forest.network import VARIANTS, EncoderDecoder
from tomosar_plugin.forest.training_examples import (
    PRESETS,
    ForestGeometry,
    disturbed,
    speckled,
    two_layers,
    varied_layers,
    with_understorey,
)

KZ = np.array([[0, 0.1, 0.23, 0.31, 0.45]])
GEOMETRY = ForestGeometry.of(KZ, np.array([-10.0, 30.0]))


@pytest.mark.parametrize("name", VARIANTS)
def test_gradients_match_finite_differences(name):
    variant, random = VARIANTS[name](GEOMETRY), np.random.default_rng(0)
    weights = {key: random.normal(0, (2 / shape[0]) ** 0.5, shape) for key, shape in variant.shapes.items()}
    batch = random.random((7, variant.shapes["w0"][0])), random.random((7, 128))
    loss, gradients = variant.gradients(weights, batch)
    assert loss == pytest.approx(variant.loss(weights, batch))
    for key, values in weights.items():
        step = 1e-7 * random.standard_normal(values.shape)
        above, below = (variant.loss({**weights, key: values + sign * step}, batch) for sign in (1, -1))
        assert np.vdot(gradients[key], step) == pytest.approx((above - below) / 2, rel=1e-4, abs=0)


def test_the_encoder_decoder_is_the_papers():
    variant = EncoderDecoder(GEOMETRY)
    assert list(variant.shapes) == [f"w{layer}" for layer in range(8)]
    sizes = [128, *(shape[1] for shape in variant.shapes.values())]
    assert sizes == sizes[::-1]
    assert sizes[4] == min(sizes) == 5
    echo = np.exp(1j * KZ[0] * 12) * [1, 2, 3, 4, 5]
    beam = np.abs(np.exp(1j * np.outer(12 - GEOMETRY.heights_m, KZ[0])).mean(axis=1)) ** 2
    np.testing.assert_allclose(variant.inputs(np.outer(echo, echo.conj())[None], KZ)[0], beam, atol=1e-4)


@given(st.integers(0, 1000), st.sampled_from(list(PRESETS)))
def test_a_forests_covariance_is_the_fourier_transform_of_its_profile(seed, preset):
    forest, heights_m = two_layers(PRESETS[preset], 1, np.random.default_rng(seed)), np.arange(-60, 110, 0.25)
    steering = np.exp(1j * np.outer(KZ[0], heights_m))
    summed = (steering * forest.profiles(heights_m) * 0.25) @ steering.conj().T
    np.testing.assert_allclose(forest.covariance(KZ)[0], summed, atol=1e-4)


def test_varied_forests_have_one_to_three_layers_noise_and_decorrelation():
    forests = varied_layers(PRESETS["boreal"], 300, np.random.default_rng(0))
    assert set((forests.powers > 0).sum(axis=1)) == {1, 2, 3}
    assert 0.6 < forests.powers.sum(axis=1).min() < 0.75
    assert 0.7 <= forests.coherences.min() < 0.8


@given(st.integers(0, 1000))
def test_faults_leave_a_covariance_of_the_same_power_and_less_coherence(seed):
    random, kz = np.random.default_rng(seed), np.repeat(KZ, 20, axis=0)
    plain = varied_layers(PRESETS["mixed"], 20, random)
    forests = with_understorey(plain, random)
    np.testing.assert_allclose(forests.powers.sum(axis=1), plain.powers.sum(axis=1))
    ideal = forests.covariance(kz)
    spoilt = disturbed(ideal, kz, random)
    np.testing.assert_allclose(spoilt, spoilt.conj().transpose(0, 2, 1), atol=1e-6)
    np.testing.assert_allclose(np.einsum("pii->pi", spoilt), 1, atol=1e-6)
    assert np.linalg.eigvalsh(spoilt).min() > 0
    assert (np.abs(spoilt) < np.abs(ideal))[:, 0, 1:].all()


@pytest.mark.parametrize("looks", [2, 20])
def test_speckle_has_the_moments_and_rank_of_so_many_looks(looks):
    random = np.random.default_rng(0)
    truth = varied_layers(PRESETS["boreal"], 1, random).covariance(KZ)
    drawn = speckled(np.repeat(truth, 10_000, axis=0), np.full(10_000, looks), random)
    np.testing.assert_allclose(drawn.mean(axis=0), truth[0], atol=0.03)
    np.testing.assert_allclose(drawn.var(axis=0), 1 / looks, rtol=0.1)
    assert np.linalg.matrix_rank(drawn[0]) == min(looks, 5)

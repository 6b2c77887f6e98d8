"""The networks against their papers' equations, and their training against calculus."""

from itertools import repeat

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from network_cases import KZ, SIX, both_networks, by_the_papers, version_1

import tomosar_plugin as ts
from tomosar_plugin.io.model_file import read_model
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.training import train
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.unrolled import Examples, examples

GEOMETRY = NetworkGeometry.of(SIX.rates, (-20, 20), 96)


def disturbed(weights, random, size):
    def noise(values):
        return random.normal(size=values.view(values.real.dtype).shape).astype(values.real.dtype)

    return {name: values + size * noise(values).view(values.dtype) for name, values in weights.items()}


@both_networks
def test_gradients_equal_finite_differences(network):
    random, objective = np.random.default_rng(0), network.objective(GEOMETRY.grid, np.complex128)
    weights = disturbed(objective.start(4), random, 0.05)
    batch = Examples(*(each.astype(complex) for each in examples(GEOMETRY.grid, 12, random)))
    loss, gradients = objective.gradients(weights, batch)
    assert loss == objective.loss(weights, batch)
    assert gradients.keys() == weights.keys()
    for name, values in weights.items():
        for _ in range(4):
            nudge = disturbed({name: np.zeros_like(values)}, random, 1e-8)[name]
            up, down = (objective.loss({**weights, name: values + each}, batch) for each in (nudge, -nudge))
            assert np.vdot(gradients[name], nudge).real * 1e8 == pytest.approx((up - down) / 2e-8, rel=1e-4)


@both_networks
def test_the_kernel_and_the_training_both_follow_the_papers_equations(network):
    random, grid = np.random.default_rng(1), GEOMETRY.grid
    objective, batch = network.objective(grid), examples(grid, 37, random)
    weights = disturbed(objective.start(5), random, 0.05)
    model = Model(
        network.name, network.stored(objective.layers(weights, grid.matrix), grid), GEOMETRY.record, {}, None
    )
    samples = batch.samples * np.float32(np.sqrt(6))
    expected = np.array([by_the_papers(model, g) for g in samples])
    np.testing.assert_allclose(
        network(grid.space, {}, Log(), model).profiles(samples, None), expected, atol=1e-4
    )
    errors = np.linalg.norm(expected / np.sqrt(6) - batch.profiles, axis=1) / np.linalg.norm(
        batch.profiles, axis=1
    )
    assert objective.loss(weights, batch) == pytest.approx(np.mean(errors**2), rel=1e-4)


@both_networks
@given(scale=st.floats(0.3, 3), shift_m=st.floats(-300, 300))
def test_a_scale_of_kz_is_a_scale_of_height_and_a_shift_of_the_search_is_a_phase(network, scale, shift_m):
    model, kz = read_model(version_1(network)), KZ - KZ.mean()
    g = np.exp(1j * kz * -4.1) + 0.7j * np.exp(1j * kz * 5.3)
    space = Space(np.array([scale * KZ]), shift_m + np.array([[-11, 11]]) / scale)
    solver = network(space, {}, Log(), model)
    moved = (g * np.exp(1j * scale * kz * shift_m)).astype(np.complex64)
    np.testing.assert_allclose(solver.profiles(moved[None], None)[0], by_the_papers(model, g), atol=1e-3)
    np.testing.assert_allclose(solver.grid.space.bounds, space.bounds, atol=1e-6)


@both_networks
@given(low_m=st.floats(-50, 50), length_m=st.floats(0.1, 22))
def test_candidates_stay_inside_a_shorter_search(network, low_m, length_m):
    space = Space(SIX.rates, np.array([[low_m, low_m + length_m]]))
    samples = examples(GEOMETRY.grid, 16, np.random.default_rng(2)).samples * np.float32(np.sqrt(6))
    found = network(space, {}, Log(), read_model(version_1(network))).candidates(samples, np.ones(16), 2)
    assert np.isfinite(found[:, 0]).all()
    assert np.nanmax(np.abs(found - space.bounds.mean())) <= length_m / 2 + 1e-4


class Distance:
    def loss(self, weights, target):
        return float(np.sum(np.abs(weights["z"] - target) ** 2))

    def gradients(self, weights, target):
        return self.loss(weights, target), {"z": 2 * (weights["z"] - target)}


def descend(target, validation):
    start = {"z": np.zeros(2, np.complex64)}
    return train(Distance(), start, repeat(target), validation, rates={"z": 0.1}, steps=300, feedback=Log())


def test_the_loop_finds_a_complex_minimum_and_keeps_what_validates_best():
    target = np.array([1 + 2j, -3j])
    weights, losses = descend(target, target)
    np.testing.assert_allclose(weights["z"], target, atol=1e-3)
    assert (losses.steps[0], losses.steps[-1], losses.validation[0]) == (0, 300, pytest.approx(14))
    weights, losses = descend(target, target / 2)
    assert Distance().loss(weights, target / 2) == losses.validation.min() < losses.validation[-1] / 2


def test_a_training_that_diverges_says_so():
    with pytest.raises(ts.TomoSARError, match="diverged at step 1"):
        descend(np.array([np.nan, 0]), np.zeros(2))

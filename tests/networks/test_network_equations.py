"""The networks against their papers' equations, and their training against calculus."""

from itertools import repeat

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from network_cases import KZ, SIX, by_the_papers, every_network, version_1

import tomosar_plugin as ts
from tomosar_plugin.io.model_file import read_model
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.training import train
from tomosar_plugin.urban.networks.alista import Alista, merged_pairs
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.examples import Examples, examples

GEOMETRY = NetworkGeometry.of(SIX.rates, (-20, 20), 96)


def disturbed(weights, random, size):
    def noise(values):
        return random.normal(size=values.view(values.real.dtype).shape).astype(values.real.dtype)

    return {name: values + size * noise(values).view(values.dtype) for name, values in weights.items()}


@every_network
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


@every_network
def test_the_kernel_and_the_training_both_follow_the_papers_equations(network):
    random, grid = np.random.default_rng(1), GEOMETRY.grid
    objective, batch = network.objective(grid), examples(grid, 37, random)
    weights = disturbed(objective.start(5), random, 0.05)
    model = Model(network.name, network.stored(weights, grid), GEOMETRY.record, {}, None)
    samples = batch.samples * np.float32(np.sqrt(6))
    expected = np.array([by_the_papers(model, g) for g in samples])
    np.testing.assert_allclose(
        network(grid.space, {}, Log(), model).profiles(samples, None), expected, atol=1e-4
    )
    learned = np.array([by_the_papers(model, g, floor=False) for g in samples]) / np.sqrt(6)
    errors = np.linalg.norm(learned - batch.profiles, axis=1) / np.linalg.norm(batch.profiles, axis=1)
    merged = 5 * merged_pairs(learned, batch.profiles)[0] if network is Alista else 0
    assert objective.loss(weights, batch) == pytest.approx(np.mean(errors**2) + merged, rel=1e-4)


def test_alista_learns_only_steps_and_thresholds_and_its_weights_are_the_analytic_ones():
    model, matrix = Alista.trained(GEOMETRY, 3, 20, 0, Log()), GEOMETRY.grid.matrix
    start = Alista.trained(GEOMETRY, 3, 0, 0, Log())
    changed = {name for name, values in model.weights.items() if (values != start.weights[name]).any()}
    assert changed == {"step", "theta"}
    np.testing.assert_allclose(np.diag(model.weights["w"].conj().T @ matrix), 1, atol=1e-5)
    assert np.linalg.norm(model.weights["w"].conj().T @ matrix) < np.linalg.norm(matrix.conj().T @ matrix)


def test_a_pair_counts_as_merged_until_its_profile_dips():
    truth, merged, parted = np.array(
        [[[0, 1, 0, 0, 0, 1j, 0]], [[0, 1, 2, 3, 2, 1, 0]], [[0, 2, 1, 0, 1, 2, 0]]], complex
    )
    assert merged_pairs(merged, truth)[0] > 0.99
    assert merged_pairs(parted, truth)[0] < 0.01
    assert merged_pairs(merged, merged)[0] == 0


@every_network
@given(st.lists(st.integers(0, 39), min_size=1, max_size=20))
def test_a_profile_does_not_depend_on_the_other_pixels(network, rows):
    solver = network(Space(SIX.rates, np.array([[0, 22]])), {}, Log(), read_model(version_1(network)))
    samples = examples(solver.grid, 40, np.random.default_rng(3)).samples * np.float32(np.sqrt(6))
    samples[0] = np.nan
    whole, part = solver.profiles(samples, None), solver.profiles(samples[rows], None)
    sound = np.array(rows) > 0
    np.testing.assert_array_equal(part[sound], whole[rows][sound])


@every_network
@given(scale=st.floats(0.3, 3), shift_m=st.floats(-300, 300))
def test_a_scale_of_kz_is_a_scale_of_height_and_a_shift_of_the_search_is_a_phase(network, scale, shift_m):
    model, kz = read_model(version_1(network)), KZ - KZ.mean()
    g = np.exp(1j * kz * -4.1) + 0.7j * np.exp(1j * kz * 5.3)
    space = Space(np.array([scale * KZ]), shift_m + np.array([[-11, 11]]) / scale)
    solver = network(space, {}, Log(), model)
    moved = (g * np.exp(1j * scale * kz * shift_m)).astype(np.complex64)
    np.testing.assert_allclose(solver.profiles(moved[None], None)[0], by_the_papers(model, g), atol=1e-3)
    np.testing.assert_allclose(solver.grid.space.bounds, space.bounds, atol=1e-6)


@every_network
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

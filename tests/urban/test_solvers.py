"""Each solver's raw profile against a plain statement of its equations, or an outside solver."""

import tracemalloc

import cvxpy
import numpy as np
import pytest
from feedback_log import Log
from urban_cases import MOVING, soft

from benchmarks.geometries import REGULAR
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Grid, Space, unit_power
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.urban.orders import OrderFitter, proposer
from tomosar_plugin.urban.solvers.hyperlista import HyperLista
from tomosar_plugin.urban.solvers.hyperlista_abt import HyperListaAbt
from tomosar_plugin.urban.solvers.sl1mmer import Sl1mmer, minimise_l1
from tomosar_plugin.urban.solvers.solver import strongest_peaks
from tomosar_plugin.urban.solvers.svd_wiener import SvdWiener
from tomosar_plugin.urban.solvers.tuning import CandidateLoss

both_spaces = pytest.mark.parametrize("space", [REGULAR, MOVING], ids=["3-D", "5-D"])


def pixels(space, count, snr_db=8.0):
    trials = scattered(space, np.full((count, 2), snr_db), np.random.default_rng(5), (0.5, 2))
    samples, power = unit_power(trials.samples)
    return samples, 1 / power


def loaded_weights(matrix):
    covariance = matrix @ matrix.conj().T
    weights = np.linalg.solve(covariance + np.linalg.norm(covariance, 2) * np.eye(len(matrix)), matrix)
    return weights / np.diag(weights.conj().T @ matrix).real


def scaled_match(matrix, data):
    matched = matrix.conj().T @ data
    return matched * (np.linalg.norm(matched) / np.linalg.norm(matrix @ matched)) ** 2


@both_spaces
def test_abt_follows_its_equations(space):
    h1, h2 = (0.1, 0.1) if space.axes == 1 else (0.004, 0.02)
    solver = HyperListaAbt(space, {"threshold": h1, "momentum": h2, "block_decay": 0.8, "layers": 8}, Log())
    matrix, (samples, noise) = solver.grid.matrix, pixels(space, 3)
    weights = loaded_weights(matrix)
    for data, found in zip(samples, solver.profiles(samples, noise), strict=True):
        x = scaled_match(matrix, data)
        before = x.copy()
        for i in map(slice, solver.blocks.first, solver.blocks.end):
            atoms, adjoint = matrix[:, i], weights[:, i].conj().T
            theta = h1 * np.abs(np.linalg.pinv(atoms, 0.1) @ (atoms @ x[i] - data)).sum()
            beta = min(h2 * np.count_nonzero(x[i]), 0.9)
            gradient = adjoint @ (data - matrix @ x) / np.linalg.norm(adjoint @ atoms, 2)
            before[i], x[i] = x[i], soft(x[i] + gradient + beta * (x[i] - before[i]), theta)
        assert 0 < np.count_nonzero(x) < len(x)
        np.testing.assert_allclose(found, x, atol=2e-3 * np.abs(x).max())


def test_abt_blocks_start_at_half_a_cell_shrink_and_cover_every_atom_in_random_order():
    solver = HyperListaAbt(REGULAR, {"threshold": 0.1, "momentum": 0, "block_decay": 0.5, "layers": 3}, Log())
    assert solver.grid.shape == (40,)
    layers = np.split(np.column_stack([solver.blocks.first, solver.blocks.end]), [10, 30])
    for layer, width in zip(layers, (4, 2, 1), strict=True):
        in_order = [[first, first + width] for first in range(0, 40, width)]
        assert sorted(layer.tolist()) == in_order != layer.tolist()


@both_spaces
def test_hyperlista_follows_its_equations(space):
    c1, c2, c3 = (0.02, 0.03, 2.0) if space.axes == 1 else (0.003, 0.01, 3.0)
    solver = HyperLista(space, {"threshold": c1, "momentum": c2, "support": c3, "layers": 8}, Log())
    matrix, (samples, noise) = solver.grid.matrix, pixels(space, 3)
    adjoint, inverse = loaded_weights(matrix).conj().T, np.linalg.pinv(matrix, 0.1)
    adjoint /= np.linalg.norm(adjoint @ matrix, 2)
    for data, found in zip(samples, solver.profiles(samples, noise), strict=True):
        before = x = scaled_match(matrix, data)
        for _ in range(8):
            error = np.abs(inverse @ (matrix @ x - data)).sum()
            p = max(int(c3 * np.log(np.abs(inverse @ data).sum() / error)), 0)
            moved = x + adjoint @ (data - matrix @ x) + min(c2 * np.count_nonzero(x), 0.9) * (x - before)
            before, x = x, soft(moved, c1 * error)
            selected = np.argsort(-np.abs(moved))[:p]
            x[selected] = moved[selected]
        assert 0 < p < np.count_nonzero(x) < len(x)
        np.testing.assert_allclose(found, x, atol=2e-3 * np.abs(x).max())


@both_spaces
def test_svd_wiener_is_the_linear_estimate_of_least_squared_error(space):
    solver = SvdWiener(space, SvdWiener.checked({}), Log())
    matrix, (samples, noise) = solver.grid.matrix, pixels(space, 3)
    for data, power, found in zip(samples, noise, solver.profiles(samples, noise), strict=True):
        prior = (1 - power) * space.images / matrix.shape[1]
        covariance = prior * matrix @ matrix.conj().T + power * np.eye(space.images)
        expected = prior * matrix.conj().T @ np.linalg.solve(covariance, data)
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_tuning_beats_poor_settings_and_keeps_what_the_user_fixed():
    tuned = HyperListaAbt.tuned(REGULAR, {"layers": 15, "block_decay": 0.9}, Log())
    assert tuned["block_decay"] == 0.9
    loss = CandidateLoss(HyperListaAbt, REGULAR, Log())
    assert loss(tuned) < 0.5 * min(loss({**tuned, "threshold": value}) for value in (1e-4, 3.0))


@pytest.mark.parametrize("grid", [Grid(REGULAR, (201,)), Sl1mmer.grid_of(MOVING)], ids=["3-D", "5-D"])
@pytest.mark.parametrize("snr_db", [0.0, 20.0])
def test_the_l1_objective_is_within_a_thousandth_of_cvxpys(grid, snr_db):
    samples, noise = pixels(grid.space, 3, snr_db)
    matrix, penalties = grid.matrix, 2 * np.sqrt(noise * np.log(grid.size))
    profiles, gaps = minimise_l1(samples, grid.dictionary, penalties, 1e-3)
    assert (gaps <= 1e-3).all()
    for data, penalty, profile in zip(samples, penalties, profiles, strict=True):
        x = cvxpy.Variable(grid.size, complex=True)
        cost = cvxpy.sum_squares(data - matrix @ x) + penalty * cvxpy.norm1(x)
        best = cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)
        ours = np.sum(np.abs(data - matrix @ profile) ** 2) + penalty * np.abs(profile).sum()
        assert ours == pytest.approx(best, rel=1e-3)


@both_spaces
def test_sl1mmer_converges_from_noise_to_bright_pixels(space):
    log = Log()
    solver = Sl1mmer(space, Sl1mmer.checked({}), log)
    for snr_db in (-10.0, 6.0, 40.0):
        assert np.isfinite(solver.profiles(*pixels(space, 300, snr_db))).all()
    assert not log.warnings


def test_sl1mmer_says_when_it_does_not_converge():
    log = Log()
    Sl1mmer(MOVING, {"penalty_factor": 0.01, "tolerance": 1e-5}, log).profiles(*pixels(MOVING, 2))
    assert "stopped short" in log.warnings[0]


def test_peaks_are_ranked_centred_and_do_not_wrap_round_an_edge():
    grid = Grid(MOVING, (6, 4, 3))
    profile = np.zeros(grid.shape, np.complex64)
    profile[1, 3, 2], profile[2, 0, 0], profile[3, 0, 0] = 5j, 3, -1
    places = grid.positions.reshape(*grid.shape, 3)
    expected = [places[1, 3, 2], 0.75 * places[2, 0, 0] + 0.25 * places[3, 0, 0], [np.nan] * 3]
    np.testing.assert_allclose(strongest_peaks(profile.reshape(1, -1), grid, 3)[0], expected, atol=1e-5)


def test_the_papers_full_range_takes_less_for_256_pixels_than_its_500_000_atoms_for_one():
    space = Space(MOVING.rates, np.array([[0.0, 200], [-20, 20], [-10, 10]]))
    trials = scattered(space, np.full((256, 1), 10.0), np.random.default_rng(0))
    samples, kz = unit_power(trials.samples)[0], np.tile(np.float32(space.rates[0]), (256, 1))
    settings = {"threshold": 0.004, "momentum": 0.02, "block_decay": 0.8, "layers": 15}
    propose = proposer(HyperListaAbt(space, settings, Log()), samples, np.ones(256), 3)
    orders = OrderFitter(space, 3, 0.05)
    orders.fit(samples, kz, propose)  # Compiling must not count.
    tracemalloc.start()
    try:
        single, peak_bytes = orders.fit(samples, kz, propose)[0], tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.abs((single.positions - trials.positions) / space.resolution).max() < 0.2
    assert matching_grid(space).size < 10_000
    assert peak_bytes < 500_000 * samples.itemsize

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from tomosar_plugin.calibration.arcs import Arcs
from tomosar_plugin.calibration.datum import lowest_layer
from tomosar_plugin.calibration.network import integrate, usable_points
from tomosar_plugin.calibration.ps import MOST_POINTS, candidate_tiles, cell_size, pick_candidates
from tomosar_plugin.calibration.smoothing import Scene, Smoother
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.phase_screen import PhaseScreen, screen_correction
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window


@settings(max_examples=15)
@given(st.integers(1, 60_000), st.integers(1, 60_000), st.integers(5, 500))
def test_points_tiles_and_lattices_are_bounded_for_any_scene(rows, columns, images):
    window = Window(0, 0, rows, columns)
    cell = cell_size(window)
    assert len(window.tiles(cell)) <= MOST_POINTS
    assert max(tile.rows * tile.columns for tile in candidate_tiles(window, cell, images)) * images <= 2e6
    assert max(Smoother(Scene((rows, columns), (14, 3)), np.zeros((1, 2), int), 1, Feedback()).shape) <= 256


def test_each_cell_gives_its_steady_pixel_whatever_the_gain_of_each_image():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(16, 16, 12, 2)) @ [1, 1j]
    samples[1::4, 2::4] += 8
    samples[:4] = 0
    samples = (samples * rng.uniform(1, 50, 12)).reshape(-1, 12).astype(np.complex64)
    found = pick_candidates(StackTile(samples, np.ones((256, 12), np.float32)), Window(32, 64, 16, 16), 4)
    assert found.pixels.tolist() == [[row, column] for row in (37, 41, 45) for column in (66, 70, 74, 78)]


def test_a_tile_with_no_data_gives_no_candidates():
    empty = StackTile(np.zeros((16, 7), np.complex64), np.zeros((16, 7), np.float32))
    assert pick_candidates(empty, Window(0, 0, 4, 4), 4).phasors.shape == (0, 7)


@given(st.integers(0, 1000))
def test_integration_survives_arcs_that_are_wrong_by_whole_cells(seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0, 100, (300, 2))
    corners = np.sort(Delaunay(rng.random((300, 2))).simplices, axis=1)
    ends = np.unique(corners[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2), axis=0)
    differences = truth[ends[:, 1]] - truth[ends[:, 0]]
    differences[rng.choice(len(ends), 40, replace=False)] += rng.uniform(-100, 100, (40, 2))
    solved = integrate(Arcs(ends, differences, np.ones(len(ends))), 300, np.array([20.0, 20.0]), Feedback())
    errors = solved.positions - truth
    assert np.mean(np.abs(errors - np.median(errors, axis=0)).max(axis=1) < 0.5) > 0.97


def test_an_island_amid_a_larger_one_or_too_small_is_left_out():
    rng = np.random.default_rng(0)
    town, tower, village, farm = (
        rng.uniform(0, size, (n, 2)) for size, n in [(500, 400), (30, 50), (99, 30), (9, 5)]
    )
    islands = np.repeat(np.arange(4), [400, 50, 30, 5])
    usable = usable_points(islands, np.vstack([town, tower + 200, village + 3000, farm - 3000]))
    assert np.array_equal(usable, np.isin(islands, [0, 2]))


def test_the_ground_is_found_under_more_roofs_and_over_a_few_side_lobes():
    rng = np.random.default_rng(0)
    heights_m = np.concatenate([rng.normal(7, 1, 300), rng.normal(25, 1, 700), rng.uniform(-60, 7, 40)])
    assert lowest_layer(heights_m, 1.0, 0.2) == pytest.approx(7, abs=0.25)


@given(st.integers(1, 90), st.integers(1, 90), st.floats(1, 1e4))
def test_a_lattice_means_the_same_to_the_smoother_and_to_readers(rows, columns, scale_m):
    pixels = np.mgrid[:rows, :columns].reshape(2, -1).T
    smoother = Smoother(Scene((rows, columns), (3, 2)), pixels, scale_m, Feedback())
    nodes = smoother.on_nodes(np.exp(1j * pixels @ [[0.01], [0.02]]), np.ones(len(pixels)))
    screen = PhaseScreen(*smoother.steps, nodes.T.reshape(1, *smoother.shape))
    left = smoother.at_points(nodes) * screen_correction(screen, Window(0, 0, rows, columns))
    assert np.abs(np.angle(left)).max() < 1e-4


@given(st.integers(0, 50_000), st.integers(0, 50_000))
def test_a_screen_moves_with_its_origin_and_holds_beyond_its_nodes(row, column):
    screen = PhaseScreen(3, 5, np.exp(1j * np.random.default_rng(0).random((2, 4, 3))))
    moved = PhaseScreen(3, 5, screen.phasors, row + 2, column + 2)
    expected = screen_correction(screen, Window(0, 0, 12, 14)).reshape(12, 14, 2)
    found = screen_correction(moved, Window(row, column, 14, 16)).reshape(14, 16, 2)
    assert np.allclose(found, np.pad(expected, [(2, 0), (2, 0), (0, 0)], "edge"))
    assert moved != screen

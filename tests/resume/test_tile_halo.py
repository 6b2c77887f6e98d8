"""A job that reads its neighbours gives the same however it is cut, shared out and interrupted."""

from contextlib import nullcontext

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate

import tomosar_plugin as ts
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import Needs
from tomosar_plugin.workflows.running.runner import Cost, Tile, reserve, run_tiled

SCENES = st.builds(Window, st.integers(0, 9), st.integers(0, 9), st.integers(1, 20), st.integers(1, 20))
HALOS = st.tuples(st.integers(0, 5), st.integers(0, 5))
SIZES, THREADS = st.integers(2, 24), st.integers(1, 4)


def weights(halo):
    """No two are alike, so that a shift or a mirroring shows."""
    shape = 2 * np.array(halo) + 1
    return np.arange(1, shape.prod() + 1).reshape(shape)


class FilterJob:
    """A weighted sum over each pixel's neighbours. The image goes on beyond the scene."""

    key = "filter"

    def __init__(self, scene):
        self.scene, self.done = scene, []
        self.image = np.random.default_rng(0).integers(1, 1000, (40, 40))

    def cost(self, tiles):
        return Cost(0, 0, seconds=0)

    def open(self, feedback):
        return nullcontext(self.filter)

    def filter(self, tile):
        self.done.append(tile.write)
        kernel = weights(tile.halo)
        around = sliding_window_view(tile.padded(self.image[tile.read.slices]), kernel.shape)
        return {"sums": (around * kernel).sum(axis=(2, 3))}

    def expected(self, halo):
        return correlate(self.image[self.scene.slices], weights(halo), mode="constant")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    output = tmp_path_factory.mktemp("halo") / "sums"

    def filtered(job, halo, size, threads=1, cancel_at=2.0):
        sums, log = np.zeros_like(job.image), Log(cancel_at)
        with (
            reserve(output, "sums", Needs(1, 1), log, threads=threads) as resources,
            run_tiled(job, halo, job.scene.tiles(size), resources, log) as results,
        ):
            for tile, result in results:
                sums[tile.slices] += result["sums"]
            log.check()
        return sums[job.scene.slices]

    return filtered


@given(SCENES, HALOS, SIZES, THREADS)
def test_any_tiles_and_threads_give_the_filter_of_the_whole_scene(run, scene, halo, size, threads):
    job = FilterJob(scene)
    np.testing.assert_array_equal(run(job, halo, size, threads), job.expected(halo))


@given(SCENES, HALOS, SIZES, SIZES, THREADS, st.floats(0.01, 1))
def test_a_resumed_run_gives_it_too_and_repeats_no_tile(run, scene, halo, size, later_size, threads, share):
    for resumed_size in (size, later_size):
        first, second = FilterJob(scene), FilterJob(scene)
        with pytest.raises(ts.CancelledError):
            run(first, halo, size, threads, cancel_at=share)
        np.testing.assert_array_equal(run(second, halo, resumed_size, threads), second.expected(halo))
        assert first.done
        assert set(second.done) == set(scene.tiles(resumed_size)) - set(first.done)


def test_tiles_that_were_read_with_another_halo_are_not_resumed(run):
    job = FilterJob(Window(0, 0, 12, 12))
    with pytest.raises(ts.CancelledError):
        run(job, 1, 4, cancel_at=0.5)
    np.testing.assert_array_equal(run(job, 2, 4), job.expected((2, 2)))


def test_a_tile_reads_its_halo_as_far_as_the_scene_goes():
    tile = Tile.around(Window(10, 24, 4, 4), (2, 3), Window(10, 20, 30, 9))
    assert tile.read == Window(10, 21, 6, 8)
    assert tile.within(tile.write) == np.s_[0:4, 3:7]

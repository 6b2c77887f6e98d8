"""What a run says before and while it works."""

import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from feedback_log import Log

from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running import budget, threads
from tomosar_plugin.workflows.running.budget import MB, Budget, announce, sampled_seconds, spread_tiles
from tomosar_plugin.workflows.running.compiling import WorkClock, compiling_noted


@pytest.mark.parametrize(("cache", "words"), [(None, "needs about 700 MB"), ("/proc/x", "TOMOSAR_CACHE_DIR")])
def test_the_saved_tiles_count_on_their_own_disk(tmp_path, monkeypatch, cache, words):
    if cache and not Path(cache).parent.is_dir():
        pytest.skip("no second file system is known here")
    monkeypatch.setenv("TOMOSAR_CACHE_DIR", cache or str(tmp_path / "cache"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=350 * MB))
    announce(Budget(1, 100), 1, tmp_path / "out.las", 300 * MB, log := Log(), cache_bytes=400 * MB)
    assert "about 700 MB of disk" in log.infos[0]
    assert [words in warning for warning in log.warnings] == [True]


@pytest.mark.parametrize(("module", "notices"), [("tomosar_plugin.urban", 1), ("another_plugin", 0)])
def test_compiling_our_kernels_is_announced_once(module, notices):
    def double(value):
        return 2 * value

    double.__module__ = module
    compiled, log = numba.njit(double), Log()
    with compiling_noted(log):
        assert (compiled(1), compiled(1.5)) == (2, 3.0)
    assert len(log.infos) == notices


@pytest.mark.parametrize("tile_size", [128, 256, 512])
@pytest.mark.parametrize("empty", [np.s_[:0], np.s_[:, :160], np.s_[:160], np.s_[:, 300:], np.s_[300:]])
def test_the_forecast_holds_where_a_side_of_the_scene_is_empty(monkeypatch, tile_size, empty):
    seconds, spent = np.full((450, 480), 3e-4), []
    seconds[empty] = 1e-6
    monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))
    tiles = Window(0, 0, *seconds.shape).tiles(tile_size)
    forecast = sampled_seconds(lambda piece: spent.append(seconds[piece.slices].sum()), tiles, 32)
    assert 0.5 < forecast / seconds.sum() < 2
    assert sum(spent) < 0.07 * seconds.sum()


def test_the_time_left_counts_pixels_and_leaves_out_the_check():
    sizes, left, feedback = [16, 4, 4, 1], [], Feedback()
    spent = []  # The check takes 50 s, and a pixel 1 s.
    feedback.progress = lambda _, seconds_left: left.append(seconds_left)
    list(
        threads.map_tiles(
            spent.append, sizes, feedback, 1, lambda: spent.append(50), sizes, lambda: sum(spent)
        )
    )
    assert left == pytest.approx([9, 5, 1, 0])


def test_the_work_clock_stands_still_while_compiling():
    clock = WorkClock()
    with clock.listening():
        work, wall = clock(), time.monotonic()
        assert numba.njit(lambda values: values.sum())(np.ones(3)) == 3
        time.sleep(0.02)
        work, wall = clock() - work, time.monotonic() - wall
    assert 0.02 <= work < wall - 0.01


@pytest.mark.parametrize("empty", [np.s_[:0], np.s_[:, :700], np.s_[:700], np.s_[:, 1300:], np.s_[1300:]])
def test_the_tiles_that_go_first_stand_for_all(empty):
    seconds = np.ones((2000, 2100))
    seconds[empty] = 0
    first = spread_tiles(Window(0, 0, *seconds.shape).tiles(128))
    assert np.mean([seconds[tile.slices].mean() for tile in first]) == pytest.approx(seconds.mean(), abs=0.15)

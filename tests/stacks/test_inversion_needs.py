"""A refused run names settings that do fit, and an accepted one stays within its budget."""

import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.workflows.forests.memory_needs import tomogram_needs
from tomosar_plugin.workflows.forests.tomogram_plan import Sampling
from tomosar_plugin.workflows.inversion.memory_needs import inversion_needs
from tomosar_plugin.workflows.running.budget import MB, Needs, memory_budget

HEIGHTS = ts.Search((-15, 140))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads the memory from /proc.")


def wide(share=1.0):
    return ts.Search(*(tuple(share * np.array(span)) for span in ((-300, 500), (-60, 60), (-25, 25))))


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return ts.simulate_stack(tmp_path_factory.mktemp("city") / "city.tif", blocks=2, threads=1)


def refusal(needs, memory_mb):
    try:
        with memory_budget(memory_mb, 1, needs, Log()):
            return ""
    except ts.InputError as error:
        return str(error)


def least_mb(needs):
    return int(re.search(r"least (\d+) MB", refusal(needs, 1))[1])


def test_the_refusal_names_the_largest_tile_size_that_fits(city):
    def needs(side):
        return inversion_needs(city, side, 5, HEIGHTS, "hyperlista-abt")

    for side in (32, 64):
        assert refusal(needs(1024), least_mb(needs(side))).endswith(f"fit with a tile size of {side}.")
        assert not refusal(needs(side), least_mb(needs(side)))
    assert refusal(needs(1024), 300).endswith("leave it out.")


def test_the_halo_and_the_windows_are_counted(city):
    with_halo, without = (inversion_needs(city, 64, halo, HEIGHTS, "hyperlista-abt") for halo in (5, 0))
    assert with_halo.thread_mb > without.thread_mb + (74**2 - 64**2) * 8 * city.image_count / MB + 26


def test_a_wide_search_is_refused_before_any_work_with_ranges_that_fit(city, tmp_path):
    memory_mb = least_mb(inversion_needs(city, 128, 0, wide(0.5), "hyperlista-abt"))
    with pytest.raises(ts.InputError, match=r"would fit with ranges half as long\."):
        ts.invert(city, wide(), tmp_path / "points.las", memory_mb=memory_mb, feedback=(log := Log()))
    assert not any("Tuning" in line or "thresholds" in line for line in log.infos)
    assert not list(tmp_path.iterdir())


def test_training_is_counted_unless_a_model_is_given(city, tmp_path):
    search, cells = ts.Search((-1000, 1000)), Sampling((11, 11), (2, 2), 5)
    urban = [inversion_needs(city, 128, 0, search, "cv-lista", model) for model in (None, tmp_path / "m.npz")]
    forest = [tomogram_needs(city, 128, 90, cells, "forest-net", has_model=each) for each in (False, True)]
    assert urban[0].shared_mb > urban[1].shared_mb + 150
    assert forest[0].shared_mb > forest[1].shared_mb + 250


def test_a_tomogram_counts_its_window_and_names_cells_that_fit(city):
    def needs(window, step):
        cells = Sampling((window, window), (step, step), 1.5 * step)
        return tomogram_needs(city, 64, 30, cells, "capon", has_model=False)

    assert needs(201, 2).thread_mb > needs(11, 2).thread_mb + 8 * city.image_count * 264**2 / MB
    assert refusal(needs(11, 1), least_mb(needs(11, 2))).endswith("fit with cells of 3 m.")


MEASURED = """
import re, sys
import tomosar_plugin as ts
from tomosar_plugin.workflows.running.memory_watch import resident_mb

def run(memory_mb):
    {call}

try:
    run(1)
except ts.InputError as error:
    least_mb = int(re.search(r"least (\\d+) MB", str(error))[1])
before_mb = resident_mb()
run(least_mb)
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024 - before_mb, least_mb)
"""


def added_and_least_mb(call, *paths):
    command = [sys.executable, "-c", MEASURED.format(call=call), *map(str, paths)]
    return map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-2:])


@on_linux
def test_a_fresh_process_inverts_with_neighbours_within_the_least_budget(city, tmp_path):
    call = "ts.invert(sys.argv[1], ts.Search((-15, 140)), sys.argv[2], neighbours=True, memory_mb=memory_mb)"
    added_mb, budget_mb = added_and_least_mb(call, city.path, tmp_path / "points.copc.laz")
    assert 50 < added_mb <= budget_mb


@on_linux
def test_a_fresh_process_makes_a_tomogram_of_many_images_within_the_least_budget(tmp_path):
    stack = ts.simulate_stack(tmp_path / "many.tif", blocks=2, image_count=50, threads=1)
    call = "ts.tomogram(*sys.argv[1:], method='beamforming', window_m=5, memory_mb=memory_mb)"
    added_mb, budget_mb = added_and_least_mb(call, stack.path, tmp_path / "cube.tif")
    assert budget_mb / 3 < added_mb <= budget_mb


@on_linux
def test_tiles_take_turns_only_while_the_process_is_near_its_budget():
    running, counts, log, together = set(), [], Log(), threading.Barrier(3, timeout=30)

    def tile(pause):
        with budget.watch.turn():
            running.add(name := object())
            pause()
            counts.append(len(running))
            running.remove(name)

    with memory_budget(100, 3, Needs(1, 1), log) as budget, ThreadPoolExecutor(3) as pool:
        held = np.ones(100 * MB, np.uint8)
        list(pool.map(tile, [lambda: time.sleep(0.05)] * 6))
        assert counts == [1] * 6
        del held
        list(pool.map(tile, [together.wait] * 3))
    assert max(counts) == 3
    assert ["one at a time" in line for line in log.infos] == [True]

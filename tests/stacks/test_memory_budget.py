"""The memory budget and the forecast."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given, settings
from hypothesis import strategies as st
from small_stacks import VIEWING, write_inputs

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import binding
from tomosar_plugin.workflows.running.budget import MB, Budget, Needs, announce, memory_budget

NEEDS = Needs(shared_mb=100, thread_mb=50, cache_mb=200)


@pytest.fixture
def host_cache():
    before = binding().cache_bytes()
    binding().set_cache_bytes(300 * MB)
    yield 300 * MB
    binding().set_cache_bytes(before)


def free_space(monkeypatch, free):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=free))


@settings(derandomize=True, deadline=None)
@given(st.floats(183, 1e5), st.integers(1, 200))
def test_threads_and_cache_fit_any_budget(memory_mb, threads):
    with memory_budget(memory_mb, threads, NEEDS, Log()) as budget:
        assert 1 <= budget.threads <= threads
        assert 100 + 50 * budget.threads + binding().cache_bytes() / MB <= memory_mb + 1e-6
        assert budget.threads == threads or 100 + 50 * (budget.threads + 1) + 32 > memory_mb


@pytest.mark.parametrize("memory_mb", [100, 0, -1, np.nan, np.inf, "2 GB"])
def test_a_budget_that_cannot_be_kept_is_refused_with_the_least_one(memory_mb):
    with pytest.raises(ts.InputError, match="at least 183 MB"), memory_budget(memory_mb, 1, NEEDS, Log()):
        pass


def test_runs_that_overlap_stay_within_the_hosts_cache_and_restore_it(host_cache):
    first, second = (memory_budget(None, 1, NEEDS, Log()) for _ in range(2))
    first.__enter__()
    with second:
        assert binding().cache_bytes() == host_cache
        first.__exit__(None, None, None)
        assert binding().cache_bytes() == 200 * MB
    assert binding().cache_bytes() == host_cache


def test_a_cancel_restores_the_cache(host_cache, tmp_path):
    with pytest.raises(ts.CancelledError):
        ts.build_stack(*write_inputs(tmp_path), VIEWING, tmp_path / "out.tif", feedback=Log(0.5))
    assert binding().cache_bytes() == host_cache


def test_a_tight_budget_takes_fewer_threads_and_says_so(tmp_path):
    log = Log()
    ts.build_stack(
        *write_inputs(tmp_path), VIEWING, tmp_path / "s.tif", threads=8, memory_mb=150, feedback=log
    )
    assert any("allows 2 of 8 threads" in line for line in log.infos)
    assert any(line.startswith("Expected: a few seconds on 2 thread(s), up to 150 MB") for line in log.infos)


def test_a_full_disk_is_refused_before_the_work(tmp_path, monkeypatch):
    inputs, log = write_inputs(tmp_path), Log()
    before = set(tmp_path.iterdir())
    free_space(monkeypatch, 0)
    with pytest.raises(ts.InputError, match="Free some space"):
        ts.build_stack(*inputs, VIEWING, tmp_path / "out.tif", feedback=log)
    assert set(tmp_path.iterdir()) == before
    assert log.fractions == [0]


def test_a_disk_that_may_fill_gets_a_warning(tmp_path, monkeypatch):
    free_space(monkeypatch, 600 * MB)
    announce(Budget(4, 900), 1800, tmp_path / "out.las", 1000 * MB, log := Log())
    assert log.infos == [
        "Expected: about 30 min on 4 thread(s), up to 900 MB of memory and about 1,000 MB of disk."
    ]
    assert ["has 600 MB free" in warning for warning in log.warnings] == [True]

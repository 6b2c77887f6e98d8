"""What a run says before and while it works."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest
from feedback_log import Log

from tomosar_plugin.workflows.running.budget import MB, Budget, announce
from tomosar_plugin.workflows.running.compiling import compiling_noted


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

import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.file_lock import FileLock
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.saved_tiles import KEPT_DAYS, SavedTiles, expire_tiles, lock_of, tiles_folder
from tomosar_plugin.records.stack_sources import DemTerrain
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.forests.profiles import EstimatorPlan

VERSION_1 = Path(__file__).with_name("tiles_version_1")
KEY, TILE = "1" * 64, Window(0, 32, 32, 16)


def test_a_tile_of_version_1_is_read_by_its_own_job_only():
    assert SavedTiles(VERSION_1, KEY).load(TILE)["x"].tolist() == [1.5, 2.5]
    assert SavedTiles(VERSION_1, KEY[:-1] + "2").load(TILE) is None


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_no_cut_or_changed_byte_passes(place, cut):
    (file,) = VERSION_1.iterdir()
    content = bytearray(file.read_bytes())
    index = int(place * len(content))
    content[index] ^= 1
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, file.name).write_bytes(content[:index] if cut else content)
        assert SavedTiles(Path(folder), KEY).load(TILE) is None


def test_only_old_and_unused_tiles_expire(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOSAR_CACHE_DIR", str(tmp_path))
    folders = [tiles_folder(tmp_path / name, "cloud") for name in ("old", "used", "recent")]
    for folder, days in zip(folders, (KEPT_DAYS + 1, KEPT_DAYS + 1, KEPT_DAYS - 1), strict=True):
        shutil.copytree(VERSION_1, folder)
        os.utime(folder, (time.time() - days * 86_400,) * 2)
    lock = lock_of(folders[1])
    assert lock.acquire()
    expire_tiles()
    lock.release()
    assert set(folders[0].parent.iterdir()) == set(folders[1:])


def test_a_lock_has_one_holder_at_a_time_and_leaves_no_file(tmp_path):
    def add(_):
        lock = FileLock(tmp_path / "lock")
        assert lock.acquire(wait_s=20)
        seen = total[0]
        time.sleep(0.002)
        total[0] = seen + 1
        lock.release()

    total = [0]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(20)))
    assert (total, list(tmp_path.iterdir())) == ([20], [])


def test_a_live_runs_files_stay_and_a_dead_runs_earlier_output_comes_back(tmp_path):
    for name in ("new/a.tif", "old/a.tif"):
        (file := tmp_path / ".tomosar-partial-dead" / name).parent.mkdir(parents=True)
        file.write_text(name)
    with staged_outputs() as first:
        first.stage(tmp_path / "b.tif").write_text("b")
        with staged_outputs() as second:
            second.stage(tmp_path / "c.tif").write_text("c")
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {"a.tif": "old/a.tif", "b.tif": "b", "c.tif": "c"}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return ts.simulate_stack(tmp_path_factory.mktemp("city") / "city.tif", blocks=1)


def test_the_key_follows_a_models_weights(stack):
    models = [Model("forest-net", {"w": np.array([1, last])}, {}, {}, ()) for last in (1, 1, 2)]
    plans = [EstimatorPlan("forest-net", np.arange(3.0), {}, model) for model in models]
    first, same, other = (fingerprint(stack, MapFrame(stack.centre), plan) for plan in plans)
    assert first == same != other


def test_the_key_follows_the_sources_of_a_virtual_raster(stack, tmp_path):
    source, layout = (
        Path(shutil.copy(stack.terrain.path, tmp_path / "a.tif")),
        read_layout(stack.terrain.path),
    )
    (tmp_path / "dem.vrt").write_text(
        f'<VRTDataset rasterXSize="{layout.columns}" rasterYSize="{layout.rows}">'
        '<VRTRasterBand dataType="Float32" band="1"><SimpleSource>'
        '<SourceFilename relativeToVRT="1">a.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>'
    )
    virtual, frame = replace(stack, terrain=DemTerrain(tmp_path / "dem.vrt")), MapFrame(stack.centre)
    before = fingerprint(virtual, frame)
    assert fingerprint(virtual, frame) == before
    source.write_bytes(source.read_bytes() + b"more")
    assert fingerprint(virtual, frame) != before

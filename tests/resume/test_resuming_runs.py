import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
import resumable_runs
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter, read_layout
from tomosar_plugin.io.saved_tiles import tiles_folder
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.workflows.forests.tile_profiles import TileProfiles
from tomosar_plugin.workflows.inversion.tile_points import TileInversion

KINDS = {
    "urban": ({}, "out.las", "cloud", 9, TileInversion),
    "forest": ({"scene": "forest", "seed": 3}, "out.tif", "cube", 4, TileProfiles),
}
either = pytest.mark.parametrize("scene", KINDS, indirect=True)
urban = pytest.mark.parametrize("scene", ["urban"], indirect=True)
forest = pytest.mark.parametrize("scene", ["forest"], indirect=True)


def values(output):
    """Return the points in their order, and every band of every raster."""
    found = {path.name: laspy.read(path).points.array.tobytes() for path in output.parent.glob("*.las")}
    for path in output.parent.glob("*.tif"):
        with Raster(path) as raster:
            found[path.name] = [
                raster.read(band=band + 1).tobytes() for band in range(len(raster.layout.bands))
            ]
    return found


def stored(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def resumed(log):
    return sum(int(found[1]) for line in log.infos if (found := re.match(r"Resuming: (\d+) of", line)))


@pytest.fixture(autouse=True)
def _no_health_check(monkeypatch):
    """It only warns, and would take half of each small run's time."""
    monkeypatch.setattr("tomosar_plugin.workflows.inversion.invert.warn_if_unexamined", lambda *_: None)


@pytest.fixture
def scene(request, tmp_path_factory):
    return made_scene(request.param, tmp_path_factory.getbasetemp())


@cache
def made_scene(kind, base):
    simulation, name, product, tiles, work = KINDS[kind]
    folder = base / f"resumed_{kind}"
    stack, whole = ts.simulate_stack(folder / "stack.tif", blocks=2, **simulation), folder / "whole" / name
    resumable_runs.run(kind, stack, whole)
    return SimpleNamespace(kind=kind, stack=stack, whole=whole, product=product, tiles=tiles, work=work)


class Runs:
    def __init__(self, scene, folder):
        self.scene, self.stack, self.output = scene, scene.stack, folder / scene.whole.name
        self.saved = tiles_folder(self.output, scene.product)

    def finish(self, log=None, **settings):
        log = log or Log()
        resumable_runs.run(self.scene.kind, self.stack, self.output, log, **settings)
        return log

    def cancel(self, at=0.3, **settings):
        log = Log(cancel_at=at)
        with pytest.raises(ts.CancelledError):
            self.finish(log, threads=1, **settings)
        return log

    def start_process(self, trouble):
        arguments = resumable_runs.__file__, self.scene.kind, self.stack.path, self.output, trouble
        environment = {**os.environ, "PYTHONPATH": str(Path(ts.__file__).parents[1])}
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **streams)

    def assert_complete(self):
        assert values(self.output) == values(self.scene.whole)
        assert stored(self.output.parent).keys() == stored(self.scene.whole.parent).keys()
        assert not list(self.saved.parent.glob(f"{self.saved.name}*"))


@pytest.fixture
def runs(scene, tmp_path):
    return Runs(scene, tmp_path / "out")


@either
def test_a_cancelled_run_goes_on_without_doing_its_tiles_again(scene, runs, monkeypatch):
    assert str(runs.saved) in runs.cancel().infos[-1]
    assert not runs.output.parent.exists()
    kept, call, done = len(list(runs.saved.iterdir())), scene.work.__call__, []

    def counted(work, tile):
        done.extend([tile] if any(line.startswith("Expected: ") for line in log.infos) else [])
        return call(work, tile)

    monkeypatch.setattr(scene.work, "__call__", counted)
    runs.finish(log := Log(), threads=3)
    assert 0 < resumed(log) == kept == scene.tiles - len(done) < scene.tiles
    assert log.fractions == sorted(log.fractions)
    runs.assert_complete()


@either
def test_a_killed_run_frees_its_output_and_the_next_goes_on_and_clears_up(scene, runs):
    shutil.copytree(scene.whole.parent, runs.output.parent)
    with runs.start_process("pause") as process:
        try:
            assert process.stdout.readline() == "paused\n", process.stderr.read()
            with pytest.raises(ts.InputError, match="Another run is writing"):
                runs.finish()
        finally:
            process.kill()
    left = stored(runs.output.parent)
    assert left.items() > stored(scene.whole.parent).items()
    assert resumed(runs.finish()) >= 2
    runs.assert_complete()


@either
@pytest.mark.skipif(os.name != "posix", reason="only POSIX limits the size of a process's files")
def test_a_full_disk_keeps_the_finished_tiles_and_the_earlier_output(scene, runs):
    shutil.copytree(scene.whole.parent, runs.output.parent)
    with runs.start_process(scene.whole.stat().st_size * 2 // 3) as process:
        error = process.communicate(timeout=100)[1]
    assert "TomoSARError" in error.splitlines()[-1], error
    assert stored(runs.output.parent) == stored(scene.whole.parent)
    assert resumed(runs.finish()) >= 2
    runs.assert_complete()


@urban
def test_damaged_and_misplaced_tiles_are_done_again(scene, runs):
    runs.cancel(at=0.96)
    cut, flipped, swapped, other, *_ = sorted(runs.saved.iterdir())
    cut.write_bytes(cut.read_bytes()[:-100])
    flipped.write_bytes(flipped.read_bytes()[:900] + b"damage" + flipped.read_bytes()[906:])
    swapped.write_bytes(other.read_bytes())
    assert resumed(runs.finish()) == scene.tiles - 3
    runs.assert_complete()


@urban
def test_the_cache_may_be_emptied_during_a_run(runs):
    class Emptying(Log):
        def info(self, message):
            super().info(message)
            if message.startswith("Inverting"):
                shutil.rmtree(runs.saved)

    runs.cancel()
    assert resumed(runs.finish(Emptying()))
    runs.assert_complete()


@urban
def test_another_tile_size_after_a_cancel_gives_the_same_points(scene, runs):
    runs.cancel(at=0.96)
    runs.finish(tile_size=64)
    found, expected = (
        sorted(map(bytes, laspy.read(path).points.array)) for path in (runs.output, scene.whole)
    )
    assert found == expected


@pytest.mark.parametrize(
    ("scene", "settings"),
    [
        ("urban", {"detection": ts.Detection(noise_power=2.0)}),
        ("urban", {"crs": "EPSG:25833"}),
        ("urban", {"area": ts.Area.from_extent(0, 0, 30, 80)}),
        ("forest", {"options": {"loading": 0.5}}),
        ("forest", {"window_m": 80.0}),
    ],
    indirect=["scene"],
)
def test_changed_settings_start_afresh(runs, settings):
    runs.cancel(at=0.11)
    log = runs.cancel(at=0.11, **settings)
    assert not resumed(log)
    assert any(line.startswith("Starting afresh") for line in log.infos)


def rewrite(path):
    """Change one pixel, and put the time back as a copying tool would."""
    before = path.stat()
    with Raster(path) as raster:
        pixels = raster.read()
    pixels[0, 0] += 1
    with RasterWriter(path, read_layout(path), None) as writer:
        writer.write(pixels)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@urban
def test_a_changed_image_dem_calibration_or_version_starts_afresh(runs, tmp_path, monkeypatch):
    runs.stack = ts.simulate_stack(tmp_path / "own.tif", blocks=2)
    screen = PhaseScreen(9, 9, np.ones((runs.stack.image_count, 2, 2)))
    changes = [
        lambda: rewrite(runs.stack.images[3].band.path),
        lambda: rewrite(runs.stack.terrain.path),
        lambda: setattr(runs, "stack", replace(runs.stack, screen=screen)),
        lambda: setattr(runs, "stack", replace(runs.stack, screen=replace(screen, phasors=-screen.phasors))),
        lambda: monkeypatch.setattr("tomosar_plugin.io.fingerprint.library_digest", lambda: "another"),
    ]
    runs.cancel(at=0.11)
    for change in changes:
        assert list(runs.saved.iterdir())
        change()
        assert not resumed(runs.cancel(at=0.11))
    runs.stack.path.with_name("own.tif.aux.xml").write_text("<PAMDataset/>")
    assert resumed(runs.cancel(at=0.11))


@urban
def test_a_second_thread_is_refused_and_the_first_is_unharmed(runs):
    class Rival(Log):
        def progress(self, fraction, seconds_left=None):
            if fraction > 0.3 and not refusals:
                with ThreadPoolExecutor(1) as pool:
                    twin = runs.output.with_suffix(".laz")
                    refusals.append(pool.submit(resumable_runs.run, "urban", runs.stack, twin).exception())

    refusals = []
    runs.finish(Rival())
    assert "Another run is writing" in str(refusals[0])
    runs.assert_complete()


@forest
def test_a_cache_that_cannot_be_written_is_warned_of(runs, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TOMOSAR_CACHE_DIR", str(tmp_path / "file"))
    assert sum("cannot be kept" in warning for warning in runs.finish().warnings) == 1
    runs.assert_complete()


@either
def test_too_small_a_budget_is_refused_before_the_work(runs):
    with pytest.raises(ts.InputError, match="memory budget"):
        runs.finish(memory_mb=10)
    assert not runs.output.parent.exists()

import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing

import laspy
import numpy as np
import pytest
from dask_cluster import TESTS, Cluster, until
from feedback_log import Log
from probe_job import ProbeJob

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.workflows.running import cluster as cluster_module
from tomosar_plugin.workflows.running.cluster import TILES_PER_THREAD, check_cluster, map_on_cluster

SEARCH = ts.Search((-10, 100))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers, until the test that kills one."""
    with closing(Cluster(tmp_path_factory.mktemp("cluster"))) as started:
        started.add_worker("steady", threads=2, OPENBLAS_NUM_THREADS="2")
        started.add_worker("doomed")
        started.await_workers()
        yield started


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return ts.simulate_stack(tmp_path_factory.mktemp("city") / "city.tif", blocks=2)


def points(stack, output, **settings):
    cloud = ts.invert(stack, SEARCH, output, rasters=False, tile_size=32, **settings).cloud
    return laspy.read(cloud).points.array


def bands(path):
    with Raster(path) as raster:
        return np.array([raster.read(band=band + 1) for band in range(len(raster.layout.bands))])


def tasks(cluster):
    return cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def test_each_worker_opens_the_job_once_with_one_blas_thread_and_releases_it(cluster, tmp_path):
    def blas_threads():
        import probe_job

        return probe_job.blas_threads()

    job, log, before, seconds_left = ProbeJob(tmp_path), Log(), cluster.client.run(blas_threads), []
    log.progress = lambda fraction, seconds: (log.fractions.append(fraction), seconds_left.append(seconds))
    assert check_cluster(cluster.address) == 3
    tiles, processes, threads = zip(*map_on_cluster(job, range(40), cluster.client, log), strict=True)
    assert tiles == tuple(range(40))
    workers = sorted(cluster.processes[name].pid for name in ("steady", "doomed"))
    assert sorted(set(processes)) == job.processes("opened") == job.processes("closed") == workers
    assert set(threads) == {1}
    assert cluster.client.run(blas_threads) == before
    assert sorted(log.warnings) == ["Tile of kind 0.", "Tile of kind 1."]
    assert log.fractions == [done / 40 for done in range(41)]
    assert seconds_left[0] > seconds_left[-1] == 0
    assert cluster.client.status == "running"


def test_a_slow_reader_holds_the_workers_back(cluster, tmp_path):
    job, bound = ProbeJob(tmp_path), 3 * TILES_PER_THREAD
    with closing(map_on_cluster(job, range(1000), cluster.address, Log())) as results:
        next(results)
        until(lambda: len(job.processes("tile")) >= bound)
        time.sleep(0.3)
        assert len(job.processes("tile")) == bound
    assert job.processes("closed") == job.processes("opened")
    until(lambda: not tasks(cluster), 5)


def test_a_cancel_returns_within_a_second_and_stops_the_running_tiles(cluster, tmp_path):
    job, log, asked = ProbeJob(tmp_path, held_from=0), Log(), []

    def cancelled():
        if not asked and len(job.processes("tile")) == 3:
            asked.append(time.monotonic())
        return bool(asked)

    log.cancelled = cancelled
    with pytest.raises(ts.CancelledError):
        list(map_on_cluster(job, range(100), cluster.client, log))
    assert time.monotonic() - asked[0] < 1
    until(lambda: len(job.processes("closed")) == 2 and not tasks(cluster), 5)
    assert cluster.client.submit(abs, -1).result() == 1


def test_a_tiles_failure_is_raised_and_the_job_released(cluster, tmp_path):
    job = ProbeJob(tmp_path, failing=5)
    with pytest.raises(ZeroDivisionError, match="in tile 5"):
        list(map_on_cluster(job, range(100), cluster.client, Log()))
    until(lambda: job.processes("closed") == job.processes("opened"), 5)


@pytest.mark.parametrize(
    ("worker", "message"),
    [({"tomosar": False}, "has no TomoSAR"), ({"PRETENDED_TOMOSAR": "0.0.1"}, "has TomoSAR 0.0.1")],
)
def test_an_unfit_worker_is_named_when_it_joins_and_before_the_next_run(cluster, tmp_path, worker, message):
    job = ProbeJob(tmp_path, held_from=1)
    try:
        with closing(map_on_cluster(job, range(100), cluster.client, Log())) as results:
            next(results)
            cluster.add_worker("unfit", **worker)
            with pytest.raises(ts.InputError, match=message) as refusal:
                next(results)
        assert cluster.workers()["unfit"] in str(refusal.value)
        assert cluster.processes["unfit"].pid not in job.processes("opened")
        with pytest.raises(ts.InputError, match=f"{message}.*this computer has version {ts.__version__}"):
            check_cluster(cluster.address)
    finally:
        cluster.kill("unfit")
        cluster.await_workers()


def test_another_major_version_of_numpy_is_refused(cluster, monkeypatch):
    found = cluster.client.get_versions()
    found["client"]["packages"]["numpy"] = "99.0.0"
    monkeypatch.setattr(cluster.client, "get_versions", lambda: found)
    with pytest.raises(ts.InputError, match=r"On the Dask worker .* numpy is .* it is 99\.0\.0"):
        check_cluster(cluster.client)


def test_a_worker_that_cannot_see_the_stack_says_so(cluster, tmp_path):
    """The files vanish once this process has read them, so only the workers miss them."""
    (tmp_path / "share").mkdir()
    stack, log = ts.simulate_stack(tmp_path / "share/forest.tif", scene="forest", blocks=1), Log()
    log.info = lambda text: "Working on the Dask" in text and shutil.rmtree(tmp_path / "share")
    with pytest.raises(ts.InputError, match=r"worker tcp://127\.0\.0\.1:\d+ cannot read.*same paths.*share"):
        ts.tomogram(stack, tmp_path / "cube.tif", scheduler=cluster.address, feedback=log)
    assert not (tmp_path / "cube.tif").exists()


class Killer(Log):
    """Kills a worker, which holds results or has tiles to do, when the first tile has come back."""

    def __init__(self, cluster, name):
        super().__init__()
        self.cluster, self.name = cluster, name

    def progress(self, fraction, seconds_left=None):
        if seconds_left and self.name in self.cluster.processes:
            address, client = self.cluster.workers()[self.name], self.cluster.client
            assert client.processing()[address] or client.has_what()[address]
            self.cluster.kill(self.name)


def test_the_points_are_those_of_threads_also_when_a_worker_is_killed(cluster, city, tmp_path, monkeypatch):
    monkeypatch.chdir(city.path.parent)
    expected = points(city, tmp_path / "threads.las")
    assert len(expected) > 1000
    assert np.array_equal(points(city.path.name, tmp_path / "dask.las", scheduler=cluster.address), expected)
    log = Killer(cluster, "doomed")
    survived = points(city, tmp_path / "killed.las", scheduler=cluster.client, feedback=log)
    assert "doomed" not in cluster.processes
    assert np.array_equal(survived, expected)
    assert not (cluster.folder / "cache").exists(), "a worker tuned for itself"


def test_walls_and_halos_reach_the_workers(cluster, city, tmp_path):
    footprints = city.path.with_name("city_data") / "footprints.geojson"
    for settings in (
        {"method": "m-sl1mmer", "footprints": footprints},
        {"method": "non-local-cs"},
        {"neighbours": True},
    ):
        here = points(city, tmp_path / "p.las", **settings)
        assert here["looks"].max() > 4
        assert np.array_equal(points(city, tmp_path / "p.las", scheduler=cluster.client, **settings), here)


@pytest.mark.parametrize("method", ["alista", "cv-smgu"])
def test_a_network_gives_the_same_points_on_the_workers(method, cluster, city, tmp_path):
    model = ts.train_network(city, SEARCH, tmp_path / "model.npz", method=method, layers=3, steps=20).model
    here, there = (
        points(city, tmp_path / "p.las", method=method, model=model, scheduler=each)
        for each in (None, cluster.client)
    )
    assert len(here) > 100
    assert np.array_equal(here, there)


def test_networks_and_wavelets_reach_the_workers(cluster, city, tmp_path):
    model = ts.train_network(city, SEARCH, tmp_path / "model.npz", method="cv-lista", steps=20).model
    forest, clouds = ts.simulate_stack(tmp_path / "forest.tif", scene="forest", blocks=1), []
    cubes = {"wavelet-cs": [], "forest-net": []}
    for scheduler in (None, cluster.client):
        clouds.append(points(city, tmp_path / "p.las", method="cv-lista", model=model, scheduler=scheduler))
        for method, options in (("wavelet-cs", {}), ("forest-net", {"steps": 20})):
            settings = {"method": method, "options": options, "cell_size_m": 20, "scheduler": scheduler}
            cubes[method].append(bands(ts.tomogram(forest, tmp_path / "cube.tif", **settings).cube))
    assert len(clouds[0]) > 1000
    for on_threads, on_cluster in (clouds, *cubes.values()):
        np.testing.assert_array_equal(on_threads, on_cluster)


def test_a_worker_that_joins_is_given_tiles(cluster, tmp_path):
    job = ProbeJob(tmp_path, held_from=1)

    def let_go():
        until(lambda: cluster.processes["late"].pid in job.processes("tile"))
        (tmp_path / "go").touch()

    with closing(map_on_cluster(job, range(30), cluster.client, Log())) as results:
        next(results)
        cluster.add_worker("late")
        threading.Thread(target=let_go, daemon=True).start()
        assert cluster.processes["late"].pid in [process for _, process, _ in results]


def test_the_forest_is_that_of_threads_also_when_a_worker_is_killed(cluster, tmp_path):
    forest = ts.simulate_stack(tmp_path / "forest.tif", scene="forest", blocks=3)
    if "late" not in cluster.processes:
        cluster.add_worker("late")
        cluster.await_workers()
    expected = ts.tomogram(forest, tmp_path / "threads.tif")
    assert np.isfinite(bands(expected.cube)).mean() > 0.3
    for name, log in {"dask.tif": Log(), "killed.tif": Killer(cluster, "late")}.items():
        found = ts.tomogram(forest, tmp_path / name, tile_size=64, scheduler=cluster.address, feedback=log)
        np.testing.assert_array_equal(bands(found.cube), bands(expected.cube))
        for kind, path in expected.rasters.items():
            np.testing.assert_array_equal(bands(found.rasters[kind]), bands(path))
    assert "late" not in cluster.processes


def test_a_cluster_that_loses_its_workers_and_then_its_scheduler(cluster, city, tmp_path, monkeypatch):
    """This ends the shared cluster."""
    monkeypatch.setattr(cluster_module, "_DESERTED_S", 0.5)
    job, log = ProbeJob(tmp_path, held_from=1), Log()
    first, second = (map_on_cluster(job, [0, 1], cluster.address, log) for _ in range(2))
    assert next(first)[0] == next(second)[0] == 0
    for name in set(cluster.processes) - {"scheduler"}:
        cluster.kill(name)
    with pytest.raises(ts.TomoSARError, match="has had no workers"):
        next(first)
    assert any("has left" in text for text in log.infos)
    with pytest.raises(ts.InputError, match="has no workers"):
        points(city, tmp_path / "points.las", scheduler=cluster.address)
    cluster.client.close()
    with pytest.raises(ts.InputError, match="client is closed"):
        check_cluster(cluster.client)
    monkeypatch.setattr(cluster_module, "_CLOSE_S", 0.3)
    cluster.kill("scheduler")
    with pytest.raises(ts.TomoSARError, match=r"no longer answers|dropped the tiles"):
        next(second)


def test_an_unreachable_scheduler_is_refused_and_the_wait_can_be_cancelled(city, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_S", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(ts.CancelledError):
            check_cluster(address, Log(cancel_at=0))
        with pytest.raises(ts.InputError, match=f"scheduler at {address} cannot be reached"):
            points(city, tmp_path / "points.las", scheduler=address)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("scheduler", ["", " ", "127.0.0.1", "127.0.0.1:99999", "http://127.0.0.1:0/", 8786])
def test_what_is_no_address_is_refused(scheduler):
    with pytest.raises(ts.InputError, match=r"Give it"):
        check_cluster(scheduler)


def test_dask_is_imported_only_for_a_cluster(monkeypatch):
    lines = "import sys, tomosar_plugin as ts; ts.invert, ts.tomogram; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", lines], cwd=TESTS.parent, text=True).split()
    assert "tomosar_plugin.workflows.running.cluster" in loaded
    assert not {"dask", "distributed"} & set(loaded)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ts.InputError, match=r'needs Dask.*Install "dask\[distributed\]'):
        check_cluster("tcp://127.0.0.1:0")

"""What makes a calibration quick, each against a plain way to the same result."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from calibration_cases import CITY_SEARCH, build_city
from feedback_log import Log
from pyproj import CRS
from scipy.spatial import Delaunay

import tomosar_plugin as ts
from tomosar_plugin.calibration.arcs import Arcs
from tomosar_plugin.calibration.network import integrate
from tomosar_plugin.calibration.triangulation import delaunay_triangles
from tomosar_plugin.geometry.surface_view import MapGrid
from tomosar_plugin.workflows.running.crew import Crew
from tomosar_plugin.workflows.stacks import calibration_time


@pytest.mark.parametrize("shape", [(1, 3), (2, 2), (1, 60), (60, 1), (3, 300), (50, 50)])
@pytest.mark.parametrize(("step_m", "scatter"), [(1.5, 0), (1.5, 4), (200, 0), (14, 4)])
def test_the_triangles_are_those_of_qhull(shape, step_m, scatter):
    pixels = 4 * np.indices(shape).reshape(2, -1).T
    places_m = step_m * (pixels + np.random.default_rng(1).integers(0, max(scatter, 1), pixels.shape))
    nudged = places_m + np.random.default_rng(0).uniform(-0.01, 0.01, places_m.shape)
    expected = np.sort(Delaunay(nudged - nudged.mean(axis=0)).simplices)
    assert sorted(delaunay_triangles(places_m).tolist()) == sorted(expected.tolist())


def test_integration_is_least_squares_on_each_island():
    generator = np.random.default_rng(0)
    ends = np.array([(a, b) for a in range(40) for b in range(a + 2, min(a + 8, 40), 2)])
    truth = generator.normal(size=(41, 2))
    differences = truth[ends[:, 1]] - truth[ends[:, 0]] + 0.1 * generator.normal(size=(len(ends), 2))
    solved = integrate(Arcs(ends, differences, np.ones(len(ends))), 41, np.full(2, 1e5), ts.Feedback())
    incidence = np.eye(41)[ends[:, 1]] - np.eye(41)[ends[:, 0]]
    assert solved.islands.tolist() == [0, 1] * 20 + [2]
    assert solved.positions[[0, 1, 40]] == pytest.approx(0, abs=1e-9)
    assert solved.positions[2:40] == pytest.approx(np.linalg.pinv(incidence[:, 2:40]) @ differences, abs=1e-6)


@pytest.mark.parametrize("code", [32633, 32634, 4326])
def test_pixels_of_another_grid_are_those_of_their_degrees(code):
    images = MapGrid(CRS(32633).to_wkt(), (451_692, 1.5, 0.1, 5_772_752, 0.2, -1.5))
    transform = (14, 1e-3, 0, 53, 0, -1e-3) if code == 4326 else (4e5, 10, 0, 58e5, 0, -10)
    dem = MapGrid(CRS(code).to_wkt(), transform)
    rows, columns = np.random.default_rng(0).uniform(0, 500, (2, 20))
    expected = dem.pixels(*images.degrees(rows, columns), 1000)
    assert dem.pixels_of(images, rows, columns, 1000) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_crew_does_nested_work_in_order_on_just_its_threads(threads):
    workers = set()

    def square(number):
        workers.add(threading.get_ident())
        time.sleep(0.002)
        return number**2

    with Crew(threads, ts.Feedback()) as crew:
        found = crew(lambda count: crew(square, range(count)), range(9))
    assert found == [[number**2 for number in range(count)] for count in range(9)]
    assert min(threads, 2) <= len(workers) <= threads


@pytest.mark.parametrize("threads", [1, 3])
def test_a_crew_begins_nothing_after_a_cancel_and_passes_failures_on(threads):
    log, begun = Log(cancel_at=0.5), []

    def work(piece):
        begun.append(piece)
        log.progress(1)

    with Crew(threads, log) as crew, pytest.raises(ts.CancelledError):
        crew(work, range(100))
    assert 1 <= len(begun) <= threads
    with Crew(threads, ts.Feedback()) as crew, pytest.raises(ZeroDivisionError):
        crew(lambda piece: 1 / (piece - 7), range(20))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_side_task_is_done_before_the_input_is_refused(threads):
    done = []
    with Crew(threads, ts.Feedback()) as crew:
        with pytest.raises(ts.InputError), crew.meanwhile(lambda: done.append(time.sleep(0.05))):
            raise ts.InputError("Too few.")
        assert done


def test_a_long_run_warns_before_it_reads_and_counts_the_network_in_its_time_left(
    data, tmp_path, monkeypatch
):
    class Timed(Log):
        def progress(self, fraction, seconds_left=None):
            seen.append((seconds_left, len(self.warnings)))

    seen, log = [], Timed()
    monkeypatch.setattr(calibration_time, "_SECONDS_PER_PRODUCT", 1e-6)
    city = build_city(data, tmp_path / "city.tif")
    ts.calibrate(replace(city, conjugated=True), CITY_SEARCH, tmp_path / "out.tif", feedback=log, threads=2)
    assert log.warnings[0].startswith("The stack looks upside down")
    assert seen[0][0] > 100
    assert seen[0][1] == 1

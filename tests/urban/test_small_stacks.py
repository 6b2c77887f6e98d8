import json
from datetime import date, timedelta

import laspy
import numpy as np
import pytest
from feedback_log import Log
from pyproj import Transformer

import tomosar_plugin as ts
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.m_sl1mmer import minimise_l21
from tomosar_plugin.urban.surroundings import IsoHeightLines, Surroundings
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector

both = pytest.mark.parametrize("method", ["m-sl1mmer", "non-local-cs"])
KZ = np.array([-0.21, -0.13, -0.02, 0.03, 0.16, 0.22])
SEARCH, SIDE, RATE = ts.Search((-10, 60)), 48, 0.01
COLUMN = np.tile(np.arange(SIDE), SIDE)


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def detect(method, samples, kz=KZ, search=SEARCH, timing=None):
    """Invert a square whose columns are the iso-height lines."""
    detector = prepare_detector(kz[None], timing, search, method=method, detection=ts.Detection(RATE, 2))
    samples, kz = samples.astype("c8"), np.tile(kz.astype("f4"), (len(samples), 1))
    if method == "sl1mmer":
        return detector.detect(samples, kz, np.zeros(len(kz), int))
    window = Window(0, 0, SIDE, SIDE)
    lines = IsoHeightLines(np.arange(SIDE**2).reshape(SIDE, SIDE).T, np.zeros(SIDE**2))
    return detector.detect_among(Surroundings(samples, kz, window, window, lines))


@both
def test_noise_gives_no_more_points_than_the_false_alarm_rate(method):
    assert np.mean(detect(method, noise(1, SIDE**2, 6)).count > 0) < 1.6 * RATE


@both
def test_a_faint_roof_is_found_up_to_its_edge_and_a_mast_on_it_stays(method):
    roof, mast = np.arange(SIDE**2) < SIDE**2 // 2, 10 * SIDE + 20
    samples = noise(2, SIDE**2, 6) + 1.2 * roof[:, None] * noise(3, SIDE**2, 1) * np.exp(20j * KZ)
    samples[mast] += 10 * np.exp(41j * KZ)
    samples[-1], samples[-2, 0] = 0, np.nan
    found, alone = detect(method, samples), detect("sl1mmer", samples)
    hits = [np.mean(abs(each.height_m[roof, 0] - 20) < 1) for each in (found, alone)]
    assert hits[0] > 2 * hits[1] > 0.1
    assert np.mean(found.count[~roof] > 0) < 2.5 * RATE
    assert np.mean(found.count[roof] > 1) < 1.6 * RATE
    assert found.height_m[mast, 0] == pytest.approx(41, abs=1)
    assert found.looks[mast, 0] == 1
    shared = found.looks > 1
    assert 0.6 < np.mean(abs(found.height_m - 20)[shared] < found.height_std_m[shared]) < 0.98


@both
def test_two_strips_keep_their_own_motion(method):
    generator = np.random.default_rng(4)
    kz, search = generator.uniform(-0.2, 0.2, 16), ts.Search((0, 40), (-10, 10))
    timing = Timing(tuple(date(2020, 1, 1) + timedelta(33 * step) for step in range(16)), 0.031)
    velocity = np.where(COLUMN < SIDE // 2, -5.0, 4.0)
    phase = 20 * kz + velocity[:, None] * timing.motion_rates(search)
    samples = noise(5, SIDE**2, 16) + 0.8 * np.exp(1j * (phase + generator.uniform(0, 7, (SIDE**2, 1))))
    found, alone = (detect(each, samples, kz, search, timing) for each in (method, "sl1mmer"))
    errors = [abs(each.velocity_mm_yr[:, 0] - velocity) for each in (found, alone)]
    assert np.mean(errors[0] < 1) > max(0.7, 1.5 * np.mean(errors[1] < 1))
    assert np.mean(errors[0] > 4) < 2 * RATE


def test_the_joint_solver_reaches_the_minimum_of_a_convex_solver():
    cvxpy = pytest.importorskip("cvxpy")
    grid = Space(KZ[None], np.array([[-10.0, 60.0]])).grid(8, 1)
    matrix, penalty = grid.matrix, 4.0
    samples = matrix[:, [8, 25]] @ (4 * noise(6, 2, 9)) + noise(7, 6, 9)
    rows = cvxpy.Variable((grid.size, 9), complex=True)
    cost = cvxpy.sum_squares(samples - matrix @ rows) / 2 + penalty * cvxpy.sum(cvxpy.norm(rows, axis=1))
    least = cvxpy.Problem(cvxpy.Minimize(cost)).solve()
    norms = minimise_l21((samples @ samples.conj().T)[None], grid, np.array([penalty]), 1e-4)[0]
    weighted = norms[:, None] * matrix.conj().T
    rows.value = weighted @ np.linalg.solve(matrix @ weighted + penalty * np.eye(6), samples)
    assert cost.value == pytest.approx(least, rel=0.005)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    path = tmp_path_factory.mktemp("town") / "town.tif"
    stack = ts.simulate_stack(path, blocks=2, image_count=6, realistic=True, single_pass=True)
    return stack, path.with_name("town_data") / "footprints.geojson"


def points(town, output, method, **settings):
    settings = {"footprints": town[1] if method == "m-sl1mmer" else None, **settings}
    return laspy.read(ts.invert(town[0], SEARCH, output, method=method, rasters=False, **settings).cloud)


def moved(town, path, move, **members):
    layer = json.loads(town[1].read_text())
    for feature in layer["features"]:
        shape = feature["geometry"]
        shape["coordinates"] = [[move(*corner[:2]) for corner in ring[::-1]] for ring in shape["coordinates"]]
    path.write_text(json.dumps(layer | members))
    return path


@both
def test_tiles_threads_and_a_resume_change_no_point(method, town, tmp_path):
    whole, log = points(town, tmp_path / "whole.las", method, threads=1), Log()
    with pytest.raises(ts.CancelledError):
        points(town, tmp_path / "parts.las", method, tile_size=32, threads=1, feedback=Log(cancel_at=0.5))
    parts = points(town, tmp_path / "parts.las", method, tile_size=32, threads=2, feedback=log)
    assert any(line.startswith("Resuming") for line in log.infos)
    assert np.array_equal(np.sort(whole.points.array), np.sort(parts.points.array))
    assert np.mean(np.array(whole.looks) > 1) > 0.1

    point, log = np.argmax(whole.looks), Log()
    row, column = int(whole.row[point]), int(whole.column[point])
    pixel = ts.inspect_pixel(town[0], row, column, cloud=tmp_path / "whole.las", feedback=log)
    if method == "m-sl1mmer":
        assert any("sl1mmer stands in" in line for line in log.warnings)
    else:
        assert whole.height_above_ref[point] in [each["height_m"] for each in pixel.scatterers]


def test_footprints_serve_in_any_crs_and_winding(town, tmp_path):
    crs = {"type": "name", "properties": {"name": "EPSG:3857"}}
    project = Transformer.from_crs(4326, 3857, always_xy=True).transform
    other = moved(town, tmp_path / "other.geojson", project, crs=crs)
    clouds = [points(town, tmp_path / "p.las", "m-sl1mmer", footprints=each) for each in (town[1], other)]
    assert np.sum(np.array(clouds[0].looks) > 1) > 200
    assert np.allclose(clouds[0].height_above_ref, clouds[1].height_above_ref, atol=0.01)


def test_what_cannot_work_is_refused(town, tmp_path):
    far = moved(town, tmp_path / "far.geojson", lambda x, y: (x + 1, y))
    for method, footprints, message in (
        ("m-sl1mmer", far, "No footprint of .* lies in the scene"),
        ("m-sl1mmer", None, "needs building footprints"),
        ("m-sl1mmer", tmp_path / "none.gpkg", "cannot be read"),
        ("sl1mmer", town[1], "does not use footprints"),
    ):
        with pytest.raises(ts.InputError, match=message):
            points(town, tmp_path / "p.las", method, footprints=footprints)
    with pytest.raises(ts.InputError, match="neighbours in the image"):
        ts.invert_pixels(noise(0, 4, 6), KZ, SEARCH, "non-local-cs")
    with pytest.raises(ts.InputError, match="neighbours in the image"):
        ts.benchmark(town[0], tmp_path / "b.html", methods=["m-sl1mmer"])

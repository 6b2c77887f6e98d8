"""Windows of noise, and ground that is faint or beneath the heights: no-data, and a log that says why."""

import laspy
import numpy as np
import pytest
from feedback_log import Log
from pyproj import CRS
from scipy.ndimage import gaussian_filter
from test_tomogram_workflow import write

import tomosar_plugin as ts
from benchmarks.forest_maps import cells
from tomosar_plugin.forest.screening import incoherent, pixels_per_look
from tomosar_plugin.signal.covariance import window_covariance
from tomosar_plugin.workflows.forests import tile_profiles

KZ = np.arange(10) * 0.085
CROWN_M = np.arange(18, 30.1, 0.5)


def speckle(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def forest(ground_m=0, ratio_db=0):
    """Return (rows, columns, images) of trees 30 m tall."""
    power = np.r_[10 ** (ratio_db / 10), np.full(len(CROWN_M), 1 / len(CROWN_M))]
    steering = np.exp(1j * np.outer(np.r_[0, CROWN_M] + ground_m, KZ))
    return (speckle(60, 64, len(power)) * power**0.5) @ steering + 0.2 * speckle(60, 64, len(KZ))


def run(folder, samples, **settings):
    place = {"crs_wkt": CRS(32633).to_wkt(), "transform": (499_920, 2, 0, 5_000_040, 0, -2)}
    images = write(folder / "slc.tif", samples.transpose(2, 0, 1).astype("c8"), **place)
    kz = write(folder / "kz.tif", np.broadcast_to(KZ, samples.shape).transpose(2, 0, 1).astype("f4"), **place)
    stack, log = ts.build_stack(images, None, ts.Viewing(0.23, 50_000, 45, 0), folder / "s.tif", kz=kz), Log()
    return ts.tomogram(stack, folder / "c.tif", cloud=True, feedback=log, **settings), " ".join(log.warnings)


@pytest.mark.parametrize(("images", "side", "blur"), [(3, 5, 0), (10, 3, 0), (6, 7, 0), (6, 7, 0.7)])
def test_noise_seldom_passes_as_coherent_and_a_faint_layer_does(images, side, blur):
    def passed(samples):
        samples = gaussian_filter(samples, (blur, blur, 0))
        covariance, looks = window_covariance(samples, (side, side), (side, side))
        looks = looks.ravel() / pixels_per_look(samples, (side, side))
        return 1 - incoherent(covariance.reshape(-1, images, images), looks).mean()

    noise = speckle(60 * side, 60 * side, images)
    assert passed(noise) < 0.01
    assert passed(noise + 1.2 * speckle(60 * side, 60 * side, 1)) > 0.9


@pytest.mark.parametrize("method", ["capon", "beamforming"])
def test_a_lake_gets_no_trees_and_the_forest_beside_it_keeps_them(tmp_path, method):
    samples = forest()
    samples[30:] = 0.3 * speckle(30, 64, len(KZ))
    oversampled = gaussian_filter(samples, (0.7, 0.7, 0))
    found, warnings = run(tmp_path, oversampled, method=method)
    _, y, trees_m = cells(found.rasters["forest_height"])
    shore = 5_000_040 - 60
    assert min(y.min(), laspy.read(found.cloud).y.min()) > shore - 15
    assert len(trees_m) > 100
    assert np.median(trees_m) == pytest.approx(30, abs=2)
    assert cells(found.cube, 20)[1].min() < shore - 50
    assert "no more coherent than noise" in warnings
    assert "height range" not in warnings


def test_a_few_faulty_windows_do_not_cost_their_neighbours_the_trees(tmp_path, monkeypatch):
    def measured(share):
        random = np.random.default_rng(0)
        monkeypatch.setattr(tile_profiles, "incoherent", lambda _, looks: random.random(len(looks)) < share)
        return len(cells(run(tmp_path, forest(), threads=1)[0].rasters["forest_height"])[2])

    whole = measured(0)
    assert measured(0.05) > 0.9 * whole
    assert measured(0.5) < 0.1 * whole


@pytest.mark.parametrize(
    ("ground_m", "ratio_db", "words"),
    [(0, -15, "no ground shows"), (-15, 0, "lower the lowest height"), (-20, 0, "lower the lowest height")],
)
def test_unseen_ground_gives_no_forest_height(tmp_path, ground_m, ratio_db, words):
    found, warnings = run(tmp_path, forest(ground_m, ratio_db))
    assert not len(cells(found.rasters["forest_height"])[2])
    assert words in warnings
    assert set(laspy.read(found.cloud).classification) == (set() if ground_m else {1})


@pytest.mark.parametrize("tolerance_m", [3, 30])
def test_a_lower_range_finds_the_ground_under_a_surface_model(tmp_path, tolerance_m):
    found, warnings = run(tmp_path, forest(-20), height_m=(-35, 25), ground_tolerance_m=tolerance_m)
    assert cells(found.rasters["forest_height"])[2] == pytest.approx(30, abs=2)
    assert ("follows the trees" in warnings) == (tolerance_m == 3)

"""Surfaces from the neighbours: what they add, and what they must not invent."""

from datetime import date, timedelta

import laspy
import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import tomosar_plugin as ts
from benchmarks.town_scores import score
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.neighbours.fusion import with_neighbours
from tomosar_plugin.urban.neighbours.oriented_looks import Aspect
from tomosar_plugin.urban.neighbours.plane_fit import Priors, refit
from tomosar_plugin.urban.neighbours.subsets import Rates, best_subset
from tomosar_plugin.urban.neighbours.windows import BASIS, PLACES, Layers, Windows
from tomosar_plugin.urban.surroundings import Surroundings
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector

KZ = np.array([-0.21, -0.13, -0.02, 0.03, 0.16, 0.22])
SEARCH, SIDE, RATE = ts.Search((-10, 60)), 48, 0.01
ROW, COLUMN = np.indices((SIDE, SIDE)).reshape(2, -1)
ASPECT = Aspect(np.array([[0.0, 1], [1, 0]]), 0.7)


def speckle(seed, images, blur=0.0):
    values = np.random.default_rng(seed).normal(size=(SIDE, SIDE, images, 2))
    values = gaussian_filter(values, (blur, blur, 0, 0)) @ [1, 1j]
    return (values / values.std()).reshape(-1, images)


def detect(samples, kz=KZ, search=SEARCH, timing=None):
    """Return the scatterers with the neighbours, and without."""
    detector = prepare_detector(kz[None], timing, search, method="sl1mmer", detection=ts.Detection(RATE, 2))
    samples, kz, window = (
        samples.astype("c8"),
        np.tile(kz.astype("f4"), (SIDE**2, 1)),
        Window(0, 0, SIDE, SIDE),
    )
    alone, again = (detector.detect(samples, kz, np.zeros(SIDE**2, int), window.shape) for _ in range(2))
    return with_neighbours(detector, again, Surroundings(samples, kz, window, window), ASPECT), alone


@pytest.mark.parametrize("blur", [0, 0.7, 1.2])
def test_noise_gains_few_points_however_it_is_oversampled(blur):
    found, alone = detect(speckle(1, 6, blur))
    assert np.mean(found.count > alone.count) < RATE / 2


def test_a_faint_wall_over_a_street_is_found_up_to_its_edge():
    wall, heights_m = ROW < 24, 50 - 0.7 * COLUMN + 0.3 * ROW
    samples = (
        speckle(2, 6)
        + 1.5 * speckle(3, 1)
        + 1.5 * wall[:, None] * speckle(4, 1) * np.exp(1j * np.outer(heights_m, KZ))
    )
    samples[-1], samples[-2, 0] = 0, np.nan
    found, alone = detect(samples)
    errors_m = [abs(each.height_m[:, 0] - heights_m) for each in (found, alone)]
    assert np.mean(errors_m[0][wall] < 1) > max(0.5, 2.5 * np.mean(errors_m[1][wall] < 1))
    assert np.mean(errors_m[0][ROW == 24] < 3) < 0.1
    assert np.mean(errors_m[0][ROW > 24] < 3) < RATE
    assert found.count[-2:].tolist() == [0, 0]
    shared = wall & (found.looks[:, 0] > 1) & (errors_m[0] < 10)
    assert 0.55 < np.mean((errors_m[0] < found.height_std_m[:, 0])[shared]) < 0.9


@pytest.mark.parametrize("height_m", [22.5, 26, 41])
def test_a_reflector_above_a_roof_keeps_its_own_height(height_m):
    samples, masts = (
        speckle(5, 6) + 1.5 * speckle(6, 1) * np.exp(20j * KZ),
        (ROW % 12 == 5) & (COLUMN % 12 == 6),
    )
    samples[masts] += 20 * np.exp(1j * height_m * KZ)
    found, alone = detect(samples)
    assert np.median(found.height_m[masts, 0]) == pytest.approx(height_m, abs=0.3)
    assert found.height_m[masts, 0] == pytest.approx(alone.height_m[masts, 0], abs=0.3)
    assert np.mean(abs(found.height_m[~masts, 0] - 20) > 1.5) < 1.5 * RATE


@pytest.mark.parametrize("roof_m", [4, 25])
def test_a_sinking_roof_leaves_the_street_still(roof_m):
    kz, search = np.random.default_rng(4).uniform(-0.2, 0.2, 16), ts.Search((-10, 40), (-10, 10))
    timing = Timing(tuple(date(2020, 1, 1) + timedelta(33 * step) for step in range(16)), 0.031)
    roof = COLUMN < 22
    phase = roof[:, None] * (roof_m * kz - 6 * timing.motion_rates(search))
    found, alone = detect(speckle(7, 16) + 1.5 * speckle(8, 1) * np.exp(1j * phase), kz, search, timing)
    errors = [each.velocity_mm_yr[:, 0] + 6 * roof for each in (found, alone)]
    assert np.mean(abs(errors[0]) < 0.5) > max(0.75, 1.5 * np.mean(abs(errors[1]) < 0.5))
    for column in range(19, 25):
        assert abs(np.nanmedian(errors[0][column == COLUMN])) < 0.5


@given(st.integers(0, 999))
def test_the_chosen_subset_is_the_most_probable(seed):
    rng, space = np.random.default_rng(seed), Space(KZ[None], np.array([[-10, 60.0]]))
    heights_m, prices = rng.uniform(-10, 60, 4), rng.uniform(-1, 4, 4)
    atoms = space.steering(heights_m[:, None]).T / 6**0.5
    pixel = atoms[:, :2] @ rng.normal(0, 5, 2) + speckle(seed, 6)[0]
    ridge = 1 / max((np.sum(abs(pixel) ** 2) - 6) / 2, 3)

    def cost(chosen):
        covariance = np.eye(6) + atoms[:, chosen] @ atoms[:, chosen].conj().T / ridge
        return (
            (pixel.conj() @ np.linalg.solve(covariance, pixel)).real
            + np.linalg.slogdet(covariance)[1]
            + prices[chosen].sum()
        )

    given = pixel[None].astype("c8"), space.centred_rates.astype("f4"), np.arange(1), Rates.of(space)
    chosen = best_subset(*given, heights_m[None, :, None], prices[None], np.ones(1), 3).powers[0] > 0
    assert cost(chosen) < 0.5 + min(
        cost(np.array(each, bool)) for each in np.ndindex(2, 2, 2, 2) if sum(each) <= 3
    )


@given(st.integers(0, 999), st.integers(60, len(BASIS)))
def test_a_fit_finds_a_wall_and_the_noise_whatever_window_came_before(seed, filled):
    rng, space = np.random.default_rng(seed), Space(KZ[None], np.array([[-10, 60.0]]))
    wall = np.array([rng.uniform(10, 40), rng.uniform(-1, 1), -ASPECT.tangent])
    samples = 0.1 * speckle(seed, 6)[:401]
    samples[: len(BASIS)] += space.steering(BASIS @ wall[:, None])
    samples[-1], members = 0, np.full((2, PLACES), -1)
    members[0, : len(BASIS)], members[1, :filled] = 200 + np.arange(len(BASIS)), np.arange(filled)
    kz, dates = np.tile(space.centred_rates, (401, 1)), np.count_nonzero(samples, axis=1)
    singles = (each.astype("f4") for each in (kz, np.ones(401), dates))
    windows = Windows(samples.astype("c8"), *singles, np.empty((401, 0, 1)), members)
    after, alone = Layers.none(2, 1, 1), Layers.none(2, 1, 1)
    for layers, rows in ((after, np.arange(2)), (alone, np.arange(1, 2))):
        layers.planes[:] = wall + np.array([1, 0.1, 0.1])
        refit(layers, windows, rows, 1, Rates.of(space), Priors.of(space, ASPECT, 1.0), True)
    for one, other in zip(after, alone, strict=True):
        np.testing.assert_array_equal(one[1], other[1])
    assert np.abs(BASIS[:filled] @ (alone.planes[1, 0] - wall)).max() < 0.3
    assert np.median(alone.noise[1, :filled]) == pytest.approx(0.01, rel=0.25)
    assert np.array_equal(alone.present[1, 0], np.arange(PLACES) < filled)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    viewing, layer = ts.Viewing(0.031, 600e3, 41, 195), tmp_path_factory.mktemp("town") / "town.tif"
    return ts.simulate_stack(
        layer, seed=5, blocks=3, image_count=8, realistic=True, single_pass=True, viewing=viewing
    )


def cloud(town, path, **settings):
    return ts.invert(town, ts.Search((-15, 120)), path, method="sl1mmer", rasters=False, **settings).cloud


def test_a_town_on_a_descending_track_gains_surfaces_and_loses_no_mast(town, tmp_path):
    alone, found = (
        score(cloud(town, tmp_path / "p.las", neighbours=each), town.path) for each in (False, True)
    )
    assert found.within_1m > alone.within_1m + 0.15
    assert found.beyond_3m < alone.beyond_3m
    assert found.walls > 1.15 * alone.walls
    assert found.masts >= alone.masts > 0.8


def test_tiles_threads_and_a_resume_change_no_point(town, tmp_path):
    whole, log = laspy.read(cloud(town, tmp_path / "whole.las", neighbours=True, threads=1)), Log()
    with pytest.raises(ts.CancelledError):
        cloud(town, tmp_path / "p.las", neighbours=True, tile_size=32, threads=1, feedback=Log(cancel_at=0.5))
    for settings in ({"tile_size": 32, "threads": 2, "feedback": log}, {"tile_size": 64}):
        parts = laspy.read(cloud(town, tmp_path / "p.las", neighbours=True, **settings))
        assert np.array_equal(np.sort(whole.points.array), np.sort(parts.points.array))
    assert any(line.startswith("Resuming") for line in log.infos)
    point = np.argmax(whole.looks)
    pixel = ts.inspect_pixel(
        town, int(whole.row[point]), int(whole.column[point]), cloud=tmp_path / "whole.las"
    )
    assert whole.height_above_ref[point] in [each["height_m"] for each in pixel.scatterers]


def test_a_method_with_neighbours_of_its_own_refuses_ours(town, tmp_path):
    with pytest.raises(ts.InputError, match="in its own way"):
        ts.invert(town, SEARCH, tmp_path / "p.las", method="non-local-cs", neighbours=True)

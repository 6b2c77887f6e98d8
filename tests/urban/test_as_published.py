"""Each solver stands on its own, and as published BIC chooses among its candidates."""

import laspy
import numpy as np
import pytest
from feedback_log import Log
from urban_cases import KZ, SEARCH

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR, SIX, search_of
from benchmarks.solvers import Zeros, moving_setting, share_right, with_zeros
from tomosar_plugin.io.clouds.las import read_header
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.simulation.doubles import doubles, effective, singles
from tomosar_plugin.simulation.exhaustive import ExhaustiveSearch
from tomosar_plugin.urban.bayesian import RoughL1
from tomosar_plugin.urban.methods import METHODS, PIXEL_METHODS
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector

KNOWN = ts.Detection(max_scatterers=2, noise_power=1.0)
PUBLISHED = [name for name in PIXEL_METHODS if METHODS[name].can_be_as_published]


def wide_pairs_found(method, **settings):
    trials = doubles(REGULAR, 500, 10, 2.5, np.random.default_rng(0), in_phase=False)
    return effective(
        REGULAR, trials, ts.invert_pixels(trials.samples, KZ, SEARCH, method, KNOWN, **settings)
    ).mean()


@pytest.mark.parametrize("method", PUBLISHED)
def test_each_solver_finds_pairs_with_its_own_candidates(method):
    assert wide_pairs_found(method, as_published=True) > 0.9


def test_a_solver_of_zeros_finds_nothing_as_published_though_the_extra_starts_hide_that():
    with with_zeros():
        assert wide_pairs_found(Zeros.name, as_published=True) == 0
        assert wide_pairs_found(Zeros.name) > 0.9


def test_the_bayesian_detectors_solver_finds_moving_triples_that_the_extra_starts_miss(monkeypatch):
    detector = prepare_detector(*moving_setting(), method="bayesian", detection=ts.Detection(0.02))
    trials = scattered(detector.space, np.full((3000, 3), 8.0), np.random.default_rng(0), (0.7, 2))
    missed = 1 - share_right(detector, trials)
    monkeypatch.setattr(RoughL1, "profiles", Zeros.profiles)
    assert missed < 0.8 * (1 - share_right(detector, trials))


def test_the_order_is_that_of_bic_on_the_exhaustive_fits():
    rng = np.random.default_rng(1)
    samples = np.vstack([singles(REGULAR, 1000, 6, rng).samples, doubles(REGULAR, 1000, 3, 0.7, rng).samples])
    gains = ExhaustiveSearch(REGULAR, 0.05, ts.Feedback()).fits(samples)[0]
    found = ts.invert_pixels(samples, KZ, SEARCH, "sl1mmer", KNOWN, as_published=True)
    double = gains > 1.5 * np.log(25)
    assert not (found.count == 2)[gains < 1.5 * np.log(25) - 0.05].any()
    assert np.mean(found.count[double] == 2) > 0.93


@pytest.mark.parametrize(("space", "least", "most"), [(REGULAR, 0.055, 0.085), (SIX, 0.18, 0.35)])
def test_bic_gives_the_false_doubles_that_the_help_states(space, least, most):
    samples = singles(space, 4000, 6, np.random.default_rng(2)).samples
    found = ts.invert_pixels(samples, space.rates[0], search_of(space), "sl1mmer", KNOWN, as_published=True)
    assert least < np.mean(found.count == 2) < most


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return ts.simulate_stack(tmp_path_factory.mktemp("published") / "city.tif", blocks=2)


@pytest.mark.parametrize("as_published", [False, True])
def test_the_cloud_says_how_it_was_made_and_the_inspector_repeats_it(city, tmp_path, as_published):
    log, search = Log(), ts.Search((-15, 90))
    result = ts.invert(
        city, search, tmp_path / "p.las", method="svd-wiener", as_published=as_published, feedback=log
    )
    assert read_header(result.cloud)[1]["as_published"] is as_published
    assert any("false-alarm rate does not apply" in each for each in log.warnings) == as_published
    assert ("BIC chooses" in result.report.read_text("utf-8")) == as_published
    points = laspy.read(result.cloud)
    assert ("first_date" in points.point_format.dimension_names) != as_published
    faintest = np.argmin(points.snr_db)
    row, column = int(points.row[faintest]), int(points.column[faintest])
    heights_m = [
        each["height_m"] for each in ts.inspect_pixel(city, row, column, cloud=result.cloud).scatterers
    ]
    assert heights_m == pytest.approx(
        points.height_above_ref[(points.row == row) & (points.column == column)]
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "bayesian"}, "take sl1mmer"),
        ({"method": "non-local-cs"}, "cannot run as published"),
        ({"neighbours": True}, "each pixel is inverted alone"),
    ],
)
def test_what_no_paper_does_is_refused(city, tmp_path, settings, words):
    with pytest.raises(ts.InputError, match=words):
        ts.invert(city, ts.Search((-15, 90)), tmp_path / "p.las", as_published=True, **settings)
    assert not list(tmp_path.iterdir())

"""What the methods must reach on the papers' benchmark, at 5% false doubles."""

from functools import cache
from itertools import product

import pytest

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR, SIX, UNEVEN
from tomosar_plugin.simulation.doubles import (
    ANY_PHASE,
    DISTANCES,
    PAIRS,
    REFERENCE,
    Contender,
    Pair,
    score_pairs,
    score_singles,
)
from tomosar_plugin.workflows.inversion.benchmark import prepare_detectors

BAYESIAN, LIKELIHOOD = Contender("bayesian", 0.05), Contender(REFERENCE, 0.05)
ABT_ALONE = Contender("hyperlista-abt", 0.05, extra_starts=False)


@cache
def ready(space, contender):
    """The contender, if it keeps to its false doubles: without that, its detection means nothing."""
    detectors = prepare_detectors(space, [contender], ts.Feedback())
    for snr_db in (0, 6, 10):
        assert score_singles(space, detectors, snr_db, 5000)[contender].false_doubles < 0.065
    return detectors


def detected(space, contender, pair, distance):
    return score_pairs(space, ready(space, contender), pair, distance, 2000)[contender].detected


@pytest.mark.parametrize(
    ("space", "contender", "pair", "distance", "least"),
    [
        (REGULAR, BAYESIAN, Pair(6), 0.6, 0.78),
        (REGULAR, BAYESIAN, Pair(0), 0.8, 0.54),
        (REGULAR, BAYESIAN, Pair(6, 2), 0.7, 0.58),
        (SIX, BAYESIAN, Pair(10), 0.5, 0.48),
        (REGULAR, ABT_ALONE, Pair(6), 0.7, 0.75),
        (REGULAR, ABT_ALONE, Pair(6), 1.0, 0.93),
    ],
)
def test_close_pairs_are_found(space, contender, pair, distance, least):
    assert detected(space, contender, pair, distance) >= least


@pytest.mark.parametrize(
    ("space", "pair"),
    [
        *((space, pair) for space in (REGULAR, UNEVEN) for pair in (Pair(6), ANY_PHASE)),
        (SIX, Pair(6)),
        (SIX, ANY_PHASE),
    ],
)
def test_bayesian_is_no_worse_than_maximum_likelihood(space, pair):
    for distance in (0.4, 0.7, 1.0, 1.5, 3.0):
        ours, reference = (detected(space, each, pair, distance) for each in (BAYESIAN, LIKELIHOOD))
        assert ours >= reference - 0.01, distance


@pytest.mark.parametrize("space", [REGULAR, UNEVEN, SIX], ids=["regular", "uneven", "six"])
def test_bayesian_is_nowhere_far_below_maximum_likelihood(space):
    for pair, distance in product(PAIRS, (*DISTANCES, 3.0)):
        ours, reference = (detected(space, each, pair, distance) for each in (BAYESIAN, LIKELIHOOD))
        assert ours >= reference - 0.03, (pair, distance)


@pytest.mark.parametrize("method", ["bayesian", "hyperlista-abt", "sl1mmer", "hyperlista", "svd-wiener"])
def test_single_scatterers_reach_the_bound_and_their_intervals_hold(method):
    contender = Contender(method, 0.05)
    for snr_db in (6, 10, 20, 30):
        score = score_singles(REGULAR, ready(REGULAR, contender), snr_db, 3000)[contender]
        assert score.missed == 0
        assert score.rmse_m == pytest.approx(score.bound_m, rel=0.1), snr_db
        assert 0.63 <= score.coverage <= 0.73, snr_db

"""The benchmark's reference, against plain least squares and against another program's figures."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR, SIX
from tomosar_plugin.simulation.doubles import Pair, doubles, score_pairs, score_singles
from tomosar_plugin.simulation.exhaustive import ExhaustiveSearch


@pytest.fixture(scope="module")
def searches():
    return {space: ExhaustiveSearch(space, 0.05, ts.Feedback()) for space in (REGULAR, SIX)}


def misfit(samples, heights_m):
    atoms = np.exp(1j * np.outer(SIX.rates[0], heights_m))
    return np.linalg.lstsq(atoms, samples, rcond=None)[1][0]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.3, 3), st.floats(0, 15))
def test_no_pair_fits_better_and_the_gain_is_that_of_least_squares(searches, seed, distance, snr_db):
    samples = doubles(SIX, 1, snr_db, distance, np.random.default_rng(seed), in_phase=False).samples
    (gain,), ((single_m, *pair_m),) = searches[SIX].fits(samples)
    best = misfit(samples[0], pair_m)
    assert gain == pytest.approx(misfit(samples[0], [single_m]) - best, abs=0.01)
    assert best <= min(misfit(samples[0], pair) for pair in combinations(np.linspace(0, 60, 41), 2)) + 0.01


@pytest.mark.parametrize(
    ("space", "pair", "expected"),
    [
        (REGULAR, Pair(6), [0.03, 0.18, 0.52, 0.86, 0.98, 0.99]),
        (REGULAR, Pair(6, 2), [0.01, 0.04, 0.17, 0.45, 0.73, 0.97]),
        (REGULAR, Pair(6, in_phase=False), [0.59, 0.79, 0.92, 0.96, 0.98, 0.99]),
        (REGULAR, Pair(0), [0.00, 0.02, 0.07, 0.21, 0.47, 0.92]),
        (SIX, Pair(6), [0.01, 0.08, 0.28, 0.60, 0.88, 0.98]),
        (SIX, Pair(10), [0.08, 0.35, 0.75, 0.96, 0.98, 0.99]),
    ],
)
def test_detection_is_that_of_an_independent_implementation(searches, space, pair, expected):
    """Its figures have a sampling error of 0.02, and these of 0.01."""
    detectors = {"ours": searches[space]}
    distances = (0.4, 0.5, 0.6, 0.7, 0.8, 1.0)
    found = [score_pairs(space, detectors, pair, distance, 2000)["ours"].detected for distance in distances]
    np.testing.assert_allclose(found, expected, atol=0.05)
    assert 0.05 / 1.5 < score_singles(space, detectors, pair.snr_db, 8000)["ours"].false_doubles < 0.06

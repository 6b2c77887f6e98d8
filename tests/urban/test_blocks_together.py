"""Blocks go through the steps together, and no block's result depends on the others."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.records.scatterers import joined
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.groups import group_quantiles
from tomosar_plugin.signal.markov import MarkovLikelihood
from tomosar_plugin.signal.trials import noise
from tomosar_plugin.urban.histories import with_own_histories
from tomosar_plugin.urban.spans import with_spans
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector

IMAGES, SHAPE, PIXELS = 24, (20, 27), 540
DAYS = 22 * np.random.default_rng(1).permutation(IMAGES)
TIMING = Timing(tuple(date(2021, 1, 3) + timedelta(int(day)) for day in DAYS), 0.031)
KZ = np.random.default_rng(2).uniform(-0.18, 0.18, IMAGES).astype(np.float32)
SEARCH = ts.Search((-20, 80), (-12, 12))


def blocks_of_every_kind():
    rng = np.random.default_rng(0)

    def echo(size):
        return size * np.exp(1j * (rng.uniform(0, 60, (PIXELS, 1)) * KZ + rng.uniform(0, 7, (PIXELS, 1))))

    white = noise((7, PIXELS, IMAGES), rng)
    soil = white[6] @ np.linalg.cholesky(np.exp(-abs(DAYS[:, None] - DAYS) / 90)).T
    gaps = rng.random((PIXELS, IMAGES)) > 0.05 * (np.arange(PIXELS) % 3)[:, None]
    blocks = [
        white[0],
        white[1] + echo(2) + echo(1),
        0 * white[0],
        (white[2] + 2 * soil + echo(1)) * gaps,
        white[3] + echo(4) * (DAYS > 200) + echo(1.5),
        white[4] + 2 * soil,
        white[5] + echo(12) * np.exp(8j * np.exp(-DAYS / 120)),
    ]
    return np.array(blocks, np.complex64)


@pytest.mark.parametrize("method", ["bayesian", "sl1mmer"])
def test_blocks_together_give_to_the_bit_what_each_gives_alone(method):
    detector, blocks = prepare_detector(KZ[None], TIMING, SEARCH, method=method), blocks_of_every_kind()

    def invert(some):
        samples = some.reshape(-1, IMAGES)
        kz = np.tile(KZ, (len(samples), 1))
        found = detector.detect(samples, kz, np.arange(len(kz)) // PIXELS, SHAPE)
        found = with_own_histories(detector, found, samples, kz, SHAPE)
        return with_spans(detector, found, StackTile(samples, kz), SHAPE, TIMING.dates)

    together, alone = invert(blocks), joined([invert(block) for block in blocks])
    assert np.mean(together.first_date.max(axis=1).reshape(-1, PIXELS)[4] > 20210600) > 0.5
    for name, values in vars(together).items():
        np.testing.assert_array_equal(values, getattr(alone, name), name)


@given(st.integers(0, 999), st.integers(1, 200), st.floats(0, 0.999))
def test_group_quantiles_are_those_of_the_sorted_values(seed, size, share):
    rng = np.random.default_rng(seed)
    values, groups = rng.integers(0, 30, size) / 2, rng.integers(0, 6, size)
    members = [np.sort(values[groups == group]) for group in range(groups.max() + 1)]
    expected = [
        [each[int(part * len(each))] if len(each) else np.nan for each in members] for part in (share, 0.5)
    ]
    np.testing.assert_array_equal(group_quantiles(values, groups, [share, 0.5]), expected)


@given(st.integers(0, 999), st.floats(0, 0.99), st.floats(5, 500))
def test_the_clutter_likelihood_is_that_of_the_dense_covariance(seed, share, time_days):
    rng = np.random.default_rng(seed)
    days, ground = rng.uniform(0, 400, 9), np.exp(1j * rng.uniform(0, 7, (40, 9))).astype(np.complex64)
    samples = noise((40, 9), rng)
    samples[rng.integers(0, 40, 3), rng.integers(0, 9, 3)] = 0
    found = MarkovLikelihood(samples, ground, days).of(
        samples, np.arange(40), *np.array([[share], [time_days]])
    )
    covariance = share * np.exp(-abs(days[:, None] - days) / time_days) + (1 - share) * np.eye(9)
    for values, log in zip(samples * ground.conj(), found[:, 0], strict=True):
        seen = values != 0
        inverse, values = np.linalg.inv(covariance[np.ix_(seen, seen)]), values[seen]
        energy = (values.conj() @ inverse @ values).real - abs((inverse @ values).sum()) ** 2 / inverse.sum()
        expected = -(seen.sum() - 1) * np.log(energy) + np.linalg.slogdet(inverse)[1] - np.log(inverse.sum())
        assert log == pytest.approx(expected, abs=2e-3)

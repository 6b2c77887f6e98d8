"""The Bayesian sums against the Gaussian density itself."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import logsumexp
from urban_cases import BENCHMARK, DATES, KZ, MOVING, MOVING_SEARCH, SEARCH, WAVELENGTH_M

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR
from tomosar_plugin.signal.least_squares import refine
from tomosar_plugin.signal.steering import unit_power
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.simulation.doubles import doubles
from tomosar_plugin.urban.bayesian import PRIOR
from tomosar_plugin.urban.evidence import FLAT, NODES, SIGMAS, evidence


def log_ratio(space, data, positions, noise, prior):
    """The log density of the data with scatterers at (cases, scatterers, axes), over that with none."""
    atoms = space.steering(positions)
    covariance = np.eye(space.images) + prior / noise * atoms.swapaxes(1, 2) @ atoms.conj()
    energy = (np.linalg.inv(covariance) @ data @ data.conj()).real
    return (np.vdot(data, data).real - energy) / noise - np.linalg.slogdet(covariance)[1]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_sums_are_those_of_the_gaussian_density(order):
    trials = scattered(MOVING, np.full((2, order), 2.0), np.random.default_rng(order), (0.3, 0.6))
    samples, power = unit_power(trials.samples)
    step, kz = 1.5, np.float32([MOVING.rates[0]] * 2)
    fit = refine(samples, kz, MOVING, trials.positions[:, None], steps=0)
    fit.variances[:] = (step * NODES[order] / 2 / SIGMAS) ** 2 * power[:, None, None]
    fit.variances[..., 1:] *= 1e-4
    found = evidence(samples, kz, MOVING, fit, None, np.arange(2), 1 / power, FLAT)
    offsets = step * (np.arange(NODES[order]) - (NODES[order] - 1) / 2)
    for pixel in range(2):
        places = np.tile(trials.positions[pixel], (NODES[order] ** order, 1, 1))
        places[..., 0] += list(itertools.product(offsets, repeat=order))
        heights, explained = places[..., 0], MOVING.images - fit.misfit[pixel]
        alike = np.linalg.norm(np.diff(places[0, :, 1:], axis=0) / MOVING.resolution[1:], axis=1) < 0.5
        ordered = ((np.diff(heights) > 0.015) | ~alike).all(axis=1)
        places = places[ordered & (heights >= -10).all(axis=1) & (heights <= 60).all(axis=1)]
        prior = explained / MOVING.images / order
        logs = log_ratio(MOVING, samples[pixel], places, 1 / power[pixel], prior) - explained * power[pixel]
        motion = np.sqrt(2 * np.pi * fit.variances[pixel, :, 1:] / power[pixel]) / np.ptp(
            MOVING.bounds[1:], 1
        )
        share = np.exp(logs).sum() * (step / 70) ** order * math.factorial(order) * motion.prod()
        assert found.log_share[pixel] == pytest.approx(np.log(share), abs=0.01)
        means = np.average(places[..., 0], 0, np.exp(logs))
        np.testing.assert_allclose(found.positions[pixel, :, 0], means, atol=0.01)


def test_heights_from_the_modes_are_the_means_over_all_pairs():
    trials = doubles(REGULAR, 12, 6, 0.7, np.random.default_rng(0))
    found = ts.invert_pixels(trials.samples, KZ, SEARCH, "bayesian", BENCHMARK)
    pairs = np.array(list(itertools.combinations(np.arange(200, -1, -2.5), 2)))[..., None]
    errors, cells = [], np.ptp(pairs[..., 0], axis=1) / REGULAR.resolution[0]
    for data, heights_m, std_m in zip(trials.samples, found.height_m, found.height_std_m, strict=True):
        echo = np.max(abs(REGULAR.steering(np.linspace(0, 200, 801)[:, None]).conj() @ data / 25) ** 2)
        twins = log_ratio(REGULAR, data, pairs, 1.0, PRIOR.twin_share * echo)
        twins -= np.log1p((PRIOR.twin_cells / cells) ** 2)
        separate = log_ratio(REGULAR, data, pairs, 1.0, (np.mean(abs(data) ** 2) - 1) / 2)
        separate += np.log(
            PRIOR.separate * (PRIOR.unresolved + 1 / (1 + (PRIOR.resolved_cells / cells) ** 8))
        )
        logs = separate if logsumexp(separate) > logsumexp(twins) + np.log(PRIOR.lead) else twins
        errors.append((heights_m - np.average(pairs[..., 0], 0, np.exp(logs - logs.max()))) / std_m)
    assert np.median(np.abs(errors)) < 0.1


def test_the_prior_weighs_each_spacing_as_it_says():
    trials = doubles(REGULAR, 16, 6, 0.9, np.random.default_rng(0))
    (samples, power), kz = unit_power(trials.samples), np.float32([KZ] * 16)
    fit = refine(samples, kz, REGULAR, trials.positions[:, None])
    noise = 3e-2 / power  # So little that the spacing is all but certain.
    weighed, flat = (
        evidence(samples, kz, REGULAR, fit, None, np.arange(16), noise, each) for each in (PRIOR, FLAT)
    )
    cells = np.ptp(flat.positions[..., 0], axis=1) / REGULAR.resolution[0]
    weight = PRIOR.separate * (PRIOR.unresolved + 1 / (1 + (PRIOR.resolved_cells / cells) ** 8))
    np.testing.assert_allclose(weighed.log_share - flat.log_share, np.log(weight), atol=0.02)


@pytest.mark.parametrize("gap_cells", [(0.2, 0.5), (0.5, 0.9), (0.9, 3)])
def test_the_stated_errors_of_pairs_of_any_strengths_hold(gap_cells):
    rng = np.random.default_rng(3)
    trials = scattered(REGULAR, rng.uniform(-4, 22, (3000, 2)), rng, gap_cells)
    found = ts.invert_pixels(trials.samples, KZ, SEARCH, "bayesian", ts.Detection(0.001, 2, 1.0))
    errors = (abs(found.height_m - trials.positions[:, ::-1, 0]) / found.height_std_m)[found.count == 2]
    assert 0.57 < np.mean(errors < 1) < 0.75
    assert np.mean(errors > 3) < 0.03


@pytest.mark.parametrize("rate", [0.05, 0.002])
@pytest.mark.parametrize("snr_db", [40, 50, 70])
def test_very_bright_pixels_keep_the_false_alarm_rate_and_their_faint_partners(snr_db, rate):
    rng, detection = np.random.default_rng(snr_db), ts.Detection(rate, 2)
    lone, paired = (
        ts.invert_pixels(
            scattered(REGULAR, np.tile(levels, (size, 1)), rng).samples, KZ, SEARCH, "bayesian", detection
        )
        for levels, size in (([snr_db], 20_000), ([snr_db, snr_db - 15], 500))
    )
    assert np.mean(lone.count > 1) < 1.5 * rate
    assert np.mean(paired.count == 2) > 0.99


@pytest.mark.parametrize("space", [REGULAR, MOVING], ids=["3-D", "5-D"])
@pytest.mark.parametrize("levels_db", [(30, 5), (30, 15), (20, 5)])
def test_a_faint_scatterer_beside_a_bright_one_is_not_split_in_two(space, levels_db):
    samples = scattered(space, np.tile(levels_db, (8000, 1)), np.random.default_rng(0)).samples
    search, detection = SEARCH if space is REGULAR else MOVING_SEARCH, ts.Detection(0.01)
    timing = {} if space is REGULAR else {"dates": DATES, "wavelength_m": WAVELENGTH_M}
    found = ts.invert_pixels(samples, space.rates[0], search, "bayesian", detection, **timing)
    assert np.mean(found.count == 2) > 0.9
    assert np.mean(found.count > 2) < 0.015

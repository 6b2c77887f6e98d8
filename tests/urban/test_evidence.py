"""The Bayesian sums against the Gaussian density itself."""

import itertools
import math

import numpy as np
import pytest
from urban_cases import BENCHMARK, KZ, MOVING, SEARCH

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR
from tomosar_plugin.signal.least_squares import refine
from tomosar_plugin.signal.steering import unit_power
from tomosar_plugin.signal.trials import scattered
from tomosar_plugin.simulation.doubles import doubles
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
    errors = []
    for data, heights_m, std_m in zip(trials.samples, found.height_m, found.height_std_m, strict=True):
        logs = log_ratio(REGULAR, data, pairs, 1.0, (np.mean(abs(data) ** 2) - 1) / 2)
        errors.append((heights_m - np.average(pairs[..., 0], 0, np.exp(logs - logs.max()))) / std_m)
    assert np.median(np.abs(errors)) < 0.1

"""What the networks find once trained as a user gets them."""

import numpy as np
import pytest
from feedback_log import Log
from network_cases import KNOWN_NOISE, KZ, SEARCH, SIX, both_networks, every_network

import tomosar_plugin as ts
from benchmarks.geometries import REGULAR
from tomosar_plugin.signal.steering import unit_power
from tomosar_plugin.signal.trials import noise
from tomosar_plugin.simulation.doubles import (
    Contender,
    Pair,
    doubles,
    effective,
    score_pairs,
    score_singles,
    singles,
)
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.examples import examples
from tomosar_plugin.workflows.inversion.benchmark import prepare_detectors
from tomosar_plugin.workflows.inversion.train_network import model_for


@both_networks
@pytest.mark.parametrize("extra_starts", [True, False])
def test_the_six_image_benchmark(network, extra_starts):
    def invert(trials):
        """The thresholds hold the rate only roughly, so less is asked for than is allowed."""
        detection = ts.Detection(0.038, 2, 1.0)
        return ts.invert_pixels(
            trials.samples, KZ, SEARCH, network.name, detection, extra_starts=extra_starts
        )

    random = np.random.default_rng(70)
    for snr_db, least in ((6, 0.55), (10, 0.91)):
        assert np.mean(invert(singles(SIX, 10_000, snr_db, random)).count > 1) <= 0.05
        trials = doubles(SIX, 5000, snr_db, 0.7, random)
        assert effective(SIX, trials, invert(trials)).mean() >= least


@both_networks
def test_the_raw_profile_beats_the_untrained_start_on_fresh_pixels(network):
    trained = model_for(network, None, SIX.rates, SEARCH, Log())
    start = network.trained(NetworkGeometry.from_record(trained.geometry), network.layers, 0, 0, Log())
    random, errors, parted = np.random.default_rng(71), [], []
    pairs, fresh = doubles(SIX, 2000, 10, 0.7, random), None
    for model in (start, trained):
        solver = network(SIX, {}, Log(), model)
        fresh = fresh or examples(solver.grid, 4000, random)
        profiles = solver.profiles(unit_power(fresh.samples)[0], None) / np.sqrt(6)
        misses = np.linalg.norm(profiles - fresh.profiles, axis=1) / np.linalg.norm(fresh.profiles, axis=1)
        errors.append(np.mean(misses**2))
        peaks_m = -np.sort(-solver.candidates(unit_power(pairs.samples)[0], np.ones(2000), 2), axis=1)
        parted.append(np.mean((np.abs(peaks_m - pairs.positions) < 0.25 * SIX.resolution[0]).all(axis=1)))
    assert errors[1] < 0.85 * errors[0]
    assert parted[1] > parted[0] + 0.15


@pytest.mark.parametrize(("method", "least"), [("cv-smgu", 0.82), ("alista", 0.75)])
def test_close_pairs_on_25_regular_baselines_from_the_own_candidates_alone(method, least):
    alone = Contender(method, 0.05, extra_starts=False)
    ready = prepare_detectors(REGULAR, [alone], Log())
    for snr_db in (0, 6, 10):
        assert score_singles(REGULAR, ready, snr_db, 5000)[alone].false_doubles < 0.06
    assert score_pairs(REGULAR, ready, Pair(6), 0.7, 2000)[alone].detected >= least
    assert score_pairs(REGULAR, ready, Pair(6), 3.0, 2000)[alone].detected >= 0.97


@every_network
def test_own_candidates_follow_a_kz_that_doubles_and_changes_its_pattern_across_the_scene(network):
    random, across = np.random.default_rng(72), np.linspace(-1, 1, 3000)[:, None]
    kz = (KZ + across * np.array([1, -1, 1, 0, -1, 1]) * 0.03) * 2 ** (across / 2)
    truth_m = random.uniform(103, 112, (3000, 1)) + np.array([22, 0])
    amplitudes = 10 * np.exp(2j * np.pi * random.random((3000, 2, 1)))
    samples = (amplitudes * np.exp(1j * truth_m[..., None] * kz[:, None])).sum(axis=1) + noise(
        kz.shape, random
    )
    search = ts.Search((100, 137))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "usual_steps", lambda *_: 1000)
        found = ts.invert_pixels(samples, kz, search, network.name, KNOWN_NOISE, extra_starts=False)
    right = (np.abs(found.height_m - truth_m) < 1).all(axis=1)
    assert right.reshape(6, -1).mean(axis=1).min() > 0.97

"""The goals: for the default network as users get it, and for the paper's with a quarter of its training."""

import numpy as np
import pytest
from scipy.io import loadmat

import tomosar_plugin as ts
from benchmarks.forest_accuracy import HEIGHTS_M, Case, real_peaks, simulate

PAPER, DEFAULT = {"variant": "encoder-decoder", "steps": 3000}, {}


@pytest.fixture(scope="module")
def transect(data):
    return loadmat(data / "biosar-forest" / "biosar_profile_az116.mat")


def test_the_networks_beat_the_other_methods_on_fresh_profiles(transect):
    pixels = simulate(Case(), transect["kz_sel"], seed=7)
    paper = pixels.error("forest-net", **PAPER)
    assert paper <= 0.465 * pixels.error("beamforming")
    assert paper < pixels.least_error("capon")[0]
    assert paper < pixels.least_error("wavelet-cs")[0]
    assert pixels.error("forest-net", **DEFAULT) <= 0.8 * paper


def peaks_m(transect, options, low_m, high_m):
    power = ts.profiles(transect["Rsp"], transect["kz_sel"], HEIGHTS_M, "forest-net", **options)
    inside = (low_m < HEIGHTS_M) & (high_m > HEIGHTS_M)
    return HEIGHTS_M[inside][power[:, inside].argmax(axis=1)]


def test_the_real_transect_shows_ground_and_canopy(transect):
    assert abs(np.median(peaks_m(transect, DEFAULT, -11, 5))) < 2
    canopy = peaks_m(transect, DEFAULT, 7, 31)
    theirs = HEIGHTS_M[HEIGHTS_M > 7][transect["spec_wv"].real[HEIGHTS_M > 7].argmax(axis=0)]
    assert np.median(canopy) == pytest.approx(np.median(theirs), abs=1)
    # A profile that only falls from 7 m upwards has no canopy there.
    assert 10 <= np.median(canopy[canopy > HEIGHTS_M[HEIGHTS_M > 7][0]]) <= 18


def test_the_real_ground_is_found_as_often_as_by_capon_and_no_end_bin_peaks(transect):
    ground, _, in_end_bins = real_peaks(transect, "forest-net")
    assert np.mean(np.abs(ground) < 2) >= np.mean(np.abs(real_peaks(transect, "capon")[0]) < 2)
    assert in_end_bins < 0.01


@pytest.mark.parametrize("degrees", [15, 30])
def test_residual_phase_puts_no_peak_in_an_end_bin(transect, degrees):
    pixels = simulate(Case(phase_error_rad=np.radians(degrees)), transect["kz_sel"], seed=9)
    power = ts.profiles(pixels.covariance, pixels.kz, HEIGHTS_M, "forest-net")
    assert np.isin(power.argmax(axis=1), [0, 127]).mean() < 0.01


def test_the_papers_network_finds_the_real_ground_in_near_range(transect):
    """Farther out it puts both layers too low, as the manual says."""
    assert abs(np.median(peaks_m(transect, PAPER, -11, 5)[:275])) < 2


def test_a_profile_adds_up_to_the_measured_power_on_any_grid(transect):
    pixels = simulate(Case(), transect["kz_sel"], seed=8)
    for count in (21, 128, 400):
        power = ts.profiles(
            pixels.covariance * 50, pixels.kz, np.linspace(-10, 30, count), "forest-net", **DEFAULT
        )
        assert np.median(power.sum(axis=1)) == pytest.approx(50, rel=0.1)

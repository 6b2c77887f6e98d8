import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from tomosar_plugin.forest.heights import HeightRule, forest_heights, profile_peaks

HEIGHTS = np.arange(-15, 50, 0.5)


def lobe(middle_m, width_m):
    return np.exp(-0.5 * ((HEIGHTS - middle_m) / width_m) ** 2) / (width_m * np.sqrt(2 * np.pi))


def read(profile, **rule):
    return forest_heights(profile[None], HEIGHTS, HeightRule(**rule))


@given(
    st.floats(-2.5, 2.5), st.floats(18, 35), st.floats(0.7, 1.5), st.floats(0.3, 0.6), st.floats(1e-6, 1e6)
)
def test_a_blurred_even_crown_gives_its_edge_and_its_ratio(ground_m, top_m, blur_m, ratio, gain):
    crown = (ndtr((top_m - HEIGHTS) / blur_m) - ndtr((top_m - 9 - HEIGHTS) / blur_m)) / 9
    found = read(gain * (ratio * lobe(ground_m, blur_m) + crown + 0.1))
    assert found.ground_height[0] == pytest.approx(ground_m, abs=0.1)
    assert found.forest_height[0] == pytest.approx(top_m - ground_m, abs=0.2)
    assert found.ground_to_volume[0] == pytest.approx(10 * np.log10(ratio), abs=0.3)


@pytest.mark.parametrize(("ground_m", "blur_m"), [(0.3, 1), (-1.2, 4), (12, 2), (-8, 1)])
def test_bare_ground_has_no_height_however_blurred(ground_m, blur_m):
    found = read(lobe(ground_m, blur_m), ground_tolerance_m=max(3, ground_m + 1))
    assert (found.ground_height[0], found.forest_height[0]) == pytest.approx((ground_m, 0), abs=0.05)


def test_a_ground_merged_with_the_canopy_is_no_data_and_no_ground_point():
    profile = 0.5 * lobe(0, 5) + lobe(9, 5)
    found = read(profile)
    assert np.isnan([found.ground_height, found.ground_to_volume]).all()
    assert 12 < found.forest_height[0] == found.canopy_top[0] < 17
    assert (profile_peaks(profile[None], HEIGHTS, HeightRule())[2] > 5).all()


@pytest.mark.parametrize(
    "profile",
    [0.02 * lobe(0, 1) + lobe(20, 2) + lobe(27, 2), 0.12 * lobe(-11, 2) + lobe(8, 6)],
    ids=["faint ground", "weak peak beneath the terrain"],
)
def test_a_crown_is_not_taken_for_the_ground(profile):
    found = read(profile)
    assert np.isnan([found.ground_height, found.forest_height, found.ground_to_volume]).all()
    assert found.canopy_top[0] == pytest.approx(HEIGHTS[profile > profile.max() / 2][-1], abs=0.5)
    assert np.isnan(profile_peaks(profile[None], HEIGHTS, HeightRule())[2]).all()


def test_a_weak_peak_far_beneath_the_terrain_is_ground_only_within_the_tolerance():
    profile = 0.3 * lobe(-10, 1) + lobe(0, 1)
    assert read(profile).ground_height[0] == pytest.approx(0, abs=0.05)
    assert read(profile, ground_tolerance_m=20).ground_height[0] == pytest.approx(-10, abs=0.05)


def test_a_deep_crown_over_a_sharp_ground_is_no_clearing():
    crown = (ndtr(30 - HEIGHTS) - ndtr(10 - HEIGHTS)) / 20
    assert read(lobe(0, 0.4) + crown).forest_height[0] == pytest.approx(30, abs=0.2)


def test_what_lies_beyond_the_range_is_no_data():
    assert np.isnan(read(lobe(0, 2) + lobe(50, 3)).canopy_top[0])
    assert np.isnan(read(np.ones(len(HEIGHTS))).forest_height[0])

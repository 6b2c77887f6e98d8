from datetime import date, timedelta

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tomosar_plugin.records.timing import Timing
from tomosar_plugin.workflows.stacks.defaults import search_for

HEIGHTS_M = (-30, 170)


def campaign(images, days_apart, kz_span=0.3, wavelength_m=0.031):
    dates = tuple(date(2020, 1, 5) + timedelta(days_apart * index) for index in range(images))
    kz = np.random.default_rng(1).permutation(np.linspace(0, kz_span, images))
    return kz, Timing(dates, wavelength_m)


def axes(kz, timing, **choices):
    return list(search_for(kz, timing, HEIGHTS_M, **choices).spans)


def test_motion_is_estimated_only_where_the_dates_support_it():
    assert axes(*campaign(30, 22)) == ["height_m", "velocity_mm_yr", "seasonal_mm"]
    assert axes(*campaign(24, 11)) == ["height_m", "velocity_mm_yr"]
    assert axes(*campaign(20, 365)) == ["height_m", "velocity_mm_yr"], "one season only"
    assert axes(*campaign(7, 120)) == axes(*campaign(20, 1)) == ["height_m"]


def test_velocity_is_left_out_where_baselines_drift_with_time():
    kz, timing = campaign(16, 22)
    assert axes(np.sort(kz), timing) == ["height_m"]


def test_the_users_choice_of_terms_holds():
    assert axes(*campaign(7, 30), velocity=True) == ["height_m", "velocity_mm_yr"]
    assert axes(*campaign(30, 22), velocity=False, seasonal=False) == ["height_m"]


@given(st.integers(3, 80), st.integers(1, 400), st.floats(0.005, 5), st.floats(0.008, 0.9))
def test_no_range_reaches_an_ambiguity_of_regular_sampling(images, days_apart, kz_span, wavelength_m):
    kz, timing = campaign(images, days_apart, kz_span, wavelength_m)
    search = search_for(kz, timing, HEIGHTS_M, velocity=True)
    assert search.height_m[0] < 0 < search.height_m[1]
    assert np.ptp(search.height_m) < 2 * np.pi * (images - 1) / kz_span
    assert np.ptp(search.velocity_mm_yr) * days_apart / 365.25 < 500 * wavelength_m

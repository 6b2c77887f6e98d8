from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomosar_plugin as ts
from tomosar_plugin.signal.resolution import Axis


@pytest.fixture(scope="module")
def regular(tmp_path_factory):
    """20 images, 11 days and 10 m apart, so that velocity cannot be told from height."""
    stack = ts.simulate_stack(tmp_path_factory.mktemp("regular") / "a&<b>.tif", blocks=2, image_count=20)
    dates = tuple(date(2020, 1, 1) + timedelta(11 * index) for index in range(20))
    geometry = replace(stack.geometry, baselines_m=tuple(10.0 * index for index in range(20)))
    return replace(stack, timing=replace(stack.timing, dates=dates), geometry=geometry)


def test_even_sampling_gives_the_textbook_figures(regular, tmp_path):
    made, seen = ts.stack_report(regular, tmp_path / "report.html"), regular.geometry.viewing
    ambiguity_m = seen.wavelength_m * seen.slant_range_m * np.sin(np.radians(seen.incidence_deg)) / (2 * 10)
    assert made.ambiguity["height_m"] == pytest.approx(ambiguity_m, rel=0.01)
    assert made.resolution["height_m"] == pytest.approx(ambiguity_m / 19, rel=0.01)
    assert made.ambiguity["velocity_mm_yr"] == pytest.approx(500 * seen.wavelength_m * 365.25 / 11, rel=0.01)
    bound_m = ambiguity_m / (2 * np.pi * np.sqrt(2 * 20 * 10**0.6) * np.arange(20).std())
    assert made.precision["height_m"] == pytest.approx(bound_m, rel=0.01)
    assert made.precision["velocity_mm_yr"] == np.inf
    page = made.report.read_text("utf-8")
    assert "can pass for height" in page
    assert "a&amp;&lt;b&gt;.tif" in page
    assert "<b>" not in page


def test_an_undated_airborne_stack_has_heights_alone(tmp_path):
    made = ts.stack_report(
        ts.simulate_stack(tmp_path / "f.tif", scene="forest", blocks=1), tmp_path / "f.html"
    )
    assert list(made.resolution) == ["height_m"]
    assert any("Motion cannot be estimated" in sentence for sentence in made.advice)


def test_a_real_stack_with_orbits_is_reported(data, tmp_path):
    made = ts.stack_report(data / "tartu-snap", tmp_path / "report.html")
    assert made.precision["height_m"] < made.resolution["height_m"] < made.ambiguity["height_m"]
    assert any("expect one scatterer in most pixels" in sentence for sentence in made.advice)


def test_another_kind_of_output_is_refused(regular):
    with pytest.raises(ts.InputError, match=r"must end in \.html"):
        ts.stack_report(regular, regular.path)


@given(st.integers(0, 1000), st.integers(6, 40))
def test_the_precision_is_that_of_the_inverse_fisher_matrix(seed, images):
    rates = np.random.default_rng(seed).normal(1, 1, (3, images))
    slopes = np.vstack([rates, np.ones(images)])
    axis = Axis("height_m", rates[0], rates[1:])
    expected = np.sqrt(np.linalg.inv(2 * 10 * slopes @ slopes.T)[0, 0])
    assert axis.precision(10) * axis.inflation == pytest.approx(expected)

from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer

import tomosar_plugin as ts
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.stack import UNDATED

HEIGHT_ONLY = ts.Search((-10, 100))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return ts.simulate_stack(tmp_path_factory.mktemp("city") / "city.tif", blocks=2)


@pytest.fixture(scope="module")
def truth(stack):
    return np.genfromtxt(stack.path.parent / "city_data" / "truth.csv", delimiter=",", names=True)


@pytest.mark.parametrize("real", [False, True])
def test_a_place_leads_back_to_its_pixel_at_any_height(stack, real, request):
    stack = ts.open_stack(request.getfixturevalue("data") / "tartu-snap") if real else stack
    with StackReader(stack) as reader:
        for row, column, height_m in [(0, 0, 0), (stack.rows - 1, 17, 80), (31, stack.columns - 1, -10)]:
            place = reader.locate(row, column, height_m)
            degrees = float(place.longitude), float(place.latitude)
            assert ts.find_pixel(stack, *degrees, height_m=height_m) == (row, column)
    assert ts.find_pixel(stack, stack.centre[0], stack.centre[1] + 0.5) is None


def test_a_place_may_be_given_in_any_crs(stack):
    x, y = Transformer.from_crs(4326, 3035, always_xy=True).transform(*stack.centre)
    assert ts.find_pixel(stack, x + 0.1, y, crs=3035) == pytest.approx((40, 40), abs=1)
    for crs, cause in (("EPSG:4326", "not on the Earth"), ("local", "unknown")):
        with pytest.raises(ts.InputError, match=cause):
            ts.find_pixel(stack, x, y, crs=crs)


def test_an_undated_stack_has_profiles_but_no_history(stack):
    undated = replace(stack, timing=replace(stack.timing, dates=(UNDATED,) * stack.image_count))
    pixel = ts.inspect_pixel(undated, 0, 0, search=HEIGHT_ONLY)
    assert pixel.dates == ()
    assert pixel.measured_mm.size == 0
    assert abs(pixel.heights_m[pixel.mean_profile.argmax()]) < 3


def test_the_history_follows_the_phase_where_no_motion_was_fitted(stack, truth):
    alone = truth[np.bincount(index := (truth["row"] * 1000 + truth["column"]).astype(int))[index] == 1]
    slow = alone[(abs(alone["velocity_mm_yr"] + 1.5) < 0.7) & (abs(alone["seasonal_mm"]) < 0.3)]
    point = slow[slow["snr_db"].argmax()]
    pixel = ts.inspect_pixel(stack, int(point["row"]), int(point["column"]), search=HEIGHT_ONLY)
    assert np.ptp(pixel.fitted_mm) == pixel.measured_mm[0, 0] == 0
    slope = np.polyfit(np.sort(stack.timing.years), pixel.measured_mm[0], 1)[0]
    assert slope == pytest.approx(point["velocity_mm_yr"], abs=0.5)
    assert pixel.heights_m[pixel.profile.argmax()] == pytest.approx(pixel.scatterers[0]["height_m"], abs=0.5)


@pytest.mark.parametrize("row", [-1, 10_000, 1.5])
def test_a_pixel_outside_is_refused(stack, row):
    with pytest.raises(ts.InputError, match="outside the stack"):
        ts.inspect_pixel(stack, row, 0)

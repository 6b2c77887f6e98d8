from dataclasses import replace

import numpy as np
import pytest
from exact_scene import DEGREES, OFFSETS_M, WAVELENGTH_M, Scene, geodetic, write_snap
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

import tomosar_plugin as ts
from tomosar_plugin.geometry.earth import to_geodetic
from tomosar_plugin.geometry.surface_view import MapView
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.stack_geometry import MapGeometry
from tomosar_plugin.records.window import Window

SCENE = Scene(shape=(12, 270))
PLACES = st.tuples(st.floats(-2000, 20000), st.floats(-2000, 20000), st.floats(-400, 8000))


def map_view(longitude, latitude, viewing, step_deg=0.1):
    transform = (longitude - 1.5 * step_deg, step_deg, 0, latitude + 1.5 * step_deg, 0, -step_deg)
    return MapView(MapGeometry(DEGREES, transform, viewing, 500.0, (0.0, 100.0)), (3, 3), None)


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    folder = tmp_path_factory.mktemp("geometry")
    stack = ts.open_stack(write_snap(folder, SCENE), dem=SCENE.write_dem(folder / "dem.tif"))
    screen = PhaseScreen(5, 64, np.exp(1j * np.random.default_rng(0).normal(size=(5, 3, 4))))
    with StackReader(replace(stack, screen=screen)) as opened:
        yield opened


@given(PLACES)
def test_pixels_return_from_the_ground(reader, place):
    rows, columns, heights_m = np.array(place)[:, None]
    point_ecef = reader.view.circles(rows, columns, heights_m).point_at(heights_m)
    assert to_geodetic(point_ecef)[2] == pytest.approx(heights_m, abs=1e-3)
    assert reader.view.pixels(point_ecef).ravel() == pytest.approx(place[:2], abs=1e-3)


@given(PLACES)
def test_the_interpolated_phase_is_the_exact_one_and_kz_its_slope(reader, place):
    rows, columns, heights_m = np.array(place)[:, None]
    phase, kz = reader.view.phase_and_kz(rows, columns, heights_m)
    below, exact, above = (reader.view.exact_phase(rows, columns, heights_m + step).T for step in (-5, 0, 5))
    assert phase == pytest.approx(exact, abs=1e-3)
    assert kz == pytest.approx((above - below) / 10, abs=1e-5)


@given(st.integers(0, 11), st.integers(0, 269), st.integers(1, 12), st.integers(1, 270))
def test_no_sample_depends_on_the_window(reader, row, column, rows, columns):
    window = Window(row, column, min(rows, 12 - row), min(columns, 270 - column))
    whole, part = reader.read(reader.stack.window), reader.read(window)
    for ours, theirs in ((part.samples, whole.samples), (part.kz, whole.kz)):
        np.testing.assert_allclose(ours, theirs.reshape(12, 270, 5)[window.slices].reshape(-1, 5), 1e-5, 1e-7)


def test_a_baseline_above_the_line_of_sight_is_positive(reader):
    baselines_m = reader.view.baselines_m(*np.array([[5.5], [134.5], [500]]))[0]
    look = np.arcsin(SCENE.ground[6, 135] @ SCENE.frame[2] / SCENE.frame[3])
    assert baselines_m == pytest.approx(np.array(OFFSETS_M) @ [np.cos(look), np.sin(look)], abs=0.01)


@given(st.floats(-180, 180), st.floats(-80, 80), st.floats(0, 360), st.floats(15, 65), st.booleans())
def test_in_level_flight_a_higher_scatterer_lies_farther_from_the_sensor(
    longitude, latitude, heading, incidence, right
):
    view = map_view(
        longitude, latitude, ts.Viewing(0.031, 140e3, incidence, heading, "right" if right else "left")
    )
    circles = view.circles(*np.array([[1.0], [1], [500]]))
    found = to_geodetic(circles.point_at(np.array([550.0]))).ravel()
    bearing, _, distance_m = Geod(ellps="WGS84").inv(longitude, latitude, *found[:2])
    assert distance_m == pytest.approx(50 / np.tan(np.radians(incidence)), rel=0.005)
    assert np.sin(np.radians(bearing - heading)) == pytest.approx(1 if right else -1, abs=1e-6)


def test_on_a_map_kz_follows_the_range_and_incidence_of_a_true_orbit():
    scene = Scene(heading_deg=0, slope=0)
    view = map_view(scene.longitude, scene.latitude, ts.Viewing(WAVELENGTH_M, scene.frame[3], 35, 0), 0.2)
    kz = view.phase_and_kz(np.ones(3), np.arange(3.0), np.full(3, 500.0))[1][:, 1]
    points = view.circles(np.ones(3), np.arange(3.0), np.full(3, 500.0)).point_at(np.full(3, 500.0)).T
    within = points - np.outer(points @ scene.frame[2], scene.frame[2])
    line_of_sight = 6_890_000 * within / np.linalg.norm(within, axis=1, keepdims=True) - points
    range_m = np.linalg.norm(line_of_sight, axis=1)
    cosine = geodetic(points + line_of_sight / range_m[:, None])[2] - geodetic(points)[2]
    assert kz == pytest.approx(400 * np.pi / (WAVELENGTH_M * range_m * np.sqrt(1 - cosine**2)), rel=1e-3)
    assert kz[0] > 1.05 * kz[2]

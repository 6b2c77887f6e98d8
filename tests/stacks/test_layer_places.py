"""Where the pixels, windows and areas of a stack built from layers lie."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scene import (
    Scene,
    geodetic,
    write_snap,
)
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from layer_forms import SCENE, Layers, assert_true_to, build_form
from pyproj import Transformer
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.stack.terrain import map_grid
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.stack_layer import write_stack_layer


@pytest.fixture
def layers(tmp_path):
    return Layers(SCENE, tmp_path)


@pytest.mark.parametrize(
    "scene", [Scene(-70.6, -33.4, 190, "left", (12, 12)), Scene(180, 65, 195, shape=(12, 12), slope=0)]
)
def test_radar_geometry_holds_anywhere(tmp_path, scene):
    assert_true_to(scene, build_form(Layers(scene, tmp_path), "layers"))


def test_an_airborne_swath_whose_kz_varies_threefold(tmp_path):
    """Straight tracks due north, 4000 m up, over a plane that touches the equator at longitude 10."""
    north_m, east_m = np.meshgrid(np.arange(5) * 20.0, np.linspace(2000, 5000, 61), indexing="ij")
    topocentric = "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +lon_0=10 +lat_0=0"
    local = Transformer.from_pipeline(topocentric + " +ellps=WGS84")
    range_m = np.hypot(east_m, 4000)

    def lifted(up_m):
        across_m = np.sqrt(range_m**2 - (4000 - up_m) ** 2)
        ranges_m = np.array([np.hypot(across_m - offset_m, 4000 - up_m) for offset_m in (0, 6, 12, 24, 30)])
        degrees = np.array(local.transform(across_m, north_m, up_m + 0 * north_m, direction="INVERSE"))
        return degrees, -4 * np.pi / 0.23 * (ranges_m - ranges_m[0])

    layers, (ground, flat), (tops, phase) = Layers(SCENE, tmp_path), lifted(0), lifted(15)
    layers.degrees, kz = ground, lifted(0.5)[1] - lifted(-0.5)[1]
    layers.viewing = ts.Viewing(0.23, np.hypot(3500, 4000), np.degrees(np.arctan2(3500, 4000)), 0)
    images = layers.write("tracks", np.exp(1j * (phase - flat)))
    stack = layers.build(
        images, None, kz=layers.write("kz", kz[1:]), feedback=(log := Log()), **layers.in_radar()
    )
    assert kz[-1].max() > 3 * kz[-1].min()
    assert read_all(stack).kz == pytest.approx(kz.reshape(5, -1).T, abs=1e-6)
    assert not any("heading" in warning for warning in log.warnings)
    assert ts.default_search(stack).velocity_mm_yr is None
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(east_m.shape), tops[2] - ground[2])
    assert abs(np.array([found.longitude, found.latitude]) - tops[:2]).max() * 111e3 < 0.1


def test_pixels_without_a_place_or_kz_are_empty_even_in_the_middle(layers):
    layers.kz[1, 2, 3] = np.nan
    layers.degrees[:2, 6:10, 10:14] = 0
    stack = build_form(layers, "kz in the table", dem=None, terrain_height_m=500)
    assert np.isfinite(stack.centre + stack.pixel_size_m).all()
    expected = np.ones(SCENE.shape, bool)
    expected[2, 3] = expected[6:10, 10:14] = False
    assert (read_all(stack).samples.any(axis=1) == expected.ravel()).all()


@pytest.fixture(scope="module")
def radar_stack(tmp_path_factory):
    return build_form(Layers(SCENE, tmp_path_factory.mktemp("radar")), "kz in the table")


@given(st.floats(-0.5, 15.49), st.floats(-0.5, 23.49))
def test_places_between_pixel_centres_follow_the_grid(radar_stack, row, column):
    corner = geodetic(SCENE.ground)[:2]
    steps = (corner[:, -1, 0] - corner[:, 0, 0]) / 15, (corner[:, 0, -1] - corner[:, 0, 0]) / 23
    with StackReader(radar_stack) as reader:
        found = reader.view.ground(np.array([row]), np.array([column]), np.zeros(1))[:, 0]
    assert found == pytest.approx(corner[:, 0, 0] + row * steps[0] + column * steps[1], abs=2e-7)


@pytest.mark.parametrize("geometry", ["on_map", "in_radar", "orbits"])
def test_a_window_is_drawn_alone_and_in_its_place(tmp_path, geometry):
    layers, window = Layers(Scene(shape=(40, 300)), tmp_path), Window(10, 230, 24, 50)
    gain = np.ones(layers.scene.shape, np.float32)
    gain[15:20, 254:259] = 100
    layers.images *= gain
    stack = build_form(layers, "layers", "in_radar" if geometry == "orbits" else geometry)
    if geometry == "orbits":
        product = ts.open_stack(write_snap(tmp_path, layers.scene))
        stack = replace(product, images=stack.images)
    write_stack_layer(replace(stack, window=window), tmp_path / "part.tif")
    assert ts.open_stack(tmp_path / "part.tif").window == window
    with Raster(tmp_path / "part.tif") as raster:
        values, grid = raster.read(), map_grid(raster.path, raster.layout)
    for cells, truth in ((values > 50, np.s_[:2, 15:20, 254:259]), (values > 0, (slice(2), *window.slices))):
        middle = grid.degrees(*np.nonzero(cells)).mean(axis=1)
        assert middle == pytest.approx(layers.degrees[truth].mean(axis=(1, 2)), abs=2e-5)
    assert 0.8 < (values > 0).sum() / (24 * 50) < 1.6


def test_an_area_narrows_the_window_and_changes_nothing_else(tmp_path):
    layers = Layers(Scene(shape=(200, 12)), tmp_path)
    east, north = layers.degrees[:2, 190, 6]
    area = ts.Area.from_extent(east - 1e-4, north - 1e-4, east + 1e-4, north + 1e-4, "EPSG:4326")
    whole, part = (build_form(layers, "layers", area=given) for given in (None, area))
    assert 0 < part.window.row < 190 < part.window.row + part.window.rows
    assert replace(part, window=whole.window) == whole


@pytest.mark.parametrize("spans", [[(-180, 180)], [(-175, 20)], [(-179, -178), (11, 12)], [(200, 380)]])
def test_an_area_may_span_more_than_half_the_earth(radar_stack, spans):
    polygons = [ts.Area.from_extent(west, -90, east, 90).polygons[0] for west, east in spans]
    assert ts.open_stack(radar_stack.path, area=ts.Area(tuple(polygons))) == radar_stack

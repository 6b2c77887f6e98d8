import json
import os
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from exact_scene import Scene, geodetic, write_snap
from feedback_log import Log
from gamma_files import write_gamma
from scipy import ndimage
from small_stacks import VIEWING, image_values, read_all, write_inputs

import tomosar_plugin as ts
from tomosar_plugin.geometry.height_grid import HeightGrid
from tomosar_plugin.geometry.surface_view import MapGrid
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.layer import describe, parse_description
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.stack_layer import copy_stack_layer, current_layer, write_stack_layer

VERSION_1 = Path(__file__).parent / "version_1"


@pytest.fixture
def stack(tmp_path):
    return ts.build_stack(
        *write_inputs(tmp_path / "projet é/images"), VIEWING, tmp_path / "projet é/out/stack.tif"
    )


@pytest.fixture
def imported(tmp_path):
    scene = Scene()
    images, dem = write_gamma(tmp_path, scene), scene.write_dem(tmp_path / "dem.tif")
    return ts.import_stack(images, tmp_path / "stack.tif", dem=dem)


def test_a_map_layer_holds_the_mean_amplitude_on_the_images_grid(stack):
    with Raster(stack.path) as layer, Raster(stack.images[0].band.path) as image:
        assert layer.read() == pytest.approx(2.5)
        assert layer.layout.transform == image.layout.transform
    assert sorted(path.name for path in stack.path.parent.iterdir()) == ["stack.qml", "stack.tif"]


def test_a_radar_layer_shows_a_bright_spot_where_it_lies_on_a_slope(tmp_path):
    scene = Scene(shape=(30, 300))
    header = write_snap(tmp_path, scene)
    for image in tmp_path.glob("*.data/?_IW2_VV*.img"):
        values = np.fromfile(image, ">f4").reshape(scene.shape)
        values[7:10, 279:282] *= 20
        values[20, 20:280:5] = 0
        values.tofile(image)
    stack = ts.import_stack(header, tmp_path / "stack.tif", feedback=(log := Log()))
    assert ts.open_stack(stack.path) == stack
    assert log.fractions == sorted(log.fractions)
    assert log.fractions[-1] == pytest.approx(1)
    with Raster(stack.path) as layer:
        amplitude, layout = layer.read(), layer.layout
    longitude, latitude, height_m = geodetic(scene.ground[8, 280])
    assert height_m > scene.ground_m + 30
    expected = MapGrid(layout.crs_wkt, layout.transform).pixels(longitude, latitude, layout.columns)
    assert np.argwhere(amplitude > 500).mean(axis=0) == pytest.approx(expected, abs=0.7)
    assert np.nanmedian(amplitude) == pytest.approx(50)
    assert np.isnan(amplitude[0, 0])
    assert np.array_equal(ndimage.binary_fill_holes(amplitude > 0), amplitude > 0)


def test_a_large_screen_is_kept_exactly_inside_the_file(stack):
    phases = np.random.default_rng(0).uniform(-3, 3, (3, 200, 200))
    calibrated = write_stack_layer(replace(stack, screen=PhaseScreen(1, 1, np.exp(1j * phases))), stack.path)
    assert ts.open_stack(stack.path) == calibrated
    assert len(list(stack.path.parent.iterdir())) == 2
    removed = read_all(stack).samples / read_all(calibrated).samples
    assert np.angle(removed) == pytest.approx(phases[:, :6, :8].reshape(3, -1).T, abs=1e-5)


def test_a_layer_moves_with_its_images_and_not_without(stack, tmp_path):
    samples = read_all(stack).samples
    moved = (tmp_path / "projet é").rename(tmp_path / "moved")
    (moved / "images/table.csv").unlink()
    assert np.array_equal(read_all(ts.open_stack(moved / "out/stack.tif")).samples, samples)
    with pytest.raises(ts.InputError, match=r"a\.tif, which does not exist"):
        ts.open_stack(shutil.copy(moved / "out/stack.tif", moved))


def test_links_to_folders_do_not_break_the_paths(tmp_path):
    write_inputs(tmp_path / "deep/down/project")
    (link := tmp_path / "link").symlink_to(tmp_path / "deep/down/project")
    ts.build_stack([], link / "table.csv", VIEWING, link / "stack.tif")
    assert ts.open_stack(link / "stack.tif").image_count == 3
    assert ts.open_stack(link.resolve().rename(tmp_path / "moved") / "stack.tif").image_count == 3


def test_a_cancelled_run_keeps_the_earlier_layer(stack):
    before = {path: path.read_bytes() for path in stack.path.parent.iterdir()}
    with pytest.raises(ts.CancelledError):
        write_stack_layer(replace(stack, reference_index=0), stack.path, feedback=Log(cancel_at=0.5))
    assert {path: path.read_bytes() for path in stack.path.parent.iterdir()} == before


def test_a_plain_raster_and_options_for_a_layer_are_refused(stack):
    with pytest.raises(ts.InputError, match="plain raster"):
        ts.open_stack(stack.images[0].band.path)
    with pytest.raises(ts.InputError, match="already has its terrain"):
        ts.open_stack(stack.path, dem=stack.path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version":2', '"format_version":3', "format version 3.*Update TomoSAR"),
        ('"rows":6', '"rows":6,"looks":2', r"written by TomoSAR \d.* uses 'looks'.*Update TomoSAR"),
        ('"level_terrain"', '"tin_terrain"', "uses 'tin_terrain'.*Update TomoSAR"),
        ('"wavelength_m":0.031', '"wavelength_m":0.056', "damaged.*same wavelength"),
        ('"rows":6', '"rows":"6"', "damaged"),
        ('"rows":6', '"rows":2', "damaged"),
        ('"level_terrain"', '"window"', "damaged"),
        ('"2020-01-05",', "", "damaged"),
        ("-40.5", "NaN", "damaged"),
        ("{", "[", "damaged"),
    ],
)
def test_a_newer_or_damaged_description_is_refused(stack, old, new, words):
    with pytest.raises(ts.InputError, match=words):
        parse_description(describe(stack, stack.path).replace(old, new, 1), stack.path)


def test_a_version_1_layer_opens():
    stack = ts.open_stack(VERSION_1 / "stack.tif")
    assert stack.timing.dates == (date(2020, 1, 5), date(2020, 2, 16), date(2020, 3, 27))
    assert (stack.geometry.viewing, stack.geometry.baselines_m) == (VIEWING, (-40.5, 0, 75.25))
    assert read_all(stack).samples[0] == pytest.approx(
        [-1j * image_values(index)[0, 0] for index in range(3)]
    )


def test_a_version_1_description_in_radar_coordinates_is_read(tmp_path):
    text = (VERSION_1 / "radar.json").read_text()
    stack = parse_description(text, tmp_path / "stack.tif")
    assert stack.interferograms
    assert stack.terrain.band.path == tmp_path / "stäck 1.data/elevation.img"
    assert (stack.geometry.range_spacing_m, len(stack.geometry.orbits[0].positions_m)) == (1.2, 11)
    assert holds(json.loads(describe(stack, stack.path))["stack"], json.loads(text)["stack"])


def test_a_version_2_description_has_its_gains_and_network():
    path = VERSION_1.with_name("version_2") / "calibrated.json"
    stack = parse_description(path.read_text(), path)
    assert abs(read_all(stack).samples[0, 1]) == pytest.approx(abs(image_values(1)[0, 0]) / 10)
    network, pixels = stack.network, (np.array([1, 5]), np.array([2, 6]))
    assert network.at(network.velocity_mm_yr, *pixels) == pytest.approx([-2, -10])
    assert network.at(network.part, *pixels, nearest=True).tolist() == [1, 2]
    assert (network.zero, network.warnings) == ("Still ground.", ("A seam.",))


def test_a_version_2_description_has_its_polarisations_and_masked_windows():
    path = VERSION_1.with_name("version_2") / "polarimetric.json"
    stack = parse_description(path.read_text(), path)
    assert (stack.polarisations, stack.screen.zero) == (("HH", "HV"), "The ground.")
    expected = image_values(2).copy()
    expected[:3, 4:] = 0
    assert read_all(stack.polarisation("HV")).samples[:, 0] == pytest.approx(expected.ravel())


def holds(written, kept):
    """Whether a description has all that an older one has. It may have further fields."""
    if isinstance(kept, dict):
        return all(holds(written[key], value) for key, value in kept.items())
    if isinstance(kept, list):
        return len(written) == len(kept) and all(map(holds, written, kept))
    return written == kept


def test_a_copied_layer_is_the_drawn_one(imported, tmp_path):
    copy = copy_stack_layer(imported, current_layer(imported), tmp_path / "copy.tif", Log())
    with Raster(imported.path) as drawn, Raster(copy.path) as copied:
        np.testing.assert_array_equal(copied.read(), drawn.read())
        assert replace(copied.layout, nodata=None) == replace(drawn.layout, nodata=None)
    assert (tmp_path / "copy.qml").read_text() == (tmp_path / "stack.qml").read_text()


def test_a_layer_of_other_pixels_is_not_copied(imported):
    assert current_layer(replace(imported, window=Window(0, 0, 5, 5))) is None
    assert current_layer(replace(imported.keep(range(4)), path=imported.path)) is None
    os.utime(imported.images[0].band.path, (0, imported.path.stat().st_mtime + 5))
    assert current_layer(imported) is None


def test_pixels_just_read_are_placed_without_meeting_the_terrain_again(imported, monkeypatch):
    with StackReader(imported) as reader:
        reader.read(imported.window)
        between_m = reader.surface_m([3, 3.5, 4], 7)
        monkeypatch.delattr(HeightGrid, "intersect")
        heights_m = reader.surface_m(*np.mgrid[imported.window.slices])
    np.testing.assert_allclose(heights_m, geodetic(Scene().ground)[2], atol=0.01)
    assert between_m[1] == pytest.approx(heights_m[3:5, 7].mean(), abs=1e-3)
    assert between_m[1] != heights_m[3, 7]

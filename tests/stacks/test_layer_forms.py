"""Every form that `build_stack` takes gives the same true stack."""

import json
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
import pytest
from exact_scene import (
    DATES,
    REFERENCE,
)
from feedback_log import Log
from layer_forms import (
    FORMS,
    SCENE,
    Layers,
    assert_true_to,
    build_form,
    listed_kz,
)
from osgeo import gdal
from pyproj import Transformer
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.io.stack.layer import describe, parse_description
from tomosar_plugin.records.phase_screen import PhaseScreen


@pytest.fixture
def layers(tmp_path):
    return Layers(SCENE, tmp_path)


@pytest.mark.parametrize("geometry", ["on_map", "in_radar"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_has_the_true_phases_and_places(layers, form, geometry):
    stack = build_form(layers, form, geometry)
    assert ts.open_stack(stack.path) == stack
    assert stack.reference_index == REFERENCE
    assert_true_to(SCENE, stack)


def test_the_forms_give_one_cloud_which_is_the_true_one(tmp_path):
    clouds = []
    for form, geometry in [
        ("layers", "on_map"),
        ("named I and Q bands", "in_radar"),
        ("interferograms", "in_radar"),
        ("kz without a table", "in_radar"),
    ]:
        (folder := tmp_path / form).mkdir()
        stack, detection = build_form(Layers(SCENE, folder), form, geometry), ts.Detection(0.01, 1, 1e-3)
        ts.invert(stack, ts.Search((-10, 90)), folder / "a.las", method="sl1mmer", detection=detection)
        cloud = laspy.read(folder / "a.las")
        to_ecef = Transformer.from_crs(cloud.header.parse_crs().to_3d(), "EPSG:4978", always_xy=True)
        order = np.lexsort((cloud["column"], cloud["row"]))
        clouds.append(np.transpose(to_ecef.transform(*cloud.xyz[order].T)))
        assert abs(clouds[-1] - SCENE.scatterers.reshape(-1, 3)).max() < 0.1
    assert np.ptp(clouds, axis=0).max() < 0.1


@pytest.mark.parametrize("form", ["layers", "kz in the table"])
def test_keeping_some_images_keeps_all_that_is_theirs(layers, form):
    stack = build_form(layers, form)
    screen = PhaseScreen(8, 8, np.exp(1j * np.arange(5))[:, None, None])
    stack = replace(stack, screen=screen, timing=replace(stack.timing, temperatures_c=(5, 6, 7, 8, 9)))
    kept = stack.keep([4, 2, 1])
    assert (kept.timing.temperatures_c, kept.reference_index) == ((6, 7, 9), 1)
    assert read_all(kept).samples == pytest.approx(read_all(stack).samples[:, [1, 2, 4]])
    assert read_all(kept).kz == pytest.approx(read_all(stack).kz[:, [1, 2, 4]])
    for indices, words in (([0, 1, 3], "reference, 2020-04-03"), ([1, 2], "at least 3")):
        with pytest.raises(ts.InputError, match=words):
            stack.keep(indices)


def test_a_kz_column_goes_before_baselines_unless_it_holds_numbers(layers):
    images, table, _ = listed_kz(layers, bperp=2 * layers.baselines_m)
    assert_true_to(SCENE, layers.build(images, table, feedback=(log := Log()), **layers.in_radar()))
    assert "baselines in" in log.infos[0]
    table = layers.table(kz=["0.1", "-1e-2", "n/a", "0.03", ""])
    assert_true_to(SCENE, layers.build(layers.each("{}", layers.images), table, **layers.in_radar()))


def test_tracks_of_one_day_may_have_baselines(layers):
    table = layers.table(date=DATES[:1] * 5, band=[1, 2, 3, 4, 5])
    images = layers.write("all", layers.images)
    stack = layers.build(images, table, feedback=(log := Log()), **layers.in_radar())
    assert_true_to(SCENE, stack)
    assert "tracks of one day" in log.warnings[0]
    assert list(ts.default_search(stack).spans) == ["height_m"]


def test_scaled_integers_are_read_as_what_they_stand_for(layers):
    def packed(name, bands, scale, offset):
        path = layers.write(name, np.rint((bands - offset) / scale).astype(np.int32))
        dataset = gdal.Open(str(path), gdal.GA_Update)
        for number in range(len(bands)):
            dataset.GetRasterBand(number + 1).SetScale(scale)
            dataset.GetRasterBand(number + 1).SetOffset(offset)
        return path

    stack = layers.build(
        layers.write("all", layers.images),
        None,
        kz=packed("kz", layers.kz, 1e-6, 0),
        longitude=packed("x", layers.degrees[[0]], 1e-8, 11),
        latitude=packed("y", layers.degrees[[1]], 1e-8, 48),
        dem=packed("z", layers.degrees[[2]], 0.001, 400),
    )
    assert_true_to(SCENE, stack)


def test_temperatures_follow_their_dates(layers):
    table = layers.table(temp_f=[32, 41, 50, 59, 68])
    stack = layers.build(layers.each("{}", layers.images), table, **layers.in_radar())
    assert ts.open_stack(stack.path).timing.temperatures_c == (0, 5, 10, 15, 20)


def test_a_version_1_description_with_longitudes_and_kz_is_read(tmp_path):
    text = (Path(__file__).parent / "version_1/pixels.json").read_text()
    stack = parse_description(text, tmp_path / "stack.tif")
    assert stack.geometry.longitude.path == tmp_path / "longitude.tif"
    assert [band and band.path.name for band in stack.geometry.kz][1:3] == ["kz20200312.tif", None]
    assert (stack.period, stack.label(stack.reference_index)) == ("without dates", "image 3")
    written = json.loads(describe(stack, stack.path))["stack"]
    for part in ("geometry", "timing"):
        assert written[part].items() >= json.loads(text)["stack"][part].items()

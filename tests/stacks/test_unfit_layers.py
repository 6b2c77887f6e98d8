"""Layers that do not fit together are refused or warned of."""

from dataclasses import replace

import pytest
from feedback_log import Log
from layer_forms import IFG, OTHERS, PAIRED, SCENE, STAMPS, Layers, build_form, parts

import tomosar_plugin as ts


@pytest.fixture
def layers(tmp_path):
    return Layers(SCENE, tmp_path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda s: {"latitude": None}, "both longitude and latitude"),
        (lambda s: {"latitude": None, "longitude": None}, "not georeferenced.* longitude and latitude"),
        (lambda s: {"latitude": s.write("y", s.degrees[[1]] * 1e5)}, "hold no longitudes and latitudes"),
        (lambda s: {"latitude": s.write("y", s.degrees[[1], 1:])}, r"y\.tif does not match"),
        (lambda s: {"latitude": s.write("y", s.degrees)}, "3 band"),
        (lambda s: {"terrain_height_m": 3}, "Leave one out"),
        (lambda s: {"dem": None, "terrain_height_m": float("nan")}, "constant height is nan"),
        (lambda s: {"dem_datum": "egm96"}, "must be above the ellipsoid"),
        (lambda s: {"dem": None, "dem_datum": "egm96"}, "there is no DEM"),
        (lambda s: {"dem": s.write("feet", s.degrees[[2]], unit="ft")}, "must be in metres and not 'ft'"),
        (lambda s: {"kz": s.write("kz", s.kz[:3])}, "3 kz bands for 5 tracks"),
        (lambda s: {"kz": s.write("kz", s.images)}, "real numbers for kz"),
        (lambda s: {"kz": s.write("kz", 0 * s.kz)}, "kz that is equal"),
    ],
)
def test_rasters_that_do_not_fit_are_refused(layers, options, words):
    with pytest.raises(ts.InputError, match=words):
        build_form(layers, "layers", **options(layers))


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (
            lambda s: (s.each("i_{}", s.images.real) + s.each("q_{}", s.images.imag, OTHERS), s.table(), {}),
            "no partner",
        ),
        (lambda s: (s.write("all", parts(abs(s.images) + 1j)), s.table(), {}), "never negative"),
        (lambda s: (s.write("all", s.images), None, {}), "no table"),
        (lambda s: (s.write("all", s.images), s.table(band=[0, 1, 2, 3, 4]), {}), r"no row .*band 5"),
        (
            lambda s: (s.each("{}", s.interferograms, OTHERS), s.table(OTHERS), IFG),
            "does not tell the .* reference",
        ),
        (
            lambda s: (
                [s.write(f"{STAMPS[n]}_{STAMPS[n + 1]}", s.images[[n]]) for n in range(4)],
                s.table(),
                IFG,
            ),
            "do not share one reference",
        ),
    ],
)
def test_images_that_do_not_fit_are_refused(layers, inputs, words):
    images, table, options = inputs(layers)
    with pytest.raises(ts.InputError, match=words):
        layers.build(images, table, **layers.in_radar(), **options)


def test_a_wrong_look_side_and_unannounced_interferograms_are_warned_of(layers):
    layers.viewing = replace(layers.viewing, look_side="left")
    images = layers.each(PAIRED, layers.interferograms, OTHERS)
    layers.build(images, layers.table(OTHERS), feedback=(log := Log()), **layers.in_radar())
    assert "upside down" in log.warnings[0]
    assert "imply a heading of 170" in log.warnings[1]

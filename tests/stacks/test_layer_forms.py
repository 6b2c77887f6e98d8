"""One scene from exact ranges, in every form that `build_stack` takes."""

import json
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import laspy
import numpy as np
import pytest
from exact_scene import (
    DATES,
    DEGREES,
    OFFSETS_M,
    RADIUS_M,
    REFERENCE,
    TO_ECEF,
    WAVELENGTH_M,
    Scene,
    geodetic,
    phase_error,
    write_snap,
)
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from osgeo import gdal
from pyproj import Transformer
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.io.stack.dem import map_grid
from tomosar_plugin.io.stack.description import describe, parse_description
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.model.phase_screen import PhaseScreen
from tomosar_plugin.model.raster_layout import RasterLayout
from tomosar_plugin.model.window import Window
from tomosar_plugin.workflows.stacks.stack_layer import write_stack_layer

STAMPS = [f"{day:%Y%m%d}" for day in DATES]
ALL = range(len(DATES))
OTHERS = [index for index in ALL if index != REFERENCE]


class Layers:
    """Writes a scene's rasters and tables into a folder."""

    def __init__(self, scene, folder):
        self.scene, self.folder, self.place = scene, folder, {}
        self.images = (scene.echoes(scene.scatterers) / scene.echoes(scene.ground)).astype(np.complex64)
        self.images *= np.exp(2j * np.pi * np.random.default_rng(2).random(scene.shape))
        self.interferograms = self.images[REFERENCE] * self.images.conj()
        self.degrees = geodetic(scene.ground)
        outward, _, aside, range_m = scene.frame
        sight = (
            RADIUS_M * outward - TO_ECEF.transform(scene.longitude, scene.latitude, scene.ground_m)
        ) / range_m
        self.baselines_m = np.array(OFFSETS_M) @ [sight @ outward, -sight @ aside]
        self.viewing = ts.Viewing(WAVELENGTH_M, range_m, 35, scene.heading_deg, scene.look_side)

    @cached_property
    def kz(self):
        scene = self.scene
        change = scene.echoes(scene.points(lambda *_: self.degrees[2] + 5)) / scene.echoes(scene.ground)
        return np.angle(change / change[REFERENCE]).astype(np.float32) / 5

    def on_map(self):
        """On sloping but plane ground, so small a radar grid is a rotated map grid."""
        rows, columns = np.indices(self.scene.shape).reshape(2, -1) + 0.5
        terms = np.linalg.lstsq(np.c_[rows**0, columns, rows], self.degrees[:2].reshape(2, -1).T, rcond=None)[
            0
        ]
        self.place = {"crs_wkt": DEGREES, "transform": tuple(terms.T.ravel())}
        return {"dem": self.scene.write_dem(self.folder / "dem.tif")}

    def in_radar(self):
        names = "longitude", "latitude", "dem"
        return {name: self.write(name, self.degrees[[index]]) for index, name in enumerate(names)}

    def write(self, name, bands, names=None, unit=""):
        layout = RasterLayout(
            *bands[0].shape, bands[0].dtype.name, bands=names or ("",) * len(bands), unit=unit, **self.place
        )
        with RasterWriter(self.folder / f"{name}.tif", layout, None) as writer:
            for number, values in enumerate(bands, 1):
                writer.write(values, band=number)
        return writer.path

    def each(self, pattern, values, indices=ALL):
        return [self.write(pattern.format(STAMPS[index]), values[[index]]) for index in indices]

    def table(self, indices=(3, 0, 2, 4, 1), **columns):
        columns = {"date": DATES, "bperp": self.baselines_m} | columns
        columns = {name: cells for name, cells in columns.items() if cells is not None}
        rows = [columns, *([str(cells[index]) for cells in columns.values()] for index in indices)]
        (self.folder / "table.csv").write_text("\n".join(map(",".join, rows)))
        return self.folder / "table.csv"

    def build(self, images, table, **options):
        return ts.build_stack(images, table, self.viewing, self.folder / "stack.tif", **options)


def parts(images):
    return [part for image in images for part in (image.real, image.imag)]


def listed_pairs(s):
    s.each("{}_real", s.images.real), s.each("{}_imag", s.images.imag)
    return [], s.table(file=[f"{stamp}_real.tif" for stamp in STAMPS]), {}


def listed_kz(s, bperp=None):
    images, kz = s.each("slc{}", s.images), [s.write(f"k{9 - index}", s.kz[[index]]) for index in ALL]
    return [], s.table(bperp=bperp, file=[path.name for path in images], kz=[path.name for path in kz]), {}


IFG, PAIRED = {"interferograms": True}, STAMPS[REFERENCE] + "_{}"
FORMS = {
    "layers": lambda s: (s.each("{}", s.images), s.table(), {}),
    "bands in order": lambda s: (s.write("all", s.images), s.table(ALL), {}),
    "bands by number": lambda s: (s.write("all", s.images), s.table(band=[1, 2, 3, 4, 5]), {}),
    "bands by date": lambda s: (s.write("all", s.images, tuple(STAMPS)), s.table(), {}),
    "bands by name": lambda s: (s.write("all", s.images, tuple("vwxyz")), s.table(name="vwxyz"), {}),
    "I and Q files": lambda s: (s.each("q_{}", s.images.imag) + s.each("i_{}", s.images.real), s.table(), {}),
    "I and Q files in the table": listed_pairs,
    "I and Q cubes": lambda s: ([s.write("Q", s.images.imag), s.write("I", s.images.real)], s.table(ALL), {}),
    "named I and Q bands": lambda s: (
        s.write(
            "all", parts(s.images)[::-1], tuple(f"{part}_VV_{day}" for day in STAMPS[::-1] for part in "qi")
        ),
        s.table(),
        {},
    ),
    "two-band files": lambda s: ([s.write(STAMPS[n], parts(s.images[[n]])) for n in ALL], s.table(), {}),
    "conjugated": lambda s: (s.each("{}", s.images.conj()), s.table(), {"conjugate": True}),
    "interferograms": lambda s: (s.each(PAIRED, s.interferograms, OTHERS), s.table(OTHERS), IFG),
    "interferograms and a reference row": lambda s: (s.each("{}", s.interferograms, OTHERS), s.table(), IFG),
    "interferograms with the reference's own": lambda s: (
        s.write("all", s.interferograms),
        s.table(ALL),
        IFG,
    ),
    "kz without a table": lambda s: (
        s.each("s{}", s.images),
        None,
        {"kz": s.each("kz{}", s.kz, OTHERS[::-1])},
    ),
    "kz bands, one date": lambda s: (
        s.write("all", s.images),
        s.table(ALL, bperp=None, date=DATES[:1] * 5),
        {"kz": s.write("kz", s.kz)},
    ),
    "kz in the table": listed_kz,
    "kz and interferograms": lambda s: (
        s.each(PAIRED, s.interferograms, OTHERS),
        s.table(OTHERS, bperp=None),
        IFG | {"kz": s.each("kz_{}", s.kz, OTHERS)},
    ),
}
SCENE = Scene(shape=(16, 24))


@pytest.fixture
def layers(tmp_path):
    return Layers(SCENE, tmp_path)


def build_form(layers, form, geometry="in_radar", **further):
    placed = getattr(layers, geometry)()
    images, table, options = FORMS[form](layers)
    return layers.build(images, table, **placed | options | further)


def assert_true_to(scene, stack, tolerance_m=0.05):
    assert phase_error(read_all(stack), scene.above_m) < 0.01
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(scene.shape), scene.above_m)
    points = np.stack(TO_ECEF.transform(found.longitude, found.latitude, found.height_m), axis=-1)
    assert np.linalg.norm(points - scene.scatterers, axis=-1).max() < tolerance_m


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

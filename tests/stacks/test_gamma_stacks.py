import re
import shutil
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from exact_scene import DATES, DEGREES, REFERENCE, SCENES, Scene, geodetic, phase_error, write_snap
from feedback_log import Log
from gamma_files import header_values, write_gamma, write_header, write_stamps
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.gamma.header import Header, complex_band, read_geometry
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.raster_layout import RasterLayout

SCENE = Scene()
VALUES = header_values(SCENE, 0)


@pytest.fixture(scope="module")
def dem(tmp_path_factory):
    return SCENE.write_dem(tmp_path_factory.mktemp("dem") / "dem.tif")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


def errors(stack, scene=SCENE):
    """Return the largest error of phase, in radians, and of place on the map, in metres."""
    with StackReader(stack) as reader:
        tile, found = reader.read(stack.window), reader.locate(*np.indices(scene.shape), scene.above_m)
    shift_m = Geod(ellps="WGS84").inv(*geodetic(scene.scatterers)[:2], found.longitude, found.latitude)[2]
    return phase_error(tile, scene.above_m), shift_m.max()


def exact(stack, scene=SCENE):
    phase_rad, shift_m = errors(stack, scene)
    return phase_rad < 0.05 and shift_m < 0.02


@pytest.mark.parametrize("dtype", [">f4", "<f4", ">i2", "<i2"])
def test_type_and_byte_order_are_found(tmp_path, dem, dtype):
    stack = ts.open_stack(write_gamma(tmp_path, SCENE, dtype=dtype, gain=9), dem=dem, feedback=(log := Log()))
    assert exact(stack)
    assert stack.timing.dates == tuple(DATES)
    words = {">": "big-endian", "<": "little-endian", "f": "FCOMPLEX", "i": "SCOMPLEX"}
    assert f"{words[dtype[0]]} {words[dtype[1]]}" in log.infos[0]
    assert all(topic in "".join(log.infos + log.warnings) for topic in ("Phase sign", "Flattening", "datum"))


@pytest.mark.parametrize(
    ("scene", "options"),
    [
        (SCENES[1], {"start_s": 86_399.0 - REFERENCE}),
        (SCENES[2], {"start_s": 3.0}),
        (SCENES[3], {}),
        (SCENE, {"vectors_s": range(-90, 100, 60)}),
    ],
)
def test_any_place_time_of_day_and_spacing_of_state_vectors(tmp_path, scene, options):
    dem = scene.write_dem(tmp_path / "dem.tif")
    assert exact(ts.open_stack(write_gamma(tmp_path, scene, **options), dem=dem), scene)


def test_every_way_to_name_the_stack(tmp_path, dem):
    images = write_gamma(root := tmp_path / "mes données", SCENE)
    names = [f"{day:%Y%m%d}.rslc" for day in reversed(DATES)]
    tables = {
        root / "RSLC_tab": "".join(f"rslc/{name}  rslc/{name}.par\n" for name in names),
        images / "run_above": "".join(f"./rslc/{name}\t./rslc/{name}.par\r\n\r\n" for name in names),
        root / "moved": "".join(f"/old/rslc/{name} /old/rslc/{name}.par\n" for name in names),
        tmp_path / "spaced.txt": "".join(f"{images / name} {images / name}.par\n" for name in names),
    }
    for table, text in tables.items():
        table.write_text(text, "utf-16" if table.suffix else "utf-8")
    expected = replace(ts.open_stack(images, dem=dem), headers=())
    for source in (root, images / names[0], images / f"{names[1]}.par", *tables):
        assert replace(ts.open_stack(source, dem=dem), headers=()) == expected
    (images / names[1]).unlink()
    with pytest.raises(ts.InputError, match=rf"Line 2 of .*RSLC_tab is 'rslc/{names[1]}"):
        ts.open_stack(root / "RSLC_tab")


def test_folders_by_date_with_two_polarisations_and_the_original_slcs(tmp_path, dem):
    for polarisation, gain in (("VV", 1), ("VH", 0.1)):
        for path in write_gamma(tmp_path / polarisation, SCENE, gain=gain).iterdir():
            (folder := tmp_path / "RSLC" / path.name[:8]).mkdir(parents=True, exist_ok=True)
            name = f"{path.name[:8]}_{polarisation}{path.name[8:]}"
            if path.name[:8] != "20200312":
                shutil.copy(path, folder / name)
            path.rename(folder / name.replace(".rslc.par", "_slc.par").replace(".rslc", ".slc"))
    stack = ts.open_stack(tmp_path, dem=dem, polarisation="vh")
    assert stack.timing.dates[stack.reference_index] == date(2020, 3, 12)
    assert abs(read_all(stack).samples) == pytest.approx(5, rel=1e-4)
    assert abs(read_all(ts.open_stack(tmp_path, dem=dem)).samples) == pytest.approx(50, rel=1e-4)
    with pytest.raises(ts.InputError, match="no polarisation 'HH'; its images name VV, VH"):
        ts.open_stack(tmp_path, polarisation="HH")


def test_the_reference_is_chosen_named_by_interferograms_or_found_from_its_orbit(tmp_path, dem):
    images = write_gamma(tmp_path, SCENE, shifted=False)
    for path in images.glob("20200301*"):
        path.unlink()
    stack = ts.open_stack(images, dem=dem, feedback=(log := Log()))
    assert stack.timing.dates[stack.reference_index] == DATES[REFERENCE]
    assert "Give the reference date" in log.warnings[0]
    (tmp_path / "diff0").mkdir()
    for name in ("20200312_20200403.diff", "20200312_20200414.diff"):
        (tmp_path / "diff0" / name).touch()
    assert ts.open_stack(images).reference_index == 0
    assert ts.open_stack(images, reference_date="17 May 2020").reference_index == 3
    for wrong, words in ((DATES[0], "no image of the reference date"), ("3/4/2020", "Write it as")):
        with pytest.raises(ts.InputError, match=words):
            ts.open_stack(images, reference_date=wrong)


@pytest.mark.parametrize(
    ("keyword", "value", "words"),
    [
        ("image_format", "FLOAT", "FCOMPLEX or SCOMPLEX"),
        ("image_format", "SCOMPLEX", "7680 bytes"),
        ("image_geometry", "GROUND_RANGE", "SLANT_RANGE"),
        ("azimuth_deskew", "OFF", "zero Doppler"),
        ("azimuth_angle", "-90", "contradicts itself: azimuth_angle"),
        ("range_pixel_spacing", "2", "contradicts itself: near_range_slc"),
        ("azimuth_line_time", "6e-4", "contradicts itself: start_time"),
        ("azimuth_lines", "25", "Resample all images"),
        ("range_samples", "1e12", "from 1 to 1000000"),
        ("line_header_size", "12", "line_header_size"),
        ("near_range_slc", "nan", "near_range_slc is 'nan'"),
        ("radar_frequency", "5.4e9", "one frequency"),
        ("date", "", "date is missing"),
        ("date", "2020 04 03", "its own header"),
        ("number_of_state_vectors", "12", "state_vector_position_12 is missing"),
        ("time_of_first_state_vector", "19000", "Apply that date's orbit"),
        ("title", "a\nrange_samples: 41", "both '40' and '41'"),
        pytest.param("title", "a" * 2**20, "larger than 1 MB", id="long"),
    ],
)
def test_a_bad_header_is_refused_by_name(tmp_path, keyword, value, words):
    header = write_header(write_gamma(tmp_path, SCENE) / "20200301.rslc.par", VALUES | {keyword: value})
    with pytest.raises(ts.InputError, match=words) as refusal:
        ts.import_stack(tmp_path, tmp_path / "out" / "stack.tif")
    assert header.name in str(refusal.value)
    assert not (tmp_path / "out").exists()


def test_truncated_missing_and_doubled_files_are_refused(tmp_path):
    images = write_gamma(tmp_path, SCENE)
    image, header = images / "20200312.rslc", images / "20200312.rslc.par"
    copies = [shutil.copy(path, images / f"copy_{path.name}") for path in (image, header)]
    steps = [
        (lambda: None, "copy_20200312.rslc are both of 2020-03-12"),
        (lambda: [path.unlink() for path in copies] + [image.write_bytes(b"12345678")], "is truncated"),
        (image.unlink, "20200312.rslc of 20200312.rslc.par cannot be read"),
        (lambda: header.rename(image), "20200312.rslc.par does not exist"),
    ]
    for damage, words in steps:
        damage()
        with pytest.raises(ts.InputError, match=re.escape(words)):
            ts.open_stack(tmp_path)


def test_an_orbit_copied_from_another_date_is_refused(tmp_path):
    write_header(write_gamma(tmp_path, SCENE) / "20200312.rslc.par", VALUES | {"date": "2020 03 12"})
    with pytest.raises(ts.InputError, match=r"20200312\.rslc\.par repeats the orbit of 20200301"):
        ts.open_stack(tmp_path)


def test_a_table_of_bursts_is_refused(tmp_path):
    (tmp_path / "tab").write_text("a.iw1.slc a.iw1.slc.par a.iw1.slc.tops_par\n")
    with pytest.raises(ts.InputError, match="lists bursts"):
        ts.open_stack(tmp_path / "tab")


def test_bursts_beside_their_mosaics_are_passed_over_and_alone_are_refused(tmp_path, dem):
    images = write_gamma(tmp_path, SCENE)
    for path in list(images.iterdir()):
        shutil.copy(path, images / path.name.replace(".rslc", ".IW1.rslc"))
        (images / f"{path.name[:8]}.IW1.rslc.TOPS_par").touch()
    stack = ts.open_stack(images, dem=dem)
    assert [image.band.path.name for image in stack.images] == [f"{day:%Y%m%d}.rslc" for day in DATES]
    for path in list(images.glob("20200312.rslc*")):
        shutil.copy(path, images / path.name.replace(".rslc", ".slc"))
    for pattern, first in (("20200312.rslc*", "20200312"), ("????????.rslc*", "20200301")):
        for path in images.glob(pattern):
            path.unlink()
        with pytest.raises(ts.InputError, match=rf"{first}\.IW1\.rslc holds bursts"):
            ts.open_stack(images)


@pytest.mark.parametrize("place", [".", "export", "export/rslc"])
def test_a_stamps_export_takes_the_orbits_of_its_own_product_only(tmp_path, place):
    export = write_stamps(tmp_path, SCENE)
    shutil.rmtree(next(tmp_path.glob("*.data")))
    header = next(tmp_path.glob("*.dim")).rename(tmp_path / place / "stack.dim")
    assert exact(ts.open_stack(export, feedback=(log := Log())))
    assert "elevation_dem.rdc" in "".join(log.infos)
    header.write_bytes(header.read_bytes().replace(b"03-APR-2020 05:00:02.0", b"03-APR-2020 05:00:02.5"))
    with pytest.raises(ts.InputError, match=r"hold no baselines.*another size, near range or start time"):
        ts.open_stack(export)


def test_the_sign_can_be_turned(tmp_path, dem):
    for image in write_gamma(tmp_path, SCENE).glob("*.rslc"):
        np.fromfile(image, ">c8").conj().astype(">c8").tofile(image)
    assert not exact(ts.open_stack(tmp_path, dem=dem))
    ts.import_stack(tmp_path, tmp_path / "stack.tif", dem=dem, conjugate=True)
    assert exact(ts.open_stack(tmp_path / "stack.tif"))
    with pytest.raises(ts.InputError, match="already has its"):
        ts.open_stack(tmp_path / "stack.tif", conjugate=True)


@pytest.mark.parametrize("write", [write_gamma, write_snap, lambda *given: write_snap(*given, "terrain")])
def test_a_constant_height_replaces_the_terrain(tmp_path, write):
    stack = ts.open_stack(write(tmp_path, SCENE), terrain_height_m=470, feedback=(log := Log()))
    assert phase_error(read_all(stack), geodetic(SCENE.scatterers)[2] - 470) < 0.05
    assert "level surface 470 m" in "".join(log.infos)
    assert not log.warnings


def test_the_datum_of_the_dem_can_be_stated(tmp_path, dem):
    with StackReader(ts.open_stack(write_gamma(tmp_path, SCENE), dem=dem, dem_datum="egm96")) as reader:
        ground = reader.locate(12, 20, 0)
    assert 44 < ground.height_m - SCENE.terrain_m(ground.longitude, ground.latitude) < 47  # EGM96 at Munich.


@pytest.mark.parametrize(
    ("unit", "unit_m", "datum"),
    [
        ("ft", 0.3048, None),
        ("US survey foot", 1200 / 3937, "egm96"),
        ("cm", 0.01, None),
    ],
)
def test_a_dem_is_read_in_the_unit_that_it_states(tmp_path, dem, unit, unit_m, datum):
    with Raster(dem) as raster:
        layout, heights_m = raster.layout, raster.read()
    with RasterWriter(tmp_path / "other.tif", replace(layout, unit=unit), None) as writer:
        writer.write(heights_m / unit_m)
    images = write_gamma(tmp_path, SCENE)
    metric, other = (ts.open_stack(images, dem=path, dem_datum=datum) for path in (dem, writer.path))
    assert other.geometry.height_m == pytest.approx(metric.geometry.height_m, abs=0.002)


def test_an_area_narrows_the_layer(tmp_path):
    scene = Scene(shape=(400, 40))
    longitude, latitude, _ = geodetic(scene.ground[330, 20])
    area = ts.Area.from_extent(longitude, latitude, longitude + 1e-5, latitude + 1e-5, "EPSG:4326")
    ts.import_stack(write_gamma(tmp_path, scene), tmp_path / "stack.tif", terrain_height_m=500, area=area)
    window = ts.open_stack(tmp_path / "stack.tif").window
    assert 200 <= window.row <= 330 < window.row + window.rows


def test_a_dem_need_cover_only_the_area(tmp_path):
    scene = Scene(shape=(400, 40))
    longitude, latitude, _ = geodetic(scene.ground[330, 20])
    layout = RasterLayout(
        9, 9, crs_wkt=DEGREES, transform=(longitude - 9e-4, 2e-4, 0, latitude + 9e-4, 0, -2e-4)
    )
    with RasterWriter(dem := tmp_path / "dem.tif", layout, None) as writer:
        writer.write(np.full((9, 9), 500.0))
    folder = write_gamma(tmp_path, scene)
    with pytest.raises(ts.InputError, match="does not cover"):
        ts.open_stack(folder, dem=dem)
    area = ts.Area.from_extent(longitude, latitude, longitude + 1e-5, latitude + 1e-5)
    assert ts.open_stack(folder, dem=dem, area=area).geometry.height_m == pytest.approx(500)


def test_temperatures_are_joined_by_date(tmp_path):
    days = [date(2019, 1, 30), *reversed(DATES)]
    rows = ["Date;Temperature", *(f"{day:%d.%m.%Y};{day.day},5" for day in days)]
    (table := tmp_path / "weather.csv").write_text("\n".join(rows))
    ts.import_stack(write_gamma(tmp_path, SCENE), tmp_path / "stack.tif", temperatures=table)
    assert ts.open_stack(tmp_path / "stack.tif").timing.temperatures_c == (1.5, 12.5, 3.5, 14.5, 17.5)
    table.write_text("\n".join(rows[:-1]))
    with pytest.raises(ts.InputError, match=r"weather\.csv has no temperature for 2020-03-01"):
        ts.open_stack(tmp_path, temperatures=table)


def test_choices_that_conflict_are_refused(tmp_path, dem):
    header = write_snap(tmp_path, SCENE)
    for choices, words in [
        ({"dem": dem, "terrain_height_m": 0}, "Leave one out"),
        ({"dem_datum": "egm96"}, "there is no DEM"),
        ({"terrain_height_m": float("nan")}, "constant height is nan"),
        ({"reference_date": DATES[0]}, "records the reference date 2020-04-03"),
    ]:
        with pytest.raises(ts.InputError, match=words):
            ts.open_stack(header, **choices)


@given(
    order=st.permutations(list(VALUES)),
    gap=st.sampled_from(["", " ", "\t", "     "]),
    end=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    case=st.sampled_from([str.lower, str.upper]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_header_means_the_same_however_it_is_saved(scratch, order, gap, end, case, encoding):
    text = "".join(f"{keyword}:{gap}{VALUES[keyword]}{end}" for keyword in order) + "sensor: é"
    (scratch / "saved.par").write_bytes(case(text).encode(encoding))
    saved, clean = Header(scratch / "saved.par"), Header(write_header(scratch / "clean.par", VALUES))
    assert (saved.day(), read_geometry(saved)) == (DATES[0], read_geometry(clean))


@given(
    place=st.tuples(st.floats(-180, 180), st.floats(-80, 80), st.floats(0, 360)),
    side=st.sampled_from(["right", "left"]),
    height_m=st.floats(-400, 5000),
    start_s=st.floats(0, 86_400).map(round),
)
def test_ground_and_pixels_give_each_other_anywhere_on_earth(scratch, place, side, height_m, start_s):
    scene = Scene(*place, side, shape=(3, 4), ground_m=height_m, slope=0)
    values = header_values(scene, REFERENCE, start_s=start_s) | {"azimuth_angle": ""}
    view = OrbitView(read_geometry(Header(write_header(scratch / "anywhere.par", values))), 3, 0.031, 0)
    pixels, ground = np.indices(scene.shape, float).reshape(2, -1), scene.ground.reshape(-1, 3).T
    heights_m = np.full(12, height_m)
    assert view.pixels(ground) == pytest.approx(pixels, abs=0.005)
    assert view.circles(*pixels, heights_m).point_at(heights_m) == pytest.approx(ground, abs=0.01)


@given(keyword=st.sampled_from(list(VALUES)[1:23]), value=st.floats() | st.text("0123456789.,e- x:\n"))
def test_a_damaged_header_is_read_or_refused_by_name(scratch, keyword, value):
    header = Header(write_header(scratch / "damaged.par", VALUES | {keyword: value}))
    try:
        outcome = header.day(), read_geometry(header)
    except ts.InputError as error:
        outcome = str(error)
    assert "damaged.par" in outcome or outcome[1].near_range_m == pytest.approx(SCENE.near_range_m, abs=200)


@given(order=st.sampled_from("<>"), kind=st.sampled_from(["f4", "whole f4", "i2"]), level=st.floats(0.3, 3.7))
def test_the_byte_order_of_speckle_is_found_at_any_brightness(scratch, order, kind, level):
    parts = np.random.default_rng(0).normal(0, 10**level, (*SCENE.shape, 2))
    parts[:12] = 0
    parts = parts * 1e-5 if kind == "f4" else np.rint(parts)
    parts.astype(order + kind[-2:]).tofile(scratch / "image")
    values = VALUES | {"image_format": "SCOMPLEX" if kind == "i2" else "FCOMPLEX"}
    assert complex_band(scratch / "image", Header(write_header(scratch / "a.par", values))).dtype[0] == order

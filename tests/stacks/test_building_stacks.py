from datetime import date

import h5py
import numpy as np
import pytest
from feedback_log import Log
from osgeo import gdal
from small_stacks import TABLE, VIEWING, image_values, read_all, write_image, write_inputs

import tomosar_plugin as ts
from tomosar_plugin.io.stack.reader import StackReader

VALUES = [image_values(index)[0, 0] for index in range(3)]
NO_FILES = "date,bperp\n20200327,75.25\n20200105,-40.5\n20200216,0\n"


@pytest.fixture
def build(tmp_path):
    written, table = write_inputs(tmp_path)

    def run(text=TABLE, images=written, output="out/stack.tif", **options):
        table.write_text(text)
        return ts.build_stack(images, table, VIEWING, tmp_path / output, **options)

    return run


def test_images_find_their_rows_in_any_order(build, tmp_path):
    stack = build(images=[tmp_path / f"{name}.tif" for name in "cab"])
    assert stack == build(images=[]) == build(TABLE.replace("a.tif", "C:\\old\\A"))
    assert stack.timing.dates[stack.reference_index] == date(2020, 2, 16)
    tile = read_all(stack)
    assert tile.samples[0] == pytest.approx(VALUES)
    kz_per_m = 4 * np.pi / (0.031 * 600e3 * np.sin(np.radians(35)))
    assert tile.kz.mean(axis=0) == pytest.approx(kz_per_m * np.array([-40.5, 0, 75.25]), rel=1e-4)


@pytest.mark.parametrize("pattern", ["S1_{}T0512.tif", "{}/slc.tif", "20200216_{}.tif"])
def test_images_find_their_rows_by_the_dates_in_their_paths(build, tmp_path, pattern):
    images = [tmp_path / pattern.format(day) for day in ("20200105", "20200216", "20200327")]
    for index, image in enumerate(images):
        image.parent.mkdir(exist_ok=True)
        write_image(image, image_values(index))
    assert read_all(build(NO_FILES, images)).samples[0] == pytest.approx(VALUES)


def test_pairing_by_order_and_a_missing_dem_are_warnings(build):
    stack = build(NO_FILES, feedback=(log := Log()))
    assert read_all(stack).samples[0] == pytest.approx(np.roll(VALUES, -1))
    assert "paired in order" in log.warnings[0]
    assert "no DEM" in log.warnings[1]


def test_zero_nan_and_no_data_pixels_are_zero_in_that_image_alone(build, tmp_path):
    values = image_values(1)
    values[0, :4] = 0, np.nan, -9999, np.inf
    write_image(tmp_path / "b.tif", values, nodata=-9999)
    samples = read_all(build()).samples
    assert not samples[:4, 1].any()
    assert samples[:4, [0, 2]].all()
    assert samples[4:].all()


def test_a_faint_echo_rounded_to_zero_is_kept_and_fill_is_not(build, tmp_path):
    values = np.full((6, 8), 3 + 4j, np.complex64)
    values[3, 3] = values[0, :] = 0
    write_image(tmp_path / "b.tif", values)
    kept = read_all(build()).samples.all(axis=1).reshape(6, 8)
    assert kept[1:].all()
    assert not kept[0].any()


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.ones((6, 8), np.float32), {}, r"b\.tif is real-valued"),
        (image_values(1, (6, 9)), {}, r"b\.tif does not match a\.tif: its size"),
        (image_values(1), {"epsg": 32633}, "its CRS is"),
        (image_values(1), {"left": 690_001.0}, r"shifted by up to 0\.5 pixels"),
        (image_values(1), {"epsg": None}, r"b\.tif is not georeferenced"),
        (0 * image_values(1), {}, "2020-02-16 is empty"),
    ],
)
def test_a_bad_image_is_refused(build, tmp_path, values, options, words):
    write_image(tmp_path / "b.tif", values, **options)
    with pytest.raises(ts.InputError, match=words):
        build()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TABLE.replace("c.tif", "d.tif"), r"no row for the image .*c\.tif"),
        (TABLE + "d.tif,2020-04-01,3\n", r"Line 5 .* matches none of the 3 images"),
        (TABLE + "c.tif,2020-04-01,3\n", "lines 4 and 5"),
        (NO_FILES + "20200401,3\n", "4 rows for 3 images"),
        (NO_FILES.replace("0327", "0105"), "2020-01-05 2 times.* file or band column"),
        (TABLE[: TABLE.index("c.tif")], "at least 3"),
        ("file,date,bperp_m\n", "has 0 image"),
        (TABLE.replace("-40.5", "0").replace("75.25", "0"), "All baselines .* are equal"),
        (TABLE.replace("75.25", "752500"), "too long for the slant range"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(build, text, words):
    with pytest.raises(ts.InputError, match=words):
        build(text)


def test_an_image_given_twice_is_refused(build, tmp_path):
    with pytest.raises(ts.InputError, match=r"matches .*a\.tif and .*a\.tif"):
        build(images=[tmp_path / f"{name}.tif" for name in "aabc"])


@pytest.mark.parametrize(
    ("output", "words"),
    [("a.tif", "also an input"), ("a.tif/stack.tif", "cannot be written"), ("s.png", "end in")],
)
def test_a_bad_output_is_refused(build, tmp_path, output, words):
    before = (tmp_path / "a.tif").read_bytes()
    with pytest.raises(ts.InputError, match=words):
        build(output=output)
    assert (tmp_path / "a.tif").read_bytes() == before


@pytest.mark.parametrize(("name", "page"), [("Łódź", "cp1250"), ("Москва", "cp1251"), ("東京", "cp932")])
def test_file_names_in_any_windows_code_page_find_their_images(tmp_path, name, page):
    images, table = write_inputs(tmp_path)
    images[0] = images[0].rename(tmp_path / f"{name}.tif")
    table.write_bytes(TABLE.replace("a.tif", f"{name}.tif").encode(page))
    for given in (images, []):
        assert ts.build_stack(given, table, VIEWING, tmp_path / "s.tif").images[0].band.path == images[0]


def test_a_typed_table_finds_its_files_beside_a_path_given_as_text(build, tmp_path):
    table = ts.Table([line.split(",") for line in TABLE.splitlines()], path=str(tmp_path / "table.csv"))
    assert ts.build_stack([], table, VIEWING, tmp_path / "out/stack.tif") == build()


@pytest.mark.parametrize("options", [[], ["INTERLEAVE=BAND"]], ids=["GDAL's defaults", "by band"])
def test_each_band_of_one_file_is_cached_once(tmp_path, options):
    count, shape = 20, (64, 128)
    images = np.array([image_values(index, shape) for index in range(count)])
    first = gdal.Open(str(write_image(tmp_path / "first.tif", images[0])))
    gdal.Translate(str(tmp_path / "all.tif"), first, bandList=[1] * count, creationOptions=options)
    gdal.Open(str(tmp_path / "all.tif"), gdal.GA_Update).WriteRaster(0, 0, *shape[::-1], images.tobytes())
    table = ts.Table([["band", "date", "bperp"], *([n + 1, f"{2000 + n}-01-05", n] for n in range(count))])
    stack = ts.build_stack(tmp_path / "all.tif", table, VIEWING, tmp_path / "stack.tif")
    before = gdal.GetCacheUsed()
    with StackReader(stack) as reader:
        assert np.array_equal(reader.read(stack.window).samples, images.reshape(count, -1).T)
        assert gdal.GetCacheUsed() - before < 1.5 * images.nbytes


def test_subdatasets_are_refused_with_a_remedy_that_works(build, tmp_path):
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.update({name: image_values(index) for index, name in enumerate("abc")})
    with pytest.raises(ts.InputError, match="wrap each in a VRT"):
        build(images=tmp_path / "all.h5")
    place = "-of VRT -a_srs EPSG:32632 -a_ullr 690000 5330000 690016 5329988"
    for name in "abc":
        gdal.Translate(str(tmp_path / f"{name}.vrt"), f'HDF5:"{tmp_path}/all.h5"://{name}', options=place)
    assert read_all(build(TABLE.replace(".tif", ".vrt"), [])).samples[0] == pytest.approx(VALUES)


def test_images_that_are_too_large_are_refused(build, tmp_path):
    for name in "abc":
        gdal.Translate(
            str(tmp_path / f"{name}.vrt"), str(tmp_path / f"{name}.tif"), width=1_000_001, height=6
        )
    with pytest.raises(ts.InputError, match="at most 1000000 a side"):
        build(TABLE.replace(".tif", ".vrt"), [])

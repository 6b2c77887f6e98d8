import pickle  # Only to write what ISCE2 writes.
import sqlite3
import sys
from contextlib import closing
from datetime import datetime
from types import ModuleType

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from isce_folders import component, save, shelved_frame

import tomosar_plugin as ts
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.isce.geometry import LineOfSight, PixelBands
from tomosar_plugin.io.formats.isce.merged import open_image
from tomosar_plugin.io.formats.isce.metadata import (
    Component,
    find_wavelength,
    read_swaths,
    secondary_orbit,
    wavelengths_in,
)
from tomosar_plugin.io.formats.isce.product import text_baseline_m
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.window import Window

METRES = st.floats(-1e7, 1e7)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("headers")


def read(image, band=0, window=None):
    with OpenFiles() as opened:
        return open_band(image.bands[band], image.shape, opened).read(window or Window(0, 0, *image.shape))


@given(
    st.tuples(st.integers(1, 3), st.integers(2, 6), st.integers(2, 6)),
    st.sampled_from([("BSQ", (0, 1, 2)), ("bil", (1, 0, 2)), ("BIP", (1, 2, 0))]),
    st.sampled_from([("FLOAT", "f4"), ("double", "f8"), ("cfloat", "c8"), ("SHORT", "i2")]),
    st.sampled_from([("l", "<"), ("b", ">")]),
    st.sampled_from([str.lower, str.upper]),
)
def test_every_layout_of_an_image_is_read(folder, shape, scheme, kind, order, case):
    values = np.arange(np.prod(shape)).reshape(shape).astype(order[1] + kind[1])
    values.transpose(scheme[1]).tofile(folder / "a.rdr")
    header = dict(zip(("number_bands", "length", "width"), shape, strict=True))
    header |= {"scheme": scheme[0], "data_type": kind[0], "byte_order": order[0]}
    save(component(None, "", **{case(name): value for name, value in header.items()}), folder / "a.rdr.xml")
    for band, expected in enumerate(values):
        window = Window(1, 1, shape[1] - 1, shape[2] - 1)
        assert (read(open_image(folder / "a.rdr"), band, window) == expected[1:, 1:]).all()


@given(st.datetimes(datetime(1990, 1, 1)), st.tuples(METRES, METRES, METRES))
def test_times_and_vectors_are_read_as_python_prints_them(folder, time, position):
    header = Component(component(None, "", time=time, position=list(position)), folder)
    assert (header.time("time"), header.vector("position")) == (time, position)


@given(st.text("0123456789.,-e[] :nainf", max_size=12))
def test_any_text_gives_a_value_in_range_or_an_error(folder, text):
    header = Component(component(None, "", width=text), folder / "a.xml")
    try:
        found = header.count("width", 100)
    except ts.InputError as error:
        found = str(error)
    assert "a.xml, width is" in found if isinstance(found, str) else 1 <= found == float(text) <= 100


@given(
    METRES, METRES, st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(["utf-8-sig", "utf-16", "ascii"])
)
def test_baseline_files_are_read_however_saved(folder, first_m, second_m, end, encoding):
    for names, sign in ((["Bperp (average):"] * 2, -1), (["PERP_BASELINE_TOP", "perp_baseline_bottom"], 1)):
        lines = ["swath: IW1", f"{names[0]} {first_m}", "", "Bpar (average): 7", f" {names[1]}\t{second_m} "]
        (folder / "b.txt").write_bytes(end.join(lines).encode(encoding))
        assert text_baseline_m(folder / "b.txt") == pytest.approx(sign * (first_m + second_m) / 2)


@given(st.floats(0.01, 1), st.integers(2, 5), st.integers(0, 400), st.booleans())
def test_the_wavelength_is_found_in_a_frame_that_is_never_loaded(
    wavelength_m, protocol, others, named_before
):
    with pytest.MonkeyPatch.context() as patch:
        module = ModuleType("isceobj.Scene.Frame")
        module.Frame = type("Frame", (), {"__module__": module.__name__})
        for name in ("isceobj", "isceobj.Scene", module.__name__):
            patch.setitem(sys.modules, name, module)
        frame = module.Frame()
        frame.numbers = {f"name{index}": index / 7 for index in range(others)}
        frame.variables = {"attrname": "radarWavelength", "default": 3.0} if named_before else None
        frame.instrument = {"PRF": 2159.8, "radarWavelength": wavelength_m, "radarFrequency": 1.27e9}
        stored = pickle.dumps(frame, protocol)
    assert list(wavelengths_in(b"\0header" + stored + b"\0\0")) == [wavelength_m]
    assert "isceobj" not in sys.modules


@given(st.binary(max_size=60))
def test_a_damaged_shelve_gives_its_own_wavelength_or_none(tail):
    frame = shelved_frame(0.2)
    whole = len(frame) - len(b"ub.")
    for length in range(len(frame)):
        assert list(wavelengths_in(frame[:length])) == [0.2] * (length >= whole)
    assert not list(wavelengths_in(frame[:32] + tail))


def test_a_shelve_in_sqlite_is_read_and_an_rsc_goes_before_it(tmp_path):
    with closing(sqlite3.connect(tmp_path / "data")) as database, database:
        database.execute("CREATE TABLE Dict (key BLOB, value BLOB)")
        database.execute("INSERT INTO Dict VALUES (?, ?)", (b"frame", shelved_frame(0.236)))
    assert find_wavelength([tmp_path]) == (0.236, tmp_path / "data")
    (tmp_path / "data.rsc").write_text("WAVELENGTH 0.24\nWAVELENGTH 0.05\n")
    with pytest.raises(ts.InputError, match=r"data\.rsc gives the wavelength as 0\.05 and 0\.24"):
        find_wavelength([tmp_path])


def test_real_swath_headers_give_a_grid_and_a_baseline(data):
    work = data / "isce2-topsstack-xml"
    swaths = read_swaths(work / "reference")
    geometry = swaths.geometry([swaths.orbit(), secondary_orbit(work, datetime(2020, 1, 18).date())])
    assert (swaths.wavelength_m, swaths.shape[1]) == (0.05546576, 23715)
    assert 8 * 1330 < swaths.shape[0] - 1506 < 8 * 1350  # A burst follows every 2.76 s.
    view = OrbitView(geometry, swaths.shape[0], swaths.wavelength_m, 0)
    middle = np.array([[swaths.shape[0] / 2], [23715 / 2], [800]])
    assert view.tracks.misfit_m.max() < 0.01
    assert view.ground(*middle)[1, 0] < -70
    assert 0.1 < abs(view.baselines_m(*middle)[0, 1]) < 300  # Sentinel-1's orbital tube.


def test_real_angles_of_alos_give_its_orbit(data):
    images = [
        open_image(data / f"isce2-geometry/alos/{name}_alos.rdr") for name in ("lon", "lat", "hgt", "los")
    ]
    line_of_sight = LineOfSight(
        PixelBands(data, images[0].shape, *(band for image in images for band in image.bands))
    )
    assert (line_of_sight.look_side, line_of_sight.heading_deg) == ("right", pytest.approx(349, abs=1))
    sensor_ecef = (
        line_of_sight.ground_ecef[:, line_of_sight.centre]
        + line_of_sight.centre_range_m * line_of_sight.to_sensor[:, line_of_sight.centre]
    )
    assert np.linalg.norm(sensor_ecef) == pytest.approx(6_378_137 + 691_650, abs=10_000)  # As JAXA states it.


def test_real_headers_that_disagree_are_refused(data):
    with pytest.raises(ts.InputError, match=r"los\.rdr\.xml gives the order of bands as bip, but los\.hdr"):
        open_image(data / "isce2-geometry/los.rdr")


def test_real_images_are_read_as_gdal_reads_them(data):
    winnipeg = data / "isce3-uavsar-winnipeg"
    with Raster(winnipeg / "warped_winnipeg.slc.vrt") as raster:
        assert (read(open_image(winnipeg / "warped_winnipeg.slc")) == raster.read()).all()
    assert read(open_image(winnipeg / "topo_winnipeg/y.rdr")) == pytest.approx(49.5, abs=0.5)
    assert (read(open_image(data / "isce2-geometry/lat.rdr")) == 0).sum() == 388

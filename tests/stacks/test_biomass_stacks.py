"""BIOMASS L1c stacks, simulated from exact ranges."""

import shutil
import struct
from dataclasses import replace

import h5py
import numpy as np
import pytest
from dask_cluster import Cluster
from feedback_log import Log
from lxml import etree
from osgeo import gdal
from pyproj import Transformer
from schema_filling import Filler

import tomosar_plugin as ts
from benchmarks.biomass_scene import NODATA, STAND_LINES, STANDS_M, Scene, geodetic, write_stack
from tomosar_plugin.geometry.earth import to_ecef
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.reader import StackReader

POINTS = Scene((45, 24), point_m=20.0)
FOREST = Scene((2 * STAND_LINES, 40), ("HH", "HV", "VV"), kz_sign=-1)


@pytest.fixture
def passes(tmp_path):
    return write_stack(tmp_path, POINTS)


@pytest.fixture(scope="module")
def forest(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("biomass"), Log()
    write_stack(folder, FOREST)
    ts.import_stack(folder, folder / "stack.tif", feedback=log)
    assert not log.warnings
    return folder / "stack.tif", ts.tomogram(folder / "stack.tif", folder / "cube.tif", window_m=200)


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def edit(folder, old, new):
    path = only(folder, "*_annot.xml")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def scale_kz(folder, factor):
    with h5py.File(only(folder, "*.nc"), "r+") as file:
        file["coregistration/waveNumbers"][...] *= factor


def read(stack):
    with StackReader(stack) as reader:
        return reader.read(stack.window)


def heights(result):
    with Raster(result.rasters["forest_height"]) as raster:
        return raster.read_values()


@pytest.mark.parametrize("kz_sign", [1, -1])
@pytest.mark.parametrize("flags", [(False, False), (False, True), (True, True), (True, False)])
def test_a_raised_scatterer_has_the_phase_of_its_height_whatever_the_flags(tmp_path, flags, kz_sign):
    write_stack(tmp_path, replace(POINTS, corrected=flags[0], flattening_only=flags[1], kz_sign=kz_sign))
    log = Log()
    stack = ts.open_stack(tmp_path, feedback=log)
    tile = read(stack)
    assert abs(tile.samples - np.exp(20j * tile.kz)).max() < 0.06
    assert (stack.reference_index, stack.geometry.kz_factor, log.warnings) == (3, kz_sign, [])
    assert "by the flattening screens and the cross-polar echoes" in str(log.infos)


@pytest.mark.parametrize("longitude_deg", [-66.0, -177.2])
def test_scatterers_are_placed_across_a_whole_swath_and_the_antimeridian(tmp_path, longitude_deg):
    scene = replace(POINTS, shape=(26, 1315), polarisations=("HH",), longitude_deg=longitude_deg)
    write_stack(tmp_path, scene)
    rows, columns = np.mgrid[0:26:5, 0:1315:3].reshape(2, -1)
    with StackReader(ts.open_stack(tmp_path)) as reader:
        found = reader.locate(rows, columns, 40.0)
    assert (np.ptp(found.longitude) > 359) == (longitude_deg < -170)
    error = to_ecef(found.longitude, found.latitude, found.height_m) - scene.point(rows, columns, 40.0)
    assert np.linalg.norm(error, axis=0).max() < 0.5


def test_bands_are_found_by_their_polarisation_and_no_data_is_masked(tmp_path):
    folders = write_stack(tmp_path, replace(POINTS, polarisations=("VV", "HH", "HV")))
    raster = gdal.Open(str(only(folders[1], "*_phase.tiff")), gdal.GA_Update)
    raster.GetRasterBand(2).WriteRaster(2, 0, 1, 1, np.float32(NODATA).tobytes())
    del raster
    stack = ts.open_stack(tmp_path)
    assert stack.polarisations == ("HH", "VV", "HV")
    assert np.argwhere(read(stack).samples == 0).tolist() == [[2, 1]]
    assert abs(read(stack.polarisation("HV")).samples) == pytest.approx(3, abs=0.01)
    assert abs(read(ts.open_stack(tmp_path, polarisation="vv")).samples) == pytest.approx(1, abs=0.01)


def test_wrapped_downloads_open_by_their_folder_or_any_file(tmp_path, passes):
    for folder in passes:
        (wrapper := tmp_path / f"{folder.name}_product").mkdir()
        folder.rename(wrapper / folder.name)
    assert ts.open_stack(only(wrapper, "*_annot.xml")) == ts.open_stack(tmp_path)


def test_a_product_that_is_valid_by_esas_schemas_opens(data, passes, tmp_path):
    bare = ts.open_stack(tmp_path)
    annotation = ["bio-l1c-main-annotation.xsd", "bio-l1-annotations.xsd", "bio-common-types.xsd"]
    for schemas, pattern in ((annotation, "*_annot.xml"), (["bio-aux-orbit.xsd"], "*_orb.xml")):
        filler = Filler(data / "biomass-schemas", schemas)
        for path in (str(only(folder, pattern)) for folder in passes):
            document = etree.parse(path)
            filler.fill(document.getroot(), filler.root)
            filler.schema.assertValid(document)
            document.write(path)
        document.getroot()[0][0].tag = "misnamed"
        filler.fill(document.getroot(), filler.root)
        assert not filler.schema.validate(document)
    assert ts.open_stack(tmp_path) == bare


def test_a_missing_pass_is_named(tmp_path, passes):
    shutil.rmtree(passes[1])
    assert ts.open_stack(tmp_path, feedback=(log := Log())).image_count == 6
    assert "6 of the 7 passes of a full stack: only the repeat cycles C01, C03," in log.warnings[0]
    only(passes[0], "*_phase.tiff").unlink()
    with pytest.raises(ts.InputError, match=r"C01.* is incomplete: it has no measurement/\*_i_phase"):
        ts.open_stack(tmp_path)
    shutil.rmtree(passes[3])
    with pytest.raises(ts.InputError, match=r"primary pass is missing.*SCS__1S_20260502"):
        ts.open_stack(tmp_path)


def unknown_codec(folder):
    """GDAL fails on a compression that it does not know as on one that it was built without."""
    path, tag = only(folder, "*_abs.tiff"), struct.pack("<HHI", 259, 3, 1)
    path.write_bytes(
        path.read_bytes().replace(tag + struct.pack("<H", 34887), tag + struct.pack("<H", 34886))
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda one: one.rename(one.with_name(one.name.replace("_1S_", "_1M_"))), "monitoring product"),
        (lambda one: edit(one, "_C04_", "_C05_"), "different primaries.*C01.*Move the 1 other"),
        (unknown_codec, "GDAL cannot decompress.*LERC"),
        (lambda one: scale_kz(one, -1), "C01.*opposite sign"),
        (lambda one: edit(one, "CorrectionFlag>false", "CorrectionFlag>true"), "differs in its SKP"),
        (lambda one: edit(one, "CorrectionFlag>false", "CorrectionFlag>no"), "CorrectionFlag as 'no'"),
        (lambda one: edit(one, ">45<", ">nan<"), "numberOfLines as 'nan'"),
        (lambda one: edit(one, "0.000984", "0.00984"), "do not span"),
    ],
)
def test_a_bad_pass_is_refused_with_its_cause(tmp_path, passes, spoil, words):
    spoil(passes[0])
    with pytest.raises(ts.InputError, match=words):
        ts.open_stack(tmp_path)


def test_no_skp_screen_is_applied_if_a_pass_lacks_its_own(tmp_path, passes):
    with h5py.File(only(passes[5], "*.nc"), "r+") as file:
        del file["skpPhaseCalibration"]
    stack = ts.open_stack(tmp_path, feedback=(log := Log()))
    assert "no SKP calibration screen" in log.warnings[0]
    assert {len(image.band.screens) for image in stack.images} == {1}


@pytest.mark.parametrize(
    ("point_m", "factor", "sign", "words"), [(20, -0.5, -1, "echoes alone"), (-20, 1, 1, "echoes disagree")]
)
def test_a_sign_in_doubt_is_warned_of(tmp_path, point_m, factor, sign, words):
    for folder in write_stack(tmp_path, replace(POINTS, point_m=point_m)):
        scale_kz(folder, factor)
    assert ts.open_stack(tmp_path, feedback=(log := Log())).geometry.kz_factor == sign
    assert words in log.warnings[0]


def test_the_map_has_each_stand_in_its_place(forest):
    with Raster(forest[1].rasters["forest_height"]) as raster:
        found, layout = raster.read_values(), raster.layout
    west, size, _, north, _, _ = layout.transform
    to_map = Transformer.from_crs("EPSG:4326", layout.crs_wkt, always_xy=True)
    for stand, height_m in enumerate(STANDS_M):
        lines, samples = np.mgrid[30:226:14, 10:30:3].reshape(2, -1)
        x, y = to_map.transform(*geodetic(FOREST.point(lines + stand * STAND_LINES, samples))[:2])
        cells = found[((north - y) // size).astype(int), ((x - west) // size).astype(int)]
        assert np.isfinite(cells).mean() > 0.9
        assert np.nanmedian(cells) == pytest.approx(height_m, abs=5)


def test_a_cancelled_tomogram_resumes_on_dask(tmp_path, forest):
    settings = {"output": tmp_path / "cube.tif", "window_m": 200, "tile_size": 64, "threads": 1}
    with pytest.raises(ts.CancelledError):
        ts.tomogram(forest[0], feedback=Log(0.4), **settings)
    cluster, log = Cluster(tmp_path), Log()
    try:
        cluster.add_worker("one")
        cluster.await_workers()
        result = ts.tomogram(forest[0], scheduler=cluster.address, feedback=log, **settings)
        (done,) = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    finally:
        cluster.close()
    assert done > 0
    assert "Resuming" in str(log.infos)
    assert np.array_equal(heights(result), heights(forest[1]), equal_nan=True)

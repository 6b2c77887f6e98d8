import json
import re
import shutil
import sys
import zipfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from exact_scene import DATES, REFERENCE, SCENES, Scene, geodetic, write_snap
from feedback_log import Log
from isce_folders import (
    STAMPS,
    geometry,
    resampled,
    signed_baselines_m,
    write_miaplpy,
    write_plain,
    write_stripmap,
    write_tops,
    write_vrt,
)
from pyproj import Geod
from small_stacks import read_all, write_image

import tomosar_plugin as ts
from tomosar_plugin.io.stack.layer import describe, parse_description
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.stack_geometry import OrbitGeometry
from tomosar_plugin.records.stack_sources import Hdf5Band, RawBand

SCENE = Scene()
FORMS = {
    "tops": write_tops,
    "virtual": partial(write_tops, virtual=True, old_names=True),
    "stripmap": write_stripmap,
    "hdf5 of tops": write_miaplpy,
    "hdf5 of stripmap": partial(write_miaplpy, mode="SM"),
}
SLC = f"merged/SLC/{STAMPS[0]}/{STAMPS[0]}.slc"
INPUTS = "miaplpy/inputs/"


def cloud(stack):
    """Return each pixel's strongest scatterer by beamforming, as longitude, latitude and height."""
    tile, shape = read_all(stack), (stack.rows, stack.columns)
    heights_m = np.zeros(len(tile.kz))
    for steps_m in (np.arange(-2, 82, 0.25), np.arange(-0.25, 0.25, 0.002)):
        tried_m = heights_m[:, None] + steps_m
        power = abs((tile.samples[:, None] * np.exp(-1j * tile.kz[:, None] * tried_m[..., None])).sum(axis=2))
        heights_m = heights_m + steps_m[power.argmax(axis=1)]
    assert power.max(axis=1) == pytest.approx(50 * len(DATES), rel=1e-3)
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(shape), heights_m.reshape(shape))
    return np.array([found.longitude, found.latitude, found.height_m])


def assert_same(stack, expected, scene):
    """Clouds agree within 5 cm, but for what a form cannot hold."""
    found, orbits = cloud(stack), isinstance(stack.geometry, OrbitGeometry)
    rounded = not orbits and isinstance(stack.geometry.longitude, Hdf5Band)  # Degrees in float32.
    rounding_m = (
        rounded * 111e3 * np.hypot(*np.spacing(np.abs(np.float32([scene.longitude, scene.latitude])))) / 2
    )
    # Without orbits the flight is level. A circular orbit climbs over the ellipsoid by up to 0.2 degrees.
    climb_m = 0 if orbits else np.radians(0.2) * scene.above_m.max() / np.sin(np.radians(35)) ** 2
    bearing_deg, _, distance_m = Geod(ellps="WGS84").inv(*found[:2], *expected[:2])
    angle = np.radians(bearing_deg - scene.heading_deg)
    assert abs(distance_m * np.sin(angle)).max() < 0.05 + rounding_m
    assert abs(distance_m * np.cos(angle)).max() < 0.05 + rounding_m + climb_m
    assert abs(found[2] - expected[2]).max() < 0.03


def assert_true(stack):
    assert_same(stack, geodetic(SCENE.scatterers)[:, -stack.rows :, -stack.columns :], SCENE)


@pytest.fixture(scope="module", params=SCENES, ids=lambda scene: f"{scene.heading_deg} {scene.look_side}")
def scene_and_cloud(request, tmp_path_factory):
    return request.param, cloud(ts.open_stack(write_snap(tmp_path_factory.mktemp("snap"), request.param)))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_cloud_of_snap(tmp_path, form, scene_and_cloud):
    scene, expected = scene_and_cloud
    stack = ts.open_stack(FORMS[form](tmp_path, scene))
    assert stack.timing.dates == tuple(DATES)
    assert_same(stack, expected, scene)


@pytest.mark.parametrize("form", ["tops", "virtual", "stripmap", "hdf5 of tops"])
def test_a_folder_and_its_layer_open_after_a_move(tmp_path, form):
    ts.import_stack(FORMS[form](tmp_path / "old", SCENE), tmp_path / "old/out/stack.tif")
    moved = (tmp_path / "old").rename(tmp_path / "ñew [place]")
    assert_true(ts.open_stack(moved / "out/stack.tif"))
    assert_true(ts.open_stack(moved))


def test_any_part_of_a_product_stands_for_it(tmp_path):
    stack = ts.open_stack(write_tops(tmp_path / "a", SCENE))
    for part in ("merged", "merged/SLC", SLC + ".full", SLC + ".full.vrt", "reference/IW1.xml"):
        assert ts.open_stack(tmp_path / "a" / part) == stack
    stack = ts.open_stack(write_miaplpy(tmp_path / "b", SCENE))
    for part in ("miaplpy", INPUTS, INPUTS + "slcStack.h5", INPUTS + "geometryRadar.h5"):
        assert ts.open_stack(tmp_path / "b" / part) == stack


def test_orbits_are_found_in_the_coregistered_headers(tmp_path):
    shutil.rmtree(write_tops(tmp_path, SCENE) / "secondarys")
    assert_true(stack := ts.open_stack(tmp_path, feedback=(log := Log())))
    assert (stack.reference_index, log.warnings) == (REFERENCE, [])
    assert re.search("topsStack.*from the orbits.*flattened while resampling", "".join(log.infos))


def test_a_merged_folder_alone_opens_with_its_baseline_grids(tmp_path):
    merged = (write_tops(tmp_path / "work", SCENE) / "merged").rename(tmp_path / "copy")
    assert ts.open_stack(merged, feedback=(log := Log())).timing.wavelength_m == 0.05546576
    assert "orbits are not used" in log.warnings[0]
    (merged / "data.rsc").write_text("WAVELENGTH  0.031\n")
    assert_true(ts.open_stack(merged))


@pytest.mark.parametrize("tops", [False, True])
def test_text_baselines_have_their_processors_sign(tmp_path, tops):
    shutil.rmtree(write_stripmap(tmp_path, SCENE) / "merged/baselines")
    for path in list(tmp_path.glob("baselines/*.txt")) * tops:
        signed_m = signed_baselines_m(SCENE, STAMPS.index(path.stem[-8:])).mean()
        path.unlink()
        (path := path.with_suffix("") / path.name).parent.mkdir()
        path.write_text(f"swath: IW1\nBperp (average): {signed_m}\nBpar (average): 3\n")
    assert_true(ts.open_stack(tmp_path, feedback=(log := Log())))
    assert "one range only" in log.warnings[0]


def test_a_reference_is_read_from_its_archive_while_that_is_there(tmp_path):
    burst = write_tops(tmp_path / "work", SCENE, virtual=True) / "reference/IW1/burst_01.slc"
    values = resampled(SCENE)[[REFERENCE], :14, :22]
    with zipfile.ZipFile(tmp_path / "S1A.zip", "w") as archive:
        archive.write(write_image(tmp_path / "a.tiff", values[0]), "S1A.SAFE/measurement/a.tiff")
    name = f"/vsizip/{tmp_path}/S1A.zip/S1A.SAFE/measurement/a.tiff"
    write_vrt(
        burst,
        values,
        lambda _: f'><SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename></SimpleSource>',
    )
    burst.unlink()
    assert_true(ts.open_stack(tmp_path / "work"))
    (tmp_path / "S1A.zip").unlink()
    with pytest.raises(ts.InputError, match=r"burst_01\.slc\.vrt is virtual and reads .*S1A\.zip"):
        ts.open_stack(tmp_path / "work")


def test_flattening_and_terrain_can_be_changed_only_with_orbits(tmp_path):
    assert_true(ts.open_stack(write_tops(tmp_path / "a", SCENE, flatten=False), flattening="none"))
    dem = Scene(ground_m=501).write_dem(tmp_path / "dem.tif")
    assert_true(ts.open_stack(write_tops(tmp_path / "b", SCENE), dem=dem))
    work = write_stripmap(tmp_path / "c", SCENE)
    assert_true(ts.open_stack(work, dem=dem, feedback=(log := Log())))
    assert "the DEM" not in "".join(log.infos)
    assert any("dem.tif is not used" in warning for warning in log.warnings)
    for options in ({"terrain_height_m": 500}, {"flattening": "none"}):
        with pytest.raises(ts.InputError, match="cannot be flattened anew"):
            ts.open_stack(work, **options)
    with pytest.raises(ts.InputError, match="one polarisation, VV"):
        ts.open_stack(tmp_path / "a", polarisation="VH")


def test_a_subset_within_its_tops_folder_takes_the_orbits(tmp_path):
    write_miaplpy(write_tops(tmp_path, SCENE), SCENE, crop=(5, 11))
    shutil.copytree(tmp_path / "reference", tmp_path / INPUTS / "reference")
    stack = ts.open_stack(tmp_path / "miaplpy", feedback=(log := Log()))
    assert (type(stack.geometry), log.warnings) == (OrbitGeometry, [])
    assert_true(stack)
    write_tops(tmp_path, SCENES[1])
    assert_true(ts.open_stack(tmp_path / "miaplpy", feedback=(log := Log())))
    assert "are not used" in log.warnings[0]


def test_a_multilooked_folder_is_refused(tmp_path):
    write_tops(tmp_path, SCENE)
    for stamp, image in zip(STAMPS, resampled(SCENE), strict=True):
        write_plain(tmp_path / f"merged/SLC/{stamp}/{stamp}.slc.full", image[::2, ::2])
    with pytest.raises(ts.InputError, match=r"lon\.rdr\.full has 24 by 40 .* multilooked"):
        ts.open_stack(tmp_path)
    for name, values in geometry(SCENE).items():
        write_plain(tmp_path / f"merged/geom_reference/{name}.rdr.full", values[..., ::2, ::2])
    with pytest.raises(ts.InputError, match=r"12 by 20 pixels .* multilooked"):
        ts.open_stack(tmp_path)


def test_pixels_without_a_place_give_no_samples(tmp_path):
    write_stripmap(tmp_path, SCENE)
    for name, values in geometry(SCENE).items():
        values[..., :3, :7] = 0
        write_plain(tmp_path / f"merged/geom_reference/{name}.rdr", values)
    filled = read_all(ts.open_stack(tmp_path)).samples.any(axis=1).reshape(SCENE.shape)
    assert (filled[:3, :7].sum(), filled.sum()) == (0, filled.size - 21)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-8])


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def edit(pattern, replacement):
    return lambda path: path.write_text(re.sub(pattern, replacement, path.read_text()))


def in_hdf5(name, value):
    def change(path):
        with h5py.File(path, "r+") as file:
            place = file.attrs if name.isupper() else file
            del place[name]
            if value is not None:
                place[name] = value

    return change


@pytest.mark.parametrize(
    ("form", "pattern", "damage", "words"),
    [
        ("tops", SLC + ".full", truncate, r"0301\.slc\.full has 7672 bytes"),
        ("tops", SLC + "*", remove, r"20200301 holds no 20200301\.slc"),
        ("tops", SLC + ".full.xml", edit(">24<", ">25<"), r"\.xml gives 25 by 40 .*\.vrt beside it gives 24"),
        ("tops", SLC + ".full.xml", edit("CFLOAT", "DOUBLE"), r"\.full is not one complex band"),
        ("tops", SLC + ".full.xml", edit(">40<", ">4e9<"), r"\.xml, width is '4e9'"),
        (
            "tops",
            "merged/SLC/20200301",
            lambda path: shutil.copytree(path, f"{path}_old"),
            "SLC has the date 2020-03-01 2 times",
        ),
        ("tops", "merged/SLC/20200403", remove, "no image of 2020-04-03, the reference"),
        ("tops", "*secondarys/20200301", remove, "image of 2020-03-01, but no orbit"),
        (
            "tops",
            "secondarys/20200301/*",
            edit("2020-03-01", "2020-03-12"),
            r"IW1\.xml is in the folder of 2020-03-01",
        ),
        (
            "tops",
            "secondarys/20200301/*",
            edit(r'(?<=sensingstart"><value>2020-03-01 )05', "06"),
            r"IW1\.xml has 11 state vectors",
        ),
        (
            "tops",
            "reference/*",
            edit(r'(?<=startingrange"><value>)6', "7"),
            r"do not lie on the grid .*IW1\.xml",
        ),
        ("tops", "reference/*", edit("<productm", "<!DOCTYPE a><productm"), r"IW1\.xml declares a DOCTYPE"),
        ("virtual", "coreg_slaves/20200301/IW2/burst_02.slc", truncate, r"IW2.burst_02\.slc has 2456 bytes"),
        ("virtual", "geom_master", remove, r"lon\.rdr\.full\.vrt is virtual"),
        ("virtual", SLC + ".full.vrt", edit(r"\.\./[^<]*", "20200301.slc.full.vrt"), "lies in a loop"),
        ("stripmap", "merged/SLC/20200403/20200403.slc", truncate, r"0403\.slc has 7672 bytes"),
        ("stripmap", "merged/SLC/*/referenceShelve", remove, r"No wavelength .*data\.rsc"),
        ("stripmap", "**/baselines/*20200312*", remove, "image of 2020-03-12, but no orbit or baseline"),
        (
            "stripmap",
            "merged/geom_reference/los.rdr.xml",
            edit("BIL", "BIP"),
            "geom_reference gives .* not degrees",
        ),
        ("stripmap", "merged/geom_reference/hgt*", remove, r"no hgt\.rdr"),
        ("hdf5 of tops", INPUTS + "slc*", truncate, r"slcStack\.h5 cannot be read as HDF5"),
        ("hdf5 of tops", INPUTS + "geo*", remove, r"geometryRadar\.h5 is missing"),
        ("hdf5 of tops", INPUTS + "geo*", in_hdf5("latitude", None), r"Radar\.h5 has no dataset 'latitude'"),
        ("hdf5 of tops", INPUTS + "geo*", in_hdf5("height", np.ones((8, 4))), r"Radar\.h5 .* multilooked"),
        ("hdf5 of tops", INPUTS + "geo*", in_hdf5("SUBSET_XMIN", "9"), r"Radar\.h5 gives SUBSET_XMIN as 9"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("slc", None), r"slcStack\.h5 has no dataset 'slc'"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("date", STAMPS[:4]), "h5 has 5 images and 4 values"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("date", STAMPS[:1] * 5), "h5 has the date 2020-03-01 5"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("bperp", np.zeros(5)), r"baselines in .*h5 are equal"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("WIDTH", "41"), "h5 gives WIDTH as 41"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("WAVELENGTH", None), "h5, WAVELENGTH is missing"),
        ("hdf5 of tops", INPUTS + "slc*", in_hdf5("PROCESSOR", "gamma"), "h5 .* may not be flattened"),
    ],
)
def test_a_damaged_product_is_refused(tmp_path, form, pattern, damage, words):
    for path in list(FORMS[form](tmp_path, SCENE).glob(pattern)):
        damage(path)
    with pytest.raises(ts.InputError, match=words):
        ts.import_stack(tmp_path, tmp_path / "out/stack.tif")
    assert not (tmp_path / "out").exists()


def test_the_baselines_of_a_left_looking_radar_are_not_trusted(tmp_path):
    shutil.rmtree(write_stripmap(tmp_path / "a", SCENES[2]) / "offsets")
    with pytest.raises(ts.InputError, match=r"looks left.*range\.off"):
        ts.open_stack(tmp_path / "a")
    ts.open_stack(write_miaplpy(tmp_path / "b", SCENES[2], mode="SM"), feedback=(log := Log()))
    assert "looks left" in log.warnings[0]


def test_an_hdf5_stack_warns_of_looks_and_does_without_azimuths(tmp_path):
    in_hdf5("RLOOKS", 4)(write_miaplpy(tmp_path, SCENE) / INPUTS / "slcStack.h5")
    in_hdf5("azimuthAngle", None)(tmp_path / INPUTS / "geometryRadar.h5")
    assert_true(ts.open_stack(tmp_path, feedback=(log := Log())))
    assert "multilooked, 1 by 4" in log.warnings[0]


def test_without_orbits_any_date_can_be_the_reference(tmp_path):
    assert_true(stack := ts.open_stack(write_miaplpy(tmp_path, SCENE), reference_date=DATES[3]))
    assert (stack.reference_index, stack.geometry.baselines_m[3]) == (3, 0)


def test_only_hdf5_needs_h5py(tmp_path, monkeypatch):
    write_miaplpy(write_tops(tmp_path, SCENE), SCENE)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert ts.open_stack(tmp_path).image_count == 5
    with pytest.raises(ts.InputError, match=r"slcStack\.h5 needs h5py"):
        ts.open_stack(tmp_path / "miaplpy")


def test_a_version_1_description_with_hdf5_and_interleaved_bands_is_read(tmp_path):
    text = (Path(__file__).parent / "version_1/hdf5_and_interleaved.json").read_text()
    stack = parse_description(text, tmp_path / "stack.tif")
    assert stack.images[1].band == Hdf5Band(tmp_path / INPUTS / "slcStack.h5", "slc", 1)
    assert stack.geometry.azimuth == RawBand(tmp_path / "merged/geom_reference/los.rdr", "<f4", 2, 2, "bil")
    assert json.loads(describe(stack, stack.path))["stack"]["images"] == json.loads(text)["stack"]["images"]


@pytest.mark.parametrize(("scene", "heading"), [(SCENE, -10), (SCENE, 350), (SCENES[1], -168)])
def test_a_heading_in_radians_is_told_by_the_places_of_the_pixels(tmp_path, scene, heading):
    in_hdf5("azimuthAngle", None)(write_miaplpy(tmp_path, scene) / INPUTS / "geometryRadar.h5")
    in_hdf5("HEADING", str(np.radians(heading)))(tmp_path / INPUTS / "slcStack.h5")
    assert ts.open_stack(tmp_path).geometry.viewing.heading_deg == pytest.approx(scene.heading_deg)
    in_hdf5("HEADING", "100")(tmp_path / INPUTS / "slcStack.h5")
    with pytest.raises(ts.InputError, match="HEADING is 100"):
        ts.open_stack(tmp_path)

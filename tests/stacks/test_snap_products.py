import re
from dataclasses import replace

import numpy as np
import pytest
from exact_scene import DATES, REFERENCE, SCENES, Scene, geodetic, phase_error, write_snap
from feedback_log import Log
from pyproj import CRS, Geod
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.io.stack.reader import StackReader

SCENE = Scene()
FLAT = ("Interferogram", {"subtractFlatEarthPhase": True})
TOPO = ("TopoPhaseRemoval", {})


def error_rad(stack, scene=SCENE):
    return phase_error(read_all(stack), scene.above_m)


def edit(header, pattern, replacement, count=1):
    text, found = re.subn(pattern, replacement, header.read_text("latin-1"), count=count)
    assert found
    header.write_text(text, "latin-1")


@pytest.mark.parametrize("flattening", [None, "none", "ellipsoid", "terrain"])
@pytest.mark.parametrize("new_names", [False, True])
def test_every_kind_of_product_gives_the_signal_model(tmp_path, flattening, new_names):
    stack = ts.open_stack(write_snap(tmp_path, SCENE, flattening, new_names=new_names))
    assert (stack.timing.dates, stack.reference_index) == (tuple(DATES), REFERENCE)
    assert error_rad(stack) < 0.01
    assert abs(read_all(stack).samples) == pytest.approx(50, rel=1e-4)


@pytest.mark.parametrize("scene", SCENES)
def test_scatterers_are_put_where_they_are(tmp_path, scene):
    stack = ts.open_stack(
        write_snap(tmp_path, scene, elevation=False), dem=scene.write_dem(tmp_path / "dem.tif")
    )
    assert error_rad(stack, scene) < 0.01
    assert stack.timing.southern == (scene.latitude < 0)
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(scene.shape), scene.above_m)
    longitude, latitude, height_m = geodetic(scene.scatterers)
    assert Geod(ellps="WGS84").inv(longitude, latitude, found.longitude, found.latitude)[2].max() < 0.01
    assert found.height_m == pytest.approx(height_m, abs=0.01)
    assert found.elevation_m == pytest.approx(scene.above_m / np.sin(np.radians(35)), abs=0.1)


def test_a_separate_removal_of_topography_is_not_repeated(tmp_path):
    assert error_rad(ts.open_stack(write_snap(tmp_path, SCENE, "terrain", steps=[FLAT, TOPO]))) < 0.01


def test_the_user_can_state_a_flattening_that_is_not_recorded(tmp_path):
    header = write_snap(tmp_path, SCENE, "ellipsoid", steps=[])
    with pytest.raises(ts.InputError, match="does not record"):
        ts.open_stack(header)
    assert error_rad(ts.open_stack(header, flattening="ellipsoid")) < 0.01
    assert error_rad(ts.open_stack(header, flattening="terrain")) > 1
    with pytest.raises(ts.InputError, match="one of: none, ellipsoid, terrain"):
        ts.open_stack(header, flattening="flat")


def test_a_flattened_product_is_moved_to_another_dem(tmp_path):
    header, level = write_snap(tmp_path, SCENE, "terrain"), replace(SCENE, ground_m=480, slope=0)
    tile = read_all(ts.open_stack(header, dem=level.write_dem(tmp_path / "dem.tif")))
    rest = tile.samples * np.exp(-1j * tile.kz * (geodetic(SCENE.scatterers)[2] - 480).reshape(-1, 1))
    assert abs(np.angle(rest)).max() < 0.02


@pytest.mark.parametrize(
    ("flattening", "words"), [(None, "level surface 480 m"), ("terrain", "Give the DEM")]
)
def test_missing_terrain_is_a_warning(tmp_path, flattening, words):
    ts.open_stack(write_snap(tmp_path, SCENE, flattening, elevation=False), feedback=(log := Log()))
    assert words in "".join(log.warnings)


def test_a_dem_above_the_geoid_is_raised_to_the_ellipsoid(tmp_path):
    dem = SCENE.write_dem(tmp_path / "dem.tif", crs_wkt=CRS("EPSG:4326+5773").to_wkt())
    with StackReader(ts.open_stack(write_snap(tmp_path, SCENE), dem=dem)) as reader:
        ground = reader.locate(12, 20, 0)
    assert 44 < ground.height_m - SCENE.terrain_m(ground.longitude, ground.latitude) < 47  # EGM96 at Munich.


@pytest.mark.parametrize("shift_deg", [1.0, 0.03])
def test_a_dem_that_does_not_cover_the_scene_is_refused(tmp_path, shift_deg):
    with pytest.raises(ts.InputError, match=r"dem\.tif does not cover"):
        ts.open_stack(
            write_snap(tmp_path, SCENE), dem=SCENE.write_dem(tmp_path / "dem.tif", shift_deg=shift_deg)
        )


def test_polarisation_can_be_chosen(tmp_path):
    header = write_snap(tmp_path, SCENE)
    assert abs(read_all(ts.open_stack(header, polarisation="vh")).samples) == pytest.approx(5, rel=1e-4)
    with pytest.raises(ts.InputError, match="no polarisation 'HH'; its images name VV, VH"):
        ts.open_stack(header, polarisation="HH")


def test_averaging_is_a_warning(tmp_path):
    header = write_snap(tmp_path, SCENE, "ellipsoid", steps=[FLAT, ("GoldsteinPhaseFiltering", {})])
    ts.open_stack(header, feedback=(log := Log()))
    assert "GoldsteinPhaseFiltering" in log.warnings[0]


def test_the_product_is_found_from_its_folders_and_after_renaming(tmp_path):
    header = write_snap(tmp_path, SCENE)
    assert ts.open_stack(tmp_path) == ts.open_stack(header.with_suffix(".data")) == ts.open_stack(header)
    header.with_suffix(".data").rename(tmp_path / "new.data")
    assert error_rad(ts.open_stack(header.rename(tmp_path / "new.dim"))) < 0.01
    header.touch()
    with pytest.raises(ts.InputError, match="holds 2 products"):
        ts.open_stack(tmp_path)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([FLAT, TOPO, TOPO], "twice"),
        ([("Interferogram", {"subtractFlatEarthPhase": False}), TOPO], "not the flat"),
    ],
)
def test_a_faulty_flattening_is_refused(tmp_path, steps, words):
    with pytest.raises(ts.InputError, match=words):
        ts.open_stack(write_snap(tmp_path, SCENE, "terrain", steps=steps))


@pytest.mark.parametrize(
    ("pattern", "replacement", "count", "words"),
    [
        ("<Dimap_Document>", '<!DOCTYPE a [<!ENTITY b "c">]><Dimap_Document>', 1, "DOCTYPE"),
        ("</Dimap_Document>", "", 1, "cannot be read as XML"),
        ("Dimap_Document", "Other", 0, "not a BEAM-DIMAP header"),
        ("Slave_Metadata", "Notes", 1, "co-registered stack"),
        ('corrected">0', 'corrected">1', 1, "terrain-corrected"),
        ('interval">0.0003', 'interval">0.0004', 1, "TOPSAR-Deburst"),
        ('spacing">1.2', 'spacing">99999.0', 1, "range_spacing of Abstracted_Metadata is '99999.0'"),
        ('pixel">[^<]*', 'pixel">600', 1, "does not see the ground"),
        ('pointing">right', 'pointing">-', 1, "right or left"),
        ("03-APR-2020", "3.4.2020", 1, "first_line_time"),
        ("17-MAY-2020", "19-MAY-2020", 0, "bands of 2020-05-17, but no orbit"),
        ("17-MAY-2020 05:00:04", "17-MAY-2020 06:00:04", 1, "state vectors for 2020-05-17"),
        ('(?<=x_pos">)[^<]*(?=(?:(?!x_pos).)*orbit_vector6)', "4000000", 1, "off a smooth orbit"),
        ("<NROWS>24", "<NROWS>25", 1, "has 25 by 40"),
        ("<NCOLS>40", "<NCOLS>-1", 1, "gives its size"),
        (">i_", ">Intensity_", 0, "no dated i_ and q_ bands"),
        (">q_ifg_VV", ">x", 1, "stores no band q_ifg_VV"),
        ("(>[iq]_ifg_VV_)03Apr2020_17May", r"\g<1>14Apr2020_17May", 0, "single reference"),
        ("(>[iq]_ifg_VV)_03Apr2020_17May", r"\1_IW3_03Apr2020_01Mar", 0, "2020-03-01 2 times"),
        (">i_ifg_VV_03Apr2020_1", ">x", 0, "at least 3"),
    ],
)
def test_a_bad_header_is_refused(tmp_path, pattern, replacement, count, words):
    edit(header := write_snap(tmp_path, SCENE, "ellipsoid"), pattern, replacement, count)
    with pytest.raises(ts.InputError, match=words) as refusal:
        ts.import_stack(header, tmp_path / "out" / "stack.tif")
    assert header.name in str(refusal.value)
    assert not (tmp_path / "out").exists()


def test_truncated_and_missing_images_are_refused(tmp_path):
    header = write_snap(tmp_path, SCENE)
    image = next(tmp_path.glob("*.data/q_IW2_VV_slv1*.img"))
    image.write_bytes(image.read_bytes()[:-4])
    with pytest.raises(ts.InputError, match=f"{image.name} has 3836 bytes"):
        ts.open_stack(header)
    image.with_suffix(".hdr").unlink()
    with pytest.raises(ts.InputError, match=r"Keep the \.data folder"):
        ts.open_stack(header)


def test_what_is_no_product_is_refused(tmp_path):
    with pytest.raises(ts.InputError, match="Build stack"):
        ts.open_stack(tmp_path)
    with pytest.raises(ts.InputError, match="does not exist"):
        ts.open_stack(tmp_path / "absent.dim")


@pytest.mark.parametrize("axes", [(), (1,), (0,), (0, 1)])
def test_rows_and_columns_may_run_backwards(tmp_path, axes):
    header = write_snap(tmp_path, SCENE, elevation=False)
    for band in header.with_suffix(".data").glob("*.img"):
        np.flip(np.fromfile(band, ">f4").reshape(SCENE.shape), axes).tofile(band)
    edit(header, '<MDATTR name="ACQ', '<MDATTR name="MISSION">RS2</MDATTR><MDATTR name="ACQ')
    if 0 in axes:
        edit(
            header,
            "(first|last)_line_time",
            lambda at: ("last" if at[1] == "first" else "first") + "_line_time",
            0,
        )
        edit(header, '"line_time_interval">', '"line_time_interval">-', 0)
    with pytest.raises(ts.InputError, match="near range in the last column"):
        ts.open_stack(header)
    (grids := header.with_suffix(".data") / "tie_point_grids").mkdir()
    (grids / "incident_angle.hdr").write_text("ENVI\nsamples = 2\nlines = 2\nbyte order = 1\n")
    np.flip(np.array([[34, 36], [34, 36]], ">f4"), axes).tofile(grids / "incident_angle.img")
    ts.import_stack(header, tmp_path / "stack.tif", dem=SCENE.write_dem(tmp_path / "dem.tif"))
    stack, above_m = ts.open_stack(tmp_path / "stack.tif"), np.flip(SCENE.above_m, axes)
    assert phase_error(read_all(stack), above_m) < 0.01
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(SCENE.shape), above_m)
    longitude, latitude, _ = geodetic(np.flip(SCENE.scatterers, axes))
    assert Geod(ellps="WGS84").inv(longitude, latitude, found.longitude, found.latitude)[2].max() < 0.01
    east, north = longitude[3, 5], latitude[3, 5]
    area = ts.Area.from_extent(east, north, east + 1e-5, north + 1e-5, "EPSG:4326")
    kept = np.zeros(SCENE.shape, bool)
    kept[ts.open_stack(stack.path, area=area).window.slices] = True
    assert kept[3, 5]


def test_only_a_mission_with_one_look_side_may_name_none(tmp_path):
    edit(header := write_snap(tmp_path, SCENE), ">right<", ">-<", 0)
    with pytest.raises(ts.InputError, match="antenna_pointing"):
        ts.open_stack(header)
    edit(header, '<MDATTR name="ACQ', '<MDATTR name="MISSION">ENVISAT</MDATTR><MDATTR name="ACQ')
    assert error_rad(ts.open_stack(header)) < 0.01

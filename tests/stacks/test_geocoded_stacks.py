"""OPERA CSLC-S1 and NISAR GSLC, on real orbits and headers with simulated images."""

import shutil
from datetime import date

import h5py
import laspy
import numpy as np
import pytest
from feedback_log import Log
from geocoded_files import DATES, TO_ECEF, WAVELENGTH_M, Opera, Pass, change, write_nisar
from osgeo import gdal
from pyproj import CRS, Transformer
from scipy.spatial import cKDTree
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.excluded_dates import without_dates

CENTRE = (-155.79, 19.408)
TO_MAP = Transformer.from_crs(4326, 32605, always_xy=True)
EAST, NORTH = np.round(TO_MAP.transform(*CENTRE), -1)
X, Y = EAST + 2.5 + 5 * np.arange(12), NORTH - 5 - 10 * np.arange(8)
SHIFTS = np.array([[60.0, -90, 20], [-40, 30, 70], [0, 0, 0], [10, 120, -50]])
ONES = np.ones((8, 12), np.complex64)


@pytest.fixture(scope="module")
def opera(data):
    return Opera(data)


def burst(opera, folder, x=X, **settings):
    return [
        opera.write(folder, day, ONES, x, Y, at, **settings) for day, at in zip(DATES, SHIFTS, strict=True)
    ]


def area(x_min, x_max):
    return ts.Area.from_extent(EAST + x_min, NORTH - 60, EAST + x_max, NORTH - 20, 32605)


def test_baselines_of_two_real_orbits_match_an_outside_computation(opera, data, tmp_path):
    primary, secondary = sorted((data / "opera-cslc-baselines").glob("*.h5"))
    x, y = 734582.5 + 5 * np.arange(19842), 4397545 - 10.0 * np.arange(4503)
    for day, real in [
        (date(2023, 10, 9), secondary),
        (date(2023, 10, 21), primary),
        (date(2023, 11, 2), primary),
    ]:
        path, orbit = opera.write(tmp_path, day, None, x, y, 0, epsg=32610), Pass(real)
        axes = {f"metadata/orbit/position_{a}": v for a, v in zip("xyz", orbit.positions.T, strict=True)}
        change(path, axes | {"metadata/orbit/time": orbit.times})
        with h5py.File(path, "r+") as file:
            file.create_dataset("data/VV", (len(y), len(x)), "c8", chunks=(128, 128))
    places = np.array([[0, 2251, 4502], [0, 9921, 19841], [0, 0, 0]], float)
    with StackReader(ts.open_stack(tmp_path)) as reader:
        # The outside values are positive below the line of sight, and ours above it.
        assert -reader.view.baselines_m(*places)[:, 0] == pytest.approx([134.51, 138.16, 141.70], abs=0.05)
        assert reader.view.phase_and_kz(*places)[1][:, 0] == pytest.approx(
            [-0.05924, -0.06857, -0.08056], rel=1e-3
        )
        assert reader.view.circles(*places).range_m == pytest.approx([854_260, 823_955, 796_319], abs=2)


def test_the_real_file_opens_and_only_an_area_of_it_is_read(opera, tmp_path):
    for day, shift in zip(DATES[:3], SHIFTS, strict=False):
        path = shutil.copyfile(opera.real, tmp_path / f"{day}.h5")
        moved = {"metadata/orbit/position_x": opera.orbit.positions[:, 0] + shift[0]}
        change(path, moved | {"identification/zero_doppler_start_time": f"{day} 16:16:51"})
    static = next(opera.real.parent.glob("*STATIC*"))
    shutil.copyfile(static, tmp_path / static.name)
    stack = ts.open_stack(tmp_path, area=area(0, 500), feedback=(log := Log()))
    assert (stack.image_count, stack.rows, stack.columns) == (3, 4917, 20622)
    assert max(stack.window.shape) < 300
    assert not any("area of interest" in warning for warning in log.warnings)
    with h5py.File(static) as file:
        east, north = (file[f"data/los_{axis}"][2458, 10311] for axis in ("east", "north"))
    viewing = stack.geometry.viewing
    assert viewing.incidence_deg == pytest.approx(np.degrees(np.arcsin(np.hypot(east, north))), abs=1.5)
    assert viewing.heading_deg == pytest.approx(np.degrees(np.arctan2(east, north)) + 90, abs=1.5)


@pytest.mark.parametrize("producer", ["OPERA", "NISAR"])
def test_a_raised_scatterer_has_the_phase_and_place_of_exact_ranges(opera, tmp_path, producer):
    """The images are formed as ISCE3 does: the echo, times exp(+j 4 pi R / wavelength) of the DEM's point."""
    orbit, wavelength_m = opera.orbit, WAVELENGTH_M if producer == "OPERA" else 299792458 / 1.2575e9
    ground = np.array(TO_ECEF.transform(*TO_MAP.transform(X[5], Y[3], direction="INVERSE"), 900))
    scatterer = ground + 130 * orbit.upward_normal(ground)
    mask = np.ones(ONES.shape, np.uint8)
    mask[0, :2] = 0, 255
    for day, shift in zip(DATES, SHIFTS, strict=True):
        echo_m, flat_m = (np.linalg.norm(orbit.sight(point, shift)[0]) for point in (scatterer, ground))
        image = (ONES * np.exp(-4j * np.pi * (echo_m - flat_m) / wavelength_m)).astype(np.complex64)
        if producer == "OPERA":
            opera.write(tmp_path, day, np.where(mask == 1, image, np.nan), X, Y, shift)
        else:  # Flown backwards, the orbit has the scene on its left.
            write_nisar(tmp_path, day, image, X, Y, orbit.times, orbit.positions[::-1] + shift, mask)
    stack = ts.import_stack(tmp_path, tmp_path / "stack.tif", terrain_height_m=900)
    assert ts.open_stack(stack.path) == stack
    assert stack.geometry.viewing.look_side == ("right" if producer == "OPERA" else "left")
    assert (read_all(stack).samples != 0).all(axis=1).tolist() == (mask == 1).ravel().tolist()
    height_m = TO_ECEF.transform(*scatterer, direction="INVERSE")[2] - 900
    for each in (stack, without_dates(stack, [DATES[stack.reference_index]], Log())):
        with StackReader(each) as reader:
            tile, found = reader.read(Window(3, 5, 1, 1)), reader.locate(3, 5, height_m)
        rest = tile.samples[0] * np.exp(-1j * tile.kz[0] * height_m)
        assert np.ptp(tile.kz) * height_m > 1
        assert abs(np.angle(rest / rest[0])).max() < 0.005
        assert TO_ECEF.transform(found.longitude, found.latitude, found.height_m) == pytest.approx(
            scatterer, abs=0.05
        )


def test_a_city_scores_as_the_same_images_do_with_a_table_of_baselines(opera, tmp_path):
    point = np.array(TO_ECEF.transform(*CENTRE, 0))
    sight = opera.orbit.sight(point)[0]
    up = np.array(TO_ECEF.transform(*CENTRE, 1)) - point
    east = np.cross([0, 0, 1], up) / np.cos(np.radians(CENTRE[1]))
    range_m, bearing_deg = (
        np.linalg.norm(sight),
        np.degrees(np.arctan2(sight @ east, sight @ np.cross(up, east))),
    )
    viewing = ts.Viewing(WAVELENGTH_M, range_m, np.degrees(np.arccos(sight @ up / range_m)), bearing_deg + 90)
    built = ts.simulate_stack(tmp_path / "city.tif", blocks=2, viewing=viewing, centre=CENTRE, threads=1)
    files, (left, width, _, top, _, height) = CityFiles.beside(built.path), built.geometry.transform
    x, y = left + width * (np.arange(built.columns) + 0.5), top + height * (np.arange(built.rows) + 0.5)
    (folder := tmp_path / "downloads").mkdir()
    for day, image, baseline_m in zip(
        built.timing.dates, built.images, built.geometry.baselines_m, strict=True
    ):
        values = gdal.Open(str(image.band.path)).ReadAsArray()
        opera.write(folder, day, values, x, y, baseline_m * opera.orbit.upward_normal(point))
    truth = np.genfromtxt(files.truth, delimiter=",", names=True)
    true = np.transpose(TO_ECEF.transform(truth["longitude"], truth["latitude"], truth["height_ellipse_m"]))
    scores = []
    for name, stack in [("built", built), ("opera", ts.open_stack(folder, dem=files.dem))]:
        search, output = ts.Search((-20, 100), (-15, 15), (-6, 6)), tmp_path / f"{name}.las"
        cloud = laspy.read(
            ts.invert(stack, search, output, detection=ts.Detection(0.01, 2), rasters=False, threads=1).cloud
        )
        to_ecef = Transformer.from_crs(CRS(cloud.header.parse_crs()).to_3d(), 4978, always_xy=True)
        found = np.transpose(to_ecef.transform(*cloud.xyz.T))
        scores.append([np.mean(cKDTree(a).query(b)[0] < 2) for a, b in [(found, true), (true, found)]])
    print("Completeness and correctness within 2 m:", scores)
    assert min(scores[0]) > 0.3
    assert scores[1] == pytest.approx(scores[0], abs=0.03)


def test_of_a_date_delivered_twice_the_later_is_taken(opera, tmp_path):
    first = burst(opera, tmp_path)[1]
    later = opera.write(tmp_path, DATES[1], 2 * ONES, X, Y, SHIFTS[1], produced="2024-11-30")
    stack = ts.open_stack(first, reference_date=DATES[0], feedback=(log := Log()))
    assert (stack.timing.dates, stack.reference_index) == (tuple(DATES), 0)
    assert read_all(stack).samples[0].tolist() == [1, 2, 1, 1]
    assert any(f"{later.name} was produced last, so {first.name} is left out" in line for line in log.infos)


def test_of_several_bursts_a_file_or_the_area_chooses_one(opera, tmp_path):
    west, east = burst(opera, tmp_path), burst(opera, tmp_path, X + 50, burst="T087-185683-IW1")

    def chosen(source, **settings):
        return [image.band.path for image in ts.open_stack(source, **settings).images]

    assert chosen(east[2]) == chosen(tmp_path, area=area(55, 100)) == east
    assert chosen(west[0]) == chosen(tmp_path, area=area(10, 55)) == west
    assert chosen(tmp_path, area=area(52, 58)) in (west, east)
    assert chosen(tmp_path, area=area(80, 140), feedback=(log := Log())) == east
    assert any("of the area of interest lies in burst T087-185683-IW1" in line for line in log.warnings)
    for undecided in (None, area(10, 100), area(5000, 5100)):
        with pytest.raises(ts.InputError, match=r"holds 2 bursts or frames.*IW1, 4 date.*any one file"):
            chosen(tmp_path, area=undecided)
    burst(opera, tmp_path, burst="T014-028000-IW3")
    with pytest.raises(ts.InputError, match="holds 3 bursts"):
        chosen(tmp_path, area=area(10, 40))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("data/x_coordinates", X + 5, "grid of .* but that of most dates"),
        ("data/x_coordinates", X + np.arange(12) % 2, "not evenly spaced"),
        ("data/VV", ONES.real, "not a complex image"),
        ("data/projection", 1025, "not the EPSG code"),
        ("identification/look_direction", "Left", "scene on its left"),
        ("identification/zero_doppler_start_time", "soon", "not a time"),
        ("metadata/orbit/time", None, "is missing"),
        ("metadata/orbit/time", np.zeros(13), "rising times"),
        ("metadata/orbit/position_x", np.arange(13) % 2 * 1e3, "off a smooth one"),
        ("metadata/processing_information/parameters/topographic_flattening_applied", False, "not flattened"),
    ],
)
def test_a_faulty_file_is_named(opera, tmp_path, name, value, message):
    change(path := burst(opera, tmp_path)[0], {name: value})
    with pytest.raises(ts.InputError, match=message) as error:
        ts.open_stack(tmp_path)
    assert path.name in str(error.value)


def test_choices_that_cannot_hold_and_a_broken_download_are_refused(opera, tmp_path):
    path = burst(opera, tmp_path)[0]
    for settings, message in [
        ({"reverse_baselines": True}, "come from its orbits"),
        ({"flattening": "none"}, "Leave the flattening"),
        ({"polarisation": "HH"}, "no polarisation 'HH'"),
        ({"reference_date": "2020-01-01"}, "is not among"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.open_stack(tmp_path, **settings)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ts.InputError, match="Check that it is complete"):
        ts.open_stack(tmp_path)

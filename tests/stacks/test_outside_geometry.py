"""Geocoding and baselines against the figures of ESA, ISCE and GAMMA."""

from dataclasses import replace
from datetime import datetime

import h5py
import numpy as np
import pytest
from exact_scene import TO_ECEF

from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.gamma.header import Header, read_geometry, shape, wavelength_m
from tomosar_plugin.io.text import read_xml
from tomosar_plugin.records.stack_geometry import Orbit, OrbitGeometry


def largest_miss_m(view, rows, columns, longitude, latitude, height_m):
    ours = view.circles(rows, columns, height_m).point_at(height_m)
    return np.linalg.norm(ours - TO_ECEF.transform(longitude, latitude, height_m), axis=0).max()


@pytest.mark.parametrize("satellite", ["S1A", "S1B"])
def test_geocoding_reproduces_esas_grid(data, satellite):
    root = read_xml(next(data.glob(f"s1-annotation-geogrid/{satellite}*/annotation/*.xml")))
    start = datetime.fromisoformat(root.findtext(".//productFirstLineUtcTime"))

    def seconds(path):
        return np.array(
            [(datetime.fromisoformat(at.text) - start).total_seconds() for at in root.findall(path)]
        )

    def numbers(path):
        return np.array([float(item.text) for item in root.findall(path)])

    orbit = Orbit(seconds(".//orbit/time"), np.transpose([numbers(f".//orbit/position/{x}") for x in "xyz"]))
    rows = seconds(".//geolocationGridPoint/azimuthTime") / 0.002
    delay_s, *place = (
        numbers(f".//geolocationGridPoint/{name}")
        for name in ("slantRangeTime", "longitude", "latitude", "height")
    )
    view = OrbitView(OrbitGeometry((orbit,), 0, 0.002, 8e5, 2, "right", 0), int(rows.max()), 0.0555, 0)
    assert len(rows) == 210
    assert largest_miss_m(view, rows, (delay_s * 299792458 / 2 - 8e5) / 2, *place) < 0.3


def test_geocoding_reproduces_a_left_looking_aircraft(data):
    folder = data / "isce3-uavsar-winnipeg"
    with h5py.File(folder / "winnipeg.h5") as file:
        product = file["science/LSAR/SLC"]
        orbit = Orbit(product["metadata/orbit/time"][:], product["metadata/orbit/position"][:])
        times_s, ranges_m = product["swaths/zeroDopplerTime"][:], product["swaths/frequencyA/slantRange"][:]
    geometry = OrbitGeometry(
        (orbit,), times_s[0], np.diff(times_s).mean(), ranges_m[0], np.diff(ranges_m).mean(), "left", 0
    )
    place = [np.fromfile(folder / f"topo_winnipeg/{axis}.rdr", "<f8") for axis in "xyz"]
    pixels = np.indices((250, 250), float).reshape(2, -1)
    assert largest_miss_m(OrbitView(geometry, 250, 0.24, 0), *pixels, *place) < 0.1


def baseline_errors_m(table):
    """Return our baseline less GAMMA's, and GAMMA's, in the row of its table nearest the scene's centre."""
    first, second = (
        Header(table.parents[1] / f"headers/r{day}_VV_slc.par") for day in table.name[:17].split("-")
    )
    geometry = replace(
        read_geometry(first), orbits=read_geometry(first).orbits + read_geometry(second).orbits
    )
    theirs = np.loadtxt(line for line in table.read_text().splitlines() if line[:6].strip().isdigit())
    pixels = theirs[:, :2] * [2, 8] + [0.5, 3.5]
    middle = np.argmin(np.linalg.norm(pixels - np.divide(shape(first), 2), axis=1))
    view = OrbitView(geometry, shape(first)[0], wavelength_m(first), 0)
    ours_m = view.baselines_m(*pixels[[middle]].T, np.zeros(1))[0, 1]
    return ours_m - theirs[middle, 7], theirs[middle, 7]


def test_baselines_have_the_size_and_sign_of_all_gammas_pairs(data):
    tables = sorted(data.glob("gamma-s1-baselines/geometry/*_bperp.par"))
    errors_m, theirs_m = np.transpose([baseline_errors_m(table) for table in tables])
    assert len(tables) == 30
    assert abs(errors_m).max() < 1
    assert theirs_m.min() < -100 < 70 < theirs_m.max()

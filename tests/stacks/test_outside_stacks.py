"""Stacks against figures that other programs made."""

import numpy as np
import pytest
from pyproj import Geod
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.geometry.earth import to_ecef
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.snap.metadata import acquisitions, read_geometry, root_metadata
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.text import read_xml


@pytest.fixture(scope="module")
def tartu(data):
    return ts.open_stack(data / "tartu-snap")


@pytest.fixture(scope="module")
def city(data, tmp_path_factory):
    folder, viewing = data / "city-geotiff", ts.Viewing(0.0310666, 595e3, 31.8, 350)
    output = tmp_path_factory.mktemp("city") / "stack.tif"
    stack = ts.build_stack([], folder / "acquisitions.csv", viewing, output, dem=folder / "dem.tif")
    truth = np.genfromtxt(folder / "truth.csv.gz", delimiter=",", names=True)
    with StackReader(stack) as reader:
        yield reader, truth, truth["height_ellipse_m"] - reader.surface_m(truth["row"], truth["column"])


def test_tartu_has_the_kz_of_its_orbits(tartu):
    kz = read_all(tartu).kz.reshape(557, 709, 7)
    assert kz[278, 354] == pytest.approx([0.01311, 0.03106, 0.01428, 0, 0.01343, 0.03105, -0.0125], abs=2e-5)
    assert kz[278, 0, 1] > kz[278, -1, 1]


def test_flattening_raw_images_agrees_with_snaps_interferograms(tartu, data):
    raw = ts.open_stack(data / "tartu-snap/export")
    assert (raw.geometry, raw.timing, raw.flattened_to) == (tartu.geometry, tartu.timing, None)
    ours, theirs = read_all(raw).samples.astype(complex), read_all(tartu).samples
    difference = ours * ours[:, [tartu.reference_index]].conj() * theirs.conj()
    difference = difference[abs(difference).min(axis=1) > 0]
    assert len(difference) > 390_000
    assert np.angle(difference / difference.mean(axis=0)).std(axis=0).max() < 0.1


def test_tartus_export_is_refused_without_its_product(data, tmp_path):
    (tmp_path / "rslc").mkdir()
    for path in data.glob("tartu-snap/export/rslc/*"):
        (tmp_path / "rslc" / path.name).symlink_to(path)
    with pytest.raises(ts.InputError, match=r"repeat the orbit of 2016-06-14.*Import the SNAP stack"):
        ts.open_stack(tmp_path)


def test_tartu_is_geocoded_within_a_pixel_of_snap(tartu, data):
    rows, columns = np.mgrid[5:557:10, 5:709:10].reshape(2, -1)
    bands = (next(data.glob(f"tartu-snap/*.data/{name}_band.img")) for name in ("lon", "lat"))
    longitude, latitude = (np.fromfile(band, ">f8").reshape(557, 709)[rows, columns] for band in bands)
    with StackReader(tartu) as reader:
        error = reader.view.pixels(to_ecef(longitude, latitude, reader.surface_m(rows, columns))) - [
            rows,
            columns,
        ]
    assert np.nanpercentile(abs(error[0]), 95) < 0.6
    assert abs(np.nanmedian(error[1])) < 0.1
    # SNAP fills these bands at the row nearest to the zero-Doppler time plus the echo's one-way travel time.
    geometry = tartu.geometry
    travel_s = (geometry.near_range_m + columns * geometry.range_spacing_m) / 299792458
    rounding = error[0] + (geometry.first_row_time_s + travel_s) / geometry.row_interval_s
    assert np.nanmax(abs(rounding)) < 0.5


def test_the_first_row_of_tartu_is_a_row_of_its_bursts(tartu):
    since_swath_start_s = 10.806773 + tartu.geometry.first_row_time_s - 4.123069
    assert since_swath_start_s / tartu.geometry.row_interval_s == pytest.approx(3251, abs=0.01)


def test_baselines_have_the_size_and_sign_of_snaps(data):
    header = next(data.glob("snap-dim-baselines/*.dim"))
    root = root_metadata(read_xml(header), header)
    view = OrbitView(read_geometry(root, list(acquisitions(root).values()), (1390, 1)), 1390, 0.0555, 0)
    theirs = root.child("Abstracted_Metadata").child("Baselines").children[0].child("Slave: 14Sep2019")
    assert view.baselines_m(*np.zeros((3, 1)))[0] == pytest.approx(
        [0, theirs.number("Perp Baseline")], abs=0.1
    )
    with pytest.raises(ts.InputError, match="terrain-corrected"):
        ts.open_stack(header)


def test_the_citys_scatterers_are_located_at_their_truth(city):
    reader, truth, above_m = city
    found = reader.locate(truth["row"], truth["column"], above_m)
    error_m = Geod(ellps="WGS84").inv(truth["longitude"], truth["latitude"], found.longitude, found.latitude)[
        2
    ]
    assert abs(above_m[truth["height_above_dem_m"] == 0]).max() < 0.01
    assert error_m.max() < 0.05


def test_the_citys_phases_fit_kz_better_than_kz_half_a_percent_off(city):
    reader, truth, above_m = city
    chosen = (truth["scatterers_in_pixel"] == 1) & (above_m > 40)
    truth, stack = truth[chosen], reader.stack
    pixels, tile = (truth["row"] * stack.columns + truth["column"]).astype(int), reader.read(stack.window)
    rates = stack.timing.motion_rates(ts.Search((0, 1), (0, 1), (0, 1), 200))
    still = tile.samples[pixels] * np.exp(-1j * np.c_[truth["velocity_mm_yr"], truth["seasonal_mm"]] @ rates)
    phase = tile.kz[pixels] * above_m[chosen, None]
    fits = [abs((still * np.exp(-1j * scale * phase)).sum(axis=1)).sum() for scale in (0.995, 1, 1.005)]
    assert np.argmax(fits) == 1
    assert fits[1] / abs(still).sum() > 0.9

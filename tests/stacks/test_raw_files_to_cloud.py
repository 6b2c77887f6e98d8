"""From a processor's raw files through import, calibration and inversion."""

import shutil
from dataclasses import dataclass
from datetime import date, timedelta

import laspy
import numpy as np
import pytest
from exact_scene import REFERENCE, WAVELENGTH_M, Scene, geodetic, write_snap
from gamma_files import write_gamma, write_stamps
from pyproj import Geod, Transformer

import tomosar_plugin as ts

SEARCH = ts.Search((-15, 90))
COUNT = 20
OFFSETS_M = (
    np.random.default_rng(2).uniform(-1, 1, (COUNT, 2)) * [160, 30] * (np.arange(COUNT) != REFERENCE)[:, None]
)


@dataclass(frozen=True)
class Town(Scene):
    """Two walls on sloping ground, at 12 dB, under an atmosphere and with a phase offset per date."""

    shape: tuple = (48, 96)
    dates: tuple = tuple(date(2020, 3, 1) + timedelta(11 * step) for step in range(COUNT))
    offsets_m: tuple = tuple(map(tuple, OFFSETS_M))

    @property
    def above_m(self):
        above_m = np.zeros(self.shape)
        above_m[6:18, 10:50], above_m[28:40, 60:85] = np.linspace(60, 3, 40), np.linspace(38, 3, 25)
        return above_m

    def images(self, flattening):
        random = np.random.default_rng(3)
        rows, columns = np.indices(self.shape) / np.reshape(self.shape, (2, 1, 1))
        offset, down, across, shift = random.uniform(-np.pi, np.pi, (4, COUNT, 1, 1))
        delay_m = WAVELENGTH_M / (4 * np.pi) * (offset + np.sin(down * rows + across * columns + shift))
        noise = random.normal(0, 50 / 4 / np.sqrt(2), (COUNT, *self.shape, 2)) @ [1, 1j]
        return super().images(None) * np.exp(-4j * np.pi * delay_m / WAVELENGTH_M) + noise


def cloud_of(layer, search=SEARCH):
    ts.calibrate(layer, search, layer.with_name("calibrated.tif"))
    ts.invert(layer.with_name("calibrated.tif"), search, layer.with_suffix(".las"), rasters=False)
    return laspy.read(layer.with_suffix(".las"))


def test_the_city_in_gammas_format_reaches_its_scores(data, tmp_path, score_cloud):
    ts.import_stack(data / "city-gamma", tmp_path / "stack.tif", dem=data / "city-gamma/dem.tif")
    cloud_of(tmp_path / "stack.tif", ts.Search((-15, 140), (-15, 15), (-8, 8)))
    scores = score_cloud(tmp_path / "stack.las", data / "city-gamma/truth.csv.gz")
    assert scores["precision"] >= 0.96
    assert scores["recall"] >= 0.94
    assert scores["height_rmse_m"] <= 1.25
    assert abs(scores["height_offset_m"]) <= 1
    assert scores["velocity_rmse"] <= 0.85
    assert scores["horizontal_median_m"] <= 2


@pytest.mark.parametrize(
    "town",
    [Town(heading_deg=192), Town(139.7, 35.7, 10, "left", slope=-0.2), Town(-70.6, -33.4, 348)],
    ids=["descending", "left-looking", "southern"],
)
def test_walls_stand_where_they_are(tmp_path, town):
    images = write_gamma(tmp_path, town, dtype=">i2")
    ts.import_stack(images, tmp_path / "stack.tif", dem=town.write_dem(tmp_path / "dem.tif"))
    cloud = cloud_of(tmp_path / "stack.tif")
    pixels = np.array(cloud["row"]), np.array(cloud["column"])
    longitude, latitude, height_m = geodetic(town.scatterers[pixels])
    place = Transformer.from_crs(cloud.header.parse_crs(), 4326, always_xy=True).transform(cloud.x, cloud.y)
    shift_m, error_m = Geod(ellps="WGS84").inv(longitude, latitude, *place)[2], np.array(cloud.z) - height_m
    right, wall = abs(error_m) < 3, town.above_m[pixels] > 0
    assert min(right.mean(), right.sum() / town.above_m.size) > 0.98
    assert (right & wall).sum() > 0.98 * (town.above_m > 0).sum()
    assert np.sqrt(np.mean(error_m[right] ** 2)) < 1.25
    assert np.median(shift_m[wall]) < 1


def test_every_format_gives_one_cloud_even_after_a_move(tmp_path):
    town, clouds = Town(heading_deg=192), []
    for write in (write_gamma, write_stamps, write_snap):
        source = write(before := tmp_path / "before", town)
        ts.import_stack(source, before / "stack.tif", dem=town.write_dem(before / "dem.tif"))
        clouds.append(cloud_of(shutil.move(before, tmp_path / f"après {write.__name__}") / "stack.tif"))
    for other in clouds[1:]:
        assert np.array_equal(other["column"], clouds[0]["column"])
        apart_m = abs(other.xyz - clouds[0].xyz).max(axis=1)
        assert np.percentile(apart_m, 90) < 0.02
        assert (apart_m < other["height_std"] / 2).all()  # Refinement stops once it is well within the noise.

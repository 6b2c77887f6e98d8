"""A wrong sign or flattening is named with the setting that cures it."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from calibration_cases import CITY_SEARCH, build_city, errors, times
from exact_scene import write_snap
from feedback_log import Log
from gamma_files import write_gamma
from small_stacks import VIEWING, read_all, write_image, write_inputs
from test_raw_files_to_cloud import SEARCH, Town

import tomosar_plugin as ts
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.workflows.stacks.stack_health import warn_before_calibrating, warn_if_unhealthy

FLATTENINGS = ("none", "ellipsoid", "terrain")


def warnings(stack, search=SEARCH, check=warn_before_calibrating):
    with StackReader(stack) as reader:
        check(reader, search, log := Log())
    return " ".join(log.warnings)


@dataclass(frozen=True)
class FlattenedTown(Town):
    lost: str = "none"

    def images(self, flattening):
        if self.lost == "none":
            return super().images(None)
        surface = self.ground if self.lost == "terrain" else self.points(lambda *_: 0)
        return super().images(None) / self.echoes(surface)


@pytest.mark.parametrize("lost", FLATTENINGS)
def test_every_wrong_flattening_is_named_with_the_right_one(lost, tmp_path):
    town = FlattenedTown(lost=lost)
    folder, dem = write_gamma(tmp_path, town), town.write_dem(tmp_path / "dem.tif")
    for declared, check in product(FLATTENINGS, (warn_before_calibrating, warn_if_unhealthy)):
        found = warnings(ts.open_stack(folder, dem=dem, flattening=declared), check=check)
        assert re.findall(r'flattening="(\w+)"', found) == ([] if declared == lost else [lost])
        assert "upside down" not in found


@pytest.mark.parametrize("slope", [-0.3, 0.2, 0.4])
def test_a_hillside_without_a_dem_is_not_a_wrong_flattening(slope, tmp_path):
    assert "flattening" not in warnings(ts.open_stack(write_gamma(tmp_path, Town(slope=slope))))


def test_with_orbits_only_the_phase_can_be_reversed(tmp_path):
    town = Town()
    folder, dem = write_gamma(tmp_path, town), town.write_dem(tmp_path / "dem.tif")
    found = warnings(ts.open_stack(folder, dem=dem, conjugate=True))
    assert "only the phase" in found
    assert "reverse_baselines" not in found
    with pytest.raises(ts.InputError, match="come from its orbits"):
        ts.open_stack(folder, reverse_baselines=True)


def test_built_images_that_hold_the_terrain_phase_are_named(data, tmp_path):
    city = build_city(data, tmp_path / "city.tif")
    with StackReader(city) as reader:
        surface_m = reader.surface_m(*np.mgrid[city.window.slices]).reshape(-1, 1)
    found = warnings(times(city, np.exp(1j * read_all(city).kz * surface_m), tmp_path), CITY_SEARCH)
    assert "only if they have lost the flat-earth phase" in found
    assert "in your processor" in found


def test_reversed_baselines_are_offered_and_give_the_true_heights_and_motion(data, tmp_path):
    folder, viewing = data / "city-geotiff", ts.Viewing(0.0310666, 595_000, 31.8, 350)
    rows = [line.split(",") for line in (folder / "acquisitions.csv").read_text().splitlines()[1:]]
    table = ts.Table([("date", "bperp_m"), *((day, -float(baseline)) for _, day, baseline in rows)])
    inputs = sorted((folder / "slc").glob("*.tif")), table, viewing, tmp_path / "stack.tif"
    advice = warnings(ts.build_stack(*inputs, dem=folder / "dem.tif"), CITY_SEARCH)
    assert all(words in advice for words in ("reverse_baselines", "conjugate=True", "subsidence"))
    cured = ts.build_stack(*inputs, dem=folder / "dem.tif", reverse_baselines=True)
    assert (np.quantile(np.abs(errors(cured, data)), 0.9, axis=0) < [2, 1.5, 1.5]).all()


def test_reversed_kz_rasters_stay_reversed_in_the_layer(tmp_path):
    images, _ = write_inputs(tmp_path)
    values = dict(zip("abc", (0, 0.02, -0.05), strict=True))
    kz = [write_image(tmp_path / f"kz_{name}.tif", np.full((6, 8), values[name], "f4")) for name in values]
    plain = ts.build_stack(images, None, VIEWING, tmp_path / "plain.tif", kz=kz)
    ts.build_stack(images, None, VIEWING, tmp_path / "turned.tif", kz=kz, reverse_baselines=True)
    turned = read_all(ts.open_stack(tmp_path / "turned.tif"))
    np.testing.assert_allclose(turned.kz[0], [0, -0.02, 0.05])
    np.testing.assert_array_equal(turned.samples, read_all(plain).samples)


def dropped(source, **options):
    stack = ts.open_stack(source, feedback=(log := Log()), **options)
    return stack.image_count, [text for text in log.warnings if "image of" in text]


def test_a_gamma_date_without_the_polarisation_is_named(tmp_path):
    town = Town()
    folder, day = write_gamma(tmp_path, town), town.dates[5]
    for path in list(folder.iterdir()):
        path.rename(
            path.with_name(path.name.replace(".", ".vh." if f"{day:%Y%m%d}" in path.name else ".vv.", 1))
        )
    count, (warning,) = dropped(folder)
    assert count == len(town.dates) - 1
    assert f"no VV image of {day}," in warning


def test_a_snap_date_without_the_polarisation_is_named(tmp_path):
    town = Town()
    header, day = write_snap(tmp_path, town), town.dates[5]
    name = f"IW2_VV_slv6_{day:%d%b%Y}<".encode()
    header.write_bytes(header.read_bytes().replace(b">i_" + name, b">Intensity_" + name))
    count, (warning,) = dropped(header)
    assert count == len(town.dates) - 1
    assert f"no VV image of {day}," in warning
    assert dropped(header, polarisation="VH") == (len(town.dates), [])

from dataclasses import replace

import numpy as np
import pytest
from feedback_log import Log
from pyproj import CRS

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.forests import calibrate_forest

SIDE = 66
VIEWING = ts.Viewing(0.69, 6000, 40, 0)
FORESTS = {
    "even layer": {"kz": np.linspace(0, 0.45, 7), "crown": (0.1, 1.0), "trees_m": 30, "ground": 1.0},
    "high crowns on a slope": {
        "kz": np.array([0, -0.21, -0.13, -0.06, 0.08, 0.17]),
        "crown": (0.6, 1.0),
        "trees_m": 35,
        "ground": 0.7,
        "slope_m": 5,
    },
    "faint ground": {"kz": np.linspace(0, 0.6, 10), "crown": (0.4, 1.0), "trees_m": 24, "ground": 0.3},
}


def write(path, values):
    place = {"crs_wkt": CRS(32633).to_wkt(), "transform": (500_000, 3, 0, 100_000, 0, -3)}
    layout = RasterLayout(SIDE, SIDE, values.dtype.name, bands=("",) * values.shape[2], **place)
    with RasterWriter(path, layout, None) as writer:
        for band in range(values.shape[2]):
            writer.write(values[:, :, band], band=band + 1)
    return path


def simulate(folder, kz, crown, trees_m, ground, slope_m=0, error_rad=2.0, lake=np.s_[:0]):
    """Return a raw stack of ground and 12 scatterers of the crown per pixel, and its true screens."""
    random = np.random.default_rng(5)
    down, across = np.mgrid[:SIDE, :SIDE][..., None] / SIDE
    kz, ground_m = kz * (1.1 - 0.2 * across), slope_m * (down - 0.5)
    waves = random.normal(size=(4, kz.shape[2]))
    screens = error_rad * (waves[0] + 0.5 * np.sin(2 * waves[1] * down + 2 * waves[2] * across + waves[3]))
    screens[:, :, 0] = 0

    def speckle(*shape):
        return random.normal(size=(SIDE, SIDE, *shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]

    heights_m = ground_m + trees_m * (0.8 + 0.4 * across) * random.uniform(*crown, (SIDE, SIDE, 12))
    crowns, files, bounce = np.exp(1j * heights_m[..., None] * kz[:, :, None]), {}, speckle(1)
    floors = {"HH": bounce, "HV": 0.15 * speckle(1), "VV": -0.5 * bounce + 0.4 * speckle(1)}
    for name, floor in floors.items():
        volume = (speckle(12, 1) * crowns).sum(axis=2) / 12**0.5 * (0.6 if name == "HV" else 1)
        echo = ground**0.5 * floor * np.exp(1j * kz * ground_m) + volume
        echo[lake] = 0
        samples = echo * np.exp(1j * screens) + 0.15 * speckle(kz.shape[2])
        files[name] = write(folder / f"{name}.tif", samples.astype(np.complex64))
    kz_file = write(folder / "kz.tif", kz.astype(np.float32))
    stack = ts.build_stack(files, None, VIEWING, folder / "raw.tif", kz=kz_file, terrain_height_m=0)
    return stack, PhaseScreen(1, 1, np.exp(1j * screens).transpose(2, 0, 1))


def trees(stack, folder, log=None):
    result = ts.tomogram(stack, folder / "cube.tif", height_m=(-12, 55), cell_size_m=15, feedback=log)
    with Raster(result.rasters["forest_height"]) as raster:
        return raster.read_values(Window(0, 0, raster.layout.rows, raster.layout.columns))[2:-2, 4:-4]


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("name", FORESTS)
def test_raw_tracks_give_the_heights_of_the_true_screens(name, alone, tmp_path):
    raw, screen = simulate(tmp_path, **FORESTS[name])
    raw, log = raw.polarisation("HH") if alone else raw, Log()
    ideal = trees(replace(raw, screen=screen), tmp_path, log)
    ts.calibrate_forest(raw, tmp_path / "calibrated.tif")
    found = trees(tmp_path / "calibrated.tif", tmp_path, log)
    assert not [each for each in log.warnings if "uncalibrated" in each]
    assert any(each.startswith("Height zero is") for each in log.infos)
    assert np.isfinite(found).mean() >= 0.95
    assert np.sqrt(np.nanmean((found - ideal) ** 2)) < 0.6


def test_a_tomogram_of_raw_tracks_warns(tmp_path):
    log = Log()
    trees(simulate(tmp_path, **FORESTS["even layer"])[0], tmp_path, log)
    assert any("looks uncalibrated" in each and "calibrate_forest" in each for each in log.warnings)


@pytest.mark.parametrize("name", FORESTS)
def test_a_calibrated_stack_is_left_alone_and_small_errors_are_not(name, tmp_path):
    stack = simulate(tmp_path, **FORESTS[name], error_rad=0)[0]
    assert ts.calibrate_forest(stack, tmp_path / "same.tif").screen is None
    assert ts.calibrate_forest(stack, tmp_path / "forced.tif", always=True).screen
    stack = simulate(tmp_path, **FORESTS[name], error_rad=0.5)[0]
    assert ts.calibrate_forest(stack, tmp_path / "small.tif").screen


def test_windows_of_noise_are_masked_whatever_the_tiles(tmp_path, monkeypatch):
    raw, log = simulate(tmp_path, **FORESTS["even layer"], lake=np.s_[:, 40:])[0], Log()
    stack = ts.calibrate_forest(raw, tmp_path / "calibrated.tif", feedback=log)
    with StackReader(ts.open_stack(stack.path)) as reader:
        assert reader.read_polarisations(Window(0, 0, SIDE, 36)).samples.all()
        assert not reader.read_polarisations(Window(0, 50, SIDE, 16)).samples.any()
    assert any("masked" in each for each in log.warnings)
    monkeypatch.setattr(calibrate_forest, "_TILE", 32)
    tiled = ts.calibrate_forest(raw, tmp_path / "tiled.tif")
    assert tiled.screen.phasors[:, :, :6] == pytest.approx(stack.screen.phasors[:, :, :6], abs=1e-3)


def test_a_stack_of_noise_is_refused(tmp_path):
    raw = simulate(tmp_path, **FORESTS["even layer"], lake=np.s_[:])[0]
    with pytest.raises(ts.InputError, match="coherent enough"):
        ts.calibrate_forest(raw, tmp_path / "calibrated.tif")


def test_polarisations_are_chosen_by_name_and_must_match(tmp_path):
    stack = simulate(tmp_path, **FORESTS["even layer"])[0]
    assert stack.polarisations == ("HH", "VV", "HV")
    cross = ts.open_stack(stack.path, polarisation="hv").keep([0, 2, 3])
    with StackReader(cross) as one, StackReader(stack.keep([0, 2, 3])) as every:
        samples = every.read_polarisations(stack.window).samples
        assert np.array_equal(one.read(stack.window).samples, samples[:, 2])
    with Raster(tmp_path / "HV.tif") as raster:
        assert np.array_equal(samples[:, 2, 1], raster.read(band=3).ravel())
    with pytest.raises(ts.InputError, match="no polarisation VH"):
        stack.polarisation("VH")
    short, first = write(tmp_path / "short.tif", np.ones((SIDE, SIDE, 3), np.complex64)), tmp_path / "HH.tif"
    faults = {"HV has 3 images": {"HV": short}, "two polar": {"HV": first}, "any of HH": {"RV": short}}
    for message, other in faults.items():
        with pytest.raises(ts.InputError, match=message):
            ts.build_stack({"HH": first} | other, None, VIEWING, tmp_path / "x.tif", kz=tmp_path / "kz.tif")

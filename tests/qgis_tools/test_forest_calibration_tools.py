from dataclasses import replace

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from tool_runs import run

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.stack_layer import write_stack_layer


def test_the_forest_model_calibrates_raw_tracks(forest, tmp_path):
    stack = ts.open_stack(forest)
    errors = np.exp(2j * np.pi * np.random.default_rng(1).random((stack.image_count, 1, 1)))
    raw = write_stack_layer(replace(stack, screen=PhaseScreen(1, 1, errors)), tmp_path / "raw.tif")
    run("forestmodel", STACK=str(raw.path), **{"profiles:CUBE": tmp_path / "cube.tif"})
    with Raster(tmp_path / "cube_forest_height.tif") as raster, Raster(tmp_path / "cube.tif") as cube:
        whole = Window(0, 0, raster.layout.rows, raster.layout.columns)
        heights_m, power = raster.read_values(whole), cube.read_values(whole, len(cube.layout.bands) // 3)
    assert np.isfinite(heights_m).sum() > 0.8 * np.isfinite(power).sum()
    assert 6 < np.nanmean(heights_m) < 32


def test_the_build_tool_takes_polarisations(forest, tmp_path):
    geometry, files = ts.open_stack(forest).geometry, {}
    for name, dtype in {"HH": "complex64", "HV": "complex64", "KZ": "float32"}.items():
        layout = RasterLayout(
            8, 8, dtype, bands=("",) * 3, crs_wkt=geometry.crs_wkt, transform=geometry.transform
        )
        with RasterWriter(tmp_path / f"{name}.tif", layout, None) as writer:
            for band in range(3):
                writer.write(np.full((8, 8), 0.1 * band + (name != "KZ"), dtype), band=band + 1)
        files[name] = [str(tmp_path / f"{name}.tif")]
    viewing = {"WAVELENGTH": 0.69, "SLANT_RANGE": 6000, "INCIDENCE": 40, "HEADING": 0}
    layer = run("buildstack", **files, **viewing, OUTPUT=str(tmp_path / "stack.tif"))["OUTPUT"]
    assert ts.open_stack(layer).polarisations == ("HH", "HV")
    with pytest.raises(QgsProcessingException, match="by polarisation too"):
        run("buildstack", **files, **viewing, INPUT=files["HH"], OUTPUT=layer)

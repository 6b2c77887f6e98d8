from dataclasses import replace

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from tool_runs import run

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.workflows.stacks.stack_layer import write_stack_layer


def test_the_forest_model_calibrates_raw_tracks(forest, tmp_path):
    stack = ts.open_stack(forest)
    errors = np.exp(2j * np.pi * np.random.default_rng(1).random((stack.image_count, 1, 1)))
    raw = write_stack_layer(replace(stack, screen=PhaseScreen(1, 1, errors)), tmp_path / "raw.tif")
    run("forestmodel", STACK=str(raw.path), **{"profiles:CUBE": tmp_path / "cube.tif"})
    ideal = ts.tomogram(stack, tmp_path / "ideal.tif").rasters["forest_height"]
    with Raster(tmp_path / "cube_forest_height.tif") as ours, Raster(ideal) as theirs:
        found_m, ideal_m = ours.read_values(), theirs.read_values()
    errors_m = (found_m - ideal_m)[np.isfinite(ideal_m)]
    assert len(errors_m) > 100
    assert np.mean(abs(errors_m) < 1) > 0.9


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

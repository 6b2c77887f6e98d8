"""Ground and volume apart, the crowns' taper, and the fit to reference heights."""

import json

import numpy as np
import pytest

import tomosar_plugin as ts
from benchmarks.forest_heights import on_grid_of, scores
from tomosar_plugin.forest.height_fit import HeightLine, error_scale, held_out_heights, spatial_blocks
from tomosar_plugin.forest.heights import HeightRule, forest_heights
from tomosar_plugin.forest.skp import split_ground_and_volume
from tomosar_plugin.io.rasters.raster import Raster

KZ = np.linspace(0, 0.45, 7)


def layer(low, high):
    echoes = np.exp(1j * KZ[:, None] * np.linspace(low, high, 40))
    return echoes @ echoes.conj().T / 40


@pytest.mark.parametrize("seed", range(4))
def test_the_split_recovers_both_layers_through_any_phase_screen(seed):
    generator = np.random.default_rng(seed)
    screen, floor = np.exp(2j * np.pi * generator.random(7)), generator.uniform(-5, 5)
    lower, upper = (
        np.outer(screen, screen.conj()) * layer(floor + a, floor + b) for a, b in ((0, 0), (8, 30))
    )
    covariance = np.kron([[1, 0, 0.5j], [0, 0, 0], [-0.5j, 0, 0.5]], lower) + np.kron(
        np.diag([1, 0.4, 1]), upper
    )
    ground, volume, valid = split_ground_and_volume(covariance[None], 7, KZ)
    assert valid.all()
    assert abs(ground[0] - 0.5 * lower).max() < 0.02
    assert abs(volume[0] - 0.8 * upper).max() < 0.02


def test_a_thin_canopy_over_faint_rough_ground_is_not_taken_for_the_ground():
    lower, upper = layer(-3, 3), layer(14, 16)
    covariance = np.kron(np.diag([0.3, 0.01]), lower) + np.kron(np.diag([1, 0.4]), upper) + 0.02 * np.eye(14)
    ground, volume, _ = split_ground_and_volume(covariance[None], 7, KZ)
    assert np.angle(volume[0, 1, 0]) / KZ[1] == pytest.approx(15, abs=1)
    assert np.angle(ground[0, 1, 0]) / KZ[1] == pytest.approx(0, abs=2)


def test_cells_without_data_or_contrast_are_not_split():
    alike = np.kron(np.eye(2), layer(0, 20) + 0.1 * np.eye(7))
    ground, _, valid = split_ground_and_volume(np.array([alike, 0 * alike, np.nan * alike]), 7, KZ)
    assert not valid.any()
    assert not ground.any()


@pytest.mark.parametrize("taper_m", [0.01, 6, 12])
def test_the_top_of_a_tapering_crown_is_where_it_ends(taper_m):
    heights = np.arange(-10, 50, 0.1)
    crown = np.clip((30 - heights) / taper_m, 0, 1) * (heights > 10)
    power = np.exp(-(heights**2)) + crown
    assert forest_heights(power[None], heights, HeightRule(), 0.0).forest_height == pytest.approx(30, abs=0.2)


@pytest.fixture(scope="module")
def cones(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cones")
    stack = ts.simulate_stack(
        folder / "f.tif", scene="forest", blocks=2, seed=7, polarimetric=True, raw=True, crown_taper=1
    )
    stack = ts.calibrate_forest(stack, folder / "calibrated.tif")
    return stack, ts.tomogram(stack, folder / "cube.tif"), folder / "f_data" / "true_forest_height.tif"


def test_raw_polarimetric_tracks_give_the_forest_height(cones):
    mapped, bias, scatter, covered = scores(*cones[1:])
    assert mapped > 0.6
    assert abs(bias) < 2
    assert scatter < 1.7
    assert covered > 0.9


@pytest.mark.parametrize("method", ["capon", "beamforming"])
def test_the_cube_shows_either_layer(cones, tmp_path, method):
    peaks = {}
    for name in ("ground", "volume"):
        result = ts.tomogram(cones[0], tmp_path / "cube.tif", method=method, layer=name, height_step_m=1)
        with Raster(result.cube) as cube:
            power = [np.nanmean(cube.read_values(band=band + 1)) for band in range(len(result.heights_m))]
        peaks[name] = result.heights_m[np.nanargmax(power)]
    assert abs(peaks["ground"]) <= 1
    assert peaks["volume"] > 5
    with pytest.raises(ts.InputError, match="single polarisation"):
        ts.tomogram(cones[0], tmp_path / "cube.tif", layer="ground", polarisation="HV")


def test_points_and_a_raster_both_remove_the_bias(cones, tmp_path):
    _, result, truth = cones
    mapped, true = result.rasters["forest_height"], on_grid_of(truth, result.cube)
    with Raster(mapped) as raster:
        left, size, _, top, _, _ = raster.layout.transform
        cells = np.random.default_rng(0).permutation(np.argwhere(raster.read_values() > 0))[:30]
    rows = [(left + (c + 0.5) * size, top - (r + 0.5) * size, true[r, c]) for r, c in cells]
    features = [
        {"type": "Feature", "properties": {"rh98": h}, "geometry": {"type": "Point", "coordinates": [x, y]}}
        for x, y, h in [*rows, (*rows[0][:2], -9999.0)]
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32634"}}
    plots = tmp_path / "plots.geojson"
    plots.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    for references, field in ((truth, None), (rows, None), (plots, "rh98")):
        fit = ts.fit_forest_height(mapped, references, tmp_path / "fit.tif", field=field)
        errors = (on_grid_of(fit.height, mapped) - true)[true > 0]
        assert abs(np.nanmean(errors)) < 0.5 < abs(fit.before.bias_m)
        assert fit.held_out.rmse_m < fit.before.rmse_m
    assert fit.references == 30
    with pytest.raises(ts.InputError, match="no field 'height'"):
        ts.fit_forest_height(mapped, plots, tmp_path / "fit.tif", field="height")
    with pytest.raises(ts.InputError, match="Only 5 references"):
        ts.fit_forest_height(mapped, rows[:5], tmp_path / "fit.tif")


def test_two_fitted_errors_hold_95_per_cent_of_new_heights():
    generator, covered = np.random.default_rng(0), []
    for _ in range(200):
        mapped = generator.uniform(10, 40, 230)
        true = 1.1 * mapped + 2 + generator.normal(0, 1.5, 230)
        held = held_out_heights(mapped[:30], true[:30], spatial_blocks(generator.uniform(0, 100, (2, 30))))
        errors = HeightLine.through(mapped[:30], true[:30])(mapped[30:]) - true[30:]
        covered.append(np.mean(abs(errors) < 2 * error_scale(held - true[:30], np.ones(30))))
    assert 0.93 < np.mean(covered) < 0.97

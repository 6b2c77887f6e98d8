from dataclasses import replace

import laspy
import numpy as np
import pytest
from cloud_cases import rewrite_provenance
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.products.up_and_east import cell_velocities, up_and_east
from tomosar_plugin.simulation.city import City
from tomosar_plugin.workflows.stacks.simulate_stack import DEMO_CENTRE, DEMO_VIEWING

SEARCH = ts.Search((-10, 100), (-10, 2), (-1, 6))


@pytest.fixture(scope="module")
def clouds(tmp_path_factory):
    """Ground that moves by -6 mm/yr up and 4 east. The second cloud's grid is turned from north."""
    folder, made = tmp_path_factory.mktemp("views"), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(City, "rise_mm_yr", lambda _, east, north: 0 * east - 6.0)
        patch.setattr(City, "east_mm_yr", lambda _, east, north: 0 * east + 4.0)
        for heading, incidence, crs in ((350, 36, None), (190, 42, "EPSG:3413")):
            viewing = replace(DEMO_VIEWING, heading_deg=heading, incidence_deg=incidence)
            stack = ts.simulate_stack(
                folder / f"{heading}.tif",
                blocks=2,
                viewing=viewing,
                conditions=ts.Conditions(eastward_mm_yr=4),
            )
            made.append(ts.invert(stack, SEARCH, folder / f"{heading}.las", crs=crs, rasters=False).cloud)
    return made


def bands(path):
    with Raster(path) as raster:
        found = {name: raster.read_values(band=band) for band, name in enumerate(raster.layout.bands, 1)}
    return {name: values[np.isfinite(values)] for name, values in found.items()}


def changed(cloud, target, change):
    points = laspy.read(cloud)
    change(points)
    points.write(target)
    return target


def test_two_views_give_up_and_east_with_errors_that_hold(clouds, tmp_path):
    found = bands(ts.decompose_motion(clouds, tmp_path / "motion.tif", feedback=(log := Log())))
    assert len(found["up"]) > 50
    for name, truth, limit in (("up", -6, 0.2), ("east", 4, 0.3)):
        assert abs(np.median(found[name]) - truth) < limit
        assert np.mean(abs(found[name] - truth) < 2 * found[f"{name}_std"]) > 0.93
        assert np.median(found[f"{name}_std"]) < 0.5
    np.testing.assert_array_equal(bands(tmp_path / "motion_east.tif")["east"], found["east"])
    assert "mm/yr east" in (tmp_path / "motion_east.qml").read_text()
    assert "zeros are not tied" in str(log.warnings)
    assert "Northward motion is taken to be zero" in str(log.infos)


def test_a_reference_ties_the_zeros_and_other_parts_are_left_out(clouds, tmp_path):
    def shift(points):
        points.add_extra_dim(laspy.ExtraBytesParams("network_part", "uint16"))
        points["network_part"] = 1 + (points["row"] < np.percentile(points["row"], 30))
        points["velocity"] = points["velocity"] + 5 * points["network_part"]

    pair, log = [changed(clouds[0], tmp_path / "off.las", shift), clouds[1]], Log()
    still = ts.ReferencePoint(*DEMO_CENTRE)
    found = bands(ts.decompose_motion(pair, tmp_path / "motion.tif", reference=still, feedback=log))
    assert np.percentile(abs(np.r_[found["up"], found["east"]]), 95) < 0.5
    (warning,) = log.warnings
    assert "have another zero" in warning


def test_clouds_calibrated_on_one_point_are_tied(clouds, tmp_path):
    said = {
        "relative_to": "The persistent scatterer 3 m from the reference point 14.3, 52.1, which is still."
    }
    pair = [
        rewrite_provenance(each, tmp_path / each.name, lambda record: record.update(said)) for each in clouds
    ]
    ts.decompose_motion(pair, tmp_path / "motion.tif", feedback=(log := Log()))
    assert not log.warnings
    assert "relative to the reference point 14.3, 52.1" in str(log.infos)


def test_views_that_cannot_give_up_and_east_are_refused(clouds, tmp_path):
    twin = changed(clouds[0], tmp_path / "twin.las", lambda _: None)
    away = changed(clouds[1], tmp_path / "away.las", lambda points: setattr(points, "x", points.x + 5000))
    for cause, given, settings in (
        ("nearly the same direction", [clouds[0], twin], {}),
        ("do not overlap", [clouds[0], away], {}),
        ("two clouds or more", clouds[:1], {}),
        ("around the reference", clouds, {"reference": ts.ReferencePoint(0, 0)}),
    ):
        with pytest.raises(ts.InputError, match=cause):
            ts.decompose_motion(given, tmp_path / "motion.tif", **settings)
    assert sorted(tmp_path.iterdir()) == [away, twin]


@pytest.mark.parametrize("shared", [0.0, 0.3, 1.0])
def test_errors_hold_when_neighbours_share_the_atmosphere_and_some_stray(shared):
    random, size = np.random.default_rng(0), 2000
    sights = np.array([[-0.6, 0, 0.8], [0.6, 0, 0.8]])
    cells, means = np.repeat(np.arange(size), 20), []
    for sight in sights:
        own = random.uniform(0.1, 0.6, len(cells))
        velocity = sight @ [4, 0, -6] + random.normal(0, own) + random.normal(0, shared, size)[cells]
        velocity[::50] += 12
        means.append(cell_velocities(cells, velocity, np.hypot(own, shared), size))
    velocity, variance, _ = np.transpose(means, (1, 0, 2))
    up, east, up_std, east_std = up_and_east(velocity, variance, sights[..., None] * np.ones(size))
    covered = np.mean([abs(up + 6) < 2 * up_std, abs(east - 4) < 2 * east_std])
    assert 0.94 < covered < (0.98 if shared else 1.01)

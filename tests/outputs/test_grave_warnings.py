import re

import laspy
import numpy as np
import pytest
from calibration_cases import TARTU_SEARCH
from feedback_log import Log
from gamma_files import write_gamma
from pyproj import Geod, Transformer
from test_raw_files_to_cloud import Town, geodetic

import tomosar_plugin as ts


def test_an_inversion_without_a_dem_states_how_far_the_points_move(tmp_path):
    town, log = Town(slope=0), Log()
    folder, search, settings = write_gamma(tmp_path, town), ts.Search((-15, 90)), ts.Detection(0.5, 1)
    result = ts.invert(ts.open_stack(folder), search, tmp_path / "a.las", detection=settings, feedback=log)
    cloud = laspy.read(result.cloud)
    longitude, latitude, height_m = geodetic(
        town.scatterers[np.array(cloud["row"]), np.array(cloud["column"])]
    )
    place = Transformer.from_crs(cloud.header.parse_crs(), 4326, always_xy=True).transform(cloud.x, cloud.y)
    sideways_m = Geod(ellps="WGS84").inv(longitude, latitude, *place)[2]
    true_m = np.median(100 * sideways_m / (height_m - np.array(cloud.z)))
    for text in (" ".join(log.warnings), result.report.read_text("utf-8")):
        assert int(re.search(r"about (\d+) m too near", text)[1]) == pytest.approx(true_m, rel=0.02)

    level = ts.open_stack(folder, terrain_height_m=float(np.median(height_m)))
    report = ts.invert(level, search, tmp_path / "b.las", detection=settings).report.read_text("utf-8")
    assert "There is no DEM" not in report
    sound = ts.open_stack(folder, dem=town.write_dem(tmp_path / "dem.tif"))
    assert "too rough" not in ts.invert(sound, search, tmp_path / "c.las").report.read_text("utf-8")


def test_tartu_is_too_rough_for_buildings(data, tmp_path):
    area = ts.Area.from_extent(26.73, 58.374, 26.74, 58.379)
    stack = ts.calibrate(next((data / "tartu-snap").glob("*.dim")), TARTU_SEARCH, tmp_path / "out.tif")
    settings = {"detection": ts.Detection(0.01, 1), "area": area, "rasters": False}
    result = ts.invert(stack, TARTU_SEARCH, tmp_path / "a.las", **settings)
    assert "too rough for buildings" in result.report.read_text("utf-8")

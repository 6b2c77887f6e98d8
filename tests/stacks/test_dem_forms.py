import numpy as np
import pytest
from exact_scene import DEGREES, Scene, geodetic, write_snap
from feedback_log import Log
from pyproj import CRS, Transformer

import tomosar_plugin as ts
from tomosar_plugin.geometry import vertical_datum
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.raster_layout import RasterLayout


def write(path, heights, crs_wkt, transform):
    with RasterWriter(
        path, RasterLayout(*heights.shape, crs_wkt=crs_wkt, transform=transform), None
    ) as writer:
        writer.write(heights)
    return path


def ground_m(stack):
    with StackReader(stack) as reader:
        return reader.locate(*np.indices((stack.rows, stack.columns)), 0).height_m


@pytest.mark.parametrize(
    ("crs", "options", "stored", "warns"),
    [
        ("EPSG:3421", {}, 500 / 0.3048, True),
        ("EPSG:3421", {"dem_unit": "m"}, 500, False),
        ("EPSG:32611", {"dem_unit": "ft"}, 500 / 0.3048, False),
        ("EPSG:32611", {}, 500, False),
        ("EPSG:3421+6360", {}, 500 / 0.3048, False),
    ],
)
def test_the_unit_of_a_dem_that_states_none(tmp_path, crs, options, stored, warns):
    x, y = Transformer.from_crs(4326, crs.split("+")[0], always_xy=True).transform(-115.17, 36.11)
    dem = write(
        tmp_path / "dem.tif",
        np.full((40, 40), stored),
        CRS(crs).to_wkt(),
        (x - 6000, 300, 0, y + 6000, 0, -300),
    )
    header, log = write_snap(tmp_path, Scene(-115.17, 36.11, slope=0)), Log()
    ts.import_stack(header, tmp_path / "stack.tif", dem=dem, dem_datum="ellipsoid", feedback=log, **options)
    assert ground_m(ts.open_stack(tmp_path / "stack.tif")) == pytest.approx(500, abs=0.01)
    assert any("feet" in warning for warning in log.warnings) == warns


@pytest.mark.parametrize(
    ("longitude", "left", "columns", "datum", "geoid_m"),
    [
        (-115.17, 244, 200, "ellipsoid", 0),
        (-115.17, 0, 36000, "egm96", -28),
        (179.9999, 179, 200, "ellipsoid", 0),
        (179.9999, -180, 36000, "ellipsoid", 0),
        (179.9999, -180.005, 36001, "ellipsoid", 0),
        (179.9999, -180, 36000, "egm96", -10),
        (0.0001, 0, 36000, "ellipsoid", 0),
    ],
)
def test_a_dem_at_the_edge_of_its_longitudes(tmp_path, longitude, left, columns, datum, geoid_m):
    scene = Scene(longitude, 36.11)
    down, across = np.indices((8, columns)) + 0.5
    heights_m = scene.terrain_m(left + across * 0.01, 36.15 - down * 0.01)
    dem = write(tmp_path / "dem.tif", heights_m, DEGREES, (left, 0.01, 0, 36.15, 0, -0.01))
    stack = ts.open_stack(write_snap(tmp_path, scene), dem=dem, dem_datum=datum)
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(scene.shape), 0)
    above_m = found.height_m - scene.terrain_m(found.longitude, found.latitude)
    assert np.ptp(above_m) < 0.02
    assert above_m == pytest.approx(geoid_m, abs=3 if geoid_m else 0.01)
    assert geoid_m or found.height_m == pytest.approx(geodetic(scene.ground)[2], abs=0.02)


def test_egm96_is_offered_where_the_grid_of_egm2008_is_missing(tmp_path, monkeypatch):
    scene = Scene()
    header, dem = (
        write_snap(tmp_path, scene),
        scene.write_dem(tmp_path / "dem.tif", crs_wkt=CRS("EPSG:4326+3855").to_wkt()),
    )
    with monkeypatch.context() as patch:
        patch.setattr(vertical_datum.TransformerGroup, "transformers", [])
        with pytest.raises(ts.InputError, match=r"choose EGM96 .* 0\.5 m"):
            ts.open_stack(header, dem=dem)
    assert np.isfinite(ground_m(ts.open_stack(header, dem=dem, dem_datum="egm96"))).all()

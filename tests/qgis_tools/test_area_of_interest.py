import laspy
import numpy as np
import pytest
from qgis.core import QgsFeature, QgsGeometry, QgsProcessingException, QgsRasterLayer, QgsVectorLayer
from tool_runs import run

QUICK = {"HEIGHT_MIN": -10, "HEIGHT_MAX": 120, "MOTION": 1, "MAX_SCATTERERS": 1, "FALSE_ALARM": 0.05}


@pytest.fixture
def invert(city):
    settings = {"INPUT": city["OUTPUT"], "LOAD_RESULTS": False, **QUICK}
    return lambda **area: laspy.read(run("hyperlistaabt", **settings, **area)["OUTPUT"])


def test_an_extent_and_a_curved_polygon_layer_limit_the_cloud(city, invert):
    stack = QgsRasterLayer(city["OUTPUT"])
    (x, y), crs = stack.extent().center(), stack.crs().authid()
    cloud = invert(EXTENT=f"{x - 30},{x + 30},{y - 10},{y + 10} [{crs}]", VERTICAL_DATUM=2)
    assert (abs(cloud.x - x).max(), abs(cloud.y - y).max()) == pytest.approx((29.5, 9.5), abs=0.51)
    assert "EGM96" in cloud.header.parse_crs().name

    layer, circle = QgsVectorLayer(f"CurvePolygon?crs={crs}", "area", "memory"), QgsFeature()
    circle.setGeometry(
        QgsGeometry.fromWkt(f"CurvePolygon(CircularString({x - 40} {y},{x + 40} {y},{x - 40} {y}))")
    )
    layer.dataProvider().addFeatures([circle, QgsFeature()])
    cloud = invert(AREA=layer)
    assert 39 < np.hypot(cloud.x - x, cloud.y - y).max() <= 40.001
    with pytest.raises(QgsProcessingException, match="only one"):
        invert(AREA=layer, EXTENT=stack)


@pytest.mark.parametrize(
    ("extent", "cause"), [("0,1,0,1", "no CRS"), ("0,1,0,1 [EPSG:4326]", "outside the stack")]
)
def test_an_unusable_extent_is_refused(invert, project, extent, cause):
    with pytest.raises(QgsProcessingException, match=cause):
        invert(EXTENT=extent)

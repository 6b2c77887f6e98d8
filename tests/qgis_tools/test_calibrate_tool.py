import pytest
from qgis.core import QgsProcessingException, QgsRasterLayer
from tool_runs import run

import tomosar_plugin as ts


def test_the_point_the_dates_and_the_area_reach_the_library(city, tmp_path):
    given, layer = ts.open_stack(city["OUTPUT"]), QgsRasterLayer(city["OUTPUT"])
    box, crs, dates = layer.extent(), layer.crs().authid(), given.timing.dates
    x, y = box.center().x(), box.yMinimum() + 20
    results = run(
        "calibrate",
        INPUT=city["OUTPUT"],
        OUTPUT=tmp_path / "out.tif",
        REFERENCE_POINT=f"{x},{y} [{crs}]",
        REFERENCE_HEIGHT=2,
        EXCLUDE_DATES=f"{dates[1]}, {dates[2]:%Y%m%d}",
        EXTENT=f"{box.xMinimum()},{box.xMaximum()},{box.yMinimum()},{y + 50} [{crs}]",
    )
    expected = ts.calibrate(
        given,
        ts.default_search(given),
        tmp_path / "expected.tif",
        reference_point=ts.ReferencePoint(x, y, crs, height_m=2),
        exclude_dates=dates[1:3],
        area=ts.Area.from_extent(box.xMinimum(), box.yMinimum(), box.xMaximum(), y + 50, crs),
    )
    assert ts.open_stack(results["OUTPUT"]).screen == expected.screen
    assert expected.window.rows < given.rows
    assert results["COHERENCE_BEFORE"] == expected.screen.coherence_before
    assert results["COHERENCE_AFTER"] == expected.screen.coherence_after > 0.9


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"REFERENCE_HEIGHT": 5}, "no reference point"),
        ({"REFERENCE_POINT": "10,50 [EPSG:4326]"}, "km outside"),
        ({"REFERENCE_POINT": "14.3,52.1"}, "REFERENCE_POINT.*CRS"),
        ({"REFERENCE_POINT": "here"}, "REFERENCE_POINT"),
        ({"EXCLUDE_DATES": "1999-01-01"}, "not in the stack"),
    ],
)
def test_bad_choices_are_refused(city, parameters, cause):
    with pytest.raises(QgsProcessingException, match=cause):
        run("calibrate", INPUT=city["OUTPUT"], **parameters)

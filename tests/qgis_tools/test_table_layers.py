"""Build stack with each kind of table that QGIS users have."""

from datetime import date

import numpy as np
import pytest
from qgis.core import (
    QgsApplication,
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsProcessingException,
    QgsVectorFileWriter,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QDate
from tool_runs import run

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.records.raster_layout import RasterLayout

DATES = (date(2020, 1, 5), date(2020, 2, 6), date(2020, 3, 7))
ROWS = [
    [band, QDate(DATES[band - 1]), metres, 5.0 * band] for band, metres in ((3, 75.25), (1, -40.5), (2, 0))
]
FIELDS = "field=Band:integer&field=Date:date&field=Bperp (m):double&field=Temp °C:double"
TEXT = (
    "Stack\r\n\r\nband;date;bperp;temp\r\n3;07.03.2020;75,25;15\r\n1;05.01.2020;-40,5;5\r\n2;06.02.2020;0;10"
)


def write(path, bands):
    layout = RasterLayout(*bands[0].shape, bands[0].dtype.name, bands=("",) * len(bands))
    with RasterWriter(path, layout, None) as writer:
        for number, values in enumerate(bands, 1):
            writer.write(values, band=number)
    return str(path)


@pytest.fixture
def build(tmp_path):
    rows, columns = np.indices((6, 8))
    parameters = {
        "INPUT": [write(tmp_path / "images.tif", np.full((3, 6, 8), 1 + 2j, np.complex64))],
        "LONGITUDE": write(tmp_path / "longitude.tif", [11 + 3e-5 * columns]),
        "LATITUDE": write(tmp_path / "latitude.tif", [48 + 2e-5 * rows]),
        "WAVELENGTH": 0.031,
        "SLANT_RANGE": 600e3,
        "INCIDENCE": 35,
        "HEADING": 0,
        "OUTPUT": str(tmp_path / "stack.tif"),
    }
    return lambda **further: ts.open_stack(run("buildstack", **parameters | further)["OUTPUT"])


def memory_layer(rows=ROWS, fields=FIELDS):
    layer = QgsVectorLayer(f"None?{fields}", "dates", "memory")
    for row in rows:
        feature = QgsFeature(layer.fields())
        feature.setAttributes(row)
        assert layer.dataProvider().addFeature(feature)
    return layer


def save(layer, path):
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = QgsVectorFileWriter.driverForExtension(path.suffix)
    result = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, str(path), QgsCoordinateTransformContext(), options
    )
    assert not result[0], result
    return str(path)


def assert_read(stack):
    assert stack.timing.dates == DATES
    assert (stack.geometry.baselines_m, stack.timing.temperatures_c) == ((-40.5, 0, 75.25), (5, 10, 15))
    assert [image.band.band for image in stack.images] == [1, 2, 3]


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "gpkg", "csv"])
def test_a_saved_table_as_a_file_and_as_a_layer(build, project, tmp_path, suffix):
    path = save(memory_layer(), tmp_path / f"däten 1.{suffix}")
    assert_read(build(TABLE=path))
    assert_read(build(TABLE=project.addMapLayer(QgsVectorLayer(path, "dates")).id()))


def test_a_memory_layer_with_an_empty_row(build):
    assert_read(build(TABLE=memory_layer([*ROWS, [None] * 4])))


def test_a_spreadsheet_with_a_title_above_the_headings(build, tmp_path):
    rows = [[None] * 4, *(line.split(";") for line in TEXT.splitlines()[2:])]
    layer = memory_layer(rows, "&".join(f"field={name}:string" for name in ("My stack", "b", "c", "d")))
    assert_read(build(TABLE=save(layer, tmp_path / "titled.xlsx")))


@pytest.mark.parametrize("name", ["table.txt", "table.csv", "table.dat"])
def test_text_that_qgis_cannot_open_as_a_layer(build, tmp_path, name):
    (tmp_path / name).write_bytes(TEXT.encode("utf-16"))
    assert_read(build(TABLE=str(tmp_path / name)))


def test_a_layer_s_filter_is_honoured(build, tmp_path):
    path = save(memory_layer([*ROWS, [4, QDate(2021, 1, 1), 9.0, 1.0]]), tmp_path / "table.csv")
    layer = QgsVectorLayer(path, "dates")
    assert layer.setSubsetString("\"Band\" <> '4'")
    assert_read(build(TABLE=layer))


def test_an_empty_cell_is_refused_by_layer_and_line(build):
    with pytest.raises(QgsProcessingException, match="Line 3 of dates has the baseline ''"):
        build(TABLE=memory_layer([ROWS[0], [1, QDate(2020, 1, 5), None, 5.0], ROWS[2]]))


def test_kz_rasters_need_no_table_and_the_overrides_arrive(build, tmp_path):
    kz = write(tmp_path / "kz.tif", np.ones((3, 6, 8)) * np.array([0.1, 0.2, 0.4])[:, None, None])
    stack = build(KZ=[kz], IMAGE_KIND=1, CONJUGATE=True, TERRAIN_HEIGHT=120)
    assert (stack.image_count, stack.interferograms, stack.conjugated) == (4, True, True)
    assert stack.terrain.height_m == 120


def test_the_table_parameter_refuses_what_is_neither_file_nor_layer(build, tmp_path):
    tool = QgsApplication.processingRegistry().createAlgorithmById("tomosar:buildstack")
    assert tool.parameterDefinition("TABLE").type() == "vector"
    with pytest.raises(QgsProcessingException, match="TABLE"):
        build(TABLE=str(tmp_path / "absent.csv"))

"""Vector layers through GDAL's own bindings."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr, osr

from tomosar_plugin.io.vectors.binding import Feature, LayerInfo, column_type


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep GDAL's messages from the console, and raise its exceptions, if it has any on, as `OSError`."""
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    gdal.ErrorReset()
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error)) from error
    finally:
        gdal.PopErrorHandler()


def _made(result: Any) -> Any:
    """Return what GDAL made, or raise its last error."""
    if result is None:
        raise OSError(gdal.GetLastErrorMsg() or "GDAL gave no reason")
    return result


def _open(path: Path) -> Any:
    with _quietly():
        return _made(gdal.OpenEx(str(path), gdal.OF_VECTOR))


def layer_names(path: Path) -> list[str]:
    """Return the layers of a file."""
    dataset = _open(path)
    return [dataset.GetLayer(index).GetName() for index in range(dataset.GetLayerCount())]


def layer_info(path: Path, name: str) -> LayerInfo:
    """Return a layer's header."""
    dataset = _open(path)
    layer = dataset.GetLayerByName(name)
    system = layer.GetSpatialRef()
    return LayerInfo(
        ogr.GeometryTypeToName(ogr.GT_Flatten(ogr.GT_GetLinear(layer.GetGeomType()))),
        system.ExportToWkt(["FORMAT=WKT2_2018"]) if system else "",
        {
            field.GetName(): column_type(field.GetTypeName(), ogr.GetFieldSubTypeName(field.GetSubType()))
            for field in layer.schema
        },
        [Path(each) for each in dataset.GetFileList() or [path]],
        dataset.GetDriver().ShortName == "GPKG",
    )


def features(path: Path, name: str) -> Iterator[Feature]:
    """Yield the features of a layer."""
    dataset = _open(path)
    layer = dataset.GetLayerByName(name)
    types = [field.GetType() for field in layer.schema]
    while True:
        with _quietly():
            if (feature := layer.GetNextFeature()) is None:
                if gdal.GetLastErrorType() >= gdal.CE_Failure:
                    _made(None)
                return
            shape = feature.GetGeometryRef()
            wkb = None if shape is None else bytes(shape.GetLinearGeometry().ExportToIsoWkb())
            values = [_value(feature, index, kind) for index, kind in enumerate(types)]
        yield feature.GetFID(), wkb, values


def _value(feature: Any, index: int, kind: int) -> Any:
    if not feature.IsFieldSetAndNotNull(index):
        return None
    if kind == ogr.OFTBinary:
        return bytes(feature.GetFieldAsBinary(index))
    value = feature.GetField(index)
    if kind in (ogr.OFTDate, ogr.OFTDateTime):
        text = value.replace("/", "-").replace(" ", "T")
        return f"{text}:00" if "T" in text and text[-3] in "+-" else text
    if isinstance(value, str):
        return value.encode("utf-8", "replace").decode()  # Undecodable bytes come as surrogates.
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value


def union(polygons: list[bytes]) -> bytes:
    """Return the area that any of some polygons covers, valid even if they are not. All are WKB."""
    with _quietly():
        whole = ogr.Geometry(ogr.wkbMultiPolygon)
        for wkb in polygons:
            part = _made(ogr.CreateGeometryFromWkb(wkb))
            whole = _made(whole.Union(part if part.IsValid() else _made(part.MakeValid()).Buffer(0)))
        return bytes(whole.ExportToIsoWkb())


def create(
    path: Path, name: str, kind: str, crs: str, metadata: Mapping[str, str], options: Mapping[str, str]
) -> None:
    """Write a GeoPackage with an empty layer, whose `kind` is "Point Z" or "MultiPolygon"."""
    with _quietly():
        dataset = _made(gdal.GetDriverByName("GPKG").Create(str(path), 0, 0, 0, gdal.GDT_Unknown))
        system = osr.SpatialReference()
        system.SetFromUserInput(crs)
        system.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
        code = {"Point Z": ogr.wkbPoint25D, "MultiPolygon": ogr.wkbMultiPolygon}[kind]
        settings = [f"{key}={value}" for key, value in options.items()]
        _made(dataset.CreateLayer(name, system, code, settings)).SetMetadata(dict(metadata))
        del dataset

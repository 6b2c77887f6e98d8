"""Write GeoPackages of points, and copy and annotate footprints, through GDAL's own bindings."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.errors import InputError, TomoSARError

_POINT_BLOB = np.dtype(
    [("start", "S4"), ("srs", "<i4"), ("order", "u1"), ("kind", "<u4"), ("place", "<f8", 3)]
)
_POINT_Z = 1001


def bindings() -> tuple[Any, Any, Any]:
    """Return the modules gdal, ogr and osr."""
    try:
        return import_module("osgeo.gdal"), import_module("osgeo.ogr"), import_module("osgeo.osr")
    except ImportError as error:
        raise TomoSARError(
            "Vector layers need GDAL's Python bindings (osgeo). Use the Python of QGIS, or install them."
        ) from error


@contextmanager
def quietly() -> Iterator[None]:
    """Keep GDAL's messages from the console, and raise its exceptions, if it has any on, as `OSError`."""
    gdal = bindings()[0]
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    gdal.ErrorReset()
    try:
        yield
    except (RuntimeError, sqlite3.Error) as error:
        raise OSError(str(error)) from error
    finally:
        gdal.PopErrorHandler()


def require(succeeded: bool) -> None:
    """Raise GDAL's last error unless its call `succeeded`."""
    if not succeeded:
        raise OSError(bindings()[0].GetLastErrorMsg() or "GDAL gave no reason")


def open_vector(path: Path, *, update: bool = False) -> Any:
    """Return a vector dataset, or raise `OSError`."""
    gdal = bindings()[0]
    with quietly():
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | (gdal.OF_UPDATE if update else 0))
        require(dataset is not None)
    return dataset


def check_replaceable(target: Path, layer: str) -> None:
    """Refuse to replace a GeoPackage unless it holds only our `layer`, and is not being edited."""
    bindings()
    if not (target.exists() and target.stat().st_size):
        return
    journal = target.with_name(f"{target.name}-wal")
    if journal.exists() and journal.stat().st_size:
        raise InputError(f"The output {target} is open for editing. Close it, or choose another name.")
    try:
        with closing(sqlite3.connect(f"{target.as_uri()}?immutable=1", uri=True)) as database:
            names = [name for (name,) in database.execute("SELECT table_name FROM gpkg_contents")]
            ours = any(
                PROVENANCE_TAG in text for (text,) in database.execute("SELECT metadata FROM gpkg_metadata")
            )
    except sqlite3.Error:
        names, ours = [], False
    if not ours or names != [layer]:
        raise InputError(
            f"The output {target} holds other data than an earlier result, which would be lost. "
            "Choose another name, or delete it."
        )


def write_points(
    path: Path, tables: Iterable[Records], fields: Mapping[str, bool], crs_wkt: str, provenance: str
) -> None:
    """Write the layer ``points``, with a spatial index.

    GDAL makes the file, and SQLite fills it, which spares a call for each value.

    Args:
        path: The file.
        tables: The points, with x, y and z as ``place``, and each of `fields`. NaN is stored as NULL.
        fields: Whether each field is a whole number, by name.
        crs_wkt: The coordinate system.
        provenance: The record to keep in the file.
    """
    with quietly():
        _create_points(path, fields, crs_wkt, provenance)
        with closing(sqlite3.connect(path)) as database, database:
            _insert(database, tables, list(fields))
        dataset = open_vector(path, update=True)
        dataset.ExecuteSQL("RECOMPUTE EXTENT ON points")
        answer = dataset.ExecuteSQL("SELECT CreateSpatialIndex('points', 'geom')")
        indexed = answer is not None and answer.GetNextFeature().GetField(0) == 1
        dataset.ReleaseResultSet(answer)
        del dataset
        require(indexed)


def _create_points(path: Path, fields: Mapping[str, bool], crs_wkt: str, provenance: str) -> None:
    gdal, ogr, osr = bindings()
    dataset = gdal.GetDriverByName("GPKG").Create(str(path), 0, 0, 0, gdal.GDT_Unknown)
    require(dataset is not None)
    layer = dataset.CreateLayer(
        "points", osr.SpatialReference(crs_wkt), ogr.wkbPoint25D, ["SPATIAL_INDEX=NO"]
    )
    require(layer is not None)
    add_fields(layer, fields, provenance)


def add_fields(layer: Any, fields: Mapping[str, bool], provenance: str) -> None:
    """Give a layer its record, and fields that are whole numbers or not."""
    ogr = bindings()[1]
    layer.SetMetadataItem(PROVENANCE_TAG, provenance)
    for name, whole in fields.items():
        require(layer.CreateField(ogr.FieldDefn(name, ogr.OFTInteger64 if whole else ogr.OFTReal)) == 0)


def _insert(database: sqlite3.Connection, tables: Iterable[Records], names: list[str]) -> None:
    (srs,) = database.execute("SELECT srs_id FROM gpkg_geometry_columns").fetchone()
    quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in names)
    # The names are quoted, and the values are bound.
    statement = f"INSERT INTO points (geom, {quoted}) VALUES (?{', ?' * len(names)})"  # nosec B608
    for table in tables:
        blobs = np.empty(len(table), _POINT_BLOB)
        blobs["start"], blobs["srs"], blobs["order"], blobs["kind"] = b"GP\x00\x01", srs, 1, _POINT_Z
        blobs["place"] = table["place"]
        shapes = blobs.view(f"V{_POINT_BLOB.itemsize}").tolist()
        database.executemany(statement, zip(shapes, *(table[name].tolist() for name in names), strict=True))

"""Write GeoPackages through GDAL's own bindings: points, or a copy of footprints with more fields."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.records.arrays import Floats, Integers, Records
from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Polygon

_POINT_BLOB = np.dtype(
    [("start", "S4"), ("srs", "<i4"), ("order", "u1"), ("kind", "<u4"), ("place", "<f8", 3)]
)
_POINT_Z = 1001
LAYER = "buildings"
_OWN_COLUMNS = (("FID", "fid"), ("GEOMETRY_NAME", "geom"))
"""The option that renames each of a GeoPackage's own columns, and the name that a field may have taken."""


def _bindings() -> tuple[Any, Any, Any]:
    """Return the modules gdal, ogr and osr."""
    try:
        return import_module("osgeo.gdal"), import_module("osgeo.ogr"), import_module("osgeo.osr")
    except ImportError as error:
        raise TomoSARError(
            "Vector layers need GDAL's Python bindings (osgeo). Use the Python of QGIS, or install them."
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep GDAL's messages from the console, and raise its exceptions, if it has any on, as `OSError`."""
    gdal = _bindings()[0]
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    gdal.ErrorReset()
    try:
        yield
    except (RuntimeError, sqlite3.Error) as error:
        raise OSError(str(error)) from error
    finally:
        gdal.PopErrorHandler()


def _require(succeeded: bool) -> None:
    """Raise GDAL's last error unless its call `succeeded`."""
    if not succeeded:
        raise OSError(_bindings()[0].GetLastErrorMsg() or "GDAL gave no reason")


def _open_vector(path: Path, *, update: bool = False) -> Any:
    """Return a vector dataset, or raise `OSError`."""
    gdal = _bindings()[0]
    with _quietly():
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | (gdal.OF_UPDATE if update else 0))
        _require(dataset is not None)
    return dataset


def check_replaceable(target: Path, layer: str) -> None:
    """Refuse to replace a GeoPackage unless it holds only our `layer`, and is not being edited."""
    _bindings()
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
    with _quietly():
        _create_points(path, fields, crs_wkt, provenance)
        with closing(sqlite3.connect(path)) as database, database:
            _insert(database, tables, list(fields))
        dataset = _open_vector(path, update=True)
        dataset.ExecuteSQL("RECOMPUTE EXTENT ON points")
        answer = dataset.ExecuteSQL("SELECT CreateSpatialIndex('points', 'geom')")
        indexed = answer is not None and answer.GetNextFeature().GetField(0) == 1
        dataset.ReleaseResultSet(answer)
        del dataset
        _require(indexed)


def _create_points(path: Path, fields: Mapping[str, bool], crs_wkt: str, provenance: str) -> None:
    gdal, ogr, osr = _bindings()
    dataset = gdal.GetDriverByName("GPKG").Create(str(path), 0, 0, 0, gdal.GDT_Unknown)
    _require(dataset is not None)
    layer = dataset.CreateLayer(
        "points", osr.SpatialReference(crs_wkt), ogr.wkbPoint25D, ["SPATIAL_INDEX=NO"]
    )
    _require(layer is not None)
    _add_fields(layer, fields, provenance)


def _add_fields(layer: Any, fields: Mapping[str, bool], provenance: str) -> None:
    """Give a layer its record, and fields that are whole numbers or not."""
    ogr = _bindings()[1]
    layer.SetMetadataItem(PROVENANCE_TAG, provenance)
    for name, whole in fields.items():
        _require(layer.CreateField(ogr.FieldDefn(name, ogr.OFTInteger64 if whole else ogr.OFTReal)) == 0)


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


class Footprints:
    """A polygon layer in any format and CRS that GDAL reads.

    Args:
        path: The file.
        layer: The layer's name, if the file has several.
        crs: The CRS in which its outlines are wanted.

    Attributes:
        files: The file and its sidecars.
        field_names: Its fields.
    """

    def __init__(self, path: Path, layer: str | None, crs: CRS) -> None:
        self._path, ogr = path, _bindings()[1]
        try:
            dataset = _open_vector(path)
        except OSError as error:
            raise InputError(f"The footprints {path} cannot be read. Give a file of polygons.") from error
        names = [dataset.GetLayer(index).GetName() for index in range(dataset.GetLayerCount())]
        if layer not in names and (layer or len(names) != 1):
            raise InputError(f"The footprints {path} have the layers {names}. Name one of them.")
        self._name = layer or names[0]
        found = dataset.GetLayerByName(self._name)
        kind = ogr.GT_Flatten(ogr.GT_GetLinear(found.GetGeomType()))
        if kind not in (ogr.wkbPolygon, ogr.wkbMultiPolygon, ogr.wkbUnknown):
            raise InputError(
                f"The footprints {path} are of type {ogr.GeometryTypeToName(kind)}. Give polygons."
            )
        system = found.GetSpatialRef()
        try:
            self._transformer = Transformer.from_crs(
                system.ExportToWkt() if system else "", crs, always_xy=True
            )
        except ProjError as error:
            raise InputError(f"The footprints {path} have no usable CRS. Assign them their CRS.") from error
        self.files = [Path(name) for name in dataset.GetFileList() or [path]]
        self.field_names = [field.GetName() for field in found.schema]

    def rings(self, feedback: Feedback) -> Iterator[Floats]:
        """Yield the corners of every outline and courtyard, ordered with the building on the left."""
        dataset = _open_vector(self._path)
        for feature in dataset.GetLayerByName(self._name):
            feedback.check()
            for ring, outer in _rings(feature, self._transformer):
                x, y = (ring - ring[0]).T
                yield ring if (x @ np.roll(y, -1) > y @ np.roll(x, -1)) == outer else ring[::-1]

    @contextmanager
    def copy(
        self, target: Path, fields: Mapping[str, bool], provenance: str, feedback: Feedback
    ) -> Iterator["FootprintCopy"]:
        """Write a GeoPackage of the footprints, and yield it so that its further fields can be filled.

        Args:
            target: The file.
            fields: Whether each further field is a whole number, by name.
            provenance: The record to keep in the file.
            feedback: May cancel.
        """
        with _quietly():
            dataset = self._translate(target, feedback)
            copy = FootprintCopy(dataset.GetLayer(0), self._transformer)
            try:
                _add_fields(copy.layer, fields, provenance)
                dataset.StartTransaction()
                yield copy
                _require(dataset.CommitTransaction() == 0)
            finally:
                copy.layer = dataset = None  # This closes the file, even if a traceback keeps the frame.

    def _translate(self, target: Path, feedback: Feedback) -> Any:
        taken = {name.lower() for name in self.field_names}
        try:
            dataset = _bindings()[0].VectorTranslate(
                str(target),
                str(self._path),
                format="GPKG",
                layers=[self._name],
                layerName=LAYER,
                geometryType="PROMOTE_TO_MULTI",
                layerCreationOptions=[f"{key}=sar_{name}" for key, name in _OWN_COLUMNS if name in taken],
                callback=lambda *_: int(not feedback.cancelled()),
            )
        except RuntimeError:
            feedback.check()
            raise
        if dataset is None:
            feedback.check()
        _require(dataset is not None)
        return dataset


class FootprintCopy:
    """The layer being written. Its outlines and bounds are in the CRS that was asked for."""

    def __init__(self, layer: Any, transformer: Transformer) -> None:
        self.layer, self._transformer = layer, transformer

    def within(self, low: Floats, high: Floats, band: float, feedback: Feedback) -> Integers:
        """Return the ids of the features that meet a box, in bands of a width, so that neighbours follow."""

        def envelopes() -> Iterator[float]:
            for feature in self.layer:
                feedback.check()
                if (shape := feature.GetGeometryRef()) is not None:
                    yield from (feature.GetFID(), *shape.GetEnvelope())

        table = np.fromiter(envelopes(), float).reshape(-1, 5)
        corners = project(self._transformer, table[:, [1, 1, 2, 2]], table[:, [3, 4, 3, 4]]).T
        meets = ((corners.min(axis=0) <= high) & (corners.max(axis=0) >= low)).all(axis=1)
        x, y = corners[0, meets].T
        return np.asarray(table[meets, 0][np.lexsort((y, x // band))], np.int64)

    def visit(
        self, ids: Integers, describe: Callable[[Polygon], Mapping[str, float] | None], feedback: Feedback
    ) -> None:
        """Give `describe` the rings of each of these features, and store the values that it returns."""
        for done, number in enumerate(ids, 1):
            feature = self.layer.GetFeature(int(number))
            rings = tuple(ring for ring, _ in _rings(feature, self._transformer))
            if rings and (values := describe(rings)):
                for name, value in values.items():
                    feature.SetField(name, value)
                _require(self.layer.SetFeature(feature) == 0)
            feedback.step(done / len(ids))


def _rings(feature: Any, transformer: Transformer) -> list[tuple[Floats, bool]]:
    """Return the corners of each ring of a feature's polygons, and whether it is an outer one."""
    shape, ogr = feature.GetGeometryRef(), _bindings()[1]
    parts = None if shape is None else ogr.ForceToMultiPolygon(shape.GetLinearGeometry())
    if parts is None or ogr.GT_Flatten(parts.GetGeometryType()) != ogr.wkbMultiPolygon:
        return []
    rings = [
        (np.column_stack(transformer.transform(*np.array(ring.GetPoints()).T[:2].tolist())), not number)
        for part in parts
        for number, ring in enumerate(part)
        if ring.GetPointCount() > 2
    ]
    return rings if all(np.isfinite(ring).all() for ring, _ in rings) else []

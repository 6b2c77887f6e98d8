"""Write GeoPackages. GDAL makes the file and SQLite fills it, which spares a call for each value."""

import sqlite3
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.clouds.packed_rtree import InsertedRtree, insert_rows, point_index, quoted
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.sqlite_uri import read_only_uri
from tomosar_plugin.io.vectors.binding import binding
from tomosar_plugin.io.vectors.wkb import multipolygon_wkb, polygons_of
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Polygon

_POINT_BLOB = np.dtype(
    [("start", "S4"), ("srs", "<i4"), ("order", "u1"), ("kind", "<u4"), ("place", "<f8", 3)]
)
_POINT_Z = 1001
_POLYGON_HEADER = struct.Struct("<4si4d")


def check_replaceable(target: Path, layer: str) -> None:
    """Refuse to replace a GeoPackage unless it holds only our `layer`, and is not being edited."""
    binding()
    if not (target.exists() and target.stat().st_size):
        return
    journal = target.with_name(f"{target.name}-wal")
    if journal.exists() and journal.stat().st_size:
        raise InputError(f"The output {target} is open for editing. Close it, or choose another name.")
    try:
        with closing(sqlite3.connect(read_only_uri(target), uri=True)) as database:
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
    path: Path,
    tables: Iterable[Records],
    fields: Mapping[str, bool | str],
    crs_wkt: str,
    provenance: str,
    feedback: Feedback | None = None,
) -> None:
    """Write the layer ``points``, with a spatial index.

    Args:
        path: The file.
        tables: The points, with x, y and z as ``place``, and each of `fields`. NaN is stored as NULL.
        fields: By name, whether each field is a whole number, or else "TEXT" or "DATE". A date is given
            as the number YYYYMMDD with 0 for none, as datetime64, or as ISO text.
        crs_wkt: The coordinate system.
        provenance: The record to keep in the file.
        feedback: Is told if the index must be made the slow way.
    """
    types = {
        name: kind.upper() if isinstance(kind, str) else "INTEGER" if kind else "REAL"
        for name, kind in fields.items()
    }
    with new_layer(path, "points", "Point Z", types, crs_wkt, provenance) as layer:
        if feedback and isinstance(layer.points, InsertedRtree):
            feedback.info(
                "This SQLite is in defensive mode, so the spatial index is filled point by point, "
                "which takes longer."
            )
        for table in tables:
            layer.add_points(table["place"], [stored(table[name], kind) for name, kind in types.items()])


def stored(values: NDArray[Any], kind: str) -> list[Any]:
    """Return values as SQLite takes them for a column of a type."""
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    if kind != "DATE":
        return list(values.tolist())
    if values.dtype.kind in "iuf":
        days = np.nan_to_num(values).astype(int).tolist()
        return [f"{day // 10000:04}-{day // 100 % 100:02}-{day % 100:02}" if day else None for day in days]
    return [day and day.isoformat() for day in values.astype("datetime64[D]").tolist()]


@contextmanager
def new_layer(
    path: Path, name: str, kind: str, fields: Mapping[str, str], crs: str, provenance: str
) -> Iterator["Layer"]:
    """Write a file of one layer with a spatial index, and yield the layer to be filled.

    Args:
        path: The file.
        name: The layer's name.
        kind: "Point Z" or "MultiPolygon".
        fields: The GeoPackage type of each field, by name.
        crs: The coordinate system.
        provenance: The record to keep in the file.
    """
    taken = {field.lower() for field in fields}
    key, shape = (f"sar_{own}" if own in taken else own for own in ("fid", "geom"))
    binding().create(
        path, name, kind, crs, {PROVENANCE_TAG: provenance}, {"FID": key, "GEOMETRY_NAME": shape}
    )
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("BEGIN")
            # The triggers that keep the index call functions that only GDAL has.
            query = "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?"
            triggers = database.execute(query, [name]).fetchall()
            for trigger, _ in triggers:
                database.execute(f"DROP TRIGGER {quoted(trigger)}")
            layer = Layer(database, name, key, shape, fields)
            yield layer
            layer.finish()
            for _, statement in triggers:
                database.execute(statement)
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


class Layer:
    """A layer being written. In its statements all names are quoted, and all values are bound.

    Attributes:
        points: The spatial index of its points.
    """

    def __init__(
        self, database: sqlite3.Connection, name: str, key: str, shape: str, fields: Mapping[str, str]
    ) -> None:
        self._database, self._count = database, 0
        self._table, self._key, self._shape = map(quoted, (name, key, shape))
        self._low, self._high = np.full(2, np.inf), np.full(2, -np.inf)
        (self._srs,) = database.execute("SELECT srs_id FROM gpkg_geometry_columns").fetchone()
        for field, kind in fields.items():
            database.execute(f"ALTER TABLE {self._table} ADD COLUMN {quoted(field)} {kind}")
        self._insert = f"INSERT INTO {self._table} VALUES (?, ?{', ?' * len(fields)})"  # nosec B608
        self._index = f"INSERT INTO {quoted(f'rtree_{name}_{shape}')} VALUES (?, ?, ?, ?, ?)"  # nosec B608
        self.points = point_index(database, f"rtree_{name}_{shape}")

    def add_points(self, places: NDArray[Any], columns: Sequence[list[Any]]) -> None:
        """Append points, (points, 3), with the values of each field."""
        blobs = np.empty(len(places), _POINT_BLOB)
        blobs["start"], blobs["srs"], blobs["order"], blobs["kind"] = b"GP\x00\x01", self._srs, 1, _POINT_Z
        blobs["place"] = places
        ids = range(self._count + 1, self._count + 1 + len(places))
        # SQLite's module binds a bytearray at once, but first seeks an adapter for bytes.
        shapes = list(map(bytearray, blobs.view(f"V{_POINT_BLOB.itemsize}").tolist()))
        insert_rows(self._database, self._table, [ids, shapes, *columns])
        self.points.add(places[:, :2])
        self._count += len(places)
        self._extend(places[:, :2])

    def add_polygons(self, number: int, polygons: list[Polygon], values: Sequence[Any]) -> None:
        """Append a feature with its id, and the values of each field. Without polygons it has no shape."""
        blob = None
        if polygons:
            self._extend(corners := np.concatenate([polygon[0] for polygon in polygons]))
            box = np.column_stack([corners.min(axis=0), corners.max(axis=0)]).ravel().tolist()
            blob = _POLYGON_HEADER.pack(b"GP\x00\x03", self._srs, *box) + multipolygon_wkb(polygons)
            self._database.execute(self._index, [number, *box])
        self._database.execute(self._insert, [number, blob, *values])
        self._count += 1

    def polygons(self, number: int) -> list[Polygon]:
        """Return the shape of a feature that has one."""
        query = f"SELECT {self._shape} FROM {self._table} WHERE {self._key} = ?"  # nosec B608
        return polygons_of(self._database.execute(query, [number]).fetchone()[0][_POLYGON_HEADER.size :])

    def values(self, number: int) -> dict[str, Any]:
        """Return the fields of a feature by name."""
        query = f"SELECT * FROM {self._table} WHERE {self._key} = ?"  # nosec B608
        answer = self._database.execute(query, [number])
        return dict(zip([each[0] for each in answer.description[2:]], answer.fetchone()[2:], strict=True))

    def update(self, number: int, values: Mapping[str, Any]) -> None:
        """Set some fields of a feature."""
        changes = ", ".join(f"{quoted(name)} = ?" for name in values)
        statement = f"UPDATE {self._table} SET {changes} WHERE {self._key} = ?"  # nosec B608
        self._database.execute(statement, [*values.values(), number])

    def finish(self) -> None:
        """Store the points' index, the count and the extent."""
        self.points.finish()
        self._database.execute("UPDATE gpkg_ogr_contents SET feature_count = ?", [self._count])
        if np.isfinite(extent := [*self._low, *self._high]).all():
            self._database.execute("UPDATE gpkg_contents SET min_x=?, min_y=?, max_x=?, max_y=?", extent)

    def _extend(self, places: NDArray[Any]) -> None:
        self._low = np.minimum(self._low, places.min(axis=0, initial=np.inf))
        self._high = np.maximum(self._high, places.max(axis=0, initial=-np.inf))

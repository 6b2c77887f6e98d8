"""Read a layer of building footprints, and write a copy of it with further fields."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.io.clouds.geopackage import add_fields, bindings, open_vector, quietly, require
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Polygon

LAYER = "buildings"

_OWN_COLUMNS = (("FID", "fid"), ("GEOMETRY_NAME", "geom"))
"""The option that renames each of a GeoPackage's own columns, and the name that a field may have taken."""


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
        self._path, ogr = path, bindings()[1]
        try:
            dataset = open_vector(path)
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
        with quietly():
            dataset = self._translate(target, feedback)
            copy = FootprintCopy(dataset.GetLayer(0), self._transformer)
            try:
                add_fields(copy.layer, fields, provenance)
                dataset.StartTransaction()
                yield copy
                require(dataset.CommitTransaction() == 0)
            finally:
                copy.layer = dataset = None  # This closes the file, even if a traceback keeps the frame.

    def _translate(self, target: Path, feedback: Feedback) -> Any:
        taken = {name.lower() for name in self.field_names}
        try:
            dataset = bindings()[0].VectorTranslate(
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
        require(dataset is not None)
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
            if (rings := self._rings(feature)) and (values := describe(rings)):
                for name, value in values.items():
                    feature.SetField(name, value)
                require(self.layer.SetFeature(feature) == 0)
            feedback.step(done / len(ids))

    def _rings(self, feature: Any) -> Polygon:
        shape, ogr = feature.GetGeometryRef(), bindings()[1]
        parts = ogr.ForceToMultiPolygon(shape.GetLinearGeometry())
        if ogr.GT_Flatten(parts.GetGeometryType()) != ogr.wkbMultiPolygon:
            return ()
        corners = [np.array(ring.GetPoints()) for part in parts for ring in part if ring.GetPointCount() > 2]
        rings = tuple(np.column_stack(self._transformer.transform(*ring.T[:2].tolist())) for ring in corners)
        return rings if all(np.isfinite(ring).all() for ring in rings) else ()

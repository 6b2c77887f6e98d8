"""Read a layer of building footprints, and write a copy of it with further fields."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.io.clouds.geopackage import add_fields, bindings, open_vector, quietly, require
from tomosar_plugin.model.area import Polygon
from tomosar_plugin.model.arrays import Floats
from tomosar_plugin.model.errors import InputError
from tomosar_plugin.model.feedback import Feedback

LAYER = "buildings"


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

    def annotate(
        self,
        target: Path,
        fields: Mapping[str, bool],
        describe: Callable[[Polygon], Mapping[str, float]],
        *,
        band: float,
        provenance: str,
        feedback: Feedback,
    ) -> None:
        """Write a GeoPackage of the footprints, with their own fields and further ones.

        Args:
            target: The file.
            fields: Whether each further field is a whole number, by name.
            describe: Gives those values for a footprint's rings.
            band: Footprints are visited in bands of this width, so that neighbours come together.
            provenance: The record to keep in the file.
            feedback: Gets the progress, and may cancel.
        """
        with quietly():
            dataset = self._copy(target)
            try:
                layer = dataset.GetLayer(0)
                add_fields(layer, fields, provenance)
                order = self._order(layer, band, feedback)
                dataset.StartTransaction()
                for done, number in enumerate(order, 1):
                    feature = layer.GetFeature(int(number))
                    for name, value in describe(self._rings(feature)).items():
                        feature.SetField(name, value)
                    require(layer.SetFeature(feature) == 0)
                    feedback.step(done / len(order))
                require(dataset.CommitTransaction() == 0)
            finally:
                layer = dataset = None  # This closes the file, even if a traceback keeps the frame.

    def _copy(self, target: Path) -> Any:
        dataset = bindings()[0].VectorTranslate(
            str(target),
            str(self._path),
            format="GPKG",
            layers=[self._name],
            layerName=LAYER,
            geometryType="PROMOTE_TO_MULTI",
            # A field of the name that GeoPackages give their key need not be unique.
            layerCreationOptions=["FID=sar_fid"] if "fid" in map(str.lower, self.field_names) else [],
        )
        require(dataset is not None)
        return dataset

    def _order(self, layer: Any, band: float, feedback: Feedback) -> Floats:
        """Return the ids of the features that have an outline, with neighbours together."""

        def corners() -> Iterator[float]:
            for feature in layer:
                feedback.check()
                if rings := self._rings(feature):
                    yield from (feature.GetFID(), *rings[0][0])

        numbers, x, y = np.fromiter(corners(), float).reshape(-1, 3).T
        return np.asarray(numbers[np.lexsort((y, x // band))])

    def _rings(self, feature: Any) -> Polygon:
        shape, ogr = feature.GetGeometryRef(), bindings()[1]
        if shape is None:
            return ()
        parts = ogr.ForceToMultiPolygon(shape.GetLinearGeometry())
        if ogr.GT_Flatten(parts.GetGeometryType()) != ogr.wkbMultiPolygon:
            return ()
        corners = [np.array(ring.GetPoints()) for part in parts for ring in part if ring.GetPointCount() > 2]
        rings = tuple(np.column_stack(self._transformer.transform(*ring.T[:2].tolist())) for ring in corners)
        return rings if all(np.isfinite(ring).all() for ring in rings) else ()

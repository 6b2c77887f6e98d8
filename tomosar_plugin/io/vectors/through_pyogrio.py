"""Vector layers through pyogrio and shapely, whose own GDAL and GEOS must never load into QGIS."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely

from tomosar_plugin.io.vectors.binding import Feature, LayerInfo, column_type

_FEATURES_AT_ONCE = 50_000
_SIDECARS = (".dbf", ".shx", ".prj", ".cpg")


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep GDAL's warnings from the console, and raise its errors as `OSError`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
            raise OSError(str(error)) from error


def layer_names(path: Path) -> list[str]:
    """Return the layers of a file."""
    with _quietly():
        return [name for name, _ in pyogrio.list_layers(path)]


def layer_info(path: Path, name: str) -> LayerInfo:
    """Return a layer's header."""
    with _quietly():
        info = pyogrio.read_info(path, layer=name)
    types = map(column_type, info["ogr_types"], info["ogr_subtypes"])
    return LayerInfo(
        str(info["geometry_type"]),
        info["crs"] or "",
        dict(zip(info["fields"], types, strict=True)),
        [path, *filter(Path.exists, map(path.with_suffix, _SIDECARS))],
        info["driver"] == "GPKG",
    )


def features(path: Path, name: str) -> Iterator[Feature]:
    """Yield the features of a layer."""
    for start in count(0, _FEATURES_AT_ONCE):
        with _quietly():
            _, ids, shapes, columns = pyogrio.raw.read(
                path,
                layer=name,
                skip_features=start,
                max_features=_FEATURES_AT_ONCE,
                return_fids=True,
                datetime_as_string=True,
            )
        for number, shape, *values in zip(ids.tolist(), shapes, *(c.tolist() for c in columns), strict=True):
            yield number, shape, [_value(value) for value in values]
        if len(ids) < _FEATURES_AT_ONCE:
            return


def _value(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return json.dumps(value.tolist(), ensure_ascii=False)
    return value.isoformat() if hasattr(value, "isoformat") else value


def union(polygons: list[bytes]) -> bytes:
    """Return the area that any of some polygons covers, valid even if they are not. All are WKB."""
    with _quietly():
        return bytes(shapely.union_all(shapely.make_valid(shapely.from_wkb(polygons))).wkb)


def create(
    path: Path, name: str, kind: str, crs: str, metadata: Mapping[str, str], options: Mapping[str, str]
) -> None:
    """Write a GeoPackage with an empty layer, whose `kind` is "Point Z" or "MultiPolygon"."""
    with _quietly():
        pyogrio.raw.write(
            str(path),
            np.empty(0, object),
            [],
            [],
            layer=name,
            driver="GPKG",
            geometry_type=kind,
            crs=crs,
            layer_metadata=dict(metadata),
            dataset_options={"VERSION": "1.2"},  # Older QGIS warns of later ones.
            layer_options=dict(options),
        )

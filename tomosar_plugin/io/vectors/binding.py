"""OGR is reached through `osgeo` where that is installed, as in QGIS, and through pyogrio elsewhere."""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from tomosar_plugin.records.errors import TomoSARError

Feature = tuple[int, bytes | None, list[Any]]
"""A feature's id, its shape as WKB without curves, and its values as SQLite takes them."""


class LayerInfo(NamedTuple):
    """What a layer's header tells.

    Attributes:
        kind: The name of its geometry type.
        crs: Its coordinate system, or "".
        fields: The GeoPackage type of each field, by name.
        files: The file and its sidecars.
        has_keys: Whether its features' ids are a database's keys, and so unique.
    """

    kind: str
    crs: str
    fields: dict[str, str]
    files: list[Path]
    has_keys: bool


def column_type(ogr_type: str, ogr_subtype: str) -> str:
    """Return the GeoPackage type for one of OGR's, with or without its prefix. Lists become text."""
    types = {"Integer": "MEDIUMINT", "Integer64": "INTEGER", "Real": "REAL", "Binary": "BLOB"}
    types |= {"Date": "DATE", "DateTime": "DATETIME"}
    found = types.get(ogr_type.removeprefix("OFT"), "TEXT")
    return "BOOLEAN" if found == "MEDIUMINT" and ogr_subtype.endswith("Boolean") else found


@cache
def binding() -> Any:
    """Return the module through which OGR is reached. Its functions raise `OSError`."""
    try:
        return import_module("tomosar_plugin.io.vectors.through_osgeo")
    except ImportError:
        try:
            return import_module("tomosar_plugin.io.vectors.through_pyogrio")
        except ImportError as error:
            raise TomoSARError(
                "Vector layers need the Python of QGIS, or else pyogrio and shapely. Install these two."
            ) from error

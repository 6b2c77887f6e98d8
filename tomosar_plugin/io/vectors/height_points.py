"""Read reference heights from a layer of points or plots."""

import struct
from pathlib import Path

import numpy as np

from tomosar_plugin.io.vectors.binding import binding
from tomosar_plugin.io.vectors.wkb import polygons_of
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError

_POINT, _MULTIPOINT, _HEADER_BYTES = 1, 4, 9


def read_height_points(path: Path, field: str) -> tuple[Floats, str, list[Path]]:
    """Return x, y and height, (features, 3), with NaN for what a feature lacks, the CRS, and the files."""
    try:
        names = binding().layer_names(path)
        if len(names) != 1:
            raise InputError(f"The references {path} have the layers {names}. Give a file with one.")
        info = binding().layer_info(path, names[0])
        if field not in info.fields:
            raise InputError(f"The references have no field {field!r}. Give one of {list(info.fields)}.")
        if not info.crs:
            raise InputError(f"The references {path} have no CRS. Assign them their CRS.")
        column = list(info.fields).index(field)
        rows = [
            (*_place(wkb), _number(values[column])) for _, wkb, values in binding().features(path, names[0])
        ]
    except OSError as error:
        raise InputError(
            f"The references {path} cannot be read as points. Give a vector file, or a raster and no field."
        ) from error
    return np.reshape(rows, (-1, 3)), info.crs, info.files


def _place(wkb: bytes | None) -> tuple[float, float]:
    """Return a lone point, or the middle of a plot's bounds."""
    if not wkb:
        return np.nan, np.nan
    order = "<" if wkb[0] else ">"
    code, count = struct.unpack_from(f"{order}II", wkb, 1)
    kind = (code & 0xFFFF) % 1000
    if kind == _POINT:
        return struct.unpack_from(f"{order}dd", wkb, 5)
    if kind == _MULTIPOINT and count == 1:
        return _place(wkb[_HEADER_BYTES:])
    corners = np.concatenate([polygon[0] for polygon in polygons_of(wkb)] or [np.full((1, 2), np.nan)])
    x, y = (corners.min(axis=0) + corners.max(axis=0)) / 2
    return x, y


def _number(value: str | float | None) -> float:
    try:
        return np.nan if value is None else float(value)
    except ValueError:
        return np.nan

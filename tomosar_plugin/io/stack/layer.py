"""The stack layer: a GeoTIFF of the mean amplitude that carries the stack's description.

The description is versioned JSON, with paths relative to the layer's folder.
Each record is an object with its fields and a ``kind``. A field that is absent takes its default, so a
field with a default can be added without a new version. A reader refuses a field or a kind that it does
not know, as it could change what the pixels mean.
"""

import base64
import json
import math
import os
from dataclasses import MISSING, fields, replace
from datetime import date
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.styles import ramp_style
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.network_maps import NetworkMaps
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack import UNDATED, Stack
from tomosar_plugin.records.stack_geometry import MapGeometry, Orbit, OrbitGeometry, PixelGeometry, Viewing
from tomosar_plugin.records.stack_sources import (
    DemTerrain,
    Hdf5Band,
    Image,
    LevelTerrain,
    LutBand,
    PixelTerrain,
    PolarBand,
    RasterBand,
    RawBand,
)
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.version import VERSION
from tomosar_plugin.records.window import Window

SUFFIXES = (".tif", ".tiff")

_RECORD = "STACK"

FORMAT_VERSION = 2
"""Version 1 lacks some fields, and is read as it is."""

_ARRAYS: dict[Any, tuple[str, str]] = {Complexes: ("complex64_le", "<c8"), Floats: ("float32_le", "<f4")}

_type_hints = cache(get_type_hints)

_KINDS: dict[type, str] = {
    DemTerrain: "dem_terrain",
    Hdf5Band: "hdf5_band",
    Image: "image",
    LevelTerrain: "level_terrain",
    LutBand: "lut_band",
    MapGeometry: "map_geometry",
    NetworkMaps: "network_maps",
    Orbit: "orbit",
    OrbitGeometry: "orbit_geometry",
    PhaseScreen: "phase_screen",
    PixelGeometry: "pixel_geometry",
    PixelTerrain: "pixel_terrain",
    PolarBand: "polar_band",
    RasterBand: "raster_band",
    RawBand: "raw_band",
    Stack: "stack",
    Timing: "timing",
    Viewing: "viewing",
    Window: "window",
}


def layer_layout(stack: Stack, grid: RasterLayout, layer: Path) -> RasterLayout:
    """Return the layout, on `grid`, of the layer whose final name will be `layer`."""
    tags = {
        "TOMOSAR_VERSION": VERSION,
        "IMAGES": str(stack.image_count),
        "DATES": stack.period,
        "REFERENCE_DATE": stack.label(stack.reference_index),
        "CALIBRATED": "yes" if stack.screen else "no",
    }
    records = {_RECORD: describe(stack, layer)}
    return replace(
        grid, dtype="float32", nodata=np.nan, bands=("Mean amplitude",), tags=tags, records=records
    )


def write_layer_style(path: Path, black: float, white: float) -> None:
    """Write the QGIS style that shows amplitudes from `black` to `white`."""
    path.write_text(ramp_style(("#000000", "#ffffff"), black, white, ""), "utf-8")


def is_stack_layer(path: Path) -> bool:
    """Return whether a file is a raster that describes a stack."""
    try:
        return path.is_file() and _RECORD in read_layout(path).records
    except InputError:
        return False


def read_stack_layer(layer: Path) -> Stack:
    """Return the stack that a layer describes, having checked that its images are where it says."""
    text = read_layout(layer).records.get(_RECORD)
    if text is None:
        raise InputError(
            f"{layer} is a plain raster, not a stack layer. Make one with 'Import stack' or 'Build stack'. "
            "A clipped or converted copy of a stack layer loses its description."
        )
    stack = parse_description(text, layer)
    absent = [path for path in replace(stack, headers=()).files if not path.exists()]
    if absent:
        raise InputError(
            f"The stack layer {layer} needs {absent[0]}, which does not exist ({len(absent)} missing). "
            "Move the layer and its images together, or make the stack again."
        )
    return stack


class _UnknownNameError(Exception):
    """A field or a kind that this version does not have."""


def describe(stack: Stack, layer: Path) -> str:
    """Return the description that the file `layer` will carry."""
    record = _encode(replace(stack, path=None), layer.parent.resolve())
    document = {"format_version": FORMAT_VERSION, "written_by": VERSION, "stack": record}
    return json.dumps(document, separators=(",", ":"), allow_nan=False)


def parse_description(text: str, layer: Path) -> Stack:
    """Return the stack that the file `layer` describes with `text`."""
    try:
        document = json.loads(text)
        version = document["format_version"]
        if version in range(1, FORMAT_VERSION + 1):
            stack: Stack = _decode(document["stack"], Stack, layer.resolve().parent)
            return replace(stack, path=layer)
    except _UnknownNameError as error:
        raise InputError(
            f"The stack layer {layer} was written by TomoSAR {document.get('written_by')} and uses "
            f"{str(error)[:40]!r}, which TomoSAR {VERSION} does not know. "
            "Update TomoSAR, or make the stack again."
        ) from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"The description in the stack layer {layer} is damaged ({error}). Make the stack again."
        ) from error
    raise InputError(
        f"The stack layer {layer} has format version {version}, and this TomoSAR reads up to version "
        f"{FORMAT_VERSION}. Update TomoSAR, or make the stack again."
    )


def _encode(value: Any, folder: Path) -> Any:
    if type(value) in _KINDS:
        return {"kind": _KINDS[type(value)]} | {
            field.name: _encode(item, folder)
            for field in fields(value)
            if (item := getattr(value, field.name)) is not None or field.default not in (None, MISSING)
        }
    if isinstance(value, tuple | list):
        return [_encode(item, folder) for item in value]
    if isinstance(value, np.ndarray):
        name, dtype = _ARRAYS[Complexes if np.iscomplexobj(value) else Floats]
        return {"shape": value.shape, name: base64.b64encode(value.astype(dtype).tobytes()).decode()}
    if isinstance(value, Path):
        return _relative(value, folder)
    if isinstance(value, date):
        return None if value == UNDATED else value.isoformat()
    return value.item() if isinstance(value, np.generic) else value


def _relative(path: Path, folder: Path) -> str:
    """Of the ways to a file with and without links to folders, take the one that climbs least."""
    ways: list[Path] = []
    for candidate in (path.parent.resolve() / path.name, path.absolute()):
        if candidate.drive == folder.drive and (not ways or ".." not in candidate.parts):
            ways.append(Path(os.path.relpath(candidate, folder)))
    return min(ways, key=lambda way: way.parts.count(".."), default=path.absolute()).as_posix()


def _decode(value: Any, hint: Any, folder: Path) -> Any:
    if hint in _ARRAYS:
        name, dtype = _ARRAYS[hint]
        return np.frombuffer(base64.b64decode(value[name]), dtype).reshape(value["shape"])
    if isinstance(value, dict) and value["kind"] not in _KINDS.values():
        raise _UnknownNameError(value["kind"])
    if get_origin(hint) is UnionType:
        return _decode(value, _alternative(value, get_args(hint)), folder)
    if get_origin(hint) is tuple and isinstance(value, list):
        hints = get_args(hint)
        hints = hints[:1] * len(value) if hints[-1] is Ellipsis else hints
        return tuple(_decode(item, item_hint, folder) for item, item_hint in zip(value, hints, strict=True))
    if hint in _KINDS and isinstance(value, dict) and value["kind"] == _KINDS[hint]:
        return _decode_record(value, hint, folder)
    return _decode_scalar(value, hint, folder)


def _decode_record(value: dict[str, Any], record: type, folder: Path) -> Any:
    hints = _type_hints(record)
    if unknown := value.keys() - hints.keys() - {"kind"}:
        raise _UnknownNameError(min(unknown))
    required = [field.name for field in fields(record) if field.default is MISSING]
    nothing = {name: None for name in required if type(None) in get_args(hints[name])}
    items = {name: _decode(item, hints[name], folder) for name, item in value.items() if name != "kind"}
    return record(**nothing | items)


def _alternative(value: Any, hints: tuple[Any, ...]) -> Any:
    if value is None and type(None) in hints:
        return type(None)
    kind = value.get("kind") if isinstance(value, dict) else None
    return next((hint for hint in hints if _KINDS.get(hint) == kind), hints[0])


def _decode_scalar(value: Any, hint: Any, folder: Path) -> Any:
    if hint is Path:
        return Path(os.path.normpath(folder / value))
    if hint is date:
        return UNDATED if value is None else date.fromisoformat(value)
    if hint is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if hint is not float and type(value) is hint:
        return value
    raise ValueError(f"{str(value)[:40]!r} is not a valid {getattr(hint, '__name__', hint)}")

"""Digests that change whenever an input, a setting or the code does."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.source_digest import library_digest
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import DemTerrain, RasterBand

_PROBES, _PROBE_BYTES = 8, 4096


def fingerprint(stack: Stack, frame: MapFrame, *settings: object) -> str:
    """Return a digest of a stack with its files, a coordinate system, settings, and the software.

    The stack's layer and headers count only by what they say, so QGIS may store statistics beside them.
    """
    stack = replace(stack, path=None, headers=())
    longitude, latitude = np.array(stack.centre)[:, None]
    geoid_m = frame.datum.from_ellipsoid(longitude, latitude, np.zeros(1))
    stamps = [_stamp(path) for path in sorted({*stack.files, *_raster_files(stack)})]
    described = library_digest(), stack, stamps, frame.cloud_wkt, frame.centre, geoid_m, settings
    digest = hashlib.sha256()
    for part in _parts(described):
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else f"{part!r},".encode())
    return digest.hexdigest()


def _parts(value: object) -> Iterator[object]:
    """Yield a value and all within it, as arrays and as things whose `repr` tells them apart."""
    if is_dataclass(value):
        yield value if isinstance(value, RasterBand | DemTerrain) else type(value).__name__
        yield from _parts([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items()))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray):
        yield from (value.dtype.str, value.shape, value)
    elif isinstance(value, np.generic):
        yield value.item()
    elif value is None or isinstance(value, str | bytes | int | float | date | Path):
        yield value
    else:
        yield repr(value)


def _raster_files(stack: Stack) -> set[Path]:
    """Return what GDAL reads for the stack's rasters: their headers, sidecars and virtual sources."""
    waiting = {part.path for part in _parts(stack) if isinstance(part, RasterBand | DemTerrain)}
    found = set(waiting)
    while waiting:
        # A header is no raster of its own.
        with suppress(InputError), Raster(waiting.pop(), pixels_only=True) as raster:
            waiting |= set(raster.files) - found
            found |= waiting
    return found


def _stamp(path: Path) -> tuple[object, ...]:
    """Return a file's size, its times and some of its bytes: reading all would take as long as the run."""
    try:
        status = path.stat()
        probes = _probes(path, status.st_size) if path.is_file() else []
    except OSError:  # Such as a source inside an archive, which cannot be vouched for.
        return (path, os.urandom(16))
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, probes


def _probes(path: Path, size: int) -> list[bytes]:
    probes = []
    with path.open("rb") as file:
        for probe in range(_PROBES):
            file.seek(max(size - _PROBE_BYTES, 0) * probe // (_PROBES - 1))
            probes.append(file.read(_PROBE_BYTES))
    return probes

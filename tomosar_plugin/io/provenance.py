"""The record, kept in every cloud and raster, of the version and the settings that made it."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.search import Detection, Search
from tomosar_plugin.records.stack import UNDATED, Stack
from tomosar_plugin.records.version import VERSION

FORMAT_VERSION = 1
"""Rises when a field, a raster or an item of the record changes its meaning or goes away."""

SOFTWARE = f"TomoSAR {VERSION}"
PROVENANCE_TAG = "TOMOSAR_PROVENANCE"
"""The metadata item of a GeoTIFF that holds the record."""

_STACK_IDENTITY = ("dates", "reference_index", "wavelength_m", "phase_screen")
"""A layer may be renamed, and an area of interest narrows the window, so those are not compared."""
_Settings = TypeVar("_Settings", Search, Detection)


def provenance_text(settings: Mapping[str, Any]) -> str:
    """Return the record as JSON in ASCII."""
    return json.dumps(
        {"format_version": FORMAT_VERSION, "software": "TomoSAR", "version": VERSION, **settings}
    )


def parse_provenance(text: str | bytes, path: Path) -> dict[str, Any]:
    """Return the record that the file at `path` holds, or refuse one that is damaged or too new."""
    try:
        record = dict(json.loads(text))
        newer = record["format_version"] > FORMAT_VERSION
    except (LookupError, ValueError, TypeError) as error:
        raise InputError(f"The record of how {path} was made is damaged. Make the file again.") from error
    if newer:
        raise InputError(f"The file {path} is of a newer format. Upgrade TomoSAR.")
    return record


def recorded(kind: type[_Settings], record: Mapping[str, Any]) -> _Settings:
    """Return the record's `Search` or `Detection`. Keys that a later version has added are passed over."""
    key, known = kind.__name__.lower(), {field.name for field in fields(kind)}
    try:
        return kind(**{name: value for name, value in record[key].items() if name in known})
    except (LookupError, AttributeError, TypeError) as error:
        raise InputError(f"The cloud's record of its {key} is damaged. Make the cloud again.") from error


def described_stack(stack: Stack, output: Path | None = None) -> dict[str, Any]:
    """Return what the provenance says of a stack, with the way to its layer from an output's folder."""
    return (way_to(stack.path, output) if stack.path and output else {}) | {
        "layer": stack.path.name if stack.path else None,
        "window": {name: int(value) for name, value in asdict(stack.window).items()},
        "dates": [None if day == UNDATED else day.isoformat() for day in stack.timing.dates],
        "reference_index": int(stack.reference_index),
        "wavelength_m": float(stack.timing.wavelength_m),
        "phase_screen": stack.screen is not None,
    }


def way_to(layer: Path, output: Path) -> dict[str, str]:
    """Return the record's item that leads from an output's folder to a stack layer, if there is a way."""
    with suppress(ValueError):  # Windows has no relative path to another drive.
        return {"path": Path(os.path.relpath(layer.resolve(), output.resolve().parent)).as_posix()}
    return {}


def stack_paths(record: Mapping[str, Any], cloud: Path) -> list[Path]:
    """Return where the layer of a cloud's stack may be: where it was, seen from the cloud, or beside it."""
    names = (record.get("stack", {}).get(key) for key in ("path", "layer"))
    return list(dict.fromkeys((cloud.resolve().parent / str(name)).resolve() for name in names if name))


def why_not_inverted(record: Mapping[str, Any], stack: Stack) -> str | None:
    """Return how a cloud's record shows that it is no urban inversion of `stack`, or None if it can be."""
    if "merged" in record:
        return "is merged, so it has no one stack"
    if not {"detection", "search", "stack"} <= record.keys():
        return "is not from one of TomoSAR's urban inversions"
    stored, given = record["stack"], described_stack(stack)
    if any(stored.get(key) != given[key] for key in _STACK_IDENTITY):
        return (
            f"was made from {stored.get('layer') or 'a stack'}, whose dates, reference image, wavelength or "
            "calibration differ from this stack's"
        )
    return None

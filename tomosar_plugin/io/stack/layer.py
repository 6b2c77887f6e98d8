"""The stack layer: a GeoTIFF of the mean amplitude that carries the stack's description."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.stack.description import describe, parse_description
from tomosar_plugin.io.styles.qml import ramp_style
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.version import VERSION

SUFFIXES = (".tif", ".tiff")

_RECORD = "STACK"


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

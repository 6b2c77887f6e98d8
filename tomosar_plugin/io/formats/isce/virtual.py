"""Check the files behind a virtual raster. GDAL would read a truncated one as zeros, or fail much later."""

import os
import re
from pathlib import Path

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

import numpy as np

from tomosar_plugin.io.formats.isce.component import to_number
from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.text.xml_header import read_xml
from tomosar_plugin.records.errors import InputError

_DEEPEST = 5
_PIXEL_BYTES = {"Byte": 1, "Int16": 2, "UInt16": 2, "Float64": 8, "CFloat32": 8, "CFloat64": 16}
_ZIPPED = re.compile(r"/vsizip/(.+?\.zip)/.*", re.IGNORECASE)


def check_sources(path: Path, depth: int = 0) -> None:
    """Refuse a raster unless every file that it draws on is local, present and whole."""
    if path.suffix.lower() != ".vrt":
        _check_envi(path)
        return
    if depth > _DEEPEST:
        raise InputError(f"{path} lies in a loop of virtual rasters. Run ISCE2's merge step again.")
    root, sources = read_xml(path), set()
    for parent in root.iter():
        for name in parent.findall("SourceFilename"):
            source = _source(path, name)
            if parent.get("subClass") == "VRTRawRasterBand":
                _check_size(source, _raw_bytes(root, parent), path)
            else:
                sources.add(source)
    for source in sorted(sources):
        check_sources(source, depth + 1)


def _source(vrt: Path, name: Element) -> Path:
    text = (name.text or "").strip()
    text = zipped.group(1) if (zipped := _ZIPPED.fullmatch(text)) else text
    source = vrt.parent / text if name.get("relativeToVRT") == "1" else Path(text)
    if not source.is_file():
        raise InputError(
            f"{vrt} is virtual and reads {os.path.normpath(source)}, which is not a file on this computer. "
            "Put that file back, or write the merged raster out with gdal_translate -of ENVI where it opens."
        )
    return source


def _raw_bytes(root: Element, band: Element) -> float:
    rows, columns = to_number(root.get("rasterYSize", "")), to_number(root.get("rasterXSize", ""))
    size = _PIXEL_BYTES.get(band.get("dataType", ""), 4)
    pixel = to_number(band.findtext("PixelOffset", str(size)))
    line = to_number(band.findtext("LineOffset", str(pixel * columns)))
    return to_number(band.findtext("ImageOffset", "0")) + (rows - 1) * line + (columns - 1) * pixel + size


def _check_envi(path: Path) -> None:
    for header in (path.with_name(path.name + ".hdr"), path.with_suffix(".hdr")):
        if header.is_file():
            layout = read_layout(path)
            values = layout.rows * layout.columns * len(layout.bands)
            _check_size(path, values * np.dtype(layout.dtype).itemsize, header)
            return


def _check_size(path: Path, needed: float, header: Path) -> None:
    if (found := path.stat().st_size) < needed:
        raise InputError(
            f"The image {os.path.normpath(path)} has {found} bytes, but {header.name} describes "
            f"{needed:.0f}. Copy it again, or run that ISCE2 step again."
        )

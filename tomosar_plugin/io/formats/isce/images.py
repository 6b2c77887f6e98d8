"""An ISCE2 raster: a plain file with an ``.xml`` or ENVI header, or only a ``.vrt`` of bursts.

The file name within an ``.xml`` is never used, as it is wrong once the folder has moved.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomosar_plugin.io.formats.isce.component import Component, to_number
from tomosar_plugin.io.formats.isce.virtual import check_sources
from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.stack.assembly import check_size
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.io.text.reading import read_text
from tomosar_plugin.io.text.xml_header import read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack import LARGEST_SIDE
from tomosar_plugin.records.stack_sources import RasterBand, RawBand

_MOST_BANDS = 100
_DTYPES = {"short": "i2", "int": "i4", "float": "f4", "double": "f8"}
_DTYPES |= {"byte": "u1", "cshort": "c4", "cfloat": "c8", "cdouble": "c16"}


@dataclass(frozen=True)
class IsceImage:
    """A raster's size in rows and columns, and its bands."""

    shape: tuple[int, int]
    bands: tuple[RawBand | RasterBand, ...]
    is_complex: bool

    @property
    def path(self) -> Path:
        """The file that is read."""
        return self.bands[0].path


def beside(path: Path, suffix: str) -> Path:
    """Return a file's sidecar, whose name is the file's whole name and `suffix`."""
    return path.with_name(path.name + suffix)


def is_present(path: Path) -> bool:
    """Return whether there is any part of a raster."""
    return any(beside(path, suffix).is_file() for suffix in ("", ".vrt", ".xml"))


def open_image(path: Path) -> IsceImage:
    """Return the raster of this name, which must be complete and agree with its headers."""
    xml, vrt = beside(path, ".xml"), beside(path, ".vrt")
    if path.is_file() and xml.is_file():
        image = _from_xml(path, Component.read(xml))
        if vrt.is_file():
            _check_agreement(xml, image.shape, vrt, _virtual_shape(vrt))
        if len(image.bands) > 1:
            _check_interleave(image.bands[0], xml)
        with OpenFiles() as opened:
            open_band(image.bands[0], image.shape, opened)
        return image
    if vrt.is_file():
        check_sources(vrt)
        if xml.is_file():
            _check_agreement(xml, _from_xml(path, Component.read(xml)).shape, vrt, _virtual_shape(vrt))
        return _from_gdal(vrt)
    if not path.is_file():
        raise InputError(f"{path} is missing, and so is its .vrt. Copy it, or run that ISCE2 step again.")
    check_sources(path)
    return _from_gdal(path)


def _from_xml(path: Path, header: Component) -> IsceImage:
    dtype = _DTYPES.get(header.text("data_type").lower())
    order = {"l": "<", "b": ">"}.get(header.text("byte_order").lower()[:1] or "l")
    count = header.count("number_bands", _MOST_BANDS) if header.text("number_bands") else 1
    interleave = header.text("scheme").lower() if count > 1 else "bsq"
    if dtype is None:
        raise header.fault("data_type", f"one of {', '.join(_DTYPES)}")
    if order is None:
        raise header.fault("byte_order", "l or b")
    if interleave not in ("bsq", "bil", "bip"):
        raise header.fault("scheme", "BSQ, BIL or BIP")
    first = RawBand(path, order + dtype, 1, count, interleave)
    shape = header.count("length", LARGEST_SIDE), header.count("width", LARGEST_SIDE)
    return IsceImage(shape, tuple(replace(first, band=band + 1) for band in range(count)), dtype[0] == "c")


def _from_gdal(path: Path) -> IsceImage:
    layout = read_layout(path)
    check_size((layout.rows, layout.columns), path)
    bands = tuple(RasterBand(path, band + 1) for band in range(len(layout.bands)))
    return IsceImage((layout.rows, layout.columns), bands, np.dtype(layout.dtype).kind == "c")


def _virtual_shape(vrt: Path) -> tuple[float, float]:
    root = read_xml(vrt)
    return to_number(root.get("rasterYSize", "")), to_number(root.get("rasterXSize", ""))


def _check_agreement(xml: Path, shape: tuple[int, int], vrt: Path, virtual: tuple[float, float]) -> None:
    if shape != virtual:
        raise InputError(
            f"{xml} gives {shape[0]} by {shape[1]} pixels, but {vrt.name} beside it gives {virtual[0]:.0f} "
            f"by {virtual[1]:.0f}. Delete the one that is out of date, or run that ISCE2 step again."
        )


def _check_interleave(band: RawBand | RasterBand, xml: Path) -> None:
    """GDAL leaves the old ``.xml`` when it writes a file again in another order."""
    envi = band.path.with_suffix(".hdr")
    stated = envi.is_file() and re.search(r"interleave\s*=\s*(\w+)", read_text(envi).lower())
    if stated and isinstance(band, RawBand) and stated.group(1) != band.interleave:
        raise InputError(
            f"{xml} gives the order of bands as {band.interleave}, but {envi.name} gives {stated.group(1)}. "
            f"If GDAL wrote {band.path.name}, delete its .xml and .vrt. If ISCE2 did, delete {envi.name}."
        )

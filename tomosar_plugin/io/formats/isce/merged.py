"""The rasters in the merged folder of topsStack or stripmapStack, under the old names and the new.

Each is a plain file with an ``.xml`` or ENVI header, or only a ``.vrt`` of bursts.
The file name within an ``.xml`` is never used, as it is wrong once the folder has moved.
"""

import os
import re
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

import numpy as np

from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.isce.geometry import PixelBands
from tomosar_plugin.io.formats.isce.metadata import Component, to_number
from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.stack.assembly import check_dates, check_size
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.io.text import read_text, read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack import LARGEST_SIDE
from tomosar_plugin.records.stack_sources import RasterBand, RawBand

_DATED = "[12]" + "[0-9]" * 7
_GEOMETRY_NAMES = ("lon", "lat", "hgt", "los")

_MOST_BANDS = 100
_DTYPES = {"short": "i2", "int": "i4", "float": "f4", "double": "f8"}
_DTYPES |= {"byte": "u1", "cshort": "c4", "cfloat": "c8", "cdouble": "c16"}

# The type alone: read_xml parses.


_DEEPEST = 5
_PIXEL_BYTES = {"Byte": 1, "Int16": 2, "UInt16": 2, "Float64": 8, "CFloat32": 8, "CFloat64": 16}
_ZIPPED = re.compile(r"/vsizip/(.+?\.zip)/.*", re.IGNORECASE)


def find_merged(source: Path) -> list[Path]:
    """Return the merged folder that is `source`, lies in it, or holds it, if there is one."""
    if any(source.glob(f"merged/SLC/{_DATED}")):
        return [source / "merged"]
    if source.name.startswith("IW") and source.suffix == ".xml":
        return find_merged(source.parent.parent)
    candidates = [source]
    if source.name == "SLC" or ".slc" in source.suffixes or source.parent.name == "SLC":
        candidates += source.parents[:3]
    return [
        folder
        for folder in candidates
        if any(folder.glob(f"SLC/{_DATED}/*.slc*"))
        and (folder.name == "merged" or any(folder.glob("geom_*")))
    ][:1]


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


@dataclass(frozen=True)
class Merged:
    """A merged folder's images, by rising date."""

    folder: Path
    images: dict[date, IsceImage]

    @property
    def work(self) -> Path:
        """The folder in which the processor ran."""
        return self.folder.parent

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of every image."""
        return next(iter(self.images.values())).shape

    @property
    def shelves(self) -> list[Path]:
        """The folders of the reference's shelve, which only stripmapStack makes."""
        names = ("referenceShelve", "masterShelve")
        folders = [self.work, *(image.path.parent for image in self.images.values())]
        return [folder / name for folder in folders for name in names if (folder / name).is_dir()]

    @property
    def geometry_folder(self) -> Path:
        """Where the geometry rasters are, or should be."""
        old = self.folder / "geom_master"
        return old if old.is_dir() else self.folder / "geom_reference"

    def geometry(self) -> PixelBands:
        """Return the geometry rasters that have the images' size."""
        longitude, latitude, height, los = (self._geometry_image(name) for name in _GEOMETRY_NAMES)
        if len(los.bands) != 2:
            raise InputError(f"{los.path} has {len(los.bands)} band(s), not 2. Run the topo step again.")
        places = longitude.bands[0], latitude.bands[0], height.bands[0]
        return PixelBands(height.path.parent, self.shape, *places, los.bands[0], los.bands[1])

    def _geometry_image(self, name: str) -> IsceImage:
        path = _fullest(self.geometry_folder / f"{name}.rdr")
        if path is None:
            raise InputError(
                f"{self.geometry_folder} has no {name}.rdr or {name}.rdr.full. "
                "Copy that folder too, or run ISCE2's topo and merge steps."
            )
        image = open_image(path)
        if image.shape != self.shape:
            raise InputError(
                f"{image.path} has {_size(image)} pixels, but the images have {self.shape[0]} by "
                f"{self.shape[1]}. One of them is multilooked or cropped. Give both at full resolution."
            )
        return image


def read_merged(folder: Path) -> Merged:
    """Return the images of a merged folder, which must be complex, whole and of one size."""
    dated = [(day, path) for path in sorted((folder / "SLC").iterdir()) if (day := _date_of(path))]
    check_dates([day for day, _ in dated], folder / "SLC")
    images = {day: _image_in(path) for day, path in sorted(dated)}
    first = next(iter(images.values()))
    for image in images.values():
        if not image.is_complex or len(image.bands) > 1:
            raise InputError(f"{image.path} is not one complex band. Give the single-look complex images.")
        if image.shape != first.shape:
            raise InputError(
                f"{image.path} has {_size(image)} pixels, but {first.path.name} has {_size(first)}. "
                "Resample and merge all dates with one reference."
            )
    return Merged(folder, images)


def _date_of(path: Path) -> date | None:
    return next(iter(dates_in_name(path.name)), None) if path.is_dir() and path.name[0] != "." else None


def _image_in(folder: Path) -> IsceImage:
    path = _fullest(folder / f"{folder.name}.slc")
    if path is None:
        raise InputError(
            f"{folder} holds no {folder.name}.slc or {folder.name}.slc.full. "
            "Run ISCE2's last steps for that date again, or move the folder away."
        )
    return open_image(path)


def _fullest(path: Path) -> Path | None:
    """Where topsStack takes looks, it adds ``.full`` to the name of the raster without them."""
    return next((name for name in (beside(path, ".full"), path) if is_present(name)), None)


def _size(image: IsceImage) -> str:
    return f"{image.shape[0]} by {image.shape[1]}"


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
        _check_sources(vrt)
        if xml.is_file():
            _check_agreement(xml, _from_xml(path, Component.read(xml)).shape, vrt, _virtual_shape(vrt))
        return _from_gdal(vrt)
    if not path.is_file():
        raise InputError(f"{path} is missing, and so is its .vrt. Copy it, or run that ISCE2 step again.")
    _check_sources(path)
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


def _check_sources(path: Path, depth: int = 0) -> None:
    """Refuse a raster unless every file that it draws on is local, present and whole.

    GDAL would read a truncated one as zeros, or fail much later.
    """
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
        _check_sources(source, depth + 1)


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
    for header in (beside(path, ".hdr"), path.with_suffix(".hdr")):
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

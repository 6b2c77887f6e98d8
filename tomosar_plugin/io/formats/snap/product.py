"""Read a SNAP stack of single-look images, or of interferograms with one reference."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.gamma.listing import find_stacks
from tomosar_plugin.io.formats.interface import (
    ImportOptions,
    StackFormat,
    choose_polarisation,
    choose_surfaces,
    polarisation_in,
    warn_of_dropped_dates,
)
from tomosar_plugin.io.formats.snap.metadata import (
    Metadata,
    acquisitions,
    check_radar_grid,
    read_geometry,
    recorded_flattening,
    root_metadata,
    warn_of_averaging,
    wavelength_m,
)
from tomosar_plugin.io.stack.assembly import Product, check_dates
from tomosar_plugin.io.text import read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_sources import Image, PixelTerrain, RawBand

# The type alone: read_xml parses.


_ENVI_TYPES = {"1": "u1", "2": "i2", "3": "i4", "4": "f4", "5": "f8", "12": "u2", "13": "u4"}
_ENVI_ORDERS = {"0": "<", "1": ">"}


def find_headers(source: Path) -> list[Path]:
    """Return the headers that a ``.dim``, its ``.data`` folder or the folder around them stands for."""
    if not source.is_dir():
        return [source] if source.suffix.lower() == ".dim" else []
    if source.suffix == ".data" and source.with_suffix(".dim").is_file():
        return [source.with_suffix(".dim")]
    return sorted(path for path in source.iterdir() if path.suffix.lower() == ".dim" and path.name[0] != ".")


def _recognise(source: Path) -> list[Path]:
    """Among RSLCs, a ``.dim`` without its ``.data`` only lends its orbits to an export for StaMPS."""
    headers = find_headers(source)
    has_images = any(header.with_suffix(".data").is_dir() for header in headers)
    return [] if headers and not has_images and source.is_dir() and find_stacks(source) else headers


def _read(header: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return what a ``.dim`` describes. Baselines come from its orbits, never from its table of them."""
    document = read_xml(header)
    root, bands = root_metadata(document, header), Bands(document, header)
    reference = root.child("Abstracted_Metadata")
    check_radar_grid(reference, bands.shape[0])
    passes = acquisitions(root)
    found = bands.complex_bands(options.polarisation, feedback)
    interferograms = any(len(band.dates) == 2 for band in found)
    reference_date, by_date = _by_date(found, next(iter(passes)), header)
    dates = sorted(by_date)
    kind = "interferograms" if interferograms else "single-look images"
    feedback.info(f"{header.name} is a SNAP stack of {f'{found[0].polarisation} {kind}'.strip()}.")
    warn_of_averaging(root, feedback)
    geometry = read_geometry(root, [pass_of(day, passes, header) for day in dates], bands.shape)
    flattening = options.flattening or (recorded_flattening(root) if interferograms else "none")
    terrain, flattened_to = choose_surfaces(flattening, options, bands.elevation, geometry.height_m, feedback)
    return Product(
        header=header,
        shape=bands.shape,
        images=tuple(bands.image(band) if (band := by_date[day]) else None for day in dates),
        dates=tuple(dates),
        wavelength_m=wavelength_m(reference),
        reference_index=dates.index(reference_date),
        geometry=geometry,
        terrain=terrain,
        flattened_to=flattened_to,
    )


@dataclass(frozen=True)
class _ComplexBand:
    """A pair of ``i_`` and ``q_`` bands.

    Attributes:
        name: What follows those prefixes.
        dates: One for a single-look image. Reference and secondary for an interferogram.
        polarisation: Such as ``VV``. Empty if the name has none.
    """

    name: str
    dates: tuple[date, ...]
    polarisation: str


def _by_date(
    found: list[_ComplexBand], started: date, header: Path
) -> tuple[date, dict[date, _ComplexBand | None]]:
    """Return the reference's date and each date's band. Among interferograms the reference has none."""
    pairs = [band for band in found if len(band.dates) == 2]
    named = {band.dates[0] for band in pairs or found}
    reference_date = next((day for day in _around(started) if day in named), None)
    if reference_date is None or (pairs and len(named) > 1):
        raise InputError(
            f"The bands of {header} {'have the references' if pairs else 'are of'} "
            f"{', '.join(map(str, sorted(named)))}, but its geometry is that of {started}. "
            "Give a stack with that single reference."
        )
    entries: list[tuple[date, _ComplexBand | None]] = [(band.dates[-1], band) for band in pairs or found]
    if pairs:
        entries = [(reference_date, None), *(entry for entry in entries if entry[0] != reference_date)]
    check_dates([day for day, _ in entries], header)
    return reference_date, dict(entries)


def _around(day: date) -> list[date]:
    """A band is named when its scene starts, and a subset may start on the other side of midnight."""
    return [day + timedelta(days) for days in (0, -1, 1)]


def pass_of(day: date, passes: dict[date, Metadata], header: Path) -> Metadata:
    """Return the metadata of the pass that a band or a file is named after."""
    noon = datetime.combine(day, time(12))
    for near in _around(day):
        if near in passes and abs(passes[near].time("first_line_time") - noon) < timedelta(hours=12.1):
            return passes[near]
    raise InputError(f"{header} has bands of {day}, but no orbit for that date. Co-register the stack again.")


class Bands:
    """The bands that the header at `path` lists.

    Attributes:
        shape: The product's rows and columns.
    """

    def __init__(self, document: Element, path: Path) -> None:
        self._path = path
        sizes = [document.findtext(f"Raster_Dimensions/{name}", "").strip() for name in ("NROWS", "NCOLS")]
        if not all(re.fullmatch(r"[1-9]\d{0,8}", size) for size in sizes):
            raise InputError(f"{path} gives its size as {sizes}. Write the product again with SNAP.")
        self.shape = int(sizes[0]), int(sizes[1])
        listed = document.findall("Image_Interpretation/Spectral_Band_Info")
        self._bands = {band.findtext("BAND_NAME", "").strip(): band for band in listed}
        self._links = {
            file.findtext("BAND_INDEX", "").strip(): link.get("href", "")
            for file in document.findall("Data_Access/Data_File")
            for link in file.findall("DATA_FILE_PATH")
        }

    def complex_bands(self, polarisation: str | None, feedback: Feedback) -> list[_ComplexBand]:
        """Return the dated complex bands of one polarisation, by default a co-polar one."""
        found = [_complex_band(name[2:]) for name in self._bands if name.startswith("i_")]
        found = [band for band in found if band.dates]
        if not found:
            raise InputError(
                f"{self._path} has no dated i_ and q_ bands. "
                "Give a co-registered stack of complex images or interferograms."
            )
        chosen = choose_polarisation(polarisation, {band.polarisation for band in found}, self._path)
        kept = [band for band in found if band.polarisation == chosen]
        # Single-look images are not used beside interferograms.
        used = [band for band in kept if len(band.dates) == 2] or kept
        others = [band for band in found if band.polarisation != chosen]
        other_days, used_days = ({day for band in bands for day in band.dates} for bands in (others, used))
        warn_of_dropped_dates(other_days, used_days, chosen, self._path, feedback)
        return kept

    def image(self, band: _ComplexBand) -> Image:
        """Return where a complex band is stored."""
        return Image(self._stored(f"i_{band.name}"), self._stored(f"q_{band.name}"))

    def elevation(self) -> PixelTerrain | None:
        """Return the band of ellipsoidal terrain heights, if there is one."""
        name = next((name for name in sorted(self._bands) if re.match(r"elevation(_|$)", name)), None)
        if name is None:
            return None
        flagged = self._bands[name].findtext("NO_DATA_VALUE_USED", "").strip() == "true"
        nodata = self._number(name, "NO_DATA_VALUE", math.nan) if flagged else math.nan
        return PixelTerrain(self._stored(name), nodata if math.isfinite(nodata) else None)

    def _number(self, name: str, tag: str, default: float) -> float:
        text = self._bands[name].findtext(tag)
        try:
            return float(text) if text else default
        except ValueError:
            raise InputError(
                f"In {self._path}, {tag} of the band {name} is {text!r}. Write the product again with SNAP."
            ) from None

    def _stored(self, name: str) -> RawBand:
        link = (
            self._links.get(self._bands[name].findtext("BAND_INDEX", "").strip())
            if name in self._bands
            else ""
        )
        if not link:
            raise InputError(f"{self._path} stores no band {name}. Write the product again with that band.")
        if (self._number(name, "SCALING_FACTOR", 1), self._number(name, "SCALING_OFFSET", 0)) != (1, 0):
            raise InputError(f"The band {name} of {self._path} is scaled. Convert it to float32 in SNAP.")
        header = self._path.parent / link.replace("\\", "/")
        if not header.is_file():  # Users rename the .dim and its folder together.
            header = self._path.with_suffix(".data") / header.name
        return RawBand(header.with_suffix(".img"), self._pixel_type(header))

    def _pixel_type(self, header: Path) -> str:
        try:
            lines = header.read_text("latin-1").lower().splitlines()
        except OSError as error:
            raise InputError(
                f"{header}, a band of {self._path.name}, cannot be read ({error.strerror}). "
                "Keep the .data folder beside the .dim."
            ) from error
        items = {key.strip(): value.strip() for key, _, value in (line.partition("=") for line in lines)}
        found = [items.get(key, "") for key in ("lines", "samples", "data type", "byte order")]
        if (
            found[:2] != list(map(str, self.shape))
            or found[2] not in _ENVI_TYPES
            or found[3] not in _ENVI_ORDERS
        ):
            raise InputError(
                f"{header} gives lines, samples, data type and byte order as {found}, but {self._path.name} "
                f"has {self.shape[0]} by {self.shape[1]} real numbers. Write the product again with SNAP."
            )
        return _ENVI_ORDERS[found[3]] + _ENVI_TYPES[found[2]]


def _complex_band(name: str) -> _ComplexBand:
    words = name.upper().split("_")
    dates = dates_in_name(name)
    return _ComplexBand(name, tuple(dates[:2] if "IFG" in words else dates[-1:]), polarisation_in(name))


SNAP = StackFormat("a SNAP BEAM-DIMAP product (.dim)", _recognise, _read)

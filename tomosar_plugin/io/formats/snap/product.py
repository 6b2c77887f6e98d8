"""Read a SNAP stack of single-look images, or of interferograms with one reference."""

from datetime import date, datetime, time, timedelta
from pathlib import Path

from tomosar_plugin.io.formats.options import ImportOptions, choose_surfaces
from tomosar_plugin.io.formats.snap.bands import Bands, ComplexBand
from tomosar_plugin.io.formats.snap.geometry import (
    acquisitions,
    check_radar_grid,
    read_geometry,
    wavelength_m,
)
from tomosar_plugin.io.formats.snap.history import recorded_flattening, warn_of_averaging
from tomosar_plugin.io.formats.snap.metadata import Metadata, root_metadata
from tomosar_plugin.io.stack.assembly import Product, check_dates
from tomosar_plugin.io.text.xml_header import read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback


def find_headers(source: Path) -> list[Path]:
    """Return the headers that a ``.dim``, its ``.data`` folder or the folder around them stands for."""
    if not source.is_dir():
        return [source] if source.suffix.lower() == ".dim" else []
    if source.suffix == ".data" and source.with_suffix(".dim").is_file():
        return [source.with_suffix(".dim")]
    return sorted(path for path in source.iterdir() if path.suffix.lower() == ".dim" and path.name[0] != ".")


def read_product(header: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return what a ``.dim`` describes. Baselines come from its orbits, never from its table of them."""
    document = read_xml(header)
    root, bands = root_metadata(document, header), Bands(document, header)
    reference = root.child("Abstracted_Metadata")
    check_radar_grid(reference, bands.shape[0])
    passes = acquisitions(root)
    found = bands.complex_bands(options.polarisation)
    interferograms = any(len(band.dates) == 2 for band in found)
    reference_date, by_date = _by_date(found, next(iter(passes)), header)
    dates = sorted(by_date)
    kind = "interferograms" if interferograms else "single-look images"
    feedback.info(f"{header.name} is a SNAP stack of {f'{found[0].polarisation} {kind}'.strip()}.")
    warn_of_averaging(root, feedback)
    geometry = read_geometry(root, [pass_of(day, passes, header) for day in dates], bands.shape[0])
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


def _by_date(
    found: list[ComplexBand], started: date, header: Path
) -> tuple[date, dict[date, ComplexBand | None]]:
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
    entries: list[tuple[date, ComplexBand | None]] = [(band.dates[-1], band) for band in pairs or found]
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

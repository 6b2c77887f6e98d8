"""SNAP's export for StaMPS, whose headers all repeat the reference's: geometry from the product beside it."""

from collections.abc import Sequence
from datetime import date, datetime, time
from pathlib import Path

from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.gamma.header import Header, shape
from tomosar_plugin.io.formats.gamma.listing import Entry
from tomosar_plugin.io.formats.snap.metadata import (
    Metadata,
    acquisitions,
    check_radar_grid,
    read_geometry,
    root_metadata,
)
from tomosar_plugin.io.formats.snap.product import Bands, find_headers, pass_of
from tomosar_plugin.io.text import read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import OrbitGeometry
from tomosar_plugin.records.stack_sources import PixelTerrain, RawBand

_RANGE_TOLERANCE_M = 0.01
_CLOCK_RATES = (1, 2)
"""Some versions of SNAP write the seconds of the day halved."""


def repeats_one_header(headers: Sequence[Header]) -> bool:
    """Return whether all dates carry the same orbit."""
    return len(headers) > 1 and len({header.text("state_vector_position_1") for header in headers}) == 1


def named_date(entry: Entry) -> date:
    """Return the date in an image's name."""
    if not (dates := dates_in_name(entry.image.name)):
        raise InputError(
            f"{entry.header} has the same orbit as every other header, and the image's name holds no date. "
            "Give each image its own header."
        )
    return dates[-1]


def borrowed_geometry(
    header: Header, dates: Sequence[date], feedback: Feedback
) -> tuple[OrbitGeometry, date]:
    """Return the geometry and the reference date of the SNAP product from which the export was made."""
    folder, passed_over = header.path.parent, []
    for path in dict.fromkeys(path for near in (folder, *folder.parents[:2]) for path in find_headers(near)):
        try:
            geometry = _geometry_if_source(path, header, dates)
        except InputError as error:
            passed_over.append(f" Passed over: {error}")
            continue
        feedback.info(
            f"All headers in {folder} repeat that of {header.day()}, as in SNAP's export for StaMPS. "
            f"Dates come from the files' names, and the grid and the orbits from {path.name}."
        )
        return geometry, header.day()
    raise InputError(
        f"All headers in {folder} repeat the orbit of {header.day()}, as SNAP's export for StaMPS writes "
        "them, so they hold no baselines. Import the SNAP stack (.dim) from which they were exported, "
        f"or put that .dim file into {folder.parent}; its .data folder is not needed."
        + "".join(passed_over[:3])
    )


def _geometry_if_source(path: Path, header: Header, dates: Sequence[date]) -> OrbitGeometry:
    document = read_xml(path)
    root, size = root_metadata(document, path), Bands(document, path).shape
    reference = root.child("Abstracted_Metadata")
    if size != shape(header) or not _same_start(reference, header):
        raise InputError(f"{path.name} has another size, near range or start time than {header.path.name}.")
    check_radar_grid(reference, size[0])
    passes = acquisitions(root)
    return read_geometry(root, [pass_of(day, passes, path) for day in dates], size)


def _same_start(reference: Metadata, header: Header) -> bool:
    start_s = (reference.time("first_line_time") - datetime.combine(header.day(), time())).total_seconds()
    stated_s = header.number("start_time", 0, 86_400)
    late_s = min(abs(rate * stated_s - start_s) for rate in _CLOCK_RATES)
    farther_m = reference.number("slant_range_to_first_pixel") - header.number("near_range_slc", 10, 5e7)
    return late_s < reference.number("line_time_interval") / 2 and abs(farther_m) < _RANGE_TOLERANCE_M


def exported_elevation(images_folder: Path) -> PixelTerrain | None:
    """Return the ellipsoidal heights that the export holds in ``geo``, if any."""
    found = sorted((images_folder.parent / "geo").glob("elevation*_dem.rdc"))
    return PixelTerrain(RawBand(found[0], ">f4")) if found else None

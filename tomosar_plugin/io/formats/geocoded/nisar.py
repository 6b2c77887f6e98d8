"""Read NISAR's geocoded single-look frames (GSLC), in their main band, frequency A."""

from scipy.constants import speed_of_light

from tomosar_plugin.io.formats.geocoded.granule import Granule, GranuleFile
from tomosar_plugin.io.formats.geocoded.product import Producer

_RADARS = ("science/LSAR", "science/SSAR")


def _radar(file: GranuleFile) -> str | None:
    return next((radar for radar in _RADARS if file.has(f"{radar}/GSLC/metadata/orbit/time")), None)


def _granule(file: GranuleFile) -> Granule:
    radar = _radar(file) or _RADARS[0]
    about, band, metadata = (
        f"{radar}/identification",
        f"{radar}/GSLC/grids/frequencyA",
        f"{radar}/GSLC/metadata",
    )
    grid = file.grid(f"{band}/xCoordinates", f"{band}/yCoordinates", f"{band}/projection")
    track = f"{radar[-4]}-band track {file.text(f'{about}/trackNumber')}"
    return Granule(
        file.path,
        scene=f"{track}, frame {file.text(f'{about}/frameNumber')}",
        track=track,
        day=file.day(f"{about}/zeroDopplerStartTime"),
        produced=file.text(f"{about}/processingDateTime", ""),
        images=file.images(band, grid, f"{band}/mask" if file.has(f"{band}/mask") else None),
        grid=grid,
        footprint=file.footprint(f"{about}/boundingPolygon"),
        orbit=file.orbit(f"{metadata}/orbit/time", list(file.numbers(f"{metadata}/orbit/position", 2).T)),
        wavelength_m=speed_of_light / file.number(f"{band}/centerFrequency", 1e9, 4e9),
        look_side=file.look_side(f"{about}/lookDirection"),
        flattened=file.all_true(
            f"{metadata}/processingInformation/parameters/ellipsoidalFlatteningApplied",
            f"{metadata}/processingInformation/parameters/topographicFlatteningApplied",
        ),
    )


NISAR = Producer("NISAR GSLC", "NISAR_?2_*_GSLC_*", lambda file: bool(_radar(file)), _granule).stack_format

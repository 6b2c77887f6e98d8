"""Make a stack of geocoded granules.

ISCE3 makes both producers' images. It samples each at the zero-Doppler time and range R of a pixel's DEM
point, and multiplies by exp(+j 4 pi R / wavelength), with R from that date's own orbit. So the images have
the usual sign, have lost the terrain's phase, and any date can be the reference.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS

from tomosar_plugin.geometry.earth import to_ecef
from tomosar_plugin.geometry.map_orbit_view import tracks_over, viewing_from
from tomosar_plugin.geometry.surface_view import MapGrid
from tomosar_plugin.io.formats.geocoded.choice import one_per_date, one_scene
from tomosar_plugin.io.formats.geocoded.granule import AGAIN, Granule, GranuleFile
from tomosar_plugin.io.formats.interface import ImportOptions, StackFormat, choose_surfaces
from tomosar_plugin.io.stack.assembly import Product, check_dates
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import MapGeometry
from tomosar_plugin.records.stack_sources import Image

_LARGEST_MISFIT_M = 1.0


@dataclass(frozen=True)
class Producer:
    """One kind of granule.

    Attributes:
        name: What its users call it.
        pattern: Matches the names of delivered files. Such a file must be readable.
        holds: Whether a file of another name is of this kind.
        granule: Reads a file.
    """

    name: str
    pattern: str
    holds: Callable[[GranuleFile], bool]
    granule: Callable[[GranuleFile], Granule]

    @property
    def stack_format(self) -> StackFormat:
        """Its entry in the registry."""
        return StackFormat(f"a folder of {self.name} files", self._recognise, self._read)

    def _recognise(self, source: Path) -> list[Path]:
        return [source] if any(map(self._owns, _hdf5_files(source) if source.is_dir() else [source])) else []

    def _owns(self, path: Path) -> bool:
        if path.suffix.lower() != ".h5":
            return False
        if path.match(self.pattern):
            return not path.stem.endswith("_QA_STATS")
        try:
            with GranuleFile(path) as file:
                return self.holds(file)
        except InputError:
            return False

    def _read(self, source: Path, options: ImportOptions, feedback: Feedback) -> Product:
        granules = []
        for path in filter(self._owns, _hdf5_files(source if source.is_dir() else source.parent)):
            feedback.check()
            with GranuleFile(path) as file:
                granules.append(self.granule(file))
        granules = one_scene(granules, source, options.area, feedback)
        granules, polarisation = one_per_date(granules, source, options, feedback)
        feedback.info(
            f"{source} is {self.name}: {granules[0].scene}, in {polarisation}. Its orbits give the baselines."
        )
        return _product(granules, polarisation, source, options, feedback)


def _hdf5_files(folder: Path) -> list[Path]:
    """Return those of a folder and of its own folders, as some downloaders give each granule one."""
    return sorted([*folder.glob("*.[hH]5"), *folder.glob("*/*.[hH]5")])


def _product(
    granules: Sequence[Granule], polarisation: str, source: Path, options: ImportOptions, feedback: Feedback
) -> Product:
    dates = [granule.day for granule in granules]
    check_dates(dates, source)
    _check_alike(granules, "grid", lambda granule: str(granule.grid))
    _check_alike(granules, "wavelength", lambda granule: f"{granule.wavelength_m:.6f} m")
    _check_flattened(granules, options, feedback)
    if options.reference_date not in (None, *dates):
        raise InputError(
            f"The reference date, {options.reference_date}, is not among those of {source}, {dates[0]} to "
            f"{dates[-1]}. Give one of them, or leave it out."
        )
    index = dates.index(options.reference_date) if options.reference_date else len(dates) // 2
    reference, grid = granules[index], granules[index].grid
    crs_wkt = CRS.from_epsg(grid.epsg).to_wkt()
    middle = MapGrid(crs_wkt, grid.transform).degrees(*(np.array(grid.shape)[:, None] - 1) / 2)
    for granule in granules:
        _check_orbit(granule, middle)
    viewing = viewing_from(reference.orbit, middle, reference.wavelength_m)
    orbits = tuple(granule.orbit for granule in granules)
    geometry = MapGeometry(crs_wkt, grid.transform, viewing, 0.0, orbits=orbits)
    images = tuple(Image(granule.images[polarisation]) for granule in granules)
    surfaces = choose_surfaces("terrain", options, lambda: None, 0.0, feedback)
    return Product(source, grid.shape, images, tuple(dates), viewing.wavelength_m, index, geometry, *surfaces)


def _check_alike(granules: Sequence[Granule], what: str, describe: Callable[[Granule], str]) -> None:
    usual = Counter(map(describe, granules)).most_common(1)[0][0]
    if odd := [granule for granule in granules if describe(granule) != usual]:
        raise InputError(
            f"The {what} of {odd[0].path} is {describe(odd[0])}, but that of most dates is {usual}. "
            f"Move the {len(odd)} file(s) of {', '.join(str(each.day) for each in odd)} out of the folder."
        )


def _check_flattened(granules: Sequence[Granule], options: ImportOptions, feedback: Feedback) -> None:
    if options.flattening == "terrain":
        return
    if options.flattening:
        raise InputError(
            f"The flattening is {options.flattening!r}, but geocoded images are only read if they have lost "
            "the flat-earth and terrain phase. Leave the flattening as the product records it."
        )
    if unflattened := [granule for granule in granules if granule.flattened is False]:
        raise InputError(
            f"{unflattened[0].path} records that it is not flattened to the terrain, which cannot be made up "
            "for without the producer's exact DEM. Use the standard product, or process it with flattening."
        )
    if silent := [granule for granule in granules if granule.flattened is None]:
        feedback.warn(
            f"{len(silent)} file(s), such as {silent[0].path.name}, do not record their flattening. "
            "They are taken as flattened to the terrain, like the standard product."
        )


def _check_orbit(granule: Granule, middle: Floats) -> None:
    orbit, point_ecef = granule.orbit, to_ecef(middle[0], middle[1], 0.0)
    track = tracks_over([orbit], point_ecef)
    with np.errstate(all="ignore"):
        time_s = track.zero_doppler_time(point_ecef).item()
    if not track.misfit_m[0] < _LARGEST_MISFIT_M:
        fault = f"lies up to {track.misfit_m[0]:.0f} m off a smooth one"
    elif not orbit.times_s[0] <= time_s <= orbit.times_s[-1]:
        fault = "does not pass the scene"
    elif viewing_from(orbit, middle, granule.wavelength_m).look_side != granule.look_side:
        fault = f"does not have the scene on its {granule.look_side}, where the radar is said to look"
    else:
        return
    raise InputError(f"The orbit in {granule.path} {fault}. {AGAIN}")

"""The interface that every stack format meets, and the user's choices that each must honour."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from tomosar_plugin.geometry.vertical_datum import ELLIPSOID
from tomosar_plugin.io.stack.assembly import Product
from tomosar_plugin.io.stack.terrain import EARTHLY_M, implied_unit
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.stack_sources import DemTerrain, LevelTerrain, PixelTerrain, Terrain

_POLARISATIONS = ("VV", "HH", "VH", "HV")
"""In the order of preference: co-polar echoes are the stronger."""

FLATTENINGS = {
    "none": "The images still hold the flat-earth and terrain phase. Both are removed as they are read.",
    "ellipsoid": "The images have lost the flat-earth phase. The terrain phase is removed as they are read.",
    "terrain": "The images have lost the flat-earth and terrain phase. Neither is removed again.",
}


@dataclass(frozen=True)
class ImportOptions:
    """The choices of `open_stack`, some of which `build_stack` has too. None leaves each to the product."""

    dem: Path | None = None
    polarisation: str | None = None
    flattening: str | None = None
    dem_datum: str | None = None
    terrain_height_m: float | None = None
    conjugate: bool = False
    reference_date: date | None = None
    reverse_baselines: bool = False
    dem_unit: str | None = None
    area: Area | None = None

    def __post_init__(self) -> None:
        if self.flattening is not None and self.flattening not in FLATTENINGS:
            raise InputError(f"The flattening is {self.flattening!r}. Give one of: {', '.join(FLATTENINGS)}.")
        if self.dem_datum not in (None, ELLIPSOID) and not self.dem:
            raise InputError(
                f"The DEM's datum is {self.dem_datum!r}, but there is no DEM. Give one, or leave the datum "
                "out: a constant height counts from the ellipsoid."
            )
        if self.dem_unit not in (None, "m", "ft"):
            raise InputError(f"The DEM's unit is {self.dem_unit!r}. Give m or ft.")
        if self.dem and self.terrain_height_m is not None:
            raise InputError(f"Both the DEM {self.dem.name} and a constant height are given. Leave one out.")
        check_number("constant height", self.terrain_height_m, *EARTHLY_M)


@dataclass(frozen=True)
class StackFormat:
    """The form in which one processor writes its stacks.

    Attributes:
        name: Completes "The source is ...". The message about an unknown source lists it.
        recognise: Takes an existing file or folder, and returns the header of each product of this format
            that it stands for: none, if it is of another format. A header may be a folder.
        read: Takes one such header and returns what it describes, or raises `InputError`. It tells the
            feedback what it found and assumed. The checks that all formats share come afterwards.
    """

    name: str
    recognise: Callable[[Path], list[Path]]
    read: Callable[[Path, ImportOptions, Feedback], Product]


def polarisation_in(name: str) -> str:
    """Return the polarisation in a file's or a band's name, or an empty text."""
    return next((word for word in re.split(r"[._-]", name.upper()) if word in _POLARISATIONS), "")


def choose_polarisation(wanted: str | None, found: Collection[str], source: Path) -> str:
    """Return the polarisation that is wanted, or else the best one found. Empty if the images name none."""
    present = [name for name in _POLARISATIONS if name in found]
    chosen = (wanted or "").strip().upper() or next(iter(present), "")
    if chosen and chosen not in present:
        raise InputError(
            f"{source} has no polarisation {wanted!r}; its images name {', '.join(present) or 'none'}. "
            "Choose among those, or leave it out."
        )
    return chosen


def warn_of_dropped_dates(
    found: Iterable[date], kept: Iterable[date], polarisation: str, source: Path, feedback: Feedback
) -> None:
    """Name the dates that a product has only in other polarisations than the one that is used."""
    if dropped := sorted(set(found) - set(kept)):
        feedback.warn(
            f"{source.name} has no {polarisation} image of {', '.join(map(str, dropped))}, so the stack is "
            f"made without {'that date' if len(dropped) == 1 else 'those dates'}. Add what is missing, or "
            "choose a polarisation that every date has."
        )


def choose_surfaces(
    flattening: str,
    options: ImportOptions,
    own_terrain: Callable[[], PixelTerrain | None],
    typical_m: float,
    feedback: Feedback,
) -> tuple[Terrain, Terrain | None]:
    """Return the reference surface and the surface whose phase the images have lost, and report both.

    Args:
        flattening: One of `FLATTENINGS`.
        options: The user's elevation model or level, which goes before the product's own heights.
        own_terrain: Finds the product's own heights, if it has any. Called only if they are needed.
        typical_m: The height of the level surface to use when there is neither.
        feedback: Takes the report.
    """
    chosen = chosen_terrain(options)
    own = own_terrain() if chosen is None or flattening == "terrain" else None
    terrain = chosen or own or LevelTerrain(typical_m)
    feedback.info(f"Flattening{', by your choice' * bool(options.flattening)}: {FLATTENINGS[flattening]}")
    if chosen or own:
        feedback.info(f"Heights count from {terrain_name(terrain)}.")
    else:
        feedback.warn(_no_terrain_warning(flattening, typical_m))
    if flattening != "terrain":
        return terrain, LevelTerrain(0.0) if flattening == "ellipsoid" else None
    if chosen and not own:
        feedback.warn(
            f"The product does not hold the terrain that it was flattened to, so {terrain_name(chosen)} is "
            "taken for it. Any difference between the two goes into the heights."
        )
    return terrain, own or terrain


def with_dem_unit(options: ImportOptions, feedback: Feedback) -> ImportOptions:
    """Return the options with the unit of the DEM's heights settled, so that the stack layer records it."""
    if not options.dem or options.dem_unit:
        return options
    return replace(options, dem_unit=implied_unit(options.dem, options.dem_datum, feedback))


def chosen_terrain(options: ImportOptions) -> DemTerrain | LevelTerrain | None:
    """Return the user's elevation model or level, if there is one."""
    if options.dem:
        return DemTerrain(options.dem, options.dem_datum, options.dem_unit)
    return None if options.terrain_height_m is None else LevelTerrain(float(options.terrain_height_m))


def terrain_name(terrain: Terrain) -> str:
    """Return what the log calls a terrain."""
    if isinstance(terrain, LevelTerrain):
        return f"a level surface {terrain.height_m:g} m above the ellipsoid"
    if isinstance(terrain, DemTerrain):
        return f"the DEM {terrain.path.name}"
    return f"the heights in {terrain.band.path.name}, which are taken as ellipsoidal"


def _no_terrain_warning(flattening: str, typical_m: float) -> str:
    if flattening == "terrain":
        return (
            "The product does not hold the terrain that it was flattened to. Heights above the ground will "
            f"be right, but the ground is put level at {typical_m:.0f} m, which misplaces the points. "
            "Give the DEM that was used."
        )
    return (
        f"There is no DEM and no elevation band, so heights count from a level surface {typical_m:.0f} m "
        "above the ellipsoid. Ground at another height is misplaced on the map by as much or more, or lost. "
        "Give a DEM, or the constant height of flat ground."
    )

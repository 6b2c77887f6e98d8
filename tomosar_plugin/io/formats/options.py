"""What a user may say about a product, and the surfaces that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from numbers import Real
from pathlib import Path

from tomosar_plugin.model.errors import InputError
from tomosar_plugin.model.feedback import Feedback
from tomosar_plugin.model.stack_sources import DemTerrain, LevelTerrain, Terrain

LARGEST_SIDE = 1_000_000
"""The most rows, and the most columns, of a product."""

_LOWEST_M, _HIGHEST_M = -1000.0, 10_000.0

FLATTENINGS = {
    "none": "The images still hold the flat-earth and terrain phase. Both are removed as they are read.",
    "ellipsoid": "The images have lost the flat-earth phase. The terrain phase is removed as they are read.",
    "terrain": "The images have lost the flat-earth and terrain phase. Neither is removed again.",
}


@dataclass(frozen=True)
class ImportOptions:
    """The choices of `open_stack`. None leaves each to the product."""

    dem: Path | None = None
    polarisation: str | None = None
    flattening: str | None = None
    dem_datum: str | None = None
    terrain_height_m: float | None = None
    conjugate: bool = False
    reference_date: date | None = None

    def __post_init__(self) -> None:
        if self.flattening is not None and self.flattening not in FLATTENINGS:
            raise InputError(f"The flattening is {self.flattening!r}. Give one of: {', '.join(FLATTENINGS)}.")
        if self.dem_datum and not self.dem:
            raise InputError(f"The DEM's datum is {self.dem_datum!r}, but there is no DEM. Give one too.")
        if self.terrain_height_m is None:
            return
        if self.dem:
            raise InputError(f"Both the DEM {self.dem.name} and a constant height are given. Leave one out.")
        if not (isinstance(self.terrain_height_m, Real) and _LOWEST_M <= self.terrain_height_m <= _HIGHEST_M):
            raise InputError(
                f"The constant height is {self.terrain_height_m!r}. "
                f"Give {_LOWEST_M:g} to {_HIGHEST_M:g} metres above the ellipsoid."
            )


def choose_surfaces(
    flattening: str,
    options: ImportOptions,
    own_terrain: Callable[[], Terrain | None],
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
    chosen, name = _chosen_terrain(options)
    own = own_terrain() if chosen is None or flattening == "terrain" else None
    terrain = chosen or own or LevelTerrain(typical_m)
    feedback.info(f"Flattening{', by your choice' * bool(options.flattening)}: {FLATTENINGS[flattening]}")
    if chosen or own:
        feedback.info(f"Heights count from {name}.")
    else:
        feedback.warn(_no_terrain_warning(flattening, typical_m))
    if flattening != "terrain":
        return terrain, LevelTerrain(0.0) if flattening == "ellipsoid" else None
    if chosen and not own:
        feedback.warn(
            f"The product does not hold the terrain that it was flattened to, so {name} is taken for it. "
            "Any difference between the two goes into the heights."
        )
    return terrain, own or terrain


def _chosen_terrain(options: ImportOptions) -> tuple[Terrain | None, str]:
    if options.dem:
        return DemTerrain(options.dem, options.dem_datum), f"the DEM {options.dem.name}"
    if options.terrain_height_m is not None:
        level = LevelTerrain(float(options.terrain_height_m))
        return level, f"a level surface {level.height_m:g} m above the ellipsoid"
    return None, "its elevation band, which is taken as ellipsoidal"


def _no_terrain_warning(flattening: str, typical_m: float) -> str:
    if flattening == "terrain":
        return (
            "The product does not hold the terrain that it was flattened to. Heights above the ground will "
            f"be right, but the ground is put level at {typical_m:.0f} m, which misplaces the points. "
            "Give the DEM that was used."
        )
    return (
        f"There is no DEM and no elevation band, so heights count from a level surface {typical_m:.0f} m "
        "above the ellipsoid. Give a DEM unless the ground is flat."
    )

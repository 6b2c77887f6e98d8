"""Choose, of the files in a folder of downloads, those of one stack: one burst or frame, and one per date."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
from pyproj import Transformer

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.geometry.outline import Outline, in_polygon
from tomosar_plugin.io.formats.geocoded.granule import Granule
from tomosar_plugin.io.formats.interface import ImportOptions, choose_polarisation, warn_of_dropped_dates
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Area

_LATTICE_SIDE = 33
_MOST_LISTED = 12


def one_scene(
    granules: Sequence[Granule], source: Path, area: Area | None, feedback: Feedback
) -> list[Granule]:
    """Return the granules of the scene of the file `source`, or of the folder's that holds the area."""
    scenes: dict[str, list[Granule]] = {}
    for granule in granules:
        scenes.setdefault(granule.scene, []).append(granule)
    places = _places_in(area) if area else None
    shares = {name: 1.0 if places is None else _share(each[0], places) for name, each in scenes.items()}
    if given := [granule.scene for granule in granules if granule.path == source]:
        chosen = given[0]
    else:
        fitting = [name for name in scenes if shares[name] == 1 or len(scenes) == 1]
        fitting = fitting or [name for name in scenes if shares[name] > 0]
        whole = area and len({scenes[name][0].track for name in fitting}) == 1 and shares[fitting[0]] == 1
        if len(fitting) != 1 and not whole:
            raise _undecided(source, scenes, shares if area else None)
        chosen = max(fitting, key=lambda name: len({granule.day for granule in scenes[name]}))
    if len(scenes) > 1:
        feedback.info(f"Of the {len(scenes)} bursts or frames in the folder, {chosen} is taken.")
    if shares[chosen] < 1:
        feedback.warn(
            f"Only about {shares[chosen]:.0%} of the area of interest lies in {chosen}. The rest will have "
            "no points. Import the neighbouring burst or frame as a stack of its own."
        )
    return scenes[chosen]


def one_per_date(
    granules: Sequence[Granule], source: Path, options: ImportOptions, feedback: Feedback
) -> tuple[list[Granule], str]:
    """Return the last produced granule of each date, in the order of time, and their polarisation."""
    found = {name for granule in granules for name in granule.images}
    polarisation = choose_polarisation(options.polarisation, found, source)
    by_day: dict[date, Granule] = {}
    for granule in sorted(granules, key=lambda each: (each.day, each.produced, each.path.name), reverse=True):
        if (
            polarisation in granule.images
            and (kept := by_day.setdefault(granule.day, granule)) is not granule
        ):
            feedback.info(
                f"{granule.day} was delivered more than once. {kept.path.name} was produced last, "
                f"so {granule.path.name} is left out."
            )
    warn_of_dropped_dates((granule.day for granule in granules), by_day, polarisation, source, feedback)
    return [by_day[day] for day in sorted(by_day)], polarisation


def _undecided(source: Path, scenes: dict[str, list[Granule]], shares: dict[str, float] | None) -> InputError:
    names = sorted(scenes, key=lambda name: (-shares[name] if shares else 0, name))
    listed = "; ".join(
        f"{name}, {len({granule.day for granule in scenes[name]})} date(s)"
        + (f", {shares[name]:.0%} of the area" if shares else "")
        for name in names[:_MOST_LISTED]
    )
    return InputError(
        f"The folder {source} holds {len(scenes)} bursts or frames, and a stack is made of one: {listed}"
        f"{'; and more' * (len(names) > _MOST_LISTED)}. Give any one file of the one that you want, "
        "or an area of interest that lies within only one."
    )


def _places_in(area: Area) -> Floats:
    """Return longitudes and latitudes, (2, points): a lattice within the area, or else its corners."""
    outline, corners = Outline(area), np.concatenate([polygon[0] for polygon in area.polygons])
    to_degrees = Transformer.from_crs(area.crs, "EPSG:4326", always_xy=True)
    steps = (np.arange(_LATTICE_SIDE) + 0.5) / _LATTICE_SIDE
    axes = corners.min(axis=0)[:, None] + np.ptp(corners, axis=0)[:, None] * steps
    lattice = project(to_degrees, *np.meshgrid(*axes)).reshape(2, -1)
    inside = outline.contains(*lattice)
    return lattice[:, inside] if inside.sum() >= _LATTICE_SIDE else project(to_degrees, *corners.T)


def _share(granule: Granule, places: Floats) -> float:
    """Return the share of some longitudes and latitudes at which a granule has data."""
    to_map = Transformer.from_crs("EPSG:4326", granule.grid.epsg, always_xy=True)
    points = project(to_map, *places).T
    left, width, _, top, _, height = granule.grid.transform
    pixels = (points - (left, top)) / (width, height)
    inside = np.all((pixels >= 0) & (pixels <= granule.grid.shape[::-1]), axis=1)
    if granule.footprint and inside.any():
        rings = tuple(project(to_map, *ring.T).T for ring in granule.footprint)
        inside[inside] = in_polygon(rings, points[inside])
    return float(inside.mean())

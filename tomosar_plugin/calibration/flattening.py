"""Tell from the heights of persistent scatterers which surface's phase the images have really lost.

Phase that is left in the images, or removed twice, is proportional to kz. So it passes for height: the
flat-earth phase for a steep ramp in range, and the terrain's phase for its relief. The ground is level
above the reference surface only once the right amount of each is taken off.
"""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers

_GROUND_SHARE = 0.3
"""The share of the points that is taken to lie on the ground."""
_CLEARLY_THICKER = 2.0
_OTHER_AMOUNTS = (0.6, 1.4)
"""A hillside or a wall is a ramp too, but is levelled as well by more or less than the phase gives."""


class Ground(NamedTuple):
    """The reference surface at some points.

    Attributes:
        places_ecef: Earth-fixed, (points, 3).
        rises_ecef: The step along each range circle that gains a metre of height, (points, 3).
        surface_m: Ellipsoidal heights, (points,).
    """

    places_ecef: Floats
    rises_ecef: Floats
    surface_m: Floats


def likelier_flattenings(heights_m: Floats, islands: Integers, ground: Ground, declared: str) -> list[str]:
    """Return the flattenings that level the ground far better than the declared one, the best first.

    Each is tried with both signs of phase, so that a wrong sign is not taken for a wrong flattening.

    Args:
        heights_m: As the stack gives them, up to a constant per island, (points,).
        islands: The same number for points that arcs connect.
        ground: The reference surface at the points.
        declared: ``none``, ``ellipsoid`` or ``terrain``.
    """
    held_m = {
        "none": _flat_earth_and_terrain_m(ground, islands),
        "ellipsoid": ground.surface_m,
        "terrain": np.zeros(len(heights_m)),
    }

    def thickness_m(name: str, sign: int, amount: float = 1) -> float:
        return _ground_thickness_m(heights_m - amount * (sign * held_m[name] - held_m[declared]), islands)

    fits = {name: min((thickness_m(name, sign), sign) for sign in (1, -1)) for name in held_m}
    best = min(fits, key=fits.__getitem__)
    least_m, sign = fits[best]
    if fits[declared][0] <= _CLEARLY_THICKER * least_m:
        return []
    if any(thickness_m(best, sign, amount) < least_m for amount in _OTHER_AMOUNTS):
        return []
    alike = [name for name in fits if fits[name][0] <= np.sqrt(_CLEARLY_THICKER) * least_m]
    return sorted(alike, key=fits.__getitem__)


def _flat_earth_and_terrain_m(ground: Ground, islands: Integers) -> Floats:
    """Return the heights that the surface's whole phase passes for, up to a constant per island."""
    apparent_m = np.empty(len(islands))
    for island in np.unique(islands):
        inside = islands == island
        places_ecef, rise_ecef = ground.places_ecef[inside], ground.rises_ecef[inside].mean(axis=0)
        apparent_m[inside] = (places_ecef - places_ecef.mean(axis=0)) @ rise_ecef / (rise_ecef @ rise_ecef)
    return apparent_m


def _ground_thickness_m(heights_m: Floats, islands: Integers) -> float:
    """Return the thinnest level slab that holds an island's ground, averaged over the islands' points."""
    names, counts = np.unique(islands, return_counts=True)
    slabs_m = []
    for island, count in zip(names, counts, strict=True):
        ordered_m, held = np.sort(heights_m[islands == island]), max(1, int(_GROUND_SHARE * count))
        slabs_m.append((ordered_m[held:] - ordered_m[:-held]).min())
    return float(np.average(slabs_m, weights=counts))

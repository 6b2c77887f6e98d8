"""The realistic city's scatterers: many weak ones on every surface, and a few strong points."""

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.simulation.building import FLOOR_M, Building
from tomosar_plugin.simulation.targets import Surface, Targets

_GRAIN_M = 1.0
"""A distributed surface has one scatterer anywhere in each square of this side: about four to a cell."""
_GROUND_DB, _ROOF_DB, _WALL_DB = (-7, 0), (-6, 2), (-10, -4)
"""The power of each such scatterer. Each block's ground, each roof and each wall draws its own."""
_GROUND_COHERENCE, _ROOF_COHERENCE, _WALL_COHERENCE = (0.5, 0.85), (0.65, 0.95), (0.7, 0.95)
_WEAKEST_POINT_DB, _MEAN_EXCESS_DB, _STRONGEST_DB = 2.0, 5.0, 32.0
_WINDOW_SHARE, _ROOF_POINTS_PER_M2 = 0.5, 0.015
_MAST_DB, _MAST_M, _REFLECTOR_M = (15, 30), (5, 15), 1.5
_CROSSING_SHARE = 0.25
"""The share of built blocks with a mast by the street crossing at their corner."""


def on_ground(corner_m: Floats, side_m: float, is_open: bool, generator: np.random.Generator) -> Targets:
    """Return a block's ground and its masts, with heights above the ground.

    An open block has a mast and a low reflector. Each is one lone point, with nothing beneath it.
    """
    east_m, north_m = _strewn(side_m, side_m, generator)
    place_m = np.array([east_m, north_m, np.zeros_like(east_m)])
    ground = _distributed(place_m, Surface.GROUND, _GROUND_DB, _GROUND_COHERENCE, generator)
    if is_open:
        lone_m = side_m * (np.array([[0.3, 0.7], [0.3, 0.7]]) + generator.uniform(-0.1, 0.1, (2, 2)))
    else:
        lone_m = generator.uniform(1, 4, (2, int(generator.random() < _CROSSING_SHARE)))
    count = lone_m.shape[1]
    lone_m = np.vstack([lone_m, [generator.uniform(*_MAST_M), _REFLECTOR_M][:count]])
    targets = Targets.join(
        [ground, Targets.at_rest(lone_m, generator.uniform(*_MAST_DB, count), Surface.MAST)]
    )
    targets.place_m[:2] += corner_m[:, None]
    return targets


def on_building(building: Building, generator: np.random.Generator) -> Targets:
    """Return the roof and the walls, which reach below the base for the sake of sloping ground."""
    half_m = np.array(building.half_size_m)
    plan_m = _strewn(2 * half_m[0], 2 * half_m[1], generator) - half_m[:, None]
    roof_m = building.placed(np.vstack([plan_m, building.roof_m(plan_m[1])]))
    roof = Surface.PITCHED_ROOF if building.ridge_m else Surface.FLAT_ROOF
    fittings = generator.random(roof_m.shape[1]) < _ROOF_POINTS_PER_M2 * _GRAIN_M**2
    parts = [
        _distributed(roof_m[:, ~fittings], roof, _ROOF_DB, _ROOF_COHERENCE, generator),
        _points(roof_m[:, fittings], roof, generator),
    ]
    for axis, side in ((0, -1), (0, 1), (1, -1), (1, 1)):
        depth_m, top_m = 3 * FLOOR_M, building.height_m + building.ridge_m
        rough_m = _strewn(2 * half_m[axis], depth_m + top_m, generator) - np.c_[[half_m[axis], depth_m]]
        bays_m = np.arange(FLOOR_M / 2 - half_m[axis], half_m[axis] - 0.5, FLOOR_M)
        windows_m = np.reshape(np.meshgrid(bays_m, np.arange(FLOOR_M / 2, top_m, FLOOR_M)), (2, -1))
        windows_m = windows_m[:, generator.random(windows_m.shape[1]) < _WINDOW_SHARE]
        windows_m += generator.uniform(-0.3, 0.3, windows_m.shape)
        rough_m, windows_m = (_on_wall(building, axis, side, each) for each in (rough_m, windows_m))
        parts.append(_distributed(rough_m, Surface.WALL, _WALL_DB, _WALL_COHERENCE, generator))
        parts.append(_points(windows_m, Surface.WALL, generator))
    return Targets.join(parts)


def _on_wall(building: Building, axis: int, side: int, wall_m: Floats) -> Floats:
    """Place points given along and up the wall that runs along `axis`, but for those above the roof."""
    own_m = np.empty((3, wall_m.shape[1]))
    own_m[[axis, 2]], own_m[1 - axis] = wall_m, side * building.half_size_m[1 - axis]
    return building.placed(own_m[:, own_m[2] < building.roof_m(own_m[1])])


def _strewn(length_m: float, width_m: float, generator: np.random.Generator) -> Floats:
    """Return a place in each grain of a rectangle, from its corner, (2, points)."""
    corners_m = np.reshape(np.meshgrid(*(np.arange(0, m, _GRAIN_M) for m in (length_m, width_m))), (2, -1))
    places_m = corners_m + generator.uniform(0, _GRAIN_M, corners_m.shape)
    return np.asarray(places_m[:, (places_m[0] < length_m) & (places_m[1] < width_m)])


def _distributed(
    place_m: Floats,
    surface: Surface,
    span_db: tuple[float, float],
    coherences: tuple[float, float],
    generator: np.random.Generator,
) -> Targets:
    power_db = np.full(place_m.shape[1], generator.uniform(*span_db))
    return Targets.at_rest(place_m, power_db, surface, generator.uniform(*coherences))


def _points(place_m: Floats, surface: Surface, generator: np.random.Generator) -> Targets:
    power_db = _WEAKEST_POINT_DB + generator.exponential(_MEAN_EXCESS_DB, place_m.shape[1])
    return Targets.at_rest(place_m, np.minimum(power_db, _STRONGEST_DB), surface)

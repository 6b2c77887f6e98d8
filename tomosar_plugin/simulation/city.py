"""The demo city: its ground, buildings, motion and strong scatterers. It knows of no radar.

Places are metres east and north of the city's middle, with ellipsoidal heights, on the first axis.
Each block is drawn from its own seed, so any part of a large city can be made alone.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.records.conditions import Conditions
from tomosar_plugin.simulation.farmland import PARCEL_M, Parcel

BLOCK_M = 60.0
SPACING_M = 1.5
"""The distance between the places where the ground, a roof or a floor of a wall may hold a scatterer."""
TALLEST_M = 100.0

_FLOOR_M = 3.0
_EXPANSION_MM_PER_M = 0.06
"""A building's seasonal rise per metre of height: concrete, 6 degrees warmer than the mean."""
_RIVER_NORTH, _WIDEST_RIVER = 0.1, 0.6
"""Where the river's middle lies, and how wide it may be, as shares of the city's side."""
_LASTING_SHARE, _LASTING_DB = 0.02, (14, 22)
"""The share of the ground's scatterers that farmland keeps, as poles and sheds, and their strength."""


@dataclass(frozen=True)
class Targets:
    """Point scatterers.

    Attributes:
        place_m: East, north and height, (3, points).
        rise_mm_yr: Vertical velocity, (points,).
        swell_mm: Vertical amplitude of the seasonal motion, (points,).
        reflectivity_db: Echo power over the noise, (points,).
        building: The id of the building that holds each, or 0 on the ground, (points,).
    """

    place_m: Floats
    rise_mm_yr: Floats
    swell_mm: Floats
    reflectivity_db: Floats
    building: Integers

    def take(self, chosen: Flags | Integers) -> "Targets":
        """Return some of the targets."""
        return Targets(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    @staticmethod
    def join(parts: "list[Targets]") -> "Targets":
        """Return the targets of all parts."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Targets))
        return Targets(*(np.concatenate(column, axis=-1) for column in columns))


@dataclass(frozen=True)
class Building:
    """A box with a flat roof.

    Attributes:
        id: Its number, from 1.
        base_m: The point of the ground under its middle.
        half_size_m: Half its length and half its width.
        angle_rad: Its length's direction, anticlockwise from east.
        height_m: The roof's height above `base_m`.
    """

    id: int
    base_m: tuple[float, float, float]
    half_size_m: tuple[float, float]
    angle_rad: float
    height_m: float

    @property
    def _rotation(self) -> Floats:
        cosine, sine = math.cos(self.angle_rad), math.sin(self.angle_rad)
        return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])

    @property
    def corners_m(self) -> Floats:
        """East and north of the footprint's corners, anticlockwise, (2, 4)."""
        own = np.array([[1, 1, -1, -1], [-1, 1, 1, -1], [0, 0, 0, 0]]) * np.c_[[*self.half_size_m, 0]]
        return self._placed(own)[:2]

    def hides(self, place_m: Floats, towards: Floats) -> Flags:
        """Return which rays, from places in the direction `towards`, run through the building."""
        start = self._rotation.T @ (place_m - np.c_[list(self.base_m)])
        direction = self._rotation.T @ towards[:, None]
        direction[direction == 0] = 1e-12
        length, width = self.half_size_m
        low, high = np.c_[[-length, -width, -TALLEST_M]], np.c_[[length, width, self.height_m]]
        first, second = (low - start) / direction, (high - start) / direction
        enters, leaves = np.minimum(first, second).max(axis=0), np.maximum(first, second).min(axis=0)
        return np.asarray(leaves > np.maximum(enters, 0) + 1e-6)

    def surface_m(self) -> Floats:
        """Return the places on the roof and along each floor of the walls that may hold a scatterer."""
        length, width = self.half_size_m
        along, across = (np.arange(SPACING_M / 2 - half, half, SPACING_M) for half in self.half_size_m)
        floors = np.arange(_FLOOR_M, self.height_m, _FLOOR_M)
        faces: list[tuple[Any, Any, Any]] = [
            (along, across, [self.height_m]),
            (along, [-width, width], floors),
            ([-length, length], across, floors),
        ]
        return self._placed(np.hstack([np.reshape(np.meshgrid(*face), (3, -1)) for face in faces]))

    def _placed(self, own_m: Floats) -> Floats:
        return np.asarray(self._rotation @ own_m + np.c_[list(self.base_m)])


@dataclass(frozen=True)
class City:
    """A square of `blocks` by `blocks` city blocks on a gentle slope, with towers in the middle."""

    blocks: int
    seed: int
    conditions: Conditions

    @property
    def size_m(self) -> float:
        """The length of a side."""
        return self.blocks * BLOCK_M

    @property
    def widest_river_m(self) -> float:
        """The widest river that leaves both shores."""
        return round(_WIDEST_RIVER * self.size_m, 6)

    @property
    def banks_m(self) -> tuple[float, float]:
        """North of the river's near and far bank."""
        middle_m, half_m = _RIVER_NORTH * self.size_m, self.conditions.river_m / 2
        return middle_m - half_m, middle_m + half_m

    @cached_property
    def farmed(self) -> dict[int, int]:
        """The blocks of farmland, each with its place among them. Any share above zero gives one."""
        if not self.conditions.farmland_share:
            return {}
        free = [block for block in range(self.blocks**2) if self._planned(block) is None]
        count = math.ceil(round(self.conditions.farmland_share * len(free), 6))
        chosen = np.random.default_rng([self.seed, 0, 4]).permutation(free)[:count]
        return {int(block): place for place, block in enumerate(chosen)}

    def dry(self, north_m: Floats) -> Flags:
        """Return which places are not in the river."""
        near_m, far_m = self.banks_m
        return np.asarray((north_m <= near_m) | (north_m >= far_m))

    def ground_m(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return the ellipsoidal height of the bare ground."""
        return np.asarray(90 + 12 * np.sin(east_m / 500) + 2 * np.sin(north_m / 110))

    def rise_mm_yr(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return the ground's vertical velocity: a bowl south-east of the middle, and the far shore."""
        distance = np.hypot(east_m / self.size_m - 0.2, north_m / self.size_m + 0.2)
        bowl = -self.conditions.subsidence_mm_yr * np.exp(-((distance / 0.25) ** 2))
        return np.asarray(bowl - self.conditions.far_shore_mm_yr * (north_m >= self.banks_m[1]))

    def blocks_within(self, low_m: Floats, high_m: Floats) -> list[int]:
        """Return the numbers of the blocks that touch a rectangle, given by east and north of two corners."""
        first, last = np.clip((np.array([low_m, high_m]) + self.size_m / 2) // BLOCK_M, 0, self.blocks - 1)
        columns, rows = (range(int(start), int(end) + 1) for start, end in zip(first, last, strict=True))
        return [row * self.blocks + column for row in rows for column in columns]

    def building(self, block: int) -> Building | None:
        """Return a block's building, or None in an open block and where it would stand in the river."""
        building = self._planned(block)
        if building and self.conditions.river_m:
            north_m, (near_m, far_m) = building.corners_m[1], self.banks_m
            if north_m.max() > near_m and north_m.min() < far_m:
                return None
        return building

    def parcels(self, block: int) -> list[Parcel]:
        """Return a block's fields, if it is farmed."""
        if block not in self.farmed:
            return []
        generator, laws = np.random.default_rng([self.seed, block, 5]), self.conditions.farmland_laws
        steps_m, (west_m, south_m) = np.arange(0, BLOCK_M, PARCEL_M), self._corner_m(block)
        corners_m = [(west_m + east, south_m + BLOCK_M - south) for south in steps_m for east in steps_m]
        return [
            Parcel(
                block * len(corners_m) + number,
                corner_m,
                laws[(self.farmed[block] * len(corners_m) + number) % len(laws)],
                round(math.exp(generator.uniform(*np.log(self.conditions.farmland_days))), 2),
                round(self.conditions.farmland_db + generator.uniform(-3, 3), 2),
            )
            for number, corner_m in enumerate(corners_m)
        ]

    def ground_targets(self, east_m: Floats, north_m: Floats, reflectivity_db: Floats) -> Targets:
        """Return scatterers that lie on the ground and move with it."""
        place_m, count = np.array([east_m, north_m, self.ground_m(east_m, north_m)]), len(east_m)
        rise = self.rise_mm_yr(east_m, north_m)
        return Targets(place_m, rise, np.zeros(count), reflectivity_db, np.zeros(count, int))

    def _planned(self, block: int) -> Building | None:
        """Return None in an open square and in the park along the western edge."""
        generator = np.random.default_rng([self.seed, block, 0])
        middle_m = self._corner_m(block) + BLOCK_M / 2
        downtown = np.hypot(*middle_m) < max(0.8 * BLOCK_M, 0.12 * self.size_m)
        if (generator.random() < 0.12 or block % self.blocks == 0) and not downtown:
            return None
        height_m = generator.uniform(45, TALLEST_M) if downtown else generator.uniform(12, 36)
        east_m, north_m = middle_m + generator.uniform(-3, 3, 2)
        base_m = float(east_m), float(north_m), float(self.ground_m(east_m, north_m))
        half_size_m = generator.uniform(12, 19), generator.uniform(9, 15)
        return Building(block + 1, base_m, half_size_m, generator.uniform(-0.4, 0.4), round(height_m, 1))

    def targets(self, block: int) -> Targets:
        """Return all of a block's scatterers, hidden ones included."""
        generator = np.random.default_rng([self.seed, block, 1])
        parts, building = [self._on_ground(block, generator)], self.building(block)
        return Targets.join([*parts, self._on_building(building, generator)] if building else parts)

    def _corner_m(self, block: int) -> Floats:
        return np.asarray(np.array(divmod(block, self.blocks)[::-1]) * BLOCK_M - self.size_m / 2)

    def _on_ground(self, block: int, generator: np.random.Generator) -> Targets:
        steps = np.arange(SPACING_M / 2, BLOCK_M, SPACING_M)
        places = np.reshape(np.meshgrid(steps, steps), (2, -1))[:, generator.random(len(steps) ** 2) < 0.8]
        count = places.shape[1]
        east_m, north_m = self._corner_m(block)[:, None] + places + generator.uniform(-0.5, 0.5, (2, count))
        targets, kept = (
            self.ground_targets(east_m, north_m, generator.uniform(2, 11, count)),
            self.dry(north_m),
        )
        if block in self.farmed:
            targets = replace(targets, reflectivity_db=generator.uniform(*_LASTING_DB, count))
            kept &= generator.random(count) < _LASTING_SHARE
        return targets.take(kept)

    def _on_building(self, building: Building, generator: np.random.Generator) -> Targets:
        """A building sinks as one with the ground under its middle, and grows in summer."""
        place_m = building.surface_m()
        place_m = place_m[:, generator.random(place_m.shape[1]) < 0.85]
        count = place_m.shape[1]
        rise = np.full(count, self.rise_mm_yr(*np.array(building.base_m[:2])))
        swell = _EXPANSION_MM_PER_M * (place_m[2] - building.base_m[2])
        return Targets(place_m, rise, swell, generator.uniform(5, 14, count), np.full(count, building.id))

"""The demo city: its ground, buildings, motion and strong scatterers. It knows of no radar.

Places are metres east and north of the city's middle, with ellipsoidal heights, on the first axis.
Each block is drawn from its own seed, so any part of a large city can be made alone.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.conditions import Conditions
from tomosar_plugin.simulation import textures
from tomosar_plugin.simulation.building import SPACING_M, TALLEST_M, Building
from tomosar_plugin.simulation.farmland import PARCEL_M, Parcel
from tomosar_plugin.simulation.targets import Surface, Targets

BLOCK_M = 60.0

_PITCHED_SHARE, _PITCHED_BELOW_M, _PITCH_DEG = 0.6, 28.0, (20, 40)
_EXPANSION_MM_PER_M = 0.06
"""A building's seasonal rise per metre of height: concrete, 6 degrees warmer than the mean."""
_RIVER_NORTH, _WIDEST_RIVER = 0.1, 0.6
"""Where the river's middle lies, and how wide it may be, as shares of the city's side."""
_LASTING_SHARE, _LASTING_DB = 0.02, (14, 22)
"""The share of the ground's scatterers that farmland keeps, as poles and sheds, and their strength."""


@dataclass(frozen=True)
class City:
    """A square of `blocks` by `blocks` city blocks on a gentle slope, with towers in the middle.

    Attributes:
        realistic: Whether it has the scatterers of `textures`, pitched roofs and buildings at any angle.
        single_pass: Whether it is seen as by single-pass pairs, in which nothing moves or decorrelates.
        slope_deg: How steeply a plane ground rises to the east and to the north. If None, the ground rolls.
    """

    blocks: int
    seed: int
    conditions: Conditions
    realistic: bool = False
    single_pass: bool = False
    slope_deg: tuple[float, float] | None = None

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

    @cached_property
    def changed(self) -> dict[str, int]:
        """The id of the building that each of the conditions' `changes` befalls, while there are enough."""
        if not self.conditions.changes:
            return {}
        order = np.random.default_rng([self.seed, 0, 9]).permutation(self.blocks**2)
        buildings = filter(None, map(self.building, order.tolist()))
        return {change: each.id for change, each in zip(self.conditions.changes, buildings, strict=False)}

    def standing(self, building: int, images: int) -> Flags:
        """Return in which images the building with an id stands."""
        numbers = np.arange(images)
        if building == self.changed.get("built_image"):
            return np.asarray(numbers >= (self.conditions.built_image or 0))
        if building == self.changed.get("demolished_image"):
            return np.asarray(numbers < (self.conditions.demolished_image or images))
        return np.ones(images, bool)

    def settlement_mm(self, building: int) -> float:
        """Return how far the building with an id sinks midway."""
        return self.conditions.settlement_mm if building == self.changed.get("settlement_mm") else 0.0

    def dry(self, north_m: Floats) -> Flags:
        """Return which places are not in the river."""
        near_m, far_m = self.banks_m
        return np.asarray((north_m <= near_m) | (north_m >= far_m))

    def ground_m(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return the ellipsoidal height of the bare ground."""
        if self.slope_deg is not None:
            to_east, to_north = np.tan(np.radians(self.slope_deg))
            return np.asarray(90 + to_east * east_m + to_north * north_m)
        return np.asarray(90 + 12 * np.sin(east_m / 500) + 2 * np.sin(north_m / 110))

    def rise_mm_yr(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return the ground's vertical velocity: a bowl south-east of the middle, and the far shore."""
        distance = np.hypot(east_m / self.size_m - 0.2, north_m / self.size_m + 0.2)
        bowl = -self.conditions.subsidence_mm_yr * np.exp(-((distance / 0.25) ** 2))
        return np.asarray(bowl - self.conditions.far_shore_mm_yr * (north_m >= self.banks_m[1]))

    def east_mm_yr(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return the ground's eastward velocity: a patch north-east of the middle, as wide as the bowl."""
        distance = np.hypot(east_m / self.size_m - 0.2, north_m / self.size_m - 0.2)
        return np.asarray(self.conditions.eastward_mm_yr * np.exp(-((distance / 0.25) ** 2)))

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
        place_m = np.array([east_m, north_m, self.ground_m(east_m, north_m)])
        return self._moving(Targets.at_rest(place_m, reflectivity_db, Surface.GROUND))

    def _moving(self, targets: Targets, building: Building | None = None) -> Targets:
        """A building moves as one with the ground under its middle, and grows in summer."""
        if building:
            targets = replace(targets, building=targets.building + building.id)
        if self.single_pass:
            return replace(targets, coherence=np.ones_like(targets.coherence))
        zeros = np.zeros_like(targets.rise_mm_yr)
        east_m, north_m = np.array(building.base_m[:2]) if building else targets.place_m[:2]
        rise, drift = self.rise_mm_yr(east_m, north_m), self.east_mm_yr(east_m, north_m)
        targets = replace(targets, rise_mm_yr=zeros + rise, east_mm_yr=zeros + drift)
        if not building:
            return targets
        swell = _EXPANSION_MM_PER_M * (targets.place_m[2] - building.base_m[2])
        return replace(targets, swell_mm=swell, settlement_mm=zeros + self.settlement_mm(building.id))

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
        building = Building(block + 1, base_m, half_size_m, generator.uniform(-0.4, 0.4), round(height_m, 1))
        if not self.realistic:
            return building
        pitched = generator.random() < _PITCHED_SHARE and height_m < _PITCHED_BELOW_M
        ridge_m = pitched * half_size_m[1] * math.tan(math.radians(generator.uniform(*_PITCH_DEG)))
        return replace(building, angle_rad=generator.uniform(0, math.pi), ridge_m=round(ridge_m, 1))

    def targets(self, block: int) -> Targets:
        """Return all of a block's scatterers, hidden ones included."""
        generator = np.random.default_rng([self.seed, block, 1])
        parts, building = [self._on_ground(block, generator)], self.building(block)
        return Targets.join([*parts, self._on_building(building, generator)] if building else parts)

    def _corner_m(self, block: int) -> Floats:
        return np.asarray(np.array(divmod(block, self.blocks)[::-1]) * BLOCK_M - self.size_m / 2)

    def _on_ground(self, block: int, generator: np.random.Generator) -> Targets:
        if self.realistic and block not in self.farmed:
            is_open = self.building(block) is None
            targets = textures.on_ground(self._corner_m(block), BLOCK_M, is_open, generator)
            targets.place_m[2] += self.ground_m(targets.place_m[0], targets.place_m[1])
            return self._moving(targets.take(self.dry(targets.place_m[1])))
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
        if self.realistic:
            targets = textures.on_building(building, generator)
            east_m, north_m, height_m = targets.place_m
            return self._moving(targets.take(height_m > self.ground_m(east_m, north_m)), building)
        place_m = building.surface_m()
        place_m = place_m[:, generator.random(place_m.shape[1]) < 0.85]
        on_roof = place_m[2] > building.base_m[2] + building.height_m - 1e-6
        surface = np.where(on_roof, Surface.FLAT_ROOF, Surface.WALL)
        return self._moving(
            Targets.at_rest(place_m, generator.uniform(5, 14, len(surface)), surface), building
        )

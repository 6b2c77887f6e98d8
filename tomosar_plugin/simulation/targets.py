"""The scatterers of the demo city, and what they lie on."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers


class Surface(IntEnum):
    """What holds a scatterer. The numbers stand in the truth."""

    GROUND = 0
    WALL = 1
    FLAT_ROOF = 2
    PITCHED_ROOF = 3
    MAST = 4


@dataclass(frozen=True)
class Targets:
    """Point scatterers.

    Attributes:
        place_m: East, north and height, (3, points).
        rise_mm_yr: Vertical velocity, (points,).
        swell_mm: Vertical amplitude of the seasonal motion, (points,).
        reflectivity_db: Echo power over the noise, (points,).
        building: The id of the building that holds each, or 0 on the ground, (points,).
        surface: The `Surface` that holds each, (points,).
        east_mm_yr: Eastward velocity, (points,).
        settlement_mm: How far each sinks midway, (points,).
        coherence: The share of the echo's power that never decorrelates, (points,).
    """

    place_m: Floats
    rise_mm_yr: Floats
    swell_mm: Floats
    reflectivity_db: Floats
    building: Integers
    surface: Integers
    east_mm_yr: Floats
    settlement_mm: Floats
    coherence: Floats

    @staticmethod
    def at_rest(
        place_m: Floats, reflectivity_db: Floats, surface: Surface | Integers, coherence: float = 1.0
    ) -> "Targets":
        """Return scatterers that do not move, and belong to no building."""
        zeros, none = np.zeros(len(reflectivity_db)), np.zeros(len(reflectivity_db), int)
        return Targets(
            place_m, zeros, zeros, reflectivity_db, none, none + surface, zeros, zeros, zeros + coherence
        )

    def take(self, chosen: Flags | Integers) -> "Targets":
        """Return some of the targets."""
        return Targets(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    @staticmethod
    def join(parts: "list[Targets]") -> "Targets":
        """Return the targets of all parts."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Targets))
        return Targets(*(np.concatenate(column, axis=-1) for column in columns))

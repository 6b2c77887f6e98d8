"""Vertical profiles with their places on the map."""

from dataclasses import dataclass

from tomosar_plugin.records.arrays import Floats, Integers

FAULTS = INCOHERENT, LAYER_OUTSIDE = 1, 2
"""A profile may be noise alone, or have a strong layer outside its heights."""


@dataclass(frozen=True)
class PlacedProfiles:
    """The profiles of a patch of a stack.

    Attributes:
        paths: x and y as polynomials of the height, constant first, (profiles, 2, 3).
        surface_m: The ellipsoidal height from which each profile's heights count, (profiles,).
        power: float32, (profiles, heights).
        faults: uint8, (profiles,). 0 where heights can be read from the profile.
    """

    paths: Floats
    surface_m: Floats
    power: Floats
    faults: Integers

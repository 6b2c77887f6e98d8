"""The forests that a network is trained to expect."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from tomosar_plugin.records.errors import InputError

Range = tuple[float, float]


@dataclass(frozen=True)
class ForestRanges:
    """The least and greatest value of what describes a forest of Gaussian layers.

    Attributes:
        ground_m: The height of the ground above the reference surface.
        ground_width_m: The standard deviation of the ground's layer.
        canopy_m: The height of the canopy's centre above the reference surface.
        canopy_width_m: The standard deviation of the canopy's layer.
        ground_share: The ground's share of the power.
    """

    ground_m: Range
    ground_width_m: Range
    canopy_m: Range
    canopy_width_m: Range
    ground_share: Range

    def edited(self, changes: Mapping[str, Any]) -> "ForestRanges":
        """Return these ranges with a user's changes. None, for a range or either end, changes nothing."""
        usual = asdict(self)
        return replace(self, **{name: _checked(name, changes[name], usual[name]) for name in changes})

    def within(self, height_m: Range) -> "ForestRanges":
        """Return the ranges without the heights that the profiles leave out."""
        inside = {}
        for name, (low, high) in {"ground_m": self.ground_m, "canopy_m": self.canopy_m}.items():
            inside[name] = (max(low, height_m[0]), min(high, height_m[1]))
            if inside[name][0] > inside[name][1]:
                raise InputError(
                    f"The network expects the {name.removesuffix('_m')} at {low:g} to {high:g} m, outside "
                    f"the heights of {height_m[0]:g} to {height_m[1]:g} m. Widen the heights, or change "
                    f"that range ({name})."
                )
        return replace(self, **inside)


PRESETS = {
    "boreal": ForestRanges((-5.0, 5.0), (0.5, 2.0), (5.0, 25.0), (1.0, 5.0), (0.1, 0.9)),
    "tropical": ForestRanges((-10.0, 10.0), (0.5, 3.0), (10.0, 45.0), (2.0, 8.0), (0.05, 0.7)),
    "mixed": ForestRanges((-10.0, 10.0), (0.5, 3.0), (5.0, 45.0), (1.0, 8.0), (0.05, 0.9)),
}
_TALLEST_BOREAL_M = 40.0
_LIMITS = {"ground_width_m": (0, 1000), "canopy_width_m": (0, 1000), "ground_share": (0, 1)}


def preset_for(preset: object, height_m: Range) -> str:
    """Return the name of a preset: the one given, or else the one that suits the top of the heights."""
    if preset is None:
        return "boreal" if height_m[1] <= _TALLEST_BOREAL_M else "mixed"
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"The preset is {preset!r}. Choose from {', '.join(PRESETS)}.")
    return preset


def _checked(name: str, given: Any, usual: Range) -> Range:
    least, most = _LIMITS.get(name, (-10_000, 10_000))
    try:
        ends = zip(usual if given is None else given, usual, strict=True)
        low, high = given = tuple(float(kept if end is None else end) for end, kept in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not least <= low <= high <= most:
        raise InputError(
            f"The range {name} is {given!r}. Give two numbers from {least} to {most}, the lower one first."
        )
    return low, high

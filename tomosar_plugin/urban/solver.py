"""What every sparse solver offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from tomosar_plugin.model.arrays import Complexes, Floats
from tomosar_plugin.model.feedback import Feedback
from tomosar_plugin.model.options import Option, checked_options
from tomosar_plugin.urban.fit import Fit
from tomosar_plugin.urban.peaks import strongest_peaks
from tomosar_plugin.urban.scores import Scores
from tomosar_plugin.urban.space import Grid, Space

Settings = Mapping[str, float]
"""A value for each of a solver's options."""

_PROFILE_VALUES_AT_ONCE = 1 << 18


class Solver(ABC):
    """Turns pixels into reflectivity profiles on a grid, whose peaks are candidate scatterers.

    Threads may share a solver. Samples have unit mean power.

    Attributes:
        name: The `method` that users ask for.
        options: What users may set.
        needs_noise: Whether `profiles` uses the noise power.
        loss_per_atom: What tuning charges for each non-zero atom, if zeros make the solver fast.
        weighs: Whether it has a `weigh` of its own.
    """

    name: ClassVar[str]
    options: ClassVar[Mapping[str, Option]]
    needs_noise: ClassVar[bool] = False
    loss_per_atom: ClassVar[float] = 0.0
    weighs: ClassVar[bool] = False

    def __init__(self, space: Space, settings: Settings, feedback: Feedback) -> None:
        self.grid = self.grid_of(space)
        self.settings = settings
        self.feedback = feedback

    @property
    def identity(self) -> list[object]:
        """JSON values that tell this solver from any that would answer differently on the same space."""
        return [self.name, self.settings]

    @staticmethod
    def grid_of(space: Space) -> Grid:
        """Return the atoms. They can be few, since the finisher leaves the grid."""
        return space.grid(8, 1) if space.axes == 1 else space.grid(3, 1.5)

    @classmethod
    def checked(cls, given: Mapping[str, float | None]) -> dict[str, float]:
        """Return the defaults overlaid with the options that a user gave."""
        return checked_options(cls.name, cls.options, given)

    @classmethod
    def tuned(cls, space: Space, fixed: Settings, feedback: Feedback) -> dict[str, float]:
        """Return `fixed`, completed with values for the options that have no default."""
        return dict(fixed)

    @abstractmethod
    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the weight of each unit-length atom, complex64, (pixels, atoms).

        Args:
            samples: complex64, (pixels, images).
            noise_power: float32, (pixels,).
        """

    @staticmethod
    def weigh(
        samples: Complexes, kz: Floats, space: Space, fits: Sequence[Fit], scores: Scores
    ) -> tuple[Sequence[Fit], Scores]:
        """Return the estimates and the scores by which the order is chosen: by default, the best fits'."""
        return fits, scores

    def candidates(self, samples: Complexes, noise_power: Floats, most: int) -> Floats:
        """Return the strongest peaks of each profile, (pixels, most, axes), NaN where there are fewer."""
        batch = 16 * math.ceil(_PROFILE_VALUES_AT_ONCE / self.grid.size / 16)
        places = np.empty((len(samples), most, self.grid.space.axes), np.float32)
        for first in range(0, len(samples), batch):
            self.feedback.check()
            part = slice(first, first + batch)
            places[part] = strongest_peaks(self.profiles(samples[part], noise_power[part]), self.grid, most)
        return places

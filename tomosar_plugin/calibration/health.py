"""Signs that a stack is uncalibrated or upside down, read from a sample of its stable points."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from tomosar_plugin.calibration.arcs import Arcs, along_arcs, trusted_arcs
from tomosar_plugin.calibration.fitting import Fitter, difference_space
from tomosar_plugin.calibration.integration import FEWEST_POINTS
from tomosar_plugin.calibration.orientation import is_upside_down
from tomosar_plugin.calibration.stable_points import Candidates
from tomosar_plugin.model.arrays import Floats
from tomosar_plugin.model.feedback import Feedback
from tomosar_plugin.urban.finisher import matching_grid
from tomosar_plugin.urban.space import Grid, Space

_MOST_PRODUCTS = 400_000
"""Atoms times images."""
_LEAST_STABLE_SHARE = 0.05
_LEAST_COHERENCE_SHARE = 0.9
"""An arc has the noise of two points, so calibrated points fit better than their arcs."""


class Fault(Enum):
    """What may be wrong with a stack."""

    UNCALIBRATED = "uncalibrated"
    UPSIDE_DOWN = "upside down"


class Sample(NamedTuple):
    """The same candidates for stable points, read in three ways.

    Attributes:
        calibrated: As an inversion gets them.
        raw: Without the stack's screens.
        other_sign: Without them, and with the stored phase conjugated before it is flattened.
    """

    calibrated: Candidates
    raw: Candidates
    other_sign: Candidates


def diagnose(sample: Sample, places_m: Floats, space: Space, feedback: Feedback) -> Fault | None:
    """Return the fault that the points show. Too few stable points show none.

    Neighbours share their phase errors, so the arcs between them find the stable points and their heights
    whether or not the stack is calibrated. Only in a calibrated stack do these points also fit on their own.
    """
    arc_fitter = Fitter(_affordable(difference_space(space)))
    arcs = trusted_arcs(sample.raw, places_m, arc_fitter, feedback)
    stable = np.unique(arcs.ends)
    if len(stable) < max(FEWEST_POINTS, _LEAST_STABLE_SHARE * len(places_m)):
        return None
    other_arcs = Arcs(arcs.ends, *arc_fitter.fit(*along_arcs(sample.other_sign, arcs.ends)))
    if is_upside_down(arcs, other_arcs, places_m, space, feedback):
        return Fault.UPSIDE_DOWN
    points = sample.calibrated.take(stable)
    alone = Fitter(_affordable(_mirrored(space))).fit(points.phasors, points.kz)
    poor = np.median(alone.coherence) < _LEAST_COHERENCE_SHARE * np.median(arcs.coherence)
    return Fault.UNCALIBRATED if poor else None


def _mirrored(space: Space) -> Space:
    """Return the space that holds the scatterers with either sign."""
    reach = np.abs(space.bounds).max(axis=1)
    return Space(space.rates, np.column_stack([-reach, reach]))


def _affordable(space: Space) -> Grid:
    """Return a grid of bounded cost for a space about zero, near which most scatterers are."""
    while (grid := matching_grid(space)).size * space.images > _MOST_PRODUCTS and space.cells.max() > 2:
        shrink = np.where(space.cells == space.cells.max(), 0.8, 1)
        space = Space(space.rates, space.bounds * shrink[:, None])
    return grid

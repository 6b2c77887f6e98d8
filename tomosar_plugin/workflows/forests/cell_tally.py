"""Count the cells whose heights could not be measured, and tell the user why and what to do."""

from collections import Counter

import numpy as np

from tomosar_plugin.forest.heights import ForestHeights, HeightRule
from tomosar_plugin.geometry.voxels import Columns
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.placed_profiles import INCOHERENT

_WARNING_SHARE = 0.1
_FINDINGS = {
    "incoherent": (
        "have no heights, as their images are no more coherent than noise, as in water, shadow or a canopy "
        "that changed between the images. Where there is forest, widen the window or leave out distant dates."
    ),
    "outside": (
        "have no heights, as a strong layer lies at or beyond an end of the height range. Check that the "
        "stack is phase-calibrated, or widen the range. Over a DEM that follows the trees, lower the lowest "
        "height by a tree's height."
    ),
    "lost": (
        "have a canopy top but no forest height, as no ground shows near the stack's terrain. Over a DEM of "
        "the bare ground, the canopy top is the forest height. Over any other, raise the ground tolerance."
    ),
    "deep": (
        "have their ground deeper beneath the stack's terrain than the ground tolerance. If the DEM follows "
        "the trees, fainter ground is missed and the forest comes out too low. Use a DEM of the bare ground, "
        "or lower the lowest height and raise the tolerance by a tree's height."
    ),
}


class CellTally:
    """Adds up a cube's blocks."""

    def __init__(self, rule: HeightRule) -> None:
        self._rule = rule
        self._counts: Counter[str] = Counter()

    def add(self, columns: Columns, heights: ForestHeights) -> None:
        """Count a block's cells."""
        whole, noise = columns.whole.ravel(), columns.faults.ravel() == INCOHERENT
        topped, measured = np.isfinite(heights.canopy_top), np.isfinite(heights.forest_height)
        cells = {
            "seen": np.isfinite(columns.power).any(axis=2),
            "whole": whole,
            "incoherent": whole & noise,
            "outside": whole & ~noise & ~topped,
            "lost": topped & ~measured,
            "deep": heights.ground_height < -self._rule.ground_tolerance_m,
            "merged": measured & np.isnan(heights.ground_height),
        }
        self._counts.update({name: np.count_nonzero(flags) for name, flags in cells.items()})

    def report(self, feedback: Feedback) -> None:
        """Log each finding, as a warning if it concerns many cells. Refuse an empty cube."""
        counts = self._counts
        if not counts["seen"]:
            raise InputError(
                "No cell of the cube holds data. Check that the area of interest lies on the images."
            )
        if not counts["whole"]:
            feedback.warn(
                "The maps are empty: the scene is too narrow for any place to be seen at every height. "
                "Narrow the height range."
            )
        for name, finding in _FINDINGS.items():
            if counts[name]:
                tell = feedback.warn if counts[name] > _WARNING_SHARE * counts["whole"] else feedback.info
                tell(f"{self._share(name)} {finding}")
        if counts["merged"]:
            feedback.info(
                f"{self._share('merged')} have no ground peak apart from the canopy's, so their forest "
                "height counts from the stack's terrain."
            )

    def _share(self, name: str) -> str:
        count, whole = self._counts[name], self._counts["whole"]
        return f"{count:,} of {whole:,} cells ({count / whole:.1%})"

"""The atmospheric phase screen (APS): what height and motion leave at the points, smoothed in space."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.calibration.ps import unit
from tomosar_plugin.calibration.smoothing import Scene, Smoother, squares
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.side_by_side import Runner, both, in_turn

_FINEST_SCALE_M = 20.0
"""Finer detail belongs to buildings, not to the air."""
_SCALES_PER_OCTAVE = 1.5
_HELD_OUT_SHARE = 0.2
_HELD_OUT_BLOCK_M = 150.0
_MISFIT_ALLOWANCE = 1.02
_USEFUL_COHERENCE = 0.8


class ScaleTrials(NamedTuple):
    """How well screens of several scales predict points that they were not made from.

    Attributes:
        scales_m: Rising.
        coherence: The mean coherence of those points, for each scale.
    """

    scales_m: Floats
    coherence: Floats

    @property
    def best_m(self) -> float:
        """The widest scale that predicts nearly as well as any."""
        misfit = np.maximum(1 - self.coherence, 1e-6)
        return float(self.scales_m[misfit <= _MISFIT_ALLOWANCE * misfit.min()][-1])

    @property
    def widest_useful_m(self) -> float:
        """The widest scale at which the atmosphere that is left over stays well within a cycle."""
        return float(self.scales_m[self.coherence >= _USEFUL_COHERENCE * self.coherence.max()][-1])


@dataclass(frozen=True)
class Residuals:
    """The persistent scatterers' phases, less those of their height and motion.

    Attributes:
        scene: The pixels that a screen must cover.
        pixels: Row and column, (points, 2).
        phasors: (points, images). Each point keeps a phase of its own, the same in every image.
        weights: About 1 for a typical point, (points,).
        anchor: A clean image, against which those phases are first measured.
    """

    scene: Scene
    pixels: Integers
    phasors: Complexes
    weights: Floats
    anchor: int

    def screen(self, smoother: Smoother) -> tuple[PhaseScreen, Complexes]:
        """Return the screen that a smoother of these points makes, and its phasors at them."""
        nodes = self._nodes(smoother)
        phasors = np.ascontiguousarray(nodes.T).reshape(-1, *smoother.shape)
        screen = PhaseScreen(int(smoother.steps[0]), int(smoother.steps[1]), phasors)
        return screen, unit(smoother.at_points(nodes))

    def try_scales(self, feedback: Feedback, run: Runner = in_turn) -> ScaleTrials:
        """Make a screen at each scale from most of the points, and test it on the others."""
        held_out, scales_m = both(run, self._held_out, self._scales_m)
        known, unknown = self._take(~held_out), self._take(held_out)

        def coherence(scale_m: float) -> float:
            nodes = known._nodes(Smoother(self.scene, known.pixels, scale_m, feedback))
            screen = unit(Smoother(self.scene, unknown.pixels, scale_m, feedback).at_points(nodes))
            agreement = np.abs((unknown.phasors * screen.conj()).mean(axis=1))
            return float(np.average(agreement, weights=unknown.weights))

        return ScaleTrials(scales_m, np.array(run(coherence, scales_m.tolist())))

    def _take(self, chosen: Flags) -> "Residuals":
        return replace(
            self, pixels=self.pixels[chosen], phasors=self.phasors[chosen], weights=self.weights[chosen]
        )

    def _held_out(self) -> Flags:
        """Flag whole blocks of points, so that none is predicted from others on the same building."""
        block_m = min(_HELD_OUT_BLOCK_M, self.scene.extent_m / 20)
        blocks = squares(self.scene.places_m(self.pixels), block_m)
        order = np.argsort(np.random.default_rng(0).permutation(blocks.max() + 1)[blocks], kind="stable")
        return np.asarray(np.argsort(order) < _HELD_OUT_SHARE * len(order))

    def _scales_m(self) -> Floats:
        places_m = self.scene.places_m(self.pixels)
        spacing_m = float(np.median(KDTree(places_m).query(places_m, [6])[0]))
        finest_m = max(_FINEST_SCALE_M, spacing_m, self.scene.finest_scale_m)
        octaves = max(0.0, math.log2(self.scene.extent_m / finest_m))
        return np.asarray(finest_m * 2 ** (np.arange(octaves * _SCALES_PER_OCTAVE + 1) / _SCALES_PER_OCTAVE))

    def _nodes(self, smoother: Smoother) -> Complexes:
        """Average the phasors, which needs no unwrapping, and then average what that left.

        The second pass restores the slopes and peaks that the first one flattens.
        """
        nodes = unit(
            smoother.on_nodes(self.phasors * self.phasors[:, self.anchor, None].conj(), self.weights)
        )
        left = without_own_phase(self.phasors * unit(smoother.at_points(nodes)).conj())
        return unit(nodes * smoother.on_nodes(left, self.weights))


def without_own_phase(phasors: Complexes) -> Complexes:
    """Turn each row of (rows, images) so that its mean phase is zero."""
    return np.asarray(phasors * unit(phasors.sum(axis=1, keepdims=True)).conj())

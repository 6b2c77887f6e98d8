"""CV-SMGU (Qian, Wang, Jung, Shi and Zhu): a recurrent network of sparse minimal gated units.

It is built from the paper's abstract and the minimal gated unit. docs/methods.md says which parts are ours.
"""

from typing import Any, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.trained_model import Weights
from tomosar_plugin.signal.kernel import ZERO, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    exp,
    load,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
)
from tomosar_plugin.signal.matched_filter import correlate
from tomosar_plugin.signal.steering import Grid
from tomosar_plugin.urban.networks.examples import Examples, profile_error
from tomosar_plugin.urban.networks.matrices import RATES, Matrices, carried_rows, rates_for, uncoupled
from tomosar_plugin.urban.networks.network import Layout, Network

_FIRST_SHAPE = (10, 0.25, 5, 0.2)
_TINY = 1e-12
"""Added to a squared magnitude, so that zero can be divided by it."""


class _Trace(NamedTuple):
    """What a unit saw on the way forward. Each array is (pixels, atoms)."""

    profile: Complexes
    drive: Complexes
    drive_size: Floats
    gate: Floats
    change: Complexes
    state: Complexes
    state_size: Floats
    above: Floats
    below: Floats


class GatedUnits:
    """The training objective: the error of the last unit's profile, and its gradients by backpropagation.

    The matrices of each unit's gate and of its proposal follow each other. `log_shapes` holds the logarithms
    of the gate's gain, and of the shrinkage's height, sharpness and threshold.
    """

    def __init__(self, grid: Grid, precision: type) -> None:
        self._matrices = Matrices(grid, True, precision)
        self._real: np.dtype[Any] = np.finfo(precision).dtype
        self.rates = rates_for(grid.size, {**RATES, "log_shapes": (0.02, 0)})

    def start(self, layers: int) -> Weights:
        """Return the untrained weights: steps of ISTA, behind gates that open where the profile grows."""
        log_shapes = np.full((layers, 4), np.log(_FIRST_SHAPE), self._real)
        return {**self._matrices.start(2 * layers), "log_shapes": log_shapes}

    def units(self, weights: Weights, matrix: Complexes) -> tuple[Complexes, Complexes, Floats]:
        """Return the matrices on the samples, those on the profile, and the shapes, with `matrix` as R."""
        w1 = self._matrices.forward(weights, matrix)
        return w1, uncoupled(w1, self._matrices.lateral(weights), matrix), np.exp(weights["log_shapes"])

    def loss(self, weights: Weights, batch: Examples) -> float:
        """Return the mean loss of a batch."""
        return profile_error(_forwards(*self.units(weights, batch.matrix), batch)[0], batch.profiles)[0]

    def gradients(self, weights: Weights, batch: Examples) -> tuple[float, Weights]:
        """Return the loss, and its slope along each weight."""
        w1, w2, shapes = self.units(weights, batch.matrix)
        profile, traces = _forwards(w1, w2, shapes, batch)
        loss, slopes = profile_error(profile, batch.profiles)
        by_w1, by_w2, by_shapes = np.empty_like(w1), np.empty_like(w2), np.empty_like(shapes)
        samples = batch.samples.conj()
        for layer, trace in reversed(list(enumerate(traces))):
            of_gate, of_proposal = 2 * layer, 2 * layer + 1
            by_state, by_shapes[layer, 1:] = _shrink_backwards(trace, shapes[layer, 1:], slopes)
            by_proposal = trace.gate * by_state
            by_kept = by_proposal @ w2[of_proposal].conj()
            by_gate = _along(trace.change, by_state) + _along(trace.profile, by_kept)
            by_size = shapes[layer, 0] * by_gate * (1 - trace.gate**2)
            by_shapes[layer, 0] = np.vdot(by_size, trace.drive_size)
            by_drive, before = trace.drive * (by_size / trace.drive_size), trace.profile.conj()
            by_w1[of_gate], by_w2[of_gate] = by_drive.T @ samples, by_drive.T @ before
            by_w1[of_proposal], by_w2[of_proposal] = (
                by_proposal.T @ samples,
                by_proposal.T @ (trace.gate * before),
            )
            slopes = by_state - by_proposal + trace.gate * by_kept + by_drive @ w2[of_gate].conj()
        by_w1 -= (by_w2.reshape(-1, w2.shape[2]) @ batch.matrix.conj().T).reshape(w1.shape)
        return loss, {**self._matrices.slopes(by_w1, by_w2, batch.matrix), "log_shapes": by_shapes}


def _forwards(
    w1: Complexes, w2: Complexes, shapes: Floats, batch: Examples
) -> tuple[Complexes, list[_Trace]]:
    profile, traces = np.zeros_like(batch.profiles), []
    for layer, (gain, height, sharpness, threshold) in enumerate(shapes):
        drive = batch.samples @ w1[2 * layer].T + profile @ w2[2 * layer].T
        drive_size = _size(drive)
        gate = np.tanh(gain * drive_size)
        change = batch.samples @ w1[2 * layer + 1].T + (gate * profile) @ w2[2 * layer + 1].T - profile
        state = profile + gate * change
        size = _size(state)
        above, below = np.tanh(sharpness * (size + threshold)), np.tanh(sharpness * (size - threshold))
        traces.append(_Trace(profile, drive, drive_size, gate, change, state, size, above, below))
        profile = state * (height * (above + below) / size)
    return profile, traces


def _shrink_backwards(trace: _Trace, shape: Floats, slopes: Complexes) -> tuple[Complexes, Floats]:
    """Return the slopes along a unit's state and its shape's logarithms, from those along its profile."""
    (height, sharpness, threshold), size = shape, trace.state_size
    pull, shrunk = _along(trace.state, slopes) / size, height * (trace.above + trace.below)
    by_above, by_below = (height * sharpness * pull * (1 - each**2) for each in (trace.above, trace.below))
    by_size, by_threshold, gain = by_above + by_below, threshold * np.sum(by_above - by_below), shrunk / size
    by_shape = np.array([np.vdot(pull, shrunk), np.vdot(by_size, size) + by_threshold, by_threshold])
    return gain * slopes + trace.state * ((by_size - gain * pull) / size), by_shape


def _along(values: Complexes, slopes: Complexes) -> Floats:
    return np.asarray(values.real * slopes.real + values.imag * slopes.imag)


def _size(values: Complexes) -> Floats:
    return np.asarray(np.sqrt(_along(values, values) + _TINY))


class CvSmgu(Network):
    r"""CV-SMGU :cite:p:`cv_smgu`: gated units that carry on what a threshold would have discarded.

    These equations are ours, and were not checked against the paper's. As in the minimal gated unit
    :cite:p:`zhou_mgu`, one gate :math:`f` decides for each atom how much of the last profile is kept.
    Each unit learns four matrices and a smooth shrinkage:

    .. math::

        f &= \tanh \lvert F_1 g + F_2 x \rvert \\
        c &= (1 - f) \odot x + f \odot \big(W_1 g + W_2 (f \odot x)\big) \\
        x &\leftarrow s \big(\tanh k (\lvert c \rvert + \theta) + \tanh k (\lvert c \rvert - \theta)\big)
        \odot c / \lvert c \rvert
    """

    name = "cv-smgu"
    layers = 6
    lateral = True
    maps = 2
    usual_atoms = 96

    @classmethod
    def objective(cls, grid: Grid, precision: type = np.complex64) -> GatedUnits:
        """Return the network as something to train."""
        return GatedUnits(grid, precision)

    @classmethod
    def _arrays(cls, weights: Weights, grid: Grid) -> Weights:
        w1, w2, shapes = cls.objective(grid).units(weights, grid.matrix)
        shapes = shapes * np.sqrt(grid.space.images) ** np.array([-1, 1, -1, 1])
        gains = shapes[:, :1, None]
        return {
            "f1": gains * w1[::2],
            "f2": gains * w2[::2],
            "w1": w1[1::2],
            "w2": w2[1::2],
            "theta": shapes[:, 1:],
        }

    @staticmethod
    def _layout(layers: int, images: int, atoms: int) -> Layout:
        wide, square = ((layers, atoms, images), np.complex64), ((layers, atoms, atoms), np.complex64)
        return {"theta": ((layers, 3), np.float32), "f1": wide, "f2": square, "w1": wide, "w2": square}

    def _adopt(self, weights: Weights, trained: Complexes, here: Complexes) -> None:
        self._gates = carried_rows(weights["f1"], weights["f2"], trained, here)
        self._proposals = carried_rows(weights["w1"], weights["w2"], trained, here)
        self._theta = np.array(weights["theta"], order="C")

    def _run(self, samples: Complexes) -> Complexes:
        profiles = np.empty((len(samples), self._gates.shape[1]), np.complex64)
        _layers(samples, self._gates, self._proposals, self._theta, profiles)
        return profiles


@subroutine
def _tanh(value: Lanes) -> Lanes:
    return 1 - 2 / (exp(2 * value) + 1)


@kernel
def _layers(
    samples: Complexes, gates: Complexes, proposals: Complexes, theta: Floats, profiles: Complexes
) -> None:
    """`gates` and `proposals` hold the conjugates of ``[F1 F2]`` and ``[W1 W2]``."""
    images, atoms = samples.shape[1], profiles.shape[1]
    both, profile, mapped = complex_lanes(images + atoms), complex_lanes(atoms), complex_lanes(atoms)
    gate = real_lanes(atoms)
    for first in range(0, len(samples), LANES):
        for image in range(images):
            both[image] = load(samples, first, (image,))
        for atom in range(atoms):
            both[images + atom] = profile[atom] = spread(0j)
        for layer in range(len(theta)):
            inputs = both[: images + atoms * min(layer, 1)]
            height, sharpness, threshold = theta[layer, 0], theta[layer, 1], theta[layer, 2]
            correlate(gates[layer], ZERO, atoms, inputs, mapped)
            for atom in range(atoms):
                gate[atom] = _tanh(sqrt(power(mapped[atom])))
                both[images + atom] = gate[atom] * profile[atom]
            correlate(proposals[layer], ZERO, atoms, inputs, mapped)
            for atom in range(atoms):
                state = profile[atom] + gate[atom] * (mapped[atom] - profile[atom])
                size = sqrt(power(state) + _TINY)
                shrunk = _tanh(sharpness * (size + threshold)) + _tanh(sharpness * (size - threshold))
                both[images + atom] = profile[atom] = state * (height * shrunk / size)
        for atom in range(atoms):
            store(profiles, first, (atom,), profile[atom])

"""HyperLISTA with adaptive blockwise thresholds: equations 13 to 17 and Algorithm 1 of its paper.

The departures from the paper, and their reasons, are in docs/methods.md.
"""

from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import ZERO, inlined, kernel
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    complex_lanes,
    maximum,
    minimum,
    mul_add,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)
from tomosar_plugin.signal.matched_filter import correlate, project
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.urban.solvers.shrinkage import (
    MOST_MOMENTUM,
    TRUNCATION,
    analytic_weights,
    soft_threshold,
    start_matched,
    subtract_atoms,
)
from tomosar_plugin.urban.solvers.solver import Settings, Solver
from tomosar_plugin.urban.solvers.tuning import tune


class Blocks(NamedTuple):
    """The block updates of all layers, in order. A block is all the atoms of a run of heights.

    Attributes:
        first: Each update's first atom.
        end: The atom after its last.
        step: Its step, ``1 / ||W_i^H R_i||``.
        gain: The most by which its step can move an atom, per unit length of the residual.
        cut: Which way of cutting the atoms into blocks it belongs to.
        block: Which block of that cut it updates.
        inward: With `outward`, the factors of each ``R_i^+``: its scaled singular vectors on the data's
            side, (cuts, blocks * block rank, rank).
        outward: Those on the atoms' side, (cuts, atoms, block rank).
    """

    first: Integers
    end: Integers
    step: Floats
    gain: Floats
    cut: Integers
    block: Integers
    inward: Complexes
    outward: Complexes


@lru_cache(8)
def lay_out_blocks(grid: Grid, layers: int, decay: float) -> tuple[Complexes, Blocks]:
    """Return the weights, and the blocks of each layer in their seeded random order."""
    weights = analytic_weights(grid.dictionary.atoms)
    half_rayleigh = grid.space.resolution[0] / 2 / grid.step[0]
    heights = np.clip(np.rint(half_rayleigh * decay ** np.arange(layers)), 1, grid.shape[0]).astype(int)
    widths, cuts = np.unique(heights * (grid.size // grid.shape[0]), return_inverse=True)
    inwards, outwards, steps, chances = zip(*(_cut(grid, weights, width) for width in widths), strict=True)
    rank, most = max(each.shape[1] for each in outwards), len(steps[0])
    inward = np.zeros((len(widths), most, rank, weights.shape[1]), np.complex64)
    outward = np.zeros((len(widths), grid.size, rank), np.complex64)
    for cut, (into, out) in enumerate(zip(inwards, outwards, strict=True)):
        inward[cut, : len(into), : out.shape[1]], outward[cut, :, : out.shape[1]] = into, out
    random = np.random.default_rng(0)
    updates = []
    for cut in cuts:
        # Sorting these keys draws the blocks without replacement, with the chances of equation 17.
        order = np.argsort(random.exponential(1 / chances[cut]))
        first, end = order * widths[cut], np.minimum((order + 1) * widths[cut], grid.size)
        updates.append((first, end, steps[cut][order], np.full(len(order), cut), order))
    first, end, step, cuts, block = (np.concatenate(column) for column in zip(*updates, strict=True))
    gain = step * np.linalg.norm(weights, axis=1).max()
    return weights, Blocks(
        first, end, step, gain, cuts, block, inward.reshape(len(widths), most * rank, -1), outward
    )


def _cut(grid: Grid, weights: Complexes, width: int) -> tuple[Complexes, Complexes, Floats, Floats]:
    """Return the two factors of the blocks' pseudo-inverses, their steps and their ``||R_i^H R_i||``."""
    padding = ((0, -grid.size % width), (0, 0))
    atoms, weights = (
        np.pad(rows, padding).reshape(-1, width, rows.shape[1]) for rows in (grid.dictionary.atoms, weights)
    )
    left, sizes, right = np.linalg.svd(atoms, full_matrices=False)
    kept = sizes > TRUNCATION * sizes[:, :1]
    rank = kept.sum(axis=1).max()
    inward = (right * (kept / np.maximum(sizes, 1e-9))[..., None])[:, :rank]
    outward = (left * kept[:, None])[..., :rank].reshape(-1, rank)[: grid.size]
    gains = np.linalg.norm(weights.conj() @ (right.swapaxes(1, 2) * sizes[:, None]), 2, axis=(1, 2))
    return inward, outward, (1 / gains).astype(np.float32), sizes[:, 0] ** 2


class HyperListaAbt(Solver):
    r"""HyperLISTA-ABT :cite:p:`hyperlista_abt`: layers of blockwise shrinkage, with three tuned numbers.

    With analytic weights :math:`W`, the soft threshold :math:`\eta` and a step :math:`\mu_i`, a layer
    updates each block :math:`i` of the profile in turn:

    .. math::

        x_i &\leftarrow \eta_{\theta_i}\big(x_i + \mu_i W_i^H (g - R x) + \beta_i \Delta x_i\big) \\
        \theta_i &= h_1 \lVert R_i^+ (R_i x_i - g) \rVert_1, \qquad \beta_i = h_2 \lVert x_i \rVert_0

    :math:`\Delta x_i` is the block's last change. The blocks shrink by :math:`h_3` from layer to layer.
    """

    name = "hyperlista-abt"
    loss_per_atom = 0.005
    options: ClassVar = {
        "threshold": Option(0, 100),
        "momentum": Option(0, 100),
        "block_decay": Option(0, 1),
        "layers": Option(1, 1000, 15, whole=True),
    }

    def __init__(self, space: Space, settings: Settings, feedback: Feedback) -> None:
        super().__init__(space, settings, feedback)
        self.weights, self.blocks = lay_out_blocks(
            self.grid, int(settings["layers"]), settings["block_decay"]
        )

    @classmethod
    def tuned(cls, space: Space, fixed: Settings, feedback: Feedback) -> dict[str, float]:
        """Return `fixed`, completed by a coarse-to-fine search for h1, h2 and h3."""
        spans = {"threshold": (0.0003, 1.0), "momentum": (0.01, 0.3), "block_decay": (0.6, 0.99)}
        return tune(cls, space, fixed, spans, feedback)

    def profiles(self, samples: Complexes, noise_power: Floats) -> Complexes:
        """Return the last layer's output."""
        dictionary = self.grid.dictionary
        profiles = np.empty((len(samples), self.grid.size), np.complex64)
        factors = np.array([self.settings["threshold"], self.settings["momentum"]], np.float32)
        _solve(samples, dictionary.projection, dictionary.atoms, self.weights, self.blocks, factors, profiles)
        return profiles


class _State(NamedTuple):
    """A block of pixels on its way through the layers."""

    profile: Lanes  # (atoms,)
    change: Lanes  # (atoms,): what the last update added
    products: Lanes  # (atoms,)
    residual: Lanes  # (rank,)
    own_data: Lanes  # (blocks * block rank,)
    own_residual: Lanes  # (block rank,)
    last_residual: Lanes  # (blocks, rank): as each block last saw it
    slack: Lanes  # (blocks,): how far the residual may move from that before a zero block can wake


@inlined
def _asleep(state: _State, block: int) -> bool:
    """Return whether an update would provably leave the block zero in every lane."""
    drift = spread(0.0)
    for row in range(len(state.residual)):
        drift += power(state.residual[row] - state.last_residual[block, row])
    return not any_lane(~(sqrt(drift) < state.slack[block]))


@inlined
def _own_error(state: _State, blocks: Blocks, update: int) -> Lanes:
    """Return ``||R_i^+ (R_i x_i - g)||_1``: how far a block is from explaining the data alone."""
    first, end, outward = blocks.first[update], blocks.end[update], blocks.outward[blocks.cut[update]]
    for row in range(len(state.own_residual)):
        state.own_residual[row] = state.own_data[blocks.block[update] * len(state.own_residual) + row]
    subtract_atoms(outward, first, end, state.profile, state.own_residual)
    correlate(outward, first, end, state.own_residual, state.products)
    total = spread(0.0)
    for atom in range(first, end):
        total += sqrt(power(state.products[atom]))
    return total


@inlined
def _update(
    state: _State, atoms: Complexes, weights: Complexes, blocks: Blocks, update: int, factors: Floats
) -> None:
    """Apply equations 14 to 16 to one block."""
    first, end, block = blocks.first[update], blocks.end[update], blocks.block[update]
    profile, change = state.profile, state.change
    threshold = factors[0] * _own_error(state, blocks, update)
    used = largest = spread(0.0)
    for atom in range(first, end):
        used += where(power(profile[atom]) > 0, 1.0, 0.0)
    momentum = minimum(factors[1] * used, MOST_MOMENTUM)
    correlate(weights, first, end, state.residual, state.products)
    for atom in range(first, end):
        value = mul_add(
            momentum, change[atom], mul_add(state.products[atom], blocks.step[update], profile[atom])
        )
        largest = maximum(power(value), largest)
        above = power(value) > power(threshold)
        value = where(above, soft_threshold(value, threshold), 0j) if any_lane(above) else spread(0j)
        change[atom], profile[atom] = value - profile[atom], value
    state.slack[block] = where(used > 0, -1.0, (0.999 * threshold - sqrt(largest)) / blocks.gain[update])
    for row in range(len(state.residual)):
        state.last_residual[block, row] = state.residual[row]
    subtract_atoms(atoms, first, end, change, state.residual)


@kernel
def _solve(
    samples: Complexes,
    projection: Complexes,
    atoms: Complexes,
    weights: Complexes,
    blocks: Blocks,
    factors: Floats,
    profiles: Complexes,
) -> None:
    count, rank = atoms.shape
    block_rank = blocks.outward.shape[2]
    most = blocks.inward.shape[1] // block_rank
    pixel, data = complex_lanes(samples.shape[1]), complex_lanes(rank)
    state = _State(
        complex_lanes(count),
        complex_lanes(count),
        complex_lanes(count),
        complex_lanes(rank),
        complex_lanes(most * block_rank),
        complex_lanes(block_rank),
        complex_lanes(most * rank).reshape(most, rank),
        real_lanes(most),
    )
    for first_pixel in range(0, len(samples), LANES):
        project(samples, first_pixel, projection, pixel, data)
        start_matched(atoms, data, state.profile, state.residual)
        for atom in range(count):
            state.change[atom] = spread(0j)
        for update in range(len(blocks.first)):
            if update == 0 or blocks.cut[update] != blocks.cut[update - 1]:
                correlate(blocks.inward[blocks.cut[update]], ZERO, len(state.own_data), data, state.own_data)
                for block in range(most):
                    state.slack[block] = spread(-1.0)
            if not _asleep(state, blocks.block[update]):
                _update(state, atoms, weights, blocks, update, factors)
        for atom in range(count):
            store(profiles, first_pixel, (atom,), state.profile[atom])

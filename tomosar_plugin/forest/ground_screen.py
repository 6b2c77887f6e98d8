"""Smooth the ground's phases on a lattice into phase screens, and find where they cannot be trusted."""

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from tomosar_plugin.records.arrays import Complexes, Flags, Floats

_SMOOTHING_NODES = 0.7
_NEIGHBOURHOOD_NODES = 1.5
_ROUNDS = 3
_OUTLIER_POWER = 8
"""A node's weight is its coherence with its neighbourhood to this power."""
_LEAST_AGREEMENT = 0.7


def smooth_screens(phasors: Complexes, reference_index: int) -> tuple[Complexes, Flags]:
    """Return screens, (images, rows, columns), and the nodes that failed, from phasors of that shape.

    A node without an estimate is zero, and fails. So does one whose neighbours disagree among themselves.
    A lone outlier takes the phases of its neighbours.
    """
    known = phasors.any(axis=0)
    phasors = phasors * phasors[reference_index].conj()
    weights = known.astype(np.float32)
    for _ in range(_ROUNDS):
        around = _unit(_blurred(phasors * weights, _NEIGHBOURHOOD_NODES))
        weights = abs((phasors * around.conj()).mean(axis=0)) ** _OUTLIER_POWER
    sums = _blurred(phasors * weights, _SMOOTHING_NODES)
    agreement = abs((phasors * _unit(sums).conj()).mean(axis=0))
    near = _blurred(np.stack([agreement, known.astype(np.float32)]), _NEIGHBOURHOOD_NODES)
    failed = ~known | (near[0] < _LEAST_AGREEMENT * near[1])
    if failed.all():
        return np.ones_like(phasors), failed
    rows, columns = distance_transform_edt(failed, return_distances=False, return_indices=True)
    return _unit(sums)[:, rows, columns], failed


def _blurred(values: Complexes | Floats, nodes: float) -> Complexes:
    return np.asarray(gaussian_filter(values, (0, nodes, nodes), mode="nearest"))


def _unit(values: Complexes) -> Complexes:
    return np.asarray(values / np.maximum(abs(values), 1e-30))

"""Find the persistent scatterers that share a phase history of their own, as on a building that settles.

The atmosphere changes gently from one point to the next, and such a history changes at once. A screen made
from those points would take the building's motion away, and give the opposite to the street.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tomosar_plugin.calibration.ps import unit
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback

_NEIGHBOURS = 12
_ROUNDS = 3
_LINKS = 6
_STEP_MEDIANS, _LEAST_STEP = 6.0, 0.015
"""The loss of coherence between two smoothed histories that parts them: in medians, and at the least."""
_BUILDING_M = 60.0
"""A group is local if the main ones are mostly this near, so that their screens hold over it."""
_LARGE_SHARE = 0.2
"""Of the points, from which on a group is a main one."""


def moving_locally(places_m: Floats, residuals: Complexes, feedback: Feedback) -> Flags:
    """Flag the points of small groups whose residual phase steps away from that of the points around.

    Args:
        places_m: Where the points lie on the ground, (points, 2).
        residuals: Their phasors less those of their height and motion, (points, images).
        feedback: For cancelling.
    """
    near = KDTree(places_m).query(places_m, _NEIGHBOURS + 1)[1][:, 1:]
    histories = residuals
    for _ in range(_ROUNDS):  # A bilateral filter: noise falls, and steps stay.
        feedback.check()
        products = _products(histories, near)
        losses = 1 - np.abs(products)
        weights = np.exp(-2 * losses / (np.median(losses) + 1e-6)) + 1e-12
        weights = unit(products) * (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        histories = unit(_linked(weights, near) @ histories + histories / _NEIGHBOURS)
    losses = 1 - np.abs(_products(histories, near[:, :_LINKS]))
    links = _linked(losses < max(_STEP_MEDIANS * float(np.median(losses)), _LEAST_STEP), near[:, :_LINKS])
    links.eliminate_zeros()
    groups = connected_components(links, directed=False)[1]
    sizes = np.bincount(groups)
    main = sizes[groups] >= min(_LARGE_SHARE * len(groups), sizes.max())
    covered = KDTree(places_m[main]).query(places_m)[0] < _BUILDING_M
    return np.asarray(~main & (np.bincount(groups, covered) > 0.9 * sizes)[groups])


def _products(histories: Complexes, near: Integers) -> Complexes:
    """Return the complex coherence of each point with each of its neighbours."""
    other: Complexes = histories.conj() / histories.shape[1]
    return np.column_stack([np.einsum("pi,pi->p", histories, other[each]) for each in near.T])


def _linked(values: Complexes | Flags, near: Integers) -> sparse.csr_matrix:
    points, count = near.shape
    return sparse.csr_matrix((values.ravel(), near.ravel(), count * np.arange(points + 1)), (points, points))

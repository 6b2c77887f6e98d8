"""Keep motion that follows no term of the search out of the screens.

The atmosphere changes gently from one point to the next, and at random from one date to the next. So a
history that steps between neighbours is a building's, and one that is smooth in time is the ground's. A
screen that held it would take that motion away, and give the opposite to the street.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import fdtri

from tomosar_plugin.calibration.ps import unit
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.steering import Space

_NEIGHBOURS = 12
_ROUNDS = 3
_LINKS = 6
_STEP_MEDIANS, _LEAST_STEP = 6.0, 0.015
"""The loss of coherence between two smoothed histories that parts them: in medians, and at the least."""
_BUILDING_M = 60.0
"""A group is local if the main ones are mostly this near, so that their screens hold over it."""
_SLOW_TERMS, _FEWEST_SPARE, _SLOW_CHANCE = 4, 8, 0.002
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


def slow_motion_rad(air_rad: Floats, space: Space) -> Floats:
    """Return the part of the screens that is clearly smoother in time than the atmosphere, (places, images).

    Args:
        air_rad: The unwrapped screens at some places, less their median over the scene, (places, images).
        space: Its second axis must be the velocity, and the images in order of date.
    """
    known = 1 + space.axes
    spare = space.images - known - _SLOW_TERMS
    if space.axes == 1 or spare < _FEWEST_SPARE or (np.diff(space.rates[1]) < 0).any():
        return np.zeros(air_rad.shape)
    times = (space.rates[1] - space.rates[1, 0]) / np.ptp(space.rates[1])
    terms = np.vstack(
        [np.ones(space.images), space.centred_rates, [times ** (2 + each) for each in range(_SLOW_TERMS)]]
    )
    weights = air_rad @ (basis := np.linalg.qr(terms.T)[0])
    rest = np.sum(air_rad**2, axis=1) - np.sum(weights**2, axis=1)
    ratio = np.mean(weights[:, known:] ** 2, axis=1) / (rest / spare + 1e-4)
    clear = fdtri(_SLOW_TERMS, spare, 1 - _SLOW_CHANCE)
    return np.asarray(np.clip(ratio / clear - 1, 0, 1)[:, None] * weights[:, known:] @ basis[:, known:].T)


def _products(histories: Complexes, near: Integers) -> Complexes:
    """Return the complex coherence of each point with each of its neighbours."""
    other: Complexes = histories.conj() / histories.shape[1]
    return np.column_stack([np.einsum("pi,pi->p", histories, other[each]) for each in near.T])


def _linked(values: Complexes | Flags, near: Integers) -> sparse.csr_matrix:
    points, count = near.shape
    return sparse.csr_matrix((values.ravel(), near.ravel(), count * np.arange(points + 1)), (points, points))

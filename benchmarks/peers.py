"""Other L1 solvers, to run beside ours. Each minimises ``||g - R x||^2 + 2 threshold ||x||_1``."""

import logging
import warnings
from importlib import import_module

import numpy as np

from tomosar_plugin.records.arrays import Complexes
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.urban.solvers.sl1mmer import minimise_l1


def numpy_fista(samples: Complexes, grid: Grid, threshold: float) -> Complexes:
    """The baseline: 600 FISTA steps in complex64, on 256 pixels at a time. Returns (pixels, atoms)."""
    matrix = grid.matrix.astype(np.complex64)
    step = np.float32(np.linalg.norm(matrix, 2) ** -2)
    forward, backward = np.ascontiguousarray(matrix.T), step * matrix.conj()
    shrink = step * np.float32(threshold)
    profiles = []
    for first in range(0, len(samples), 256):
        data = samples[first : first + 256]
        profile = ahead = np.zeros((len(data), len(forward)), np.complex64)
        pace = 1.0
        for _ in range(600):
            moved = (data - ahead @ forward) @ backward
            moved += ahead
            moved *= 1 - shrink / np.maximum(np.sqrt(moved.real**2 + moved.imag**2), shrink)
            pace, before = (1 + (1 + 4 * pace**2) ** 0.5) / 2, pace
            ahead, profile = moved - profile, moved
            ahead.view(np.float32)[:] *= np.float32((before - 1) / pace)
            ahead += moved
        profiles.append(profile)
    return np.concatenate(profiles)


def ours(samples: Complexes, grid: Grid, threshold: float) -> Complexes:
    """SL1MMER's solver, to a duality gap of 0.1%."""
    return minimise_l1(samples, grid.dictionary, np.full(len(samples), 2 * threshold), 1e-3)[0]


def clarabel(samples: Complexes, grid: Grid, threshold: float) -> Complexes:
    """Clarabel's interior-point method through cvxpy, with the problem compiled once."""
    cvxpy = import_module("cvxpy")
    data, profile = cvxpy.Parameter(samples.shape[1], complex=True), cvxpy.Variable(grid.size, complex=True)
    cost = cvxpy.sum_squares(data - grid.matrix @ profile) + 2 * threshold * cvxpy.norm1(profile)
    problem, profiles = cvxpy.Problem(cvxpy.Minimize(cost)), []
    for data.value in samples:
        problem.solve(cvxpy.CLARABEL)
        profiles.append(profile.value * (np.abs(profile.value) > 1e-4))
    return np.array(profiles, np.complex64)


def celer(samples: Complexes, grid: Grid, threshold: float) -> Complexes:
    """The group lasso of celer, with each atom's real and imaginary weight as a group."""
    parts = np.stack([grid.matrix, 1j * grid.matrix], axis=2).reshape(samples.shape[1], -1)
    design = np.asfortranarray(np.vstack([parts.real, parts.imag]))
    model = import_module("celer").GroupLasso(2, threshold / len(design), tol=1e-3, fit_intercept=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The table gives the objective that it reached.
        weights = [model.fit(design, np.r_[data.real, data.imag].astype(float)).coef_ for data in samples]
    return np.array(weights, np.float32).view(np.complex64)


def spgl1(samples: Complexes, grid: Grid, threshold: float) -> Complexes:
    """At most 500 steps of spgl1, given the residual's length at the minimum, which it needs instead."""
    solve, matrix = import_module("spgl1").spg_bpdn, grid.matrix
    lengths = np.linalg.norm(samples - ours(samples, grid, threshold) @ matrix.T, axis=1)
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    found = [
        solve(matrix, data.astype(complex), length, iter_lim=500)[0]
        for data, length in zip(samples, lengths, strict=True)
    ]
    return np.array(found, np.complex64)


def one_pass(samples: Complexes, space: Space) -> None:
    """The yardstick: a complex64 product of every pixel with four atoms per cell on each axis."""
    matrix = np.ascontiguousarray(
        Grid(space, tuple(np.ceil(4 * space.cells).astype(int))).matrix, np.complex64
    )
    products = np.empty((256, matrix.shape[1]), np.complex64)
    for first in range(0, len(samples), 256):
        block = samples[first : first + 256]
        np.matmul(block, matrix, out=products[: len(block)])

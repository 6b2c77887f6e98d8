"""The forest estimators as one would write them with NumPy and cvxpy, to run beside ours."""

import warnings

import cvxpy
import numpy as np
import pywt
from scipy import sparse

from tomosar_plugin.forest.wavelets import LEVELS, WAVELET, padded_size
from tomosar_plugin.records.arrays import Complexes, Floats


def numpy_capon(covariance: Complexes, kz: Floats, heights_m: Floats, loading: float) -> Floats:
    """Capon by batched ``numpy.linalg.solve``, on 256 pixels at a time so that they stay in the cache."""
    images, parts = kz.shape[1], []
    for first in range(0, len(kz), 256):
        matrices = covariance[first : first + 256]
        steering = np.exp(1j * kz[first : first + 256, :, None] * heights_m)
        load = loading * np.einsum("pii->p", matrices.real) / images
        solved = np.linalg.solve(matrices + load[:, None, None] * np.eye(images), steering)
        parts.append(1 / np.einsum("pih,pih->ph", steering.conj(), solved).real)
    return np.concatenate(parts)


def wavelet_matrix(heights: int) -> Floats:
    """Return PyWavelets' transform of a profile that is padded with zeros, (coefficients, heights)."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")
        bands = pywt.wavedec(np.eye(padded_size(heights), heights), WAVELET, "periodization", LEVELS, axis=0)
    return np.concatenate(bands)


def wavelet_objective(
    profile: Floats, covariance: Complexes, kz: Floats, heights_m: Floats, regularisation: float
) -> float:
    """Return the objective of wavelet compressed sensing for one pixel of unit mean power."""
    steering = np.exp(1j * np.outer(kz, heights_m))
    misfit = np.sum(np.abs((steering * profile) @ steering.conj().T - covariance) ** 2)
    return float(misfit + regularisation * np.abs(wavelet_matrix(len(profile)) @ profile).sum())


def cvxpy_wavelet_cs(covariance: Complexes, kz: Floats, heights_m: Floats, regularisation: float) -> Floats:
    """Solve pixels of unit mean power with Clarabel: real, one triangle only, and compiled once."""
    rows, columns = np.tril_indices(kz.shape[1])
    copies, apart = np.sqrt(2.0 - (rows == columns)), rows != columns
    waves, data = cvxpy.Parameter((kz.shape[1] ** 2, len(heights_m))), cvxpy.Parameter(kz.shape[1] ** 2)
    profile = cvxpy.Variable(len(heights_m), nonneg=True)
    sparsity = cvxpy.norm(sparse.csr_matrix(wavelet_matrix(len(heights_m))) @ profile, 1)
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(waves @ profile - data) + regularisation * sparsity)
    )
    found = []
    for matrix, rates in zip(covariance, kz, strict=True):
        model = copies[:, None] * np.exp(1j * np.outer(rates[rows] - rates[columns], heights_m))
        entries = copies * matrix[rows, columns]
        waves.value = np.vstack([model.real, model.imag[apart]])
        data.value = np.concatenate([entries.real, entries.imag[apart]])
        problem.solve(solver="CLARABEL")
        found.append(profile.value)
    return np.array(found)

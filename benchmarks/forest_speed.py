"""The forest estimators beside NumPy and cvxpy, in process time on one core, with per-pixel kz.

Give the path of the BioSAR transect (``biosar_profile_az116.mat``) to use it in place of a simulated one.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.io import loadmat

import tomosar_plugin as ts
from benchmarks.forest_peers import cvxpy_wavelet_cs, numpy_capon, wavelet_objective
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.covariance import correlation
from tomosar_plugin.workflows.running.threads import one_blas_thread

_HEIGHTS_M = np.linspace(-10, 30, 128)
_LOADING, _REGULARISATION = 0.01, 0.5


def simulated_transect(pixels: int = 826, looks: int = 100) -> tuple[Complexes, Floats]:
    """Return the correlation and kz of ground under a canopy, seen from six airborne tracks."""
    random = np.random.default_rng(0)
    kz = np.outer(np.linspace(0.64, 0.25, pixels), [0, 0.2, 0.45, 0.58, 0.86, 1])
    centres, widths, ground = random.uniform([8, 1, 0.2], [20, 4, 0.8], (pixels, 3)).T[..., None]
    profile = ground * np.exp(-2 * _HEIGHTS_M**2) / 0.5
    profile += (1 - ground) * np.exp(-0.5 * ((_HEIGHTS_M - centres) / widths) ** 2) / widths
    speckle = random.normal(size=(pixels, len(_HEIGHTS_M), 2 * looks)).view(complex)
    samples = (np.exp(1j * kz[..., None] * _HEIGHTS_M) * np.sqrt(profile)[:, None]) @ speckle
    samples += 0.3 * random.normal(size=(pixels, 6, 2 * looks)).view(complex)
    return correlation(samples @ samples.conj().transpose(0, 2, 1)), kz


def timed(work: Callable[[], Floats]) -> tuple[Floats, float]:
    """Return the profiles, and the pixels per second of the best of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, len(result) / min(times)


def capon_row(covariance: Complexes, kz: Floats) -> str:
    """Return Capon's row, with the largest relative difference in power."""
    inputs = np.tile(covariance, (25, 1, 1)), np.tile(kz, (25, 1)), _HEIGHTS_M
    ours, rate = timed(partial(ts.profiles, *inputs, "capon", loading=_LOADING, threads=1))
    theirs, peer = timed(partial(numpy_capon, *inputs, _LOADING))
    return _row("capon", rate, "`numpy.linalg.solve`", peer, np.abs(ours / theirs - 1).max())


def wavelet_row(covariance: Complexes, kz: Floats) -> str:
    """Return wavelet CS's row, with the largest relative excess of the objective on every 20th pixel."""
    estimate = partial(ts.profiles, method="wavelet-cs", regularisation=_REGULARISATION, threads=1)
    ours, rate = timed(partial(estimate, covariance, kz, _HEIGHTS_M))
    some = covariance[::20], kz[::20]
    theirs, peer = timed(partial(cvxpy_wavelet_cs, *some, _HEIGHTS_M, _REGULARISATION))
    objective = partial(wavelet_objective, heights_m=_HEIGHTS_M, regularisation=_REGULARISATION)
    excess = np.divide(list(map(objective, ours[::20], *some)), list(map(objective, theirs, *some))) - 1
    return _row("wavelet-cs", rate, "cvxpy with Clarabel", peer, excess.max())


def _row(method: str, rate: float, peer: str, peer_rate: float, difference: float) -> str:
    speeds = f"{rate:,.0f} | {peer} | {peer_rate:,.0f} | {rate / peer_rate:.0f}"
    return f"| `{method}` | {speeds} | {difference:.4%} |"


def main() -> None:
    """Print one row for each method."""
    with one_blas_thread():
        if len(sys.argv) > 1:
            transect = loadmat(sys.argv[1])
            covariance, kz = np.ascontiguousarray(transect["Rsp"]), np.ascontiguousarray(transect["kz_sel"])
        else:
            covariance, kz = simulated_transect()
        print("| Method | Pixels/s | Peer | Its pixels/s | Times faster | Largest difference |")
        print("|---|---|---|---|---|---|")
        print(capon_row(covariance, kz))
        print(wavelet_row(covariance, kz))


if __name__ == "__main__":
    main()

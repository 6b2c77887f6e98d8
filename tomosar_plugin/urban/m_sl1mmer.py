"""M-SL1MMER: pixels at one height of one wall are inverted together, for a common sparse support."""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.urban.pooled_detector import PooledDetector
from tomosar_plugin.urban.pooled_looks import Pools, Support, common_support
from tomosar_plugin.urban.solvers.solver import Solver, strongest_peaks
from tomosar_plugin.urban.surroundings import Surroundings

_MOST_ATOMS, _MOST_ROUNDS = 128, 60
_LINES_AT_ONCE = 128
_SURE_LOOKS = 8
"""A line of so many looks counts for half of its evidence, when a pixel chooses among its lines."""


class MSl1mmer(PooledDetector):
    r"""Multiple-snapshot SL1MMER :cite:p:`msl1mmer`.

    The :math:`M` pixels of an iso-height line of a wall are the columns of :math:`G`. Their profiles share
    their non-zero rows:

    .. math:: \hat X = \arg\min_X \tfrac12 \lVert G - R X \rVert_F^2
        + \lambda \sum_l \lVert X_{l,:} \rVert_2, \qquad \lambda = \sigma (\sqrt M + \sqrt{\ln L})

    for the noise power :math:`\sigma^2` and :math:`L` atoms of unit length. Each pixel then gets its own
    model selection and amplitudes. A pixel on no line is inverted by SL1MMER.
    """

    halo = 8

    def support(self, around: Surroundings, space: Space) -> Support:
        """Return the scatterers of the line through each pixel that shows them best."""
        support = Support.none(len(around.samples), self.orders.most, space.axes)
        if around.lines is None:
            return support.take(around.own)
        members, surface_m = around.lines
        # Heights count from each pixel's own surface, and a line's are equal above the ellipsoid.
        levelled = around.samples * np.exp(1j * around.kz * surface_m[:, None]).astype(np.complex64)
        for first in range(0, len(members), _LINES_AT_ONCE):
            self.feedback.check()
            lines = members[first : first + _LINES_AT_ONCE]
            base_m = np.sum(surface_m[lines] * (lines >= 0), axis=1) / np.sum(lines >= 0, axis=1)
            samples = levelled[lines] * np.exp(-1j * around.kz[lines] * base_m[:, None, None])
            pools = Pools.of(samples, (lines >= 0).astype(float))
            used = np.flatnonzero(pools.looks > 0)
            found = self._of_lines(pools.take(used), space)
            found.evidence[:] *= found.looks / (found.looks + _SURE_LOOKS)
            for number, line in enumerate(used):
                pixels = lines[line][lines[line] >= 0]
                pixels = pixels[support.evidence[pixels] < found.evidence[number]]
                support.put(pixels, found.take(np.full(len(pixels), number)))
                support.positions[pixels, :, 0] += base_m[line] - surface_m[pixels, None]
        return support.take(around.own)

    def _of_lines(self, pools: Pools, space: Space) -> Support:
        grid, covariance = Solver.grid_of(space), pools.covariance / pools.power[:, None, None]
        # The median of as many eigenvalues as there are looks. Scatterers raise only the few largest.
        rank = np.clip(pools.looks.astype(int), 1, space.images)
        middle = np.linalg.eigvalsh(covariance)[np.arange(len(rank)), space.images - 1 - rank // 2]
        noise = np.maximum(middle * rank / space.images, 1e-3)
        penalty = np.sqrt(noise) * (1 + np.sqrt(np.log(grid.size) / pools.looks))
        penalty *= self.settings["penalty_factor"]
        norms = minimise_l21(covariance, grid, penalty, self.settings["tolerance"])
        candidates = strongest_peaks(norms.astype(np.complex64), grid, self.orders.most)
        return common_support(pools, candidates, space, self.detection.false_alarm, self.days)


def minimise_l21(covariance: Complexes, grid: Grid, penalty: Floats, tolerance: float) -> Floats:
    """Return the norms of the minimiser's rows, (lines, atoms), by iteratively reweighted least squares.

    Args:
        covariance: ``G G^H``, on which alone they depend, (lines, images, images).
        grid: The atoms. Of a large grid, only those that match a line best take part.
        penalty: Each line's lambda.
        tolerance: The change in a round, as a share of the norms' sum, at which to stop.
    """
    matrix, covariance = grid.matrix.astype(np.complex64), covariance.astype(np.complex64)
    beams = np.reshape(
        [np.sum(matrix.conj() * (each @ matrix), 0).real for each in covariance], (-1, grid.size)
    )
    chosen = np.argsort(-beams, axis=1, kind="stable")[:, :_MOST_ATOMS]
    norms = np.sqrt(np.maximum(np.take_along_axis(beams, chosen, axis=1), 0))
    going = np.flatnonzero(norms[:, 0] > penalty)
    norms *= (norms > 0) & (norms[:, :1] > penalty[:, None])
    loading = (penalty[:, None, None] * np.eye(len(matrix))).astype(np.complex64)
    for _ in range(_MOST_ROUNDS):
        atoms, old = matrix.T[chosen[going]], norms[going]
        model = atoms.swapaxes(1, 2) @ (old[..., None] * atoms.conj()) + loading[going]
        inverse = np.linalg.inv(model)
        pull = np.einsum("pai,pai->pa", atoms.conj() @ (inverse @ covariance[going] @ inverse), atoms).real
        # The plain step has the exponent 0.5. A longer one reaches the same fixed point sooner.
        norms[going] = np.maximum(old * np.maximum(pull, 0) ** 0.75, 1e-12)
        going = going[abs(norms[going] - old).sum(axis=1) > tolerance * old.sum(axis=1)]
        if not len(going):
            break
    profiles = np.zeros(beams.shape)
    np.put_along_axis(profiles, chosen, norms * (norms > 1e-3 * norms.max(axis=1, keepdims=True)), axis=1)
    return profiles

r"""Ground and volume apart, by the sum of Kronecker products (SKP) of Tebaldini (2009).

The covariance of P polarisations by N images is taken as :math:`C_g \otimes R_g + C_v \otimes R_v`. Once
the polarisations are whitened, :math:`C_g + C_v = I`, so that sum is :math:`I \otimes M + E \otimes D`,
where M is the mean over the polarisations. Only E and D then need a singular pair, where the paper takes
two pairs. Ground and volume both lie on the line :math:`M + t D`.
"""

from functools import cache

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats
from tomosar_plugin.records.errors import InputError

_LOADING = 1e-4
"""Of the mean diagonal. It keeps a repeated polarisation, as HV and VH are, from being a singular one."""
_SIGNAL_LEVEL = 0.3
"""Of the mean power. Directions with much less than this hold little but noise."""
_LEAST_CONTRAST = 1e-3
_CLEARLY_MORE_COHERENT, _CLEAR_RISE_RAD = 2.0, 2 * np.pi / 3
_SQUARINGS = 6
_CELLS_AT_ONCE = 1024


def split_ground_and_volume(
    covariance: Complexes, images: int, kz: Floats
) -> tuple[Complexes, Complexes, Flags]:
    """Return the covariances of the ground and of the volume, and which cells could be split.

    The split is not unique. The ground is the most coherent matrix that the data allow, and the volume is
    that of the polarisation with the least ground. A phase that is common to an image's polarisations
    passes into both, so the stack need not be calibrated.

    Args:
        covariance: (cells, P * images, P * images), with polarisation as the outer index.
        images: How many images each polarisation has.
        kz: In rad/m, (images,) or (cells, images). It tells which part is the lower one.

    Returns:
        Ground and volume, complex64, (cells, images, images), whose powers add up to the mean power of the
        polarisations, and the flags, (cells,). A cell without data, or whose polarisations all see the
        same, is not valid and holds zeros.
    """
    size = covariance.shape[-1]
    if covariance.shape[1:] != (size, size) or size % images or size < 2 * images:
        raise InputError(
            f"The covariance is shaped {covariance.shape}. To split ground and volume, give two or more "
            f"polarisations of {images} images each, as (cells, P * {images}, P * {images})."
        )
    kz = np.broadcast_to(kz, (len(covariance), images))
    ground, volume = np.zeros((2, len(covariance), images, images), np.complex64)
    power = np.einsum("cii->c", covariance.real) / size
    valid = np.asarray((power > 0) & np.isfinite(covariance).all(axis=(1, 2)) & np.isfinite(kz).all(axis=1))
    known = np.flatnonzero(valid)
    for first in range(0, len(known), _CELLS_AT_ONCE):
        cells = known[first : first + _CELLS_AT_ONCE]
        scale = power[cells, None, None].astype(np.float32)
        lower, upper, valid[cells] = _split(np.asarray(covariance[cells] / scale, np.complex64), kz[cells])
        ground[cells], volume[cells] = lower * scale, upper * scale
    ground[~valid] = volume[~valid] = 0
    return ground, volume, valid


def _split(covariance: Complexes, kz: Floats) -> tuple[Complexes, Complexes, Flags]:
    cells, images = kz.shape
    count = covariance.shape[1] // images
    blocks = covariance.reshape(cells, count, images, count, images).swapaxes(2, 3)
    signature = np.einsum("cpqii->cpq", blocks) / images
    mean, difference, contrast, root = _line(blocks.reshape(cells, count**2, images**2), signature, images)
    spread = _extreme_ratios(difference, mean)
    inner = np.linalg.eigvalsh(contrast)[:, [-1, 0]]
    valid = (spread[:, 0] < -_LEAST_CONTRAST) & (spread[:, 1] > _LEAST_CONTRAST)
    outer = -1 / np.where(valid[:, None], spread, np.array([-1, 1], np.float32))
    inner = np.where(abs(inner) < abs(outer), inner, outer)
    ends = mean[:, None] + outer[:, :, None, None] * difference[:, None]
    side, cell = _ground_side(ends, kz).astype(int), np.arange(cells)
    at_ground, at_volume = outer[cell, side], inner[cell, 1 - side]
    at_data = np.einsum("cpq,cpq->c", root @ contrast, root.conj()).real / count
    share = ((at_data - at_volume) / (at_ground - at_volume)).clip(1e-3, 1 - 1e-3)
    volume = _definite(mean + at_volume[:, None, None] * difference)
    return _with_power(_definite(ends[cell, side]), share), _with_power(volume, 1 - share), valid


def _extreme_ratios(difference: Complexes, mean: Complexes) -> Floats:
    """Return the least and the greatest of ``v^H D v / v^H M v``, over directions that hold signal.

    Over all directions, as in the paper, those of noise alone end the line well short of the ground.
    """
    whitener = _inverse_root(mean + _SIGNAL_LEVEL * np.eye(mean.shape[1], dtype=np.float32))[1]
    ratios, vectors = np.linalg.eigh(whitener @ difference @ _adjoint(whitener))
    lengths = (abs(_adjoint(whitener) @ vectors[:, :, [0, -1]]) ** 2).sum(axis=1)
    return np.asarray(ratios[:, [0, -1]] / np.maximum(1 - _SIGNAL_LEVEL * lengths, _LOADING))


def _definite(matrices: Complexes) -> Complexes:
    """Return the nearest matrices without a negative eigenvalue."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, _LOADING)[:, None]) @ _adjoint(vectors))


def _line(rows: Complexes, signature: Complexes, images: int) -> tuple[Complexes, ...]:
    """Return M, D and E, and the root of the polarisations' covariance, which undoes the whitening."""
    cells, count = signature.shape[:2]
    root, whitener = _inverse_root(signature)
    both = (whitener[:, :, None, :, None] * whitener.conj()[:, None, :, None, :]).reshape(cells, count**2, -1)
    basis = _hermitian_basis(count)
    parts = np.ascontiguousarray(basis.conj() @ both @ rows)
    real = parts[:, 1:].view(np.float32)
    leading = _leading_vector(real @ real.swapaxes(1, 2))
    difference = (leading[:, None] @ real).view(np.complex64).reshape(cells, images, images)
    mean = parts[:, 0].reshape(cells, images, images) * count**-0.5
    return mean, difference, (leading @ basis[1:]).reshape(cells, count, count), root


def _leading_vector(gram: Floats) -> Floats:
    """Return the leading eigenvectors by repeated squaring, which is several times faster than LAPACK."""
    for _ in range(_SQUARINGS):
        gram = gram / np.maximum(np.einsum("cii->c", gram), 1e-20)[:, None, None]
        gram = gram @ gram
    vector = gram[np.arange(len(gram)), np.einsum("cii->ci", gram).argmax(axis=1)]
    return np.asarray(vector / np.maximum(np.linalg.norm(vector, axis=1, keepdims=True), 1e-20))


def _ground_side(ends: Complexes, kz: Floats) -> Flags:
    """Return whether the second end is the ground: the lower one, or in doubt the more coherent one.

    Coherence alone takes a thin canopy over faint ground for the ground. Phase alone takes a canopy near
    the ambiguity height for one beneath the ground, but so tall a canopy is far less coherent.
    """
    coherence = (ends.real**2 + ends.imag**2).sum(axis=(2, 3))
    ratio = coherence[:, 1] / coherence[:, 0]
    apart = kz[:, :, None] - kz[:, None, :]
    # A lag's phase tells up from down only while it is under half a turn, so the short lags count most.
    short = np.ptp(kz, axis=1)[:, None, None] / (kz.shape[1] - 1) + 1e-9
    weights = np.maximum(apart, 0) * np.exp(-((apart / short) ** 2))
    rise = np.angle((ends[:, 0] * ends[:, 1].conj() * weights).sum(axis=(1, 2)))
    doubtful = (abs(rise) > _CLEAR_RISE_RAD) | (abs(np.log(ratio)) > np.log(_CLEARLY_MORE_COHERENT))
    return np.where(doubtful, ratio > 1, rise > 0)


def _inverse_root(matrices: Complexes) -> tuple[Complexes, Complexes]:
    """Return the Cholesky factors of loaded matrices, and their inverses."""
    try:
        root = np.linalg.cholesky(matrices + _LOADING * np.eye(matrices.shape[1], dtype=np.float32))
    except np.linalg.LinAlgError:
        raise InputError(
            "A matrix has a negative eigenvalue, so it is not a covariance. "
            "Give the mean of g g^H, taken over the same pixels for every pair of images."
        ) from None
    return np.asarray(root, np.complex64), np.asarray(np.linalg.inv(root), np.complex64)


def _with_power(matrices: Complexes, power: Floats) -> Complexes:
    scale = power * matrices.shape[1] / np.maximum(np.einsum("cii->c", matrices.real), 1e-20)
    return np.asarray(matrices * scale[:, None, None])


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


@cache
def _hermitian_basis(size: int) -> Complexes:
    """Return an orthonormal basis of the Hermitian matrices, one to a row. The first is the identity's."""
    basis = [np.eye(size, dtype=complex)]
    for row in range(1, size):
        basis.append(np.diag([1] * row + [-row] + [0] * (size - row - 1)).astype(complex))
        for column in range(row):
            for value in (1, 1j):
                basis.append(np.zeros((size, size), complex))
                basis[-1][row, column], basis[-1][column, row] = value, np.conj(value)
    rows = np.reshape(basis, (size**2, size**2))
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.complex64)

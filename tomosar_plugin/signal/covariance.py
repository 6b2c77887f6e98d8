"""Covariance and correlation between the images, over a window of pixels."""

from numbers import Integral

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.signal.kernel import kernel


def window_covariance(
    samples: Complexes, window: tuple[int, int], step: tuple[int, int] = (1, 1)
) -> tuple[Complexes, Integers]:
    """Return the mean of ``g g^H`` over every whole window, and how many pixels each mean had.

    Result (i, j) covers the window whose first pixel is ``(i * step[0], j * step[1])``, so an axis has
    ``(size - window) // step + 1`` results. Pad with zeros to centre windows on the edge. A result
    depends only on its own window, to the last bit, so any tiling with overlap gives the same.

    Args:
        samples: (rows, columns, images). A pixel that is zero or not finite in any image is left out.
        window: Its size in rows and columns.
        step: Rows and columns from one window to the next.

    Returns:
        The covariance, complex64, (rows, columns, images, images), and the looks, int32, (rows, columns).
        A window without data has zero for both.
    """
    for name, sizes in (("window", window), ("step", step)):
        if len(sizes) != 2 or not all(isinstance(size, Integral) and size >= 1 for size in sizes):
            raise InputError(f"The {name} is {sizes!r}. Give rows and columns as whole numbers from 1.")
    if samples.ndim != 3:
        raise InputError(f"The samples are shaped {samples.shape}. Give them as (rows, columns, images).")
    pixels = np.ascontiguousarray(samples, np.complex64)
    valid = np.asarray((np.isfinite(pixels) & (pixels != 0)).all(axis=2))
    shape = [max(0, (pixels.shape[axis] - window[axis]) // step[axis] + 1) for axis in (0, 1)]
    covariance = np.zeros((*shape, pixels.shape[2], pixels.shape[2]), np.complex64)
    looks = np.zeros(shape, np.int32)
    _window_means(pixels, valid, np.array([*window, *step], np.intp), covariance, looks)
    return covariance, looks


def mean_power(covariance: Complexes) -> Floats:
    """Return the mean of the diagonal of (..., images, images) matrices."""
    return np.asarray(np.einsum("...ii->...", covariance.real) / covariance.shape[-1])


def correlation(covariance: Complexes) -> Complexes:
    """Return (..., images, images) matrices scaled to a unit diagonal. An image without power keeps zeros."""
    power = np.einsum("...ii->...i", covariance.real)
    scale = np.where(power > 0, power, np.inf) ** -0.5
    return np.asarray(covariance * scale[..., :, None] * scale[..., None, :])


@kernel
def _window_means(
    samples: Complexes, valid: Flags, sizes: Integers, covariance: Complexes, looks: Integers
) -> None:
    """Sum down the columns, then across. Running sums would make a result depend on the tile."""
    height, width, row_step, column_step = sizes[0], sizes[1], sizes[2], sizes[3]
    columns, images = samples.shape[1:]
    sums, counts = np.empty((columns, images), np.complex128), np.empty(columns, np.int32)
    for row in range(len(looks)):
        for one in range(images):
            for column in range(columns):
                counts[column] = 0
                for other in range(one + 1):
                    sums[column, other] = 0
                for line in range(row * row_step, row * row_step + height):
                    if valid[line, column]:
                        counts[column] += 1
                        sample = np.complex128(samples[line, column, one])
                        for other in range(one + 1):
                            sums[column, other] += sample * np.conj(samples[line, column, other])
            for column in range(looks.shape[1]):
                first, count = column * column_step, 0
                for place in range(first, first + width):
                    count += counts[place]
                looks[row, column] = count
                for other in range(one + 1):
                    total = 0j
                    for place in range(first, first + width):
                        total += sums[place, other]
                    total *= 1 / max(count, 1)
                    covariance[row, column, other, one] = np.conj(total)
                    covariance[row, column, one, other] = total

import numba
import numpy as np
import pytest

from tomosar_plugin.signal.lanes import (
    LANES,
    conj,
    exp,
    load,
    log,
    mul_add,
    phasor,
    power,
    sqrt,
    store,
    where,
)


@numba.njit
def _arithmetic(a, b, out):
    for first in range(0, len(a), LANES):
        x, y = load(a, first, ()), load(b, first, ())
        store(out, first, (0,), mul_add(x, conj(y), 2 - x) / sqrt(power(y)))
        store(out, first, (1,), where(x.real > y.imag, x * 1j, -y))
        store(out, first, (2,), phasor(x.real * 8))
        store(out, first, (3,), exp(x.real * 8) + 0j)
        store(out, first, (4,), log(power(x) * exp(y.real * 8)) + 0j)


@pytest.mark.parametrize("pixels", [1, LANES, 3 * LANES + 5])
def test_lanes_compute_what_numpy_does_and_stay_inside_the_array(pixels):
    a, b = (
        np.random.default_rng(pixels)
        .normal(size=(2, pixels, 2))
        .astype(np.float32)
        .view(np.complex64)[..., 0]
    )
    padded = np.zeros((pixels + LANES, 5), np.complex64)
    _arithmetic(a, b, padded[:pixels])
    turns = 8 * a.real.astype(float)
    expected = [
        (a * b.conj() + 2 - a) / abs(b),
        np.where(a.real > b.imag, a * 1j, -b),
        np.exp(2j * np.pi * turns),
        np.exp(turns),
        np.log(abs(a.astype(complex)) ** 2) + 8 * b.real,
    ]
    np.testing.assert_allclose(padded[:pixels].T, expected, rtol=1e-5)
    assert not padded[pixels:].any()

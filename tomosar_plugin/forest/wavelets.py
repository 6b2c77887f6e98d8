"""An orthogonal, periodic wavelet transform of profiles in lanes, equal to PyWavelets' ``wavedec``."""

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.signal.kernel import subroutine
from tomosar_plugin.signal.lanes import Lanes, mul_add, spread

WAVELET = "sym4"
LEVELS = 3
_TAPS = 8


def wavelet_filters() -> Floats:
    """Return the low-pass and the high-pass filter, float32, (2, taps)."""
    try:
        import pywt
    except ImportError as error:
        raise InputError(
            f"Wavelet compressed sensing needs the Python package PyWavelets ({error}). "
            "Install it, or choose another method."
        ) from error
    wavelet = pywt.Wavelet(WAVELET)
    return np.array([wavelet.rec_lo, wavelet.rec_hi], np.float32)


def padded_size(heights: int) -> int:
    """Return the least length that holds a profile and that every level can halve."""
    return max(2, -(-heights >> LEVELS)) << LEVELS


@subroutine
def _wrapped(values: Lanes, before: int, after: int, spare: Lanes) -> None:
    """Copy one period into `spare`, with some of the periods on either side."""
    size = len(values)
    for place in range(before):
        spare[place] = values[size - before + place]
    middle = spare[before:]
    for place in range(size):
        middle[place] = values[place]
    for place in range(after):
        middle[size + place] = values[place]


@subroutine
def analyse(filters: Floats, values: Lanes, spare: Lanes) -> None:
    """Replace a profile by its coefficients, the coarsest first. `spare` is longer by 8 or more."""
    for level in range(LEVELS):
        size = len(values) >> level
        _wrapped(values[:size], _TAPS // 2 - 1, _TAPS // 2 - 1, spare)
        details = values[size // 2 : size]
        for place in range(len(details)):
            low = high = spread(0.0)
            for tap in range(_TAPS):
                value = spare[np.uintp(2 * place + tap)]
                low, high = mul_add(filters[0, tap], value, low), mul_add(filters[1, tap], value, high)
            values[place], details[place] = low, high


@subroutine
def synthesise(filters: Floats, values: Lanes, spare: Lanes) -> None:
    """Replace coefficients by their profile: the inverse, and the transpose, of `analyse`."""
    for level in range(LEVELS - 1, -1, -1):
        half, reach = len(values) >> (level + 1), _TAPS // 4
        details = spare[half + 2 * reach :]
        _wrapped(values[:half], reach, reach, spare)
        _wrapped(values[half : 2 * half], reach, reach, details)
        for place in range(half):
            even = odd = spread(0.0)
            for tap in range(_TAPS // 2):
                early, late = np.uintp(place + 3 - tap), np.uintp(place + 4 - tap)
                even += mul_add(
                    filters[0, 2 * tap + 1], spare[early], filters[1, 2 * tap + 1] * details[early]
                )
                odd += mul_add(filters[0, 2 * tap], spare[late], filters[1, 2 * tap] * details[late])
            values[np.uintp(2 * place)], values[np.uintp(2 * place + 1)] = even, odd

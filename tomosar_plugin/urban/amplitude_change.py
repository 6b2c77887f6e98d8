"""The amplitude change test of Hu and others (2019): the mean power before and after each split."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtr

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError

SHORTEST_SIDE = 3
"""The fewest dates on either side of a split."""


class AmplitudeChange(NamedTuple):
    """A step in a pixel's power.

    Attributes:
        acquisition: The first acquisition after it, from 0.
        step_db: The mean power after it over that before. Positive where something appears.
    """

    acquisition: int
    step_db: float


def amplitude_change(amplitudes: ArrayLike, false_alarm: float = 0.01) -> AmplitudeChange | None:
    """Return the likeliest step in one pixel's amplitude, or None if speckle could have caused it.

    Args:
        amplitudes: Magnitudes or complex samples in order of time, not in dB. Zero or NaN on a missing date.
        false_alarm: The most that the chance of a step may be, for speckle that is new on each date.

    Example:
        >>> import tomosar_plugin as ts
        >>> ts.amplitude_change([1, 2, 1, 2, 20, 10, 20, 10])
        AmplitudeChange(acquisition=4, step_db=20.0)
    """
    values = np.asarray(amplitudes)
    if values.ndim != 1 or values.dtype.kind not in "iufc" or (np.isrealobj(values) and (values < 0).any()):
        raise InputError("Give one pixel's magnitudes or complex samples as a list, not in dB.")
    if not 0 < false_alarm < 1:
        raise InputError(f"The false-alarm rate must lie between 0 and 1, not {false_alarm}.")
    held = np.flatnonzero(np.isfinite(values) & (values != 0))
    if (splits := len(held) - 2 * SHORTEST_SIDE + 1) < 1:
        raise InputError(f"A step needs {2 * SHORTEST_SIDE} dates with data, and there are {len(held)}.")
    power = np.abs(values[held].astype(complex)) ** 2
    split = _likeliest_split(power)
    ratio = power[split:].mean() / power[:split].mean()
    before, after = 2 * split, 2 * (len(held) - split)
    chance = 2 * splits * min(fdtr(after, before, ratio), fdtr(before, after, 1 / ratio))
    return AmplitudeChange(int(held[split]), float(10 * np.log10(ratio))) if chance < false_alarm else None


def _likeliest_split(power: Floats) -> int:
    """Return how many dates lie before the step that has the highest likelihood."""
    before = np.arange(SHORTEST_SIDE, len(power) - SHORTEST_SIDE + 1)
    after, tiny = len(power) - before, np.finfo(float).tiny
    earlier, later = np.cumsum(power)[before - 1], np.cumsum(power[::-1])[after - 1]
    return int(
        before[np.argmin(before * np.log(earlier / before + tiny) + after * np.log(later / after + tiny))]
    )

"""Unwrap phase histories in time."""

import numpy as np

from tomosar_plugin.records.arrays import Floats


def unwrapped_in_time(phase: Floats) -> tuple[Floats, Floats]:
    """Return (..., dates) phases unwrapped along their dates, and each history's margin.

    A step is expected to go on as the steps on both sides do, where those agree in sign. So the peak of a
    fast settlement may pass half a turn. The margin is the least change that would wrap a step otherwise.
    """
    steps = _wrapped(np.diff(phase))
    sides = np.pad(steps, [(0, 0)] * (steps.ndim - 1) + [(1, 1)])
    expected = np.median([sides[..., :-2], sides[..., 2:], 0 * steps], axis=0)
    surprises = _wrapped(steps - expected)
    unwrapped = np.cumsum(np.concatenate([phase[..., :1], expected + surprises], axis=-1), axis=-1)
    return unwrapped, np.pi - np.abs(surprises).max(axis=-1)


def _wrapped(phase: Floats) -> Floats:
    return np.asarray(phase - 2 * np.pi * np.rint(phase / (2 * np.pi)))

"""The gain of each image, from the amplitudes of its steady scatterers.

Another satellite, processor version or scale factor changes an image's gain. That modulates every
scatterer, which then fits as two with different velocities.
"""

import numpy as np

from tomosar_plugin.records.arrays import Floats

_BRIGHT_SHARE = 0.25
_STEADY = 2.0
"""A steady pixel scatters by at most this multiple of what the steadiest tenth do."""
_FEWEST_PIXELS = 40
_CLEAR_ERRORS = 5.0
_LEAST_DB = 0.1


def estimate_gains_db(amplitudes: Floats) -> Floats:
    """Return each image's gain over the median image's. All are 0 unless one of them is clearly not.

    Fields brighten with the rain, so the persistent scatterers decide. Medians keep out those that change.

    Args:
        amplitudes: Of a sample of the scene, and zero where there is no data, (pixels, images).
    """
    amplitudes = amplitudes[2 * np.count_nonzero(amplitudes, axis=1) >= amplitudes.shape[1]]
    if len(amplitudes) < _FEWEST_PIXELS:
        return np.zeros(amplitudes.shape[1])
    levels_db = 20 * np.log10(np.where(amplitudes > 0, amplitudes, np.nan))
    rough_db = np.nan_to_num(_medians(levels_db))
    levels_db -= rough_db
    brightest = np.argsort(-np.nanmean(levels_db, axis=1), kind="stable")
    levels_db = levels_db[brightest[: max(_FEWEST_PIXELS, int(_BRIGHT_SHARE * len(brightest)))]]
    fine_db = np.zeros(len(rough_db))
    for _ in range(2):  # The first choice leans towards the rough gains.
        changes_db = levels_db - np.nanmean(levels_db - fine_db, axis=1, keepdims=True)
        scatters_db = np.nanmean(np.abs(changes_db - fine_db), axis=1)
        changes_db = changes_db[scatters_db <= _STEADY * np.quantile(scatters_db, 0.1)]
        fine_db = np.nan_to_num(_medians(changes_db))
    errors_db = 1.86 * _medians(np.abs(changes_db - fine_db))  # Of a median, from the median deviation.
    errors_db /= np.sqrt(np.maximum(np.isfinite(changes_db).sum(axis=0), 1))
    seen = np.isfinite(errors_db)
    gains_db = (rough_db + fine_db - np.median((rough_db + fine_db)[seen])) * seen
    clear = np.abs(gains_db) > np.fmax(_CLEAR_ERRORS * errors_db, _LEAST_DB)
    return np.asarray(gains_db if clear.any() else 0 * gains_db, float)


def _medians(values: Floats) -> Floats:
    """Return each column's, which is NaN only if the whole column is."""
    columns = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.median(each) if len(each) else np.nan for each in columns], values.dtype)

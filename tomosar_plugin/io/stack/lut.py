"""Interpolate a layer of a coarse look-up table (LUT) to a stack's pixels."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.rasters.hdf5 import Hdf5File
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_sources import LutBand
from tomosar_plugin.records.window import Window

_STRIP_NODES, _CACHED_STRIPS = 128, 4
"""A compressed layer may be one chunk, so rows of nodes are read many at a time, and kept."""

_FARTHEST_STEPS = 2
"""How far beyond the last node pixels may lie."""


class Lut:
    """An open layer, which threads may share.

    Attributes:
        places: The row of each row of nodes, and the column of each column, in pixels.
    """

    def __init__(self, source: LutBand, shape: tuple[int, int], file: Hdf5File) -> None:
        self._file, self._dataset, self._period = file, file.dataset(source.dataset), source.period
        self._strip = lru_cache(_CACHED_STRIPS)(self._read_strip)
        axes = [file.read(file.dataset(name)).astype(float).ravel() for name in source.axes]
        self.places = [(axis - axis[:1]) / step for axis, step in zip(axes, source.intervals, strict=True)]
        if self._dataset.shape != tuple(map(len, axes)) or not all(map(_covers, self.places, shape)):
            raise InputError(
                f"The layer {source.dataset} of {source.path} does not fit its axes, or they do not span the "
                f"images' {shape[0]} by {shape[1]} pixels. Use the look-up table that came with the images."
            )

    def nodes(self, first: int, stop: int) -> NDArray[Any]:
        """Return some rows of nodes, with NaN for no data."""
        numbers = range(first // _STRIP_NODES, (stop - 1) // _STRIP_NODES + 1)
        starts = [number * _STRIP_NODES for number in numbers]
        return np.concatenate([self._strip(top)[max(first - top, 0) : stop - top] for top in starts])

    def read(self, window: Window) -> Floats:
        """Return a window's values. Beyond the last node they run on linearly."""
        (rows, down), (columns, across) = map(_cells, self.places, window.slices)
        values = self.nodes(rows[0], rows[-1] + 2)[:, columns[0] : columns[-1] + 2].astype(float)
        rows, columns = rows - rows[0], columns - columns[0]
        if self._period:
            values = np.exp(2j * np.pi / self._period * values)
        values = values[:, columns] + np.diff(values, axis=1)[:, columns] * across
        values = values[rows] + np.diff(values, axis=0)[rows] * down[:, None]
        return np.asarray(np.angle(values) * (self._period / (2 * np.pi)) if self._period else values)

    def _read_strip(self, top: int) -> NDArray[Any]:
        values = self._file.read(self._dataset, (slice(top, top + _STRIP_NODES),))
        return np.where(values == self._dataset.attrs.get("_FillValue", np.nan), np.nan, values)


def _covers(places: Floats, size: int) -> bool:
    steps = np.diff(places)
    return bool(len(steps) and (steps > 0).all() and places[-1] + _FARTHEST_STEPS * steps.max() >= size - 1)


def _cells(places: Floats, part: slice) -> tuple[Integers, Floats]:
    """Return the node before each pixel, and the share of the way to the next."""
    pixels = np.arange(part.start, part.stop)
    before = np.clip(np.searchsorted(places, pixels, "right") - 1, 0, len(places) - 2)
    return before, (pixels - places[before]) / (places[before + 1] - places[before])

"""Read windows of a stack's bands, however each is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.geometry.block_polynomial import block_of, groups
from tomosar_plugin.geometry.surface_view import PixelValues
from tomosar_plugin.io.rasters.hdf5 import Hdf5File
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.stack.lut import Lut
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_sources import Band, Hdf5Band, LutBand, PolarBand, RasterBand, RawBand
from tomosar_plugin.records.window import Window

_MOST_HANDLES = 16
"""Of one raster. Threads take turns at a handle, and each costs a file descriptor."""

InBlock = Callable[[tuple[int, ...], Floats, Floats], Floats]
"""Takes a block with rows and columns in it, and returns their values."""


class OpenFiles(ExitStack):
    """The files of some bands, as a context manager. Bands of one file share its handles."""

    def __init__(self) -> None:
        super().__init__()
        self._rasters: dict[tuple[Path, int], Raster] = {}
        self._hdf5: dict[Path, Hdf5File] = {}
        self._luts: dict[LutBand, Lut] = {}

    def raster(self, source: RasterBand) -> Raster:
        """Return a band's raster. Interleaved pixels get one handle, as each would decode and cache all."""
        first = self._handle(source.path, 0)
        if first.interleaves_pixels:
            return first
        return self._handle(source.path, (source.band - 1) % _MOST_HANDLES)

    def hdf5(self, path: Path) -> Hdf5File:
        """Return an HDF5 file."""
        if path not in self._hdf5:
            self._hdf5[path] = self.enter_context(Hdf5File(path))
        return self._hdf5[path]

    def lut(self, source: LutBand, shape: tuple[int, int]) -> Lut:
        """Return a layer of a look-up table."""
        if source not in self._luts:
            self._luts[source] = Lut(source, shape, self.hdf5(source.path))
        return self._luts[source]

    def _handle(self, path: Path, number: int) -> Raster:
        if (path, number) not in self._rasters:
            self._rasters[path, number] = self.enter_context(Raster(path, pixels_only=True))
        return self._rasters[path, number]


class BandReader(ABC):
    """An open band, which threads may share."""

    nodata: float | None = None

    @abstractmethod
    def read(self, window: Window) -> NDArray[Any]:
        """Return the stored values, (rows, columns)."""

    def read_values(self, window: Window) -> Floats:
        """Return a real band as float64, with any scale and offset applied and NaN for no data."""
        return np.asarray(self.read(window), float)


class _RasterReader(BandReader):
    def __init__(self, source: RasterBand, shape: tuple[int, int], opened: OpenFiles) -> None:
        self._raster, self._band = opened.raster(source), source.band
        layout = self._raster.layout
        self.nodata = layout.nodata
        if (layout.rows, layout.columns) != shape or not 1 <= source.band <= len(layout.bands):
            raise InputError(
                f"{source.path} has {len(layout.bands)} band(s) of {layout.rows} by {layout.columns} pixels, "
                f"but the stack reads band {source.band} of {shape[0]} by {shape[1]}. Make the stack again."
            )

    def read(self, window: Window) -> NDArray[Any]:
        return self._raster.read(window, self._band)

    def read_values(self, window: Window) -> Floats:
        return self._raster.read_values(window, self._band)


class _RawReader(BandReader):
    """Maps only the rows of one window at a time, so that neither memory nor open files add up."""

    def __init__(self, source: RawBand, shape: tuple[int, int]) -> None:
        self._source, self._shape, self._pairs = source, shape, source.dtype[1:] == "c4"
        self._dtype = np.dtype((source.dtype[0] + "i2", 2) if self._pairs else source.dtype)
        if not source.path.is_file():
            raise InputError(f"The image {source.path} does not exist. Put it back, or make the stack again.")
        pixel_bytes = self._dtype.itemsize * source.band_count
        found, expected = source.path.stat().st_size, shape[0] * shape[1] * pixel_bytes
        if found != expected:
            raise InputError(
                f"The image {source.path} has {found} bytes, but {shape[0]} by {shape[1]} pixels of "
                f"{pixel_bytes} bytes take {expected}. Copy or export it again."
            )

    def read(self, window: Window) -> NDArray[Any]:
        try:
            stored = self._rows(window)[:, window.slices[1]]
        except (OSError, ValueError) as error:
            raise InputError(
                f"The image {self._source.path} cannot be read ({error}). Check the file."
            ) from error
        if self._pairs:
            return np.array(stored, np.float32).view(np.complex64)[..., 0]
        return np.array(stored, self._dtype.newbyteorder("="))

    def _rows(self, window: Window) -> NDArray[Any]:
        (rows, columns), source = self._shape, self._source
        first, count, index = window.row, source.band_count, source.band - 1
        if source.interleave == "bsq":
            first, count, index = index * rows + first, 1, 0
        by_pixel = source.interleave == "bip"
        shape = (window.rows, columns, count) if by_pixel else (window.rows, count, columns)
        with source.path.open("rb") as file:
            mapped = np.memmap(file, self._dtype, "r", first * count * columns * self._dtype.itemsize, shape)
        return mapped[:, :, index] if by_pixel else mapped[:, index]


class _Hdf5Reader(BandReader):
    _mask: BandReader | None

    def __init__(self, source: Hdf5Band, shape: tuple[int, int], opened: OpenFiles) -> None:
        self._file = opened.hdf5(source.path)
        self._dataset = self._file.dataset(source.dataset)
        self._slice = () if source.index is None else (source.index,)
        found = self._dataset.shape
        if found[len(self._slice) :] != shape or not 0 <= (source.index or 0) < found[0]:
            wanted = "" if source.index is None else f"slice {source.index} of "
            raise InputError(
                f"The dataset {source.dataset} of {source.path} has the shape {found}, but the stack reads "
                f"{wanted}{shape[0]} by {shape[1]} pixels. Make the stack again."
            )
        self._mask = _Hdf5Reader(Hdf5Band(source.path, source.mask), shape, opened) if source.mask else None

    def read(self, window: Window) -> NDArray[Any]:
        values = self._file.read(self._dataset, (*self._slice, *window.slices))
        return np.where(np.isin(self._mask.read(window), (0, 255)), np.nan, values) if self._mask else values


class _LutReader(BandReader):
    def __init__(self, source: LutBand, shape: tuple[int, int], opened: OpenFiles) -> None:
        self._lut = opened.lut(source, shape)

    def read(self, window: Window) -> NDArray[Any]:
        return self._lut.read(window)


class _PolarReader(BandReader):
    def __init__(self, source: PolarBand, shape: tuple[int, int], opened: OpenFiles) -> None:
        self._fill = np.float32(np.nan if source.nodata is None else source.nodata)
        self._parts = [
            _RasterReader(RasterBand(path, source.band), shape, opened)
            for path in (source.path, source.phase_path)
        ]
        self._screens = [opened.lut(screen, shape) for screen in source.screens]

    def read(self, window: Window) -> NDArray[Any]:
        amplitude, phase = (part.read(window) for part in self._parts)
        amplitude = np.where((amplitude == self._fill) | (phase == self._fill), np.float32("nan"), amplitude)
        values = np.empty(window.shape, np.complex64)
        with np.errstate(invalid="ignore"):
            turns = (phase + sum(screen.read(window) for screen in self._screens)) / (2 * np.pi)
            angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            values.real, values.imag = amplitude * np.cos(angle), amplitude * np.sin(angle)
        return values


def open_band(source: Band, shape: tuple[int, int], opened: OpenFiles) -> BandReader:
    """Open a band that must have `shape` rows and columns. `opened` will close it."""
    if isinstance(source, LutBand):
        return _LutReader(source, shape, opened)
    if isinstance(source, PolarBand):
        return _PolarReader(source, shape, opened)
    if isinstance(source, Hdf5Band):
        return _Hdf5Reader(source, shape, opened)
    return _RawReader(source, shape) if isinstance(source, RawBand) else _RasterReader(source, shape, opened)


def open_pixel_values(source: Band, shape: tuple[int, int], opened: OpenFiles) -> PixelValues:
    """Open a band of `shape` rows and columns. `opened` will close it."""
    band = open_band(source, shape, opened)

    def nearest(_: object, rows: Floats, columns: Floats) -> Floats:
        down = np.clip(np.rint(rows), 0, shape[0] - 1).astype(int)
        across = np.clip(np.rint(columns), 0, shape[1] - 1).astype(int)
        top, left = int(down.min()), int(across.min())
        window = Window(top, left, int(down.max()) - top + 1, int(across.max()) - left + 1)
        return np.asarray(band.read_values(window)[down - top, across - left])

    return partial(block_by_block, nearest)


def block_by_block(in_block: InBlock, rows: Floats, columns: Floats) -> Floats:
    """Return the values at pixels, which may lie far apart, reading one block at a time."""
    values = np.empty(len(rows))
    for block, members in groups(block_of(rows), block_of(columns)):
        values[members] = in_block(block, rows[members], columns[members])
    return values

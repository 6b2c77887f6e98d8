"""A stack's stored images as complex samples, before any geometry is applied."""

import numpy as np

from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.arrays import Complexes, Flags
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import Image
from tomosar_plugin.records.window import Window


class ImageReader:
    """One complex image."""

    def __init__(self, image: Image, shape: tuple[int, int], opened: OpenFiles) -> None:
        self._shape = shape
        self._band = open_band(image.band, shape, opened)
        self._imaginary = open_band(image.imaginary, shape, opened) if image.imaginary else None

    def read(self, window: Window, values: Complexes) -> Flags:
        """Fill `values`, (rows, columns), and return where they are missing."""
        self._fill(window, values)
        with np.errstate(over="ignore", invalid="ignore"):
            power = values.real**2 + values.imag**2
            missing = ~np.isfinite(power)
            if nodata := self._band.nodata:
                flag = np.float32(nodata)
                missing |= (values.real == flag) & ((values.imag == 0) | (values.imag == flag))
        zero = power == 0
        if zero.any():
            missing |= zero if zero.all() and zero.size > 1 else zero & ~self._among_whole_numbers(window)
        return np.asarray(missing)

    def _fill(self, window: Window, values: Complexes) -> None:
        with np.errstate(over="ignore"):
            values[...] = self._band.read(window)
            if self._imaginary:
                values.imag = self._imaginary.read(window)

    def _among_whole_numbers(self, window: Window) -> Flags:
        """Return where the four neighbours are whole and not zero.

        A zero there is a faint echo rounded by a sensor that stores integers. Fill comes in runs.
        """
        top, left = max(window.row - 1, 0), max(window.column - 1, 0)
        bottom = min(window.row + window.rows + 1, self._shape[0])
        right = min(window.column + window.columns + 1, self._shape[1])
        wider = Window(top, left, bottom - top, right - left)
        values = np.empty(wider.shape, np.complex64)
        self._fill(wider, values)
        whole = np.pad((values == np.rint(values)) & (values != 0), 1, constant_values=True)
        among = whole[:-2, 1:-1] & whole[2:, 1:-1] & whole[1:-1, :-2] & whole[1:-1, 2:]
        return np.asarray(among[Window(window.row - top, window.column - left, *window.shape).slices])


class SampleReader:
    """All images of a stack. Interferograms are turned into the equivalent of single-look images."""

    def __init__(self, stack: Stack, opened: OpenFiles) -> None:
        self._stack = stack
        self.images = {
            index: ImageReader(image, (stack.rows, stack.columns), opened)
            for index, image in enumerate(stack.images)
            if image
        }

    def read(self, window: Window) -> Complexes:
        """Return complex64 (images, pixels). A pixel that lacks any image is zero in all."""
        samples = np.zeros((self._stack.image_count, *window.shape), np.complex64)
        missing = np.zeros(window.shape, bool)
        for index, image in self.images.items():
            missing |= image.read(window, samples[index])
        samples[:, missing] = 0
        samples = samples.reshape(len(samples), -1)
        if self._stack.conjugated:
            np.conjugate(samples, out=samples)
        if self._stack.interferograms:
            # The reference's amplitude is not stored. In a stable pixel it is the root of the mean magnitude.
            amplitude = np.sqrt(sum(abs(image) for image in samples) / np.float32(len(self.images)))
            np.conjugate(samples, out=samples)
            samples *= 1 / np.where(amplitude > 0, amplitude, np.float32(1))
            samples[self._stack.reference_index] = amplitude
        return samples

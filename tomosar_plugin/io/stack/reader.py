"""Read a stack as flattened, calibrated samples with their kz, and put scatterers on the map.

`StackReader.read` takes a window through three steps:

1. `SampleReader` reads the stored images, levels their gains, and makes single looks of interferograms.
2. The geometry gives kz, and the phase of the reference surface, which is removed.
3. The atmospheric phase screen (APS) of a calibrated stack is removed.

`StackReader.locate` geocodes the scatterers that are found in those samples.
"""

from contextlib import ExitStack

import numpy as np
from numpy.typing import ArrayLike

from tomosar_plugin.geometry.earth import to_geodetic
from tomosar_plugin.geometry.map_orbit_view import MapOrbitView
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.geometry.surface_view import BandOpener, MapView, PixelView
from tomosar_plugin.io.stack.bands import OpenFiles, open_band, open_pixel_values
from tomosar_plugin.io.stack.terrain import View, open_surface
from tomosar_plugin.records.arrays import Complexes, Flags, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.phase_screen import screen_correction
from tomosar_plugin.records.stack import Located, Stack, StackTile
from tomosar_plugin.records.stack_geometry import MapGeometry, PixelGeometry
from tomosar_plugin.records.stack_sources import Image
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.steering import unit_phasors

_LATTICE_SIDE = 9
_FAINT_ECHO = 1e-6
"""Stands for an echo that was rounded to zero, since zero marks a missing date."""
_PIXELS_AT_ONCE = 8192
"""Few enough for the working arrays to stay in the processor's cache."""


class StackReader:
    """An open stack, as a context manager. Threads may share it. No result depends on the window's size.

    Attributes:
        stack: The description.
        files: Those that it has open.
        view: Its geometry.
        stored: The images of its first polarisation, as they are stored.
    """

    def __init__(self, stack: Stack, shared: OpenFiles | None = None) -> None:
        """Open a stack. Readers that are given the same `shared` files open and decode each only once."""
        self.stack = stack
        shape = stack.rows, stack.columns
        with ExitStack() as opened:
            self.files = files = shared or opened.enter_context(OpenFiles())
            self.view = _make_view(stack, lambda band: open_pixel_values(band, shape, files))
            self.stored = SampleReader(stack, files)
            self._others = [SampleReader(stack.polarisation(name), files) for name in stack.polarisations[1:]]
            self._surface = open_surface(stack.terrain, stack, self.view, files)
            self._flattened_surface = None
            if stack.flattened_to not in (None, stack.terrain):
                self._flattened_surface = open_surface(stack.flattened_to, stack, self.view, files)
            self._opened = opened.pop_all()

    def read(self, window: Window) -> StackTile:
        """Return a window's pixels, row by row. A scatterer at height h has the phase ``+kz * h``."""
        tile = self._read(window, [self.stored])
        return StackTile(tile.samples[:, 0], tile.kz)

    def read_polarisations(self, window: Window) -> StackTile:
        """As `read`, with samples of (pixels, polarisations, images) in the order of the stack's names."""
        return self._read(window, [self.stored, *self._others])

    def _read(self, window: Window, polarisations: list["SampleReader"]) -> StackTile:
        self._check_inside(
            window.row, window.row + window.rows - 1, window.column, window.column + window.columns - 1
        )
        stored = [each.read(window) for each in polarisations]
        rows, columns = np.mgrid[window.slices].reshape(2, -1).astype(float)
        samples = np.empty((len(rows), len(stored), self.stack.image_count), np.complex64)
        kz = np.empty((len(rows), self.stack.image_count), np.float32)
        for strip in _strips(window):
            first = (strip.row - window.row) * window.columns
            part = slice(first, first + strip.rows * strip.columns)
            for index, images in enumerate(stored):
                samples[part, index] = images[:, part].T
            kz[part] = self._flatten(samples[part], rows[part], columns[part])
            if self.stack.screen:
                samples[part] *= screen_correction(self.stack.screen, strip)[:, None]
                if self.stack.screen.failed:
                    samples[part][self.stack.screen.masked(strip)] = 0
        return StackTile(samples, kz)

    def lattice(self, side: int = _LATTICE_SIDE, window: Window | None = None) -> tuple[Floats, Floats]:
        """Return the rows and columns of `side` by `side` pixels spread over a window or the whole image."""
        window = window or Window(0, 0, self.stack.rows, self.stack.columns)
        axes = [np.rint(np.linspace(part.start, part.stop - 1, side)) for part in window.slices]
        rows, columns = np.meshgrid(*axes, indexing="ij")
        return rows.ravel(), columns.ravel()

    def kz_samples(self) -> Floats:
        """Return kz in rad/m on a fixed lattice over the whole scene, corners included, (points, images)."""
        rows, columns = self.lattice()
        kz = self.view.phase_and_kz(rows, columns, self._or_typical(self._surface(rows, columns)))[1]
        return np.asarray(kz[np.isfinite(kz).all(axis=1)], np.float32)

    def surface_m(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """Return the ellipsoidal height of the reference surface at pixels. NaN where it has none."""
        down, across = np.broadcast_arrays(np.asarray(rows, float), np.asarray(columns, float))
        if down.size:
            self._check_inside(down.min(), down.max(), across.min(), across.max())
        return self._surface(down.ravel(), across.ravel()).reshape(down.shape)

    def locate(self, rows: ArrayLike, columns: ArrayLike, height_m: ArrayLike) -> Located:
        """Return where scatterers are that lie `height_m` above their pixels' reference surface.

        They are on the pixel's range circle, so a higher one is farther from the sensor on the map.
        The arguments broadcast, and the results have their shape.
        """
        given = np.array(np.broadcast_arrays(rows, columns, height_m), float)
        points = given.reshape(3, -1)
        found = np.empty((4, points.shape[1]))
        for first in range(0, points.shape[1], _PIXELS_AT_ONCE):
            part = slice(first, first + _PIXELS_AT_ONCE)
            down, across, above_m = points[:, part]
            surface_m = self.surface_m(down, across)
            circles = self.view.circles(down, across, surface_m)
            point_ecef = circles.point_at(surface_m + above_m)
            found[:3, part] = to_geodetic(point_ecef)
            found[3, part] = above_m / circles.incidence_sine(point_ecef)
        return Located(*found.reshape(4, *given.shape[1:]))

    def close(self) -> None:
        """Release the files."""
        self._opened.close()

    def __enter__(self) -> "StackReader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _flatten(self, samples: Complexes, rows: Floats, columns: Floats) -> Floats:
        """Remove the reference surface's phase in place, zero the pixels that have none, and return kz."""
        surface_m = self._surface(rows, columns)
        lost: Flags = np.isnan(surface_m)
        if not isinstance(self.view, OrbitView) or self.stack.flattened_to == self.stack.terrain:
            kz = self.view.phase_and_kz(rows, columns, self._or_typical(surface_m))[1]
        else:
            phase, kz = self.view.phase_and_kz(rows, columns, self._or_typical(surface_m))
            if self._flattened_surface:
                flattened_m = self._flattened_surface(rows, columns)
                lost |= np.isnan(flattened_m)
                phase -= self.view.phase_and_kz(rows, columns, self._or_typical(flattened_m))[0]
            lost |= np.isnan(phase[:, 0])
            samples *= _conjugate_phasors(phase)[:, None]
        unseen = np.isnan(kz[:, 0])
        samples[lost | unseen], kz[unseen] = 0, 0
        return kz

    def _or_typical(self, heights_m: Floats) -> Floats:
        return np.where(np.isnan(heights_m), self.stack.geometry.height_m, heights_m)

    def _check_inside(self, top: float, bottom: float, left: float, right: float) -> None:
        rows, columns = self.stack.rows, self.stack.columns
        if not (-0.5 <= top <= bottom < rows - 0.5 and -0.5 <= left <= right < columns - 0.5):
            raise InputError(
                f"Rows {top:g} to {bottom:g} and columns {left:g} to {right:g} are not all within the "
                f"stack's {rows} by {columns} pixels. Count from 0."
            )


def _strips(window: Window) -> list[Window]:
    step, end = max(1, _PIXELS_AT_ONCE // window.columns), window.row + window.rows
    return [
        Window(row, window.column, min(step, end - row), window.columns)
        for row in range(window.row, end, step)
    ]


def _conjugate_phasors(phase: Floats) -> Complexes:
    """Return exp(-j phase). Wrapping in double precision first lets the sines be single precision."""
    turns = phase * (-0.5 / np.pi)
    turns -= np.rint(turns)
    angle = turns.astype(np.float32) * np.float32(2 * np.pi)
    return unit_phasors(angle)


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
            missing |= (
                zero
                if zero.all() and zero.size > 1
                else zero & ~self._among_whole_numbers(window, values, zero)
            )
            values[zero] = _FAINT_ECHO
        return np.asarray(missing)

    def _fill(self, window: Window, values: Complexes) -> None:
        with np.errstate(over="ignore"):
            values[...] = self._band.read(window)
            if self._imaginary:
                values.imag = self._imaginary.read(window)

    def _among_whole_numbers(self, window: Window, values: Complexes, zero: Flags) -> Flags:
        """Return where the four neighbours are whole and not zero.

        A zero there is a faint echo rounded by a sensor that stores integers. Fill comes in runs.
        """
        rows, columns = np.nonzero(zero)
        if not (zero[[0, -1]].any() or zero[:, [0, -1]].any()):
            near, among = (
                values[np.add.outer([-1, 1, 0, 0], rows), np.add.outer([0, 0, -1, 1], columns)],
                zero.copy(),
            )
            among[rows, columns] = ((near == np.rint(near)) & (near != 0)).all(axis=0)
            return among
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
        """Return complex64 (images, pixels), which is zero where a pixel lacks an image."""
        samples = np.zeros((self._stack.image_count, *window.shape), np.complex64)
        for index, image in self.images.items():
            samples[index, image.read(window, samples[index])] = 0
        samples = samples.reshape(len(samples), -1)
        if self._stack.conjugated:
            np.conjugate(samples, out=samples)
        if self._stack.interferograms:
            # The reference's amplitude is not stored. For a PS it is the root of the mean magnitude.
            amplitude = np.sqrt(
                sum(abs(image) for image in samples)
                / np.maximum((samples != 0).sum(axis=0, dtype=np.float32), 1)
            )
            np.conjugate(samples, out=samples)
            samples *= 1 / np.where(amplitude > 0, amplitude, np.float32(1))
            samples[self._stack.reference_index] = amplitude
        if self._stack.gains_db and any(self._stack.gains_db):
            samples *= 10 ** (np.array(self._stack.gains_db, np.float32)[:, None] / -20)
        return samples


def _make_view(stack: Stack, open_values: BandOpener) -> View:
    """Return the object that computes with a stack's geometry, whose bands `open_values` opens."""
    geometry, shape = stack.geometry, (stack.rows, stack.columns)
    if isinstance(geometry, MapGeometry) and geometry.orbits:
        return MapOrbitView(geometry, shape, open_values, stack.reference_index)
    if isinstance(geometry, MapGeometry):
        return MapView(geometry, shape, open_values)
    if isinstance(geometry, PixelGeometry):
        return PixelView(geometry, shape, open_values)
    return OrbitView(geometry, stack.rows, stack.timing.wavelength_m, stack.reference_index)

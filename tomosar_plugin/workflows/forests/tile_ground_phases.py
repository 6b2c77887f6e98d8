"""Estimate the ground's phase in each image, at the nodes of a lattice within one tile of a forest."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tomosar_plugin.forest.ground_phase import by_least_entropy, by_polarimetry, mean_over_polarisations
from tomosar_plugin.forest.screening import incoherent, pixels_per_look
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.covariance import window_covariance
from tomosar_plugin.workflows.running.budget import pixel_count
from tomosar_plugin.workflows.running.runner import Arrays, Cost, Tile

_CELLS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class GroundPhaseJob:
    """The `TileJob` of a forest's calibration. Nodes lie `step` apart from the scene's first pixel."""

    stack: Stack
    window: tuple[int, int]
    step: tuple[int, int]

    @property
    def scene(self) -> Window:
        """The stack's pixels."""
        return self.stack.window

    @property
    def halo(self) -> tuple[int, int]:
        """The rows and columns that a window reaches beyond its node."""
        return self.window[0] // 2, self.window[1] // 2

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the phases."""
        return fingerprint(self.stack, MapFrame(self.stack.centre, None, None), self.window, self.step)

    def cost(self, tiles: Sequence[Window]) -> Cost:
        """Return the size of the layer and of the saved phases."""
        saved = 8 * self.stack.image_count * pixel_count(tiles) / math.prod(self.step)
        return Cost(4 * pixel_count(tiles) + 2 * saved, saved, piece=4 * max(self.step))

    @contextmanager
    def open(self, feedback: Feedback) -> Iterator[Callable[[Tile], Arrays]]:
        """Open the stack, and give the function that estimates a tile."""
        with StackReader(self.stack) as reader:
            yield partial(self._estimate, reader, feedback)

    def nodes(self, tile: Window) -> tuple[slice, slice]:
        """Return the part of the lattice that lies in a tile."""
        rows, columns = (
            slice(-((whole.start - part.start) // step), -((whole.start - part.stop) // step))
            for whole, part, step in zip(self.scene.slices, tile.slices, self.step, strict=True)
        )
        return rows, columns

    def _estimate(self, reader: StackReader, feedback: Feedback, tile: Tile) -> Arrays:
        read, images = reader.read_polarisations(tile.read), self.stack.image_count
        read.samples[~read.samples.all(axis=(1, 2))] = 0
        top, left = (
            (self.scene.row - tile.write.row) % self.step[0],
            (self.scene.column - tile.write.column) % self.step[1],
        )
        samples = tile.padded(read.samples.reshape(*tile.read.shape, -1))[top:, left:]
        covariance, looks = window_covariance(samples, self.window, self.step)
        kz = read.kz.reshape(*tile.read.shape, -1)[tile.within(tile.write)]
        kz = kz[top :: self.step[0], left :: self.step[1]].reshape(-1, images)
        phasors = np.zeros((looks.size, images), np.complex64)
        usable = np.flatnonzero((looks.ravel() >= images) & (np.ptp(kz, axis=1) > 0))
        if len(usable):
            covariance = covariance.reshape(looks.size, *covariance.shape[2:])
            independent = looks.ravel() / pixels_per_look(samples[:, :, :images], self.window)
            for first in range(0, len(usable), _CELLS_AT_ONCE):
                feedback.check()
                cells = usable[first : first + _CELLS_AT_ONCE]
                phasors[cells] = _ground_phasors(covariance[cells], kz[cells], independent[cells])
        return {"phasors": phasors.T.reshape(images, *looks.shape)}


def _ground_phasors(covariance: Complexes, kz: Floats, looks: Floats) -> Complexes:
    """Return zeros for the windows that noise could give."""
    estimate = by_polarimetry if covariance.shape[1] > kz.shape[1] else by_least_entropy
    noise = incoherent(mean_over_polarisations(covariance, kz.shape[1]), looks)
    return np.where(noise[:, None], 0, estimate(covariance, kz))

"""Turn one tile of a stack into vertical profiles with their places on the map."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.forest.screening import incoherent, layer_outside, pixels_per_look
from tomosar_plugin.geometry.voxels import INCOHERENT, LAYER_OUTSIDE, PlacedProfiles
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.covariance import window_covariance
from tomosar_plugin.workflows.forests.profiles import EstimatorPlan
from tomosar_plugin.workflows.forests.tomogram_plan import Sampling

PATCH = 64
"""The side of the blocks of pixels, fixed in the whole image, whose profiles are estimated together."""

_PARTS = tuple(field.name for field in fields(PlacedProfiles))


def looks_of(stack: Stack, sampling: Sampling) -> int:
    """Return how many pixels a whole window holds."""
    return int(np.minimum(sampling.window, stack.window.shape).prod())


@dataclass(frozen=True, eq=False)
class ProfileJob:
    """The `TileJob` of a forest run. A tile gives the profiles of each of its patches."""

    stack: Stack
    plan: EstimatorPlan
    sampling: Sampling
    crs: object
    vertical_datum: str | None

    @property
    def frame(self) -> MapFrame:
        """The coordinate system."""
        return MapFrame(self.stack.centre, self.crs, self.vertical_datum)

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the profiles."""
        return fingerprint(self.stack, self.frame, self.plan, self.sampling)

    @contextmanager
    def open(self, feedback: Feedback) -> Iterator["TileProfiles"]:
        """Open the stack, and give the function that estimates a tile."""
        with StackReader(self.stack) as reader:
            yield TileProfiles(self, reader, feedback)

    def pack(self, result: Mapping[Window, PlacedProfiles]) -> dict[str, NDArray[Any]]:
        """Return a tile's result as named arrays."""
        return {_name(patch, part): getattr(result[patch], part) for patch in result for part in _PARTS}

    def unpack(self, tile: Window, arrays: Mapping[str, NDArray[Any]]) -> dict[Window, PlacedProfiles]:
        """Return the result that was packed."""
        return {
            patch: PlacedProfiles(*(arrays[_name(patch, part)] for part in _PARTS))
            for patch in tile.tiles(PATCH)
        }


def _name(patch: Window, part: str) -> str:
    return f"{patch.row}_{patch.column}_{part}"


class TileProfiles:
    """Reads tiles with their overlap, and estimates and places their profiles. Threads may share it.

    The estimator gets one patch at a time, so its input is the same for any tile size.
    """

    def __init__(self, job: ProfileJob, reader: StackReader, feedback: Feedback) -> None:
        self._job, self._reader, self._feedback = job, reader, feedback
        self._frame, self._estimator = job.frame, job.plan.estimator(feedback)
        self._fewest_looks = min(looks_of(job.stack, job.sampling) / 4, job.stack.image_count)

    def __call__(self, tile: Window) -> dict[Window, PlacedProfiles]:
        """Return the profiles of each patch in a tile."""
        samples, kz = self._read(tile)
        return {patch: self._patch(patch, tile, samples, kz) for patch in tile.tiles(PATCH)}

    def _read(self, tile: Window) -> tuple[Complexes, Floats]:
        """Return the tile with half a window on every side, which is zero beyond the stack's window."""
        stack, half = self._job.stack, np.array(self._job.sampling.window) // 2
        first, whole = (
            np.array([tile.row, tile.column]) - half,
            np.array([stack.window.row, stack.window.column]),
        )
        last = first + tile.shape + 2 * half
        start, stop = np.maximum(first, whole), np.minimum(last, whole + stack.window.shape)
        read = self._reader.read(Window(*start.tolist(), *(stop - start).tolist()))
        shape, margins = (*(stop - start), -1), [*zip(start - first, last - stop, strict=True), (0, 0)]
        return np.pad(read.samples.reshape(shape), margins), np.pad(read.kz.reshape(shape), margins)

    def _patch(self, patch: Window, tile: Window, samples: Complexes, kz: Floats) -> PlacedProfiles:
        """Windows are centred on the valid pixels at the whole image's multiples of the step."""
        self._feedback.check()
        window, step = self._job.sampling.window, self._job.sampling.step
        top, left = patch.row + -patch.row % step[0], patch.column + -patch.column % step[1]
        covered = np.s_[
            top - tile.row : patch.slices[0].stop - tile.row + window[0] - 1,
            left - tile.column : patch.slices[1].stop - tile.column + window[1] - 1,
        ]
        covariance, looks = window_covariance(samples[covered], window, step)
        down, across = np.nonzero(looks >= self._fewest_looks)
        rows, columns = top + down * step[0], left + across * step[1]
        centres = rows - tile.row + window[0] // 2, columns - tile.column + window[1] // 2
        paths = self._paths(rows, columns)
        kept = samples[centres].any(axis=1) & np.isfinite(paths).all(axis=(1, 2))
        windows = down[kept], across[kept]
        covariance, kz = covariance[windows], kz[centres][kept]
        faults = self._faults(covariance, kz, looks[windows] / pixels_per_look(samples[covered], window))
        surface_m = self._reader.surface_m(rows[kept], columns[kept])
        return PlacedProfiles(paths[kept], surface_m, self._estimator.profiles(covariance, kz), faults)

    def _faults(self, covariance: Complexes, kz: Floats, looks: Floats) -> Integers:
        outside = LAYER_OUTSIDE * layer_outside(covariance, kz, self._job.plan.heights_m)
        return np.where(incoherent(covariance, looks), INCOHERENT, outside).astype(np.uint8)

    def _paths(self, rows: Integers, columns: Integers) -> Floats:
        """Return the parabola through three exact places on each pixel's range circle."""
        heights_m = np.linspace(self._job.plan.heights_m[0], self._job.plan.heights_m[-1], 3)
        located = self._reader.locate(rows[:, None], columns[:, None], heights_m)
        places = self._frame.project(located.longitude.ravel(), located.latitude.ravel()).reshape(2, -1, 3)
        return np.asarray(
            np.einsum("kh,aph->pak", np.linalg.inv(np.vander(heights_m, increasing=True)), places)
        )

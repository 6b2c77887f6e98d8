"""Turn one tile of a stack into vertical profiles with their places on the map."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from tomosar_plugin.forest.screening import incoherent, layer_outside, pixels_per_look
from tomosar_plugin.forest.skp import split_ground_and_volume
from tomosar_plugin.geometry.voxels import INCOHERENT, LAYER_OUTSIDE
from tomosar_plugin.io.fingerprint import fingerprint
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.maps.profile_store import ForestProfiles
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.feedback import Feedback, WarnOnce
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.covariance import mean_power, window_covariance
from tomosar_plugin.workflows.forests.profiles import EstimatorPlan
from tomosar_plugin.workflows.forests.tomogram_plan import Sampling
from tomosar_plugin.workflows.running.budget import pixel_count
from tomosar_plugin.workflows.running.runner import Arrays, Cost, Tile

PATCH = 64
"""The side of the blocks of pixels, fixed in the whole image, whose profiles are estimated together."""

_PARTS = tuple(field.name for field in fields(ForestProfiles))
_LEAST_KZ_SPREAD = 1e-6
_MANY_TILES = 16
"""With fewer, timing a whole patch would add much to the run."""


@dataclass(frozen=True, eq=False)
class ProfileJob:
    """The `TileJob` of a forest run. A tile gives the profiles of each of its patches."""

    stack: Stack
    plan: EstimatorPlan
    sampling: Sampling
    crs: object
    vertical_datum: str | None

    @property
    def scene(self) -> Window:
        """The stack's pixels."""
        return self.stack.window

    @property
    def frame(self) -> MapFrame:
        """The coordinate system."""
        return MapFrame(self.stack.centre, self.crs, self.vertical_datum)

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the profiles."""
        return fingerprint(self.stack, self.frame, self.plan, self.sampling)

    def cost(self, tiles: Sequence[Window]) -> Cost:
        """Return the size of the cube with its overviews and scratch profiles."""
        cells, heights = pixel_count(tiles) / math.prod(self.sampling.step), len(self.plan.heights_m)
        heights *= 1 + bool(self.stack.other_images)
        piece = PATCH if len(tiles) >= _MANY_TILES else PATCH // 4
        return Cost(cells * 4 * (3 * heights + 20), cells * 4 * (heights + 20), piece=piece)

    @contextmanager
    def open(self, feedback: Feedback) -> Iterator["TileProfiles"]:
        """Open the stack, and give the function that estimates a tile."""
        with StackReader(self.stack) as reader:
            yield TileProfiles(self, reader, feedback)

    def patches(self, tile: Window, result: Arrays) -> dict[Window, ForestProfiles]:
        """Return the profiles of each patch in a tile's result."""
        return {
            patch: ForestProfiles(*(result[_name(patch, part)] for part in _PARTS))
            for patch in tile.tiles(PATCH)
        }


def _name(patch: Window, part: str) -> str:
    return f"{patch.row}_{patch.column}_{part}"


class TileProfiles:
    """Reads tiles with their halo, and estimates and places their profiles. Threads may share it.

    The estimator gets one patch at a time, so its input is the same for any tile size.
    """

    def __init__(self, job: ProfileJob, reader: StackReader, feedback: Feedback) -> None:
        self._job, self._reader, self._feedback = job, reader, WarnOnce(feedback)
        self._frame, self._estimator = job.frame, job.plan.estimator(feedback)
        self._fewest_looks = min(job.sampling.looks(job.stack) / 4, job.stack.image_count)

    def __call__(self, tile: Tile) -> Arrays:
        """Return the profiles of each patch in a tile whose halo is half a covariance window."""
        read, write = self._reader.read_polarisations(tile.read), tile.write
        read.samples[~read.samples.all(axis=(1, 2))] = 0  # A covariance needs the same pixels in every image.
        samples, kz = (tile.padded(each.reshape(*tile.read.shape, -1)) for each in (read.samples, read.kz))
        found = {patch: self._patch(patch, write, samples, kz) for patch in write.tiles(PATCH)}
        return {_name(patch, part): getattr(found[patch], part) for patch in found for part in _PARTS}

    def _patch(self, patch: Window, tile: Window, samples: Complexes, kz: Floats) -> ForestProfiles:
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
        images = kz.shape[1]
        firsts = range(0, covariance.shape[1], images)
        mean = np.mean([covariance[:, at : at + images, at : at + images] for at in firsts], axis=0)
        faults = self._faults(
            mean, kz, looks[windows] / pixels_per_look(samples[covered][..., :images], window)
        )
        surface_m = self._reader.surface_m(rows[kept], columns[kept])
        power, volume, ratio_db = self._parts(covariance, mean, kz)
        resolution_m = 2 * np.pi / np.maximum(np.ptp(kz, axis=1), _LEAST_KZ_SPREAD)
        return ForestProfiles(paths[kept], surface_m, power, faults, volume, resolution_m, ratio_db)

    def _parts(self, covariance: Complexes, mean: Complexes, kz: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the profiles of ground and volume, and their ratio. One polarisation has just one."""
        if not self._job.stack.other_images:
            return self._estimator.profiles(mean, kz), np.empty((len(kz), 0), "f4"), np.zeros(len(kz), "f4")
        ground, volume, valid = split_ground_and_volume(covariance, kz.shape[1], kz)
        if not valid.all():
            self._feedback.warn(
                "In some windows every polarisation sees the same, so ground and volume cannot be told apart "
                "and have no heights. Check that the polarisations are different images, or choose one."
            )
            ground[~valid] = volume[~valid] = mean[~valid] / 2
        ratio_db = np.where(valid, 10 * np.log10(mean_power(ground) / mean_power(volume)), np.nan)
        return self._estimator.profiles(ground, kz), self._estimator.profiles(volume, kz), ratio_db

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

"""Some blocks' scatterers, with what the stack's calibration knows of the place."""

from collections.abc import Sequence

import numpy as np

from tomosar_plugin.calibration.arcs import sensitivity
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.network_maps import NetworkMaps
from tomosar_plugin.records.scatterers import Scatterers, joined, rows_of, std_name
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.steering import unit_phasors
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.histories import with_own_histories
from tomosar_plugin.urban.neighbours.fusion import with_neighbours
from tomosar_plugin.urban.neighbours.oriented_looks import Aspect
from tomosar_plugin.urban.spans import with_spans
from tomosar_plugin.urban.surroundings import NeighbourDetector, Surroundings
from tomosar_plugin.urban.wider_search import unexplained

_NUDGE = 0.4
"""A step that stays within a pixel."""
_ROOMY_SHARE = 0.5
"""The ground may move by this share of an end of the velocity range before the range follows it."""


def block_scatterers(
    detector: GlrtDetector, reader: StackReader, blocks: Sequence[Surroundings], *, neighbours: bool = False
) -> tuple[Scatterers, StackTile]:
    """Return the scatterers of blocks of one shape, and a few pixels that may hold one beyond the search.

    The blocks go through each step together, so that little time is spent under Python's lock. No block's
    result depends on the others.
    """
    network, shape = reader.stack.network, blocks[0].block.shape
    blocks, centres_mm_yr = zip(*(_centred(around, detector, network) for around in blocks), strict=True)
    pixels = StackTile(*map(np.concatenate, zip(*(around.own_pixels for around in blocks), strict=True)))
    size, places = shape[0] * shape[1], pixel_places([around.block for around in blocks])
    if isinstance(detector, NeighbourDetector):
        found = joined([detector.detect_among(around) for around in blocks])
    else:
        found = detector.detect(pixels.samples, pixels.kz, np.arange(len(pixels.kz)) // size, shape)
    first_valid = [
        first + _first_valid(pixels.samples[first : first + size]) for first in range(0, len(pixels.kz), size)
    ]
    aspects = _aspects(reader, *places[:, first_valid])
    if neighbours:
        parts = (rows_of(found, slice(first, first + size)) for first in range(0, len(pixels.kz), size))
        found = joined(
            [with_neighbours(detector, *each) for each in zip(parts, blocks, aspects, strict=True)]
        )
    found = with_own_histories(detector, found, pixels.samples, pixels.kz, shape)
    found = with_spans(detector, found, pixels, shape, reader.stack.timing.dates)
    if found.velocity_mm_yr is not None:
        found.velocity_mm_yr[:] += np.concatenate(centres_mm_yr)[:, None]
    within_pixel_m = np.repeat([aspect.within_pixel_m for aspect in aspects], size)
    found.height_std_m[:] = np.sqrt(found.height_std_m**2 + within_pixel_m[:, None] ** 2)
    if network:
        _add_atmosphere(found, detector, network, places, pixels.kz)
    return found, pixels.take(unexplained(pixels.samples, found, len(blocks)))


def pixel_places(blocks: Sequence[Window]) -> Integers:
    """Return the row and the column of each pixel of blocks of one shape, (2, pixels)."""
    corners = np.array([[block.row for block in blocks], [block.column for block in blocks]])
    return np.asarray(corners[..., None] + np.indices(blocks[0].shape).reshape(2, 1, -1)).reshape(2, -1)


def _centred(
    around: Surroundings, detector: GlrtDetector, network: NetworkMaps | None
) -> tuple[Surroundings, Floats]:
    """Return the pixels without the velocity from which their range counts, and that of the block's own."""
    still = np.zeros(around.block.rows * around.block.columns)
    if not network or "velocity_mm_yr" not in detector.axes:
        return around, still
    ground_mm_yr = network.at(network.velocity_mm_yr, *pixel_places([around.window]))
    centre_mm_yr = _search_centre(ground_mm_yr, detector.space.bounds[1])
    if not centre_mm_yr.any():
        return around, still
    turns = unit_phasors(-np.outer(centre_mm_yr, detector.space.centred_rates[1]).astype(np.float32))
    return around._replace(samples=around.samples * turns), centre_mm_yr[around.own]


def _search_centre(ground_mm_yr: Floats, span: Floats) -> Floats:
    """Return the velocity from which the range counts: the least that keeps the ground well within it."""
    roomy = np.clip(ground_mm_yr, *_ROOMY_SHARE * span)
    return np.asarray((ground_mm_yr - roomy) * (span[0] < 0 < span[1]))


def _first_valid(samples: Complexes) -> int:
    return 0 if samples[0].any() else int(samples.any(axis=1).argmax())


def _aspects(reader: StackReader, rows: Integers, columns: Integers) -> list[Aspect]:
    """Return how the radar sees level ground at some pixels."""
    surface_m = np.nan_to_num(reader.surface_m(rows, columns), nan=reader.stack.geometry.height_m).repeat(4)
    down, across, up = np.tile(np.eye(4)[1:], len(rows))
    circles = reader.view.circles(
        rows.repeat(4) + _NUDGE * down, columns.repeat(4) + _NUDGE * across, surface_m
    )
    places_ecef = circles.point_at(surface_m + up).reshape(3, -1, 4)
    down, across, lean = (places_ecef[..., 1:] - places_ecef[..., :1]).T
    up = np.cross(down, across)
    up /= np.linalg.norm(up, axis=1, keepdims=True) + 1e-30
    away = lean - np.sum(lean * up, axis=1, keepdims=True) * up
    tangents = 1 / (np.linalg.norm(away, axis=1) + 1e-30)
    steps_m = np.stack([down, across], axis=1) @ np.stack([away, np.cross(up, away)], axis=2)
    unplaced = Aspect(np.diag(reader.stack.pixel_size_m)[:, ::-1], 1.0)  # Such a pixel gives no point.
    return [
        Aspect(steps * tangent / _NUDGE, float(tangent)) if np.isfinite(steps).all() else unplaced
        for steps, tangent in zip(steps_m, tangents, strict=True)
    ]


def _add_atmosphere(
    found: Scatterers, detector: GlrtDetector, network: NetworkMaps, places: Integers, kz: Floats
) -> None:
    """Add to the stated errors the atmosphere that passes for height and motion."""
    space, held = detector.space, np.flatnonzero(found.count)
    scale = space.rates[0].std() / np.maximum(kz[held].std(axis=1), 1e-12)
    height_rad = network.at(network.height_phase_rad, *places[:, held]) * scale
    motion_rad = network.at(network.motion_phase_rad, *places[:, held])
    for axis, per_rad in zip(detector.axes, sensitivity(space), strict=True):
        stds, added = (
            getattr(found, std_name(axis)),
            per_rad * (height_rad if axis == "height_m" else motion_rad),
        )
        stds[held] = np.sqrt(stds[held] ** 2 + added[:, None] ** 2)

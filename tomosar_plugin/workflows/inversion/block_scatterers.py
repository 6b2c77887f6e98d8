"""One block's scatterers, with what the stack's calibration knows of the place."""

import numpy as np

from tomosar_plugin.calibration.arcs import sensitivity
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.network_maps import NetworkMaps
from tomosar_plugin.records.scatterers import Scatterers, std_name
from tomosar_plugin.records.stack import StackTile
from tomosar_plugin.records.window import Window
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
    detector: GlrtDetector, reader: StackReader, around: Surroundings, *, neighbours: bool = False
) -> tuple[Scatterers, StackTile]:
    """Return a block's scatterers, and a few pixels that may hold one beyond the search."""
    block, own = around.block, around.own
    rows, columns = np.mgrid[around.window.slices].reshape(2, -1)
    network, centre_mm_yr = reader.stack.network, np.zeros(len(rows))
    if network and "velocity_mm_yr" in detector.axes:
        centre_mm_yr = _search_centre(
            network.at(network.velocity_mm_yr, rows, columns), detector.space.bounds[1]
        )
    if centre_mm_yr.any():
        turns = np.exp(-1j * np.outer(centre_mm_yr, detector.space.centred_rates[1])).astype(np.complex64)
        around = around._replace(samples=around.samples * turns)
    pixels = StackTile(around.samples, around.kz).take(own)
    if isinstance(detector, NeighbourDetector):
        found = detector.detect_among(around)
    else:
        found = detector.detect(pixels.samples, pixels.kz, np.zeros(len(own), int), block.shape)
    aspect = _aspect(reader, block, valid=pixels.samples.any(axis=1))
    if neighbours:
        found = with_neighbours(detector, found, around, aspect)
    found = with_own_histories(detector, found, pixels.samples, pixels.kz, block.shape)
    found = with_spans(detector, found, pixels, block.shape, reader.stack.timing.dates)
    if found.velocity_mm_yr is not None:
        found.velocity_mm_yr[:] += centre_mm_yr[own, None]
    found.height_std_m[:] = np.hypot(found.height_std_m, aspect.within_pixel_m)
    if network:
        _add_atmosphere(found, detector, network, block, pixels.kz)
    return found, pixels.take(unexplained(pixels.samples, found))


def _search_centre(ground_mm_yr: Floats, span: Floats) -> Floats:
    """Return the velocity from which the range counts: the least that keeps the ground well within it."""
    roomy = np.clip(ground_mm_yr, *_ROOMY_SHARE * span)
    return np.asarray((ground_mm_yr - roomy) * (span[0] < 0 < span[1]))


def _aspect(reader: StackReader, block: Window, valid: Flags) -> Aspect:
    """Return how the radar sees level ground at a block's first valid pixel."""
    row, column = np.add(np.divmod(valid.argmax(), block.columns), (block.row, block.column))
    rows, columns = row + _NUDGE * np.array([0, 1, 0, 0]), column + _NUDGE * np.array([0, 0, 1, 0])
    surface_m = np.full(4, np.nan_to_num(reader.surface_m(row, column), nan=reader.stack.geometry.height_m))
    places_ecef = reader.view.circles(rows, columns, surface_m).point_at(surface_m + np.array([0, 0, 0, 1]))
    down, across, lean = (places_ecef[:, 1:] - places_ecef[:, :1]).T
    up = np.cross(down, across)
    up /= np.linalg.norm(up) + 1e-30
    away = lean - (lean @ up) * up
    tangent = 1 / (np.linalg.norm(away) + 1e-30)
    steps_m = np.array([down, across]) @ np.column_stack([away, np.cross(up, away)]) * tangent / _NUDGE
    if not np.isfinite(steps_m).all():  # The pixel has no place, and so gives no point.
        return Aspect(np.diag(reader.stack.pixel_size_m)[:, ::-1], 1.0)
    return Aspect(steps_m, float(tangent))


def _add_atmosphere(
    found: Scatterers, detector: GlrtDetector, network: NetworkMaps, block: Window, kz: Floats
) -> None:
    """Add to the stated errors the atmosphere that passes for height and motion."""
    space, (rows, columns) = detector.space, np.mgrid[block.slices].reshape(2, -1)
    scale = space.rates[0].std() / np.maximum(kz.std(axis=1), 1e-12)
    height_rad = network.at(network.height_phase_rad, rows, columns) * scale
    motion_rad = network.at(network.motion_phase_rad, rows, columns)
    for axis, per_rad in zip(detector.axes, sensitivity(space), strict=True):
        stds = getattr(found, std_name(axis))
        stds[:] = np.hypot(stds, per_rad * (height_rad if axis == "height_m" else motion_rad)[:, None])

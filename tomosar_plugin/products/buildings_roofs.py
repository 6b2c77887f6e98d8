"""The mean height of a building's highest large roof, flat or pitched, with its error."""

import math
from typing import NamedTuple

import numpy as np

from tomosar_plugin.geometry.outline import in_polygon
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.places import Polygon

FEWEST_POINTS = 5
OVER_CLUTTER = 3
"""Walls and trees put points at all heights. A surface must be this many times as full as they make it."""
_ROOF_SHARE = 0.3
"""A level counts if it holds this share of the points of the fullest one."""
_PITCHES = np.arange(0.2, 1.05, 0.1)
_BETTER = 1.1
"""A pitched roof must gather this many times the support of a flat one."""
_KEPT = 0.6
"""And it must hold this share of the flat one's points, or it is another roof."""
_PROBES = 16


class Roof(NamedTuple):
    """A roof's mean height over the footprint, the standard error of that, its points and its slope."""

    z_m: float
    std_m: float
    points: int
    pitch: float


def depth_inside_m(rings_m: Polygon, places_m: Floats) -> Floats:
    """Return the distance of some (points, 2) to an outline, negative outside it."""
    nearest_m = np.full(len(places_m), np.inf)
    for ring_m in rings_m:
        for start_m, edge_m in zip(ring_m, np.roll(ring_m, -1, axis=0) - ring_m, strict=True):
            along = ((places_m - start_m) @ edge_m / (edge_m @ edge_m or 1)).clip(0, 1)
            nearest_m = np.minimum(nearest_m, np.hypot(*(places_m - start_m - np.outer(along, edge_m)).T))
    return np.where(in_polygon(rings_m, places_m), nearest_m, -nearest_m)


def levels_m(z_m: Floats, tolerance_m: float, share: float) -> Floats:
    """Return the heights, rising, that have many others within the tolerance."""
    z_m = np.sort(z_m)
    counts = np.searchsorted(z_m, z_m + tolerance_m) - np.searchsorted(z_m, z_m - tolerance_m)
    return np.asarray(z_m[counts >= max(FEWEST_POINTS, share * counts.max(initial=0))])


def cell_members(places_m: Floats, side_m: float, fewest: int) -> list[Integers]:
    """Return the indices of the points in each square that has enough."""
    codes = np.floor(places_m[:, :2] / side_m) @ [2.0**24, 1]
    order = np.argsort(codes, kind="stable")
    return [
        cell for cell in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(cell) >= fewest
    ]


def find_roof(
    rings_m: Polygon, places_m: Floats, stds_m: Floats, ground_m: float, tolerance_m: float
) -> Roof | None:
    """Return the highest large roof, if it stands out from the walls that stray into the footprint.

    Args:
        rings_m: The footprint.
        places_m: The points well inside it, (points, 3).
        stds_m: The standard deviations of their heights.
        ground_m: The height of the ground, or of the lowest point.
        tolerance_m: How far a surface's points may lie from it.
    """
    z_m = places_m[:, 2]
    if not len(z_m):
        return None
    support, level_m = _highest(z_m, tolerance_m)
    flat, needed = abs(z_m - level_m) <= tolerance_m, _BETTER * support
    pitch, rise_m = 0.0, np.zeros(len(z_m))
    for shape_m in _shapes_m(rings_m, places_m[:, :2]):
        for slope in _PITCHES:
            support, found_m = _highest(z_m - slope * shape_m, tolerance_m)
            held = abs(z_m - slope * shape_m - found_m)[flat] <= tolerance_m
            if support > needed and held.sum() >= _KEPT * len(held) and np.ptp(shape_m) * slope > tolerance_m:
                needed, level_m, pitch, rise_m = support, found_m, float(slope), slope * shape_m
    z_m = z_m - rise_m
    members = abs(z_m - level_m) <= tolerance_m
    low_m, high_m = ground_m + tolerance_m, (ground_m + 2 * level_m) / 3 - tolerance_m
    from_walls = ((z_m > low_m) & (z_m < high_m)).sum() / max(1, (high_m - low_m) / (2 * tolerance_m))
    if members.sum() < FEWEST_POINTS + OVER_CLUTTER * from_walls:
        return None
    level_m, std_m = _level_m(places_m[members], z_m[members], stds_m[members])
    # The pitch is known to one step, which counts if the points lie mostly high or low on the roof.
    lopsided_m = abs(rise_m[members].mean()) * 0.1 / (pitch or 1)
    return Roof(level_m, math.hypot(std_m, lopsided_m), int(members.sum()), pitch)


def _highest(z_m: Floats, tolerance_m: float) -> tuple[float, float]:
    """Return the support of the highest level, and its height, which is NaN if there is none."""
    found_m = levels_m(z_m, tolerance_m, _ROOF_SHARE)
    if not found_m.size:
        return 0, math.nan
    level_m = found_m[-1]
    for _ in range(4):
        level_m = z_m[abs(z_m - level_m) <= tolerance_m].mean()
    return float(np.exp(-2 * ((z_m - level_m) / tolerance_m) ** 2).sum()), float(level_m)


def _shapes_m(rings_m: Polygon, places_m: Floats) -> Floats:
    """Return the rise at some places of two gabled roofs and a hipped one, of slope 1 and mean 0."""
    edges_m = np.concatenate([np.diff(ring_m, axis=0) for ring_m in rings_m]) @ [1, 1j]
    turn = np.angle(abs(edges_m) @ np.exp(4j * np.angle(edges_m))) / 4
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    corners_m = np.concatenate(rings_m) @ axes
    low_m, size_m = corners_m.min(axis=0), np.ptp(corners_m, axis=0)
    probes_m = (low_m + size_m * (np.indices((_PROBES, _PROBES)).reshape(2, -1).T + 0.5) / _PROBES) @ axes.T
    all_m = np.vstack([places_m, probes_m])
    shapes_m = np.vstack([-abs(all_m @ axes - low_m - size_m / 2).T, depth_inside_m(rings_m, all_m)])
    inside_m = shapes_m[:, len(places_m) :][:, shapes_m[2, len(places_m) :] > 0]
    if not inside_m.size:
        return np.empty((0, len(places_m)))
    return np.asarray(shapes_m[:, : len(places_m)] - inside_m.mean(axis=1, keepdims=True))


def _level_m(places_m: Floats, z_m: Floats, stds_m: Floats) -> tuple[float, float]:
    """Return the height of a level, and its error.

    Walls and ground that are laid over a part of a roof draw its points down, and never up. So the higher
    two of its quarters give the height. Their points share such errors, so the scatter of the quarters is
    taken for an error of the whole, which no number of points lessens.
    """
    quarters = (places_m[:, :2] > np.median(places_m[:, :2], axis=0)) @ np.array([1, 2])
    means_m = np.array([np.median(z_m[quarters == each]) for each in np.unique(quarters)])
    own_m = max(float(z_m.std()), float(np.nan_to_num(stds_m).min())) / math.sqrt(len(z_m) - 1)
    return float(np.sort(means_m)[len(means_m) // 2 :].mean()), math.hypot(
        own_m, means_m.std(ddof=min(1, len(means_m) - 1))
    )

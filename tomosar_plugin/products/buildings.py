"""A building's height and motion, from the points in and around its footprint."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.products.buildings_motion import MOTION_REACH_M
from tomosar_plugin.products.buildings_roofs import (
    FEWEST_POINTS,
    OVER_CLUTTER,
    Roof,
    depth_inside_m,
    find_roof,
    levels_m,
)
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.places import Polygon

GROUND_REACH_M = 20.0
"""How far around a footprint the ground is sought."""

_DEVIATIONS = 2.5
"""The tolerance of a level, in standard deviations of the heights."""
_GROUND_SHARE = 0.1
"""A level counts if it holds this share of the points of the fullest one."""
_SHARED = 0.5
"""The part of a point's height error that is taken to be common to its surface, and so does not average.

It is all of it if the points were estimated from their neighbours' looks.
"""
_UNRELATED_M = 60.0
"""A roof this high is imaged so far from its street that the two share none of their calibration's error."""
_CLEAR_SHARE = 0.3
"""With less of the ground clear of walls and trees, all of it is used."""
_SLOPE_STD = 0.1
"""The slope expected of a city's ground, which holds the plane where the points leave it free."""


class _Surface(NamedTuple):
    """A plane with its height at the footprint's middle, that height's standard error, and its points."""

    z_m: float
    std_m: float
    points: int
    slope: tuple[float, float] = (0, 0)

    def clearance_m(self, places_m: Floats) -> Floats:
        """Return how far points lie above it. Their x and y count from the footprint's middle."""
        return np.asarray(places_m[:, 2] - self.z_m - places_m[:, :2] @ self.slope)


class Building(NamedTuple):
    """A building's figures by name, its points, and those against which its motion is measured."""

    figures: dict[str, float]
    own: Flags
    around: Flags


def describe_building(
    rings_m: Polygon, places_m: Floats, fields: Mapping[str, Floats], motions: tuple[str, ...]
) -> Building:
    """Return what the points tell of a building.

    Args:
        rings_m: All rings of the footprint, each (corners, 2).
        places_m: The points within `MOTION_REACH_M` of it or more, (points, 3). At least one.
        fields: The points' ``height_std``, each motion with its ``_std``, and ``depth``: the greatest
            `depth_inside_m` that any footprint gives them.
        motions: The names of the motion fields.
    """
    inside_m, corners_m = depth_inside_m(rings_m, places_m[:, :2]), np.concatenate(rings_m)
    middle_m, near = (corners_m.min(axis=0) + corners_m.max(axis=0)) / 2, inside_m > -GROUND_REACH_M
    places_m, stds_m = places_m - np.append(middle_m, 0), fields["height_std"]
    noise_m = float(np.nanmedian(stds_m[near] if near.any() else stds_m))
    tolerance_m = max(1.0, _DEVIATIONS * noise_m)
    own = (inside_m > 0) | ((inside_m > -tolerance_m) & (fields["depth"] <= 0))
    in_the_open = np.maximum(inside_m, fields["depth"]) <= -tolerance_m
    ground = _ground(places_m[near & in_the_open], places_m[near], tolerance_m)
    inner, lowest_m = inside_m > tolerance_m, ground.z_m if ground else places_m[:, 2].min()
    outline_m = tuple(ring_m - middle_m for ring_m in rings_m)
    roof = find_roof(outline_m, places_m[inner], stds_m[inner], lowest_m, tolerance_m)
    raised = own & (ground.clearance_m(places_m) > tolerance_m) if ground else own
    if roof and ground and roof.z_m <= ground.z_m + tolerance_m:
        # One is false: the roof if the building rises above it, or else the ground, which is another roof.
        ground, roof, raised = (ground, None, raised) if raised.sum() > roof.points else (None, roof, own)
    found = _heights(roof, ground, places_m[raised, 2], noise_m * (1 if "looks" in fields else _SHARED))
    for name in motions:
        if mean := _weighted_mean(fields[name][raised], fields[f"{name}_std"][raised]):
            found[name], found[f"{name}_std"] = mean
    around = inside_m > -MOTION_REACH_M
    if ground:
        around &= in_the_open & (abs(ground.clearance_m(places_m)) <= 2 * tolerance_m)
    else:
        around &= inside_m <= -tolerance_m
    return Building(found, raised, around)


def _heights(roof: Roof | None, ground: _Surface | None, z_m: Floats, shared_m: float) -> dict[str, float]:
    found: dict[str, float] = {"points": len(z_m), "roof_points": 0, "ground_points": 0}
    for name, surface in (("roof", roof), ("ground", ground)):
        if surface:
            found |= {f"{name}_z": surface.z_m, f"{name}_points": surface.points}
    if len(z_m) >= FEWEST_POINTS:
        found["top_z"] = np.sort(z_m)[-FEWEST_POINTS]
        if ground:
            found["top_height"] = found["top_z"] - ground.z_m
    if roof:
        found |= {
            "roof_std": math.hypot(roof.std_m, shared_m),
            "roof_pitch": math.degrees(math.atan(roof.pitch)),
        }
    if roof and ground:
        height_m = roof.z_m - ground.z_m
        apart_m = shared_m * min(height_m / _UNRELATED_M, 1)
        found |= {"height": height_m, "height_std": math.hypot(found["roof_std"], ground.std_m, apart_m)}
    return found


def _ground(open_m: Floats, all_m: Floats, tolerance_m: float) -> _Surface | None:
    """Return the plane grown from the lowest level of the points in the open, if it can be the ground.

    It cannot if it is no fuller than the layers above it, as on a wall, or if much lies beneath it, as
    under a roof that reaches beyond its footprint.
    """
    found_m = levels_m(open_m[:, 2], tolerance_m, _GROUND_SHARE)
    if not found_m.size:
        return None
    plane = _grown_plane(open_m, _Surface(found_m[0], 0, 0), tolerance_m)
    layers = np.histogram(plane.clearance_m(open_m), tolerance_m * np.arange(1, 9, 2))[0]
    beneath = (plane.clearance_m(all_m) < -2 * tolerance_m).sum()
    if plane.points < FEWEST_POINTS + max(OVER_CLUTTER * np.median(layers), beneath):
        return None
    return _without_walls(plane, open_m, all_m, tolerance_m)


def _without_walls(plane: _Surface, open_m: Floats, all_m: Floats, tolerance_m: float) -> _Surface:
    """Fit the plane again without the feet of walls, which would tilt a narrow street."""
    above_m = all_m[plane.clearance_m(all_m) > 2 * tolerance_m, :2]
    level_m = open_m[abs(plane.clearance_m(open_m)) <= tolerance_m]
    clear_m = level_m[KDTree(above_m).query(level_m[:, :2])[0] > tolerance_m]
    enough = len(clear_m) >= max(FEWEST_POINTS, _CLEAR_SHARE * len(level_m))
    return _grown_plane(clear_m, plane, tolerance_m) if enough else plane


def _grown_plane(places_m: Floats, start: _Surface, tolerance_m: float) -> _Surface:
    z_m, noise_m = places_m[:, 2], tolerance_m / _DEVIATIONS
    design, plane = np.column_stack([np.ones(len(z_m)), places_m[:, :2]]), np.array([start.z_m, *start.slope])
    prior, members = np.diag([0, 1, 1]) * (noise_m / _SLOPE_STD) ** 2, np.zeros(len(z_m), bool)
    for _ in range(30):
        before, members = members, abs(z_m - design @ plane) <= tolerance_m
        if (members == before).all():
            break
        inverse = np.linalg.inv(design[members].T @ design[members] + prior)
        plane = inverse @ design[members].T @ z_m[members]
    std_m = max(noise_m, (z_m - design @ plane)[members].std()) * math.sqrt(inverse[0, 0])
    return _Surface(float(plane[0]), float(std_m), int(members.sum()), (plane[1], plane[2]))


def _weighted_mean(values: Floats, stds: Floats) -> tuple[float, float] | None:
    r"""Return the mean and its standard error, which grows if the values scatter more than they should.

    .. math:: \bar v = \frac{\sum w_i v_i}{\sum w_i}, \qquad
        \sigma^2 = \frac{\max(1, \chi^2 / (n - 1))}{\sum w_i}, \qquad w_i = \sigma_i^{-2}
    """
    known = np.isfinite(values) & np.isfinite(stds) & (stds > 0)
    if not known.any():
        return None
    values, weights = values[known].astype(float), stds[known].astype(float) ** -2
    mean = np.average(values, weights=weights)
    excess = max(1, weights @ (values - mean) ** 2 / max(1, len(values) - 1))
    return float(mean), math.sqrt(excess / weights.sum())

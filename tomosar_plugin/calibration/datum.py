"""Fix what arcs leave open: which height is the ground's, and which motion is none.

The part of the atmosphere that follows the baselines looks just like height, so the network's
heights also drift across the scene. The ground shows that drift, since it should be at zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.calibration.smoothing import Scene, Smoother, squares
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_GROUND_SHARE = 0.2
"""The ground is the lowest layer that is at least this dense, relative to the densest."""
_LEAST_DISTRICT_M = 500.0
"""Some ground is taken to show within this distance of any place."""
_DISTRICT_POINTS = 100
_LAYER_STDS = 1.5
_SHIFTS = 4
_LOW_POINT_REACH = 1.5
"""No building lies below the ground, so low points count from farther off, except at the last level."""


def tie_islands(positions: Floats, islands: Integers, stds: Floats) -> Floats:
    """Shift each island so that its ground is at height zero, and most of that ground is still.

    Args:
        positions: Height and motion, (points, axes).
        islands: (points,).
        stds: A typical point's standard deviation on each axis.
    """
    tied = positions.copy()
    for island in np.unique(islands):
        members = islands == island
        tied[members, 0] -= lowest_layer(tied[members, 0], stds[0], _GROUND_SHARE)
        ground = members & (np.abs(tied[:, 0]) <= 3 * stds[0])
        for axis in range(1, len(stds)):
            tied[members, axis] -= lowest_layer(tied[ground, axis], stds[axis], 1.0)
    return tied


def ground_drift(
    scene: Scene,
    pixels: Integers,
    heights_m: Floats,
    scales_m: tuple[float, float],
    scatter_m: Callable[[float], float],
    feedback: Feedback,
) -> Floats:
    """Return the height at which the ground appears under each point.

    It is found district by district and then followed at ever finer scales. Only points near it have
    a say, so it passes under buildings.

    Args:
        scene: The pixels.
        pixels: Row and column, (points, 2).
        heights_m: From the network, (points,).
        scales_m: The finest scale to follow, and the widest at which the drift is still small. Wide
            districts are safer, being surer to hold some ground.
        scatter_m: For a scale, how far noise and finer atmosphere scatter the ground's heights.
        feedback: For progress and cancelling.
    """
    finest_m, widest_m = scales_m[0], max(*scales_m, _LEAST_DISTRICT_M / 2)
    layers_m = _district_layers(
        scene.places_m(pixels), heights_m, 2 * widest_m, scatter_m(widest_m), feedback
    )
    ground_m = Smoother(scene, pixels, widest_m, feedback).smooth(layers_m, np.ones(len(pixels)))
    levels_m = np.geomspace(widest_m, finest_m, 1 + math.ceil(2 * math.log2(widest_m / finest_m)))
    for done, level_m in enumerate(levels_m, 1):
        smoother = Smoother(scene, pixels, level_m, feedback)
        reach = _LOW_POINT_REACH if done < len(levels_m) else 1.0
        for _ in range(_SHIFTS):
            above_m = heights_m - ground_m
            weights = _nearness(np.maximum(above_m, above_m / reach), scatter_m(level_m))
            ground_m = ground_m + smoother.smooth(above_m, weights)
        feedback.step(done / len(levels_m))
    return ground_m


def lowest_layer(values: Floats, std: float, share: float) -> float:
    """Return the lowest mode of `values` that is at least `share` as dense as the densest."""
    ordered = np.sort(values)
    density = np.searchsorted(ordered, ordered + std, "right") - np.searchsorted(ordered, ordered - std)
    mode = float(ordered[np.argmax(density >= share * density.max())])
    for _ in range(100):
        shift = float(np.average(ordered - mode, weights=_nearness(ordered - mode, std / _LAYER_STDS)))
        mode += shift
        if abs(shift) < 0.005 * std:
            break
    return mode


def _nearness(offsets: Floats, std: float) -> Floats:
    distances = np.abs(offsets) / (_LAYER_STDS * std)
    return np.asarray(np.where(distances < 4, np.exp(-0.5 * distances**2), 0))


def _district_layers(
    places_m: Floats, heights_m: Floats, district_m: float, std_m: float, feedback: Feedback
) -> Floats:
    """Return, for each point, the lowest layer among the points around its district."""
    districts = squares(places_m, district_m)
    while districts.max() > len(places_m) / 20:
        district_m *= 1.5
        districts = squares(places_m, district_m)
    centres_m = np.column_stack(
        [np.bincount(districts, axis) / np.bincount(districts) for axis in places_m.T]
    )
    tree = KDTree(places_m)
    layers_m = []
    for centre_m in centres_m:
        count = max(_DISTRICT_POINTS, tree.query_ball_point(centre_m, district_m, return_length=True))
        near = tree.query(centre_m, min(count, len(places_m)))[1]
        layers_m.append(lowest_layer(heights_m[near], std_m, _GROUND_SHARE))
        feedback.check()
    return np.asarray(np.array(layers_m)[districts])


_NEIGHBOURS = 9
_TYPICAL_DEVIATIONS = 2.0


class Reference(NamedTuple):
    """A place that is still and has a known height.

    Attributes:
        distances_m: How far each point would be from it on the map, if it had that height, (points,).
        height_m: Above the reference surface.
        reach_m: How far from it a persistent scatterer may be.
    """

    distances_m: Floats
    height_m: float
    reach_m: float

    def among(self, stable: Integers) -> "Reference":
        """Return the reference for the persistent scatterers alone, or refuse it if none is near."""
        distances_m = self.distances_m[stable]
        if distances_m.min() > self.reach_m:
            raise InputError(
                f"No persistent scatterer lies within {self.reach_m:.0f} m of the reference point: the "
                f"nearest is {distances_m.min():.0f} m away. Pick a built-up or rocky place, or leave the "
                "point out."
            )
        return self._replace(distances_m=distances_m)


class Tie(NamedTuple):
    """The persistent scatterer that stands for the reference.

    Attributes:
        point: Its index.
        distance_m: From the chosen place.
        shift: What was added to the height and motion of its island, which were tied to the ground, (axes,).
    """

    point: int
    distance_m: float
    shift: Floats


def tie_to_reference(positions: Floats, islands: Integers, reference: Reference) -> tuple[Floats, Tie]:
    """Shift the island of the point at the reference, so that this point has its height and is still.

    That point is the nearest whose height is typical of those around. A wall that is laid over the place
    would otherwise shift the whole scene by its height.
    """
    near = np.argsort(reference.distances_m, kind="stable")[:_NEIGHBOURS]
    near = near[reference.distances_m[near] <= reference.reach_m]
    deviations_m = np.abs(positions[near, 0] - np.median(positions[near, 0]))
    chosen = near[np.argmax(deviations_m <= _TYPICAL_DEVIATIONS * np.median(deviations_m))]
    shift = -positions[chosen]
    shift[0] += reference.height_m
    tied = positions + np.outer(islands == islands[chosen], shift)
    return tied, Tie(int(chosen), float(reference.distances_m[chosen]), shift)

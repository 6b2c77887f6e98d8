"""How a building moves against the ground around it, when it came or went, and if that is worth a look."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from tomosar_plugin.products.buildings_roofs import FEWEST_POINTS, cell_members
from tomosar_plugin.records.arrays import Floats, Integers

MOTION_REACH_M = 50.0
"""How far around a footprint the ground's motion is taken."""
RANKED = ("moving", "tilting", "demolished", "new")
"""The classes that are worth a look, the most urgent first."""
FEWEST_DATES = 10

_GROUND_CELL_M, _BUILDING_CELL_M = 20.0, 8.0
_FEWEST_CELLS = 10
"""Twice the terms of a tilt's fit, and about twice those of the ground's surface."""
_DEVIATIONS = 4.0
_LEAST_MM, _LEAST_MM_YR = 4.0, 2.0
"""Smaller motion is not flagged, however sure."""
_KNOTS = 13
_CHANGED_SHARE = 1 / 3


def against_ground(own: Floats, ground: Floats, ground_places_m: Floats, middle_m: Floats) -> Floats:
    """Return a building's median less the ground beneath it, and then each ground cell's like difference.

    The ground is a smooth surface through the medians of its cells, so a wide bowl cancels. What the cells
    leave shows how far a patch that does not move by itself departs from it.

    Args:
        own: The values of the building's points, (points, values).
        ground: The same for the ground.
        ground_places_m: Where those lie.
        middle_m: The middle of the building.
    """
    cells = cell_members(ground_places_m, _GROUND_CELL_M, FEWEST_POINTS)
    if len(cells) < _FEWEST_CELLS // 2:
        cells = np.array_split(np.argsort(ground_places_m[:, 0]), FEWEST_POINTS)
    medians = np.array([_median(ground[cell]) for cell in cells])
    x, y = (
        (np.array([ground_places_m[cell, :2].mean(axis=0) for cell in cells]) - middle_m) / MOTION_REACH_M
    ).T
    terms = 6 if len(cells) >= 1.5 * _FEWEST_CELLS else 3 if len(cells) >= _FEWEST_CELLS else 1
    design = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])[:, :terms]
    solver = np.linalg.pinv(design)
    surface = solver @ medians
    widening = math.sqrt((1 + solver[0] @ solver[0]) * len(cells) / (len(cells) - terms))
    return np.vstack([_median(own) - surface[0], (medians - design @ surface) * widening])


def _median(values: Floats) -> Floats:
    """Return the median of each column's known values, NaN if it has none."""
    ordered, known = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    columns = np.arange(values.shape[1])
    return np.asarray((ordered[(known - 1) // 2, columns] + ordered[known // 2, columns]) / 2, float)


def relative_velocity(differences: Floats, own: Floats) -> dict[str, float]:
    """Return the figures from `against_ground` of velocities, and from those of the building's points."""
    own_variance = math.pi / 2 * np.nanvar(own) / len(own)
    std = math.sqrt(np.mean(differences[1:] ** 2) + own_variance)
    return {"relative_velocity": differences[0, 0], "relative_velocity_std": std}


def series_figures(differences_mm: Floats, years: Floats, temperatures_c: Floats | None) -> dict[str, float]:
    """Return velocity, acceleration and total displacement from `against_ground` of series.

    Each fit has an annual sine and cosine, and the temperature if known. A line gives the velocity and a
    parabola the acceleration. The total is that of the best trend by the Bayesian information criterion:
    one of those, or a ramp between two dates. An error joins the fit's own with the ground cells' scatter.
    """
    known = np.isfinite(differences_mm[0])
    if known.sum() < FEWEST_DATES or np.ptp(years[known]) == 0:
        return {}
    warmth = () if temperatures_c is None else tuple(temperatures_c[known])
    differences_mm, span = differences_mm[:, known], np.ptp(years[known])
    fits = _fits(tuple(years[known]), warmth)
    count = known.sum()
    squares = [
        np.sum((differences_mm[0] - design @ (solver @ differences_mm[0])) ** 2) for design, solver in fits
    ]
    unknowns = np.array([1, 2, *[3] * (len(fits) - 2)])
    best = int(np.argmin(count * np.log(np.maximum(squares, 1e-9)) + unknowns * np.log(count)))
    found: dict[str, float] = {}
    for name, index, term, scale in (
        ("relative_velocity", 0, 0, 1 / span),
        ("acceleration", 1, 1, 2 / span**2),
        ("displacement", best, 0, 1),
    ):
        design, solver = fits[index]
        values = differences_mm @ solver[term] * scale
        variance = squares[index] / (count - design.shape[1]) * (solver[term] @ solver[term]) * scale**2
        found |= {name: values[0], f"{name}_std": math.sqrt(variance + np.mean(values[1:] ** 2))}
    return found


@lru_cache(4)
def _fits(years: tuple[float, ...], temperatures_c: tuple[float, ...]) -> list[tuple[Floats, Floats]]:
    """Return the design and its inverse for a line, a parabola and each ramp. The first term is the total."""
    time = np.array(years)
    part, angle = (time - time.min()) / np.ptp(time), 2 * np.pi * time
    others = [np.ones(len(time)), *([np.sin(angle), np.cos(angle)] if np.ptp(time) >= 1 else [])]
    others += [np.array(temperatures_c)] if temperatures_c else []
    # No knot lies so near an end that one image would make a ramp.
    knots = np.unique(np.quantile(part, np.linspace(0, 1, min(_KNOTS, len(time) // 2))))
    ramps = [[((part - start) / (end - start)).clip(0, 1)] for start, end in combinations(knots, 2)]
    designs = [np.column_stack([*trend, *others]) for trend in ([part], [part, part**2 - part], *ramps)]
    return [(design, np.linalg.pinv(design)) for design in designs]


def tilt(places_m: Floats, velocities: Floats) -> dict[str, float]:
    """Return the gradient of the velocity across a building, from a plane through its cells' medians."""
    known = np.isfinite(velocities)
    table = np.column_stack([places_m, velocities])[known]
    if len(cells := cell_members(table, _BUILDING_CELL_M, 3)) < _FEWEST_CELLS:
        return {}
    medians = np.array([_median(table[cell]) for cell in cells])
    medians -= medians.mean(axis=0)
    # Height is a term too, since walls and roof lie apart and may differ in motion.
    solver = np.linalg.pinv(medians[:, :3])
    plane = solver @ medians[:, 3]
    noise = math.sqrt(np.sum((medians[:, 3] - medians[:, :3] @ plane) ** 2) / (len(cells) - 4))
    size = math.hypot(*plane[:2])
    return {
        "tilt": size,
        "tilt_std": noise * float(np.linalg.norm(solver[:2])),
        "tilt_azimuth": math.degrees(math.atan2(-plane[0], -plane[1])) % 360,
        "tilt_difference": float(np.ptp(medians[:, :2] @ plane[:2])),
    }


def lifetime(first: Integers, last: Integers, span: tuple[int, int]) -> dict[str, int]:
    """Return ``built`` and ``demolished`` as YYYYMMDD, if enough points came after or went before `span`."""
    changed = {"built": first[first > span[0]], "demolished": last[(last > 0) & (last < span[1])]}
    return {
        name: int(np.sort(days)[len(days) // 2])
        for name, days in changed.items()
        if len(days) >= max(FEWEST_POINTS, _CHANGED_SHARE * len(first))
    }


def classify(found: Mapping[str, Any]) -> tuple[str, float]:
    """Return a building's class, and a size that orders those of one class."""

    def sure(name: str) -> bool:
        return name in found and abs(found[name]) > _DEVIATIONS * found[f"{name}_std"]

    name, least = (
        ("displacement", _LEAST_MM) if "displacement" in found else ("relative_velocity", _LEAST_MM_YR)
    )
    if sure(name) and abs(found[name]) >= least:
        return "moving", abs(found[name])
    if sure("tilt") and found["tilt_difference"] >= _LEAST_MM_YR:
        return "tilting", found["tilt"]
    for field, kind in (("demolished", "demolished"), ("built", "new")):
        if field in found:
            return kind, found["points"]
    return "stable" if name in found else "unknown", 0

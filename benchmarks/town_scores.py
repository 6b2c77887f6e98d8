"""Invert realistic simulated towns, and score the clouds against the true surfaces.

Usage: ``python -m benchmarks.town_scores [--blocks 3] [--threads N] [--set neighbours=True] [TOWN ...]``

Each ``--set`` is a keyword argument of `invert`. The towns need no calibration, and get none.
"""

import argparse
import ast
import json
import logging
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import laspy
import numpy as np
from pyproj import Transformer
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

import tomosar_plugin as ts
from benchmarks.timing import print_table
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.raster_layout import Transform
from tomosar_plugin.simulation.targets import Surface

_COVERED_M = 1.5
_SAME_MOTION_M = 2.0
_LONE_M = 3.0

TOWNS: dict[str, dict[str, Any]] = {
    "repeat": {},
    "six": {"seed": 1, "image_count": 6, "single_pass": True},
    "steep-descending": {
        "seed": 2,
        "image_count": 20,
        "viewing": ts.Viewing(0.031, 570_000, 27, 191),
        "slope_deg": (6, -4),
        "baseline_span_m": 450,
    },
    "shallow-short": {
        "seed": 3,
        "image_count": 40,
        "viewing": ts.Viewing(0.031, 740_000, 48, 348),
        "slope_deg": (-8, 3),
        "baseline_span_m": 200,
    },
    "eight-on-a-slope": {
        "seed": 4,
        "image_count": 8,
        "single_pass": True,
        "viewing": ts.Viewing(0.031, 670_000, 42, 188),
        "slope_deg": (3, 9),
        "baseline_span_m": 500,
    },
}
"""Arguments of `simulate_stack`, by name."""


class Scores(NamedTuple):
    """How a cloud fits its town. A score is NaN if the town or the cloud has nothing of its kind.

    Attributes:
        points: Their number.
        within_1m: The share of them that lie so near a wall, a roof, the ground or a mast.
        beyond_3m: The share that lie so far from all.
        walls: The share of the walls' scatterers seen in every image that have a point within 1.5 m.
        flat_roofs: The same for these.
        pitched_roofs: The same for these.
        ground: The same for this.
        masts: The same for masts and reflectors, by points that are nearer to them than to any surface.
        velocity_rmse: In mm/yr, against the nearest scatterer within 2 m, less the median error.
            Scatterers that settle, come or go are left out.
        within_std: The share of points from which a surface is at most `height_std` up or down along the
            range circle. Points within 3 m of a mast are left out.
    """

    points: int
    within_1m: float
    beyond_3m: float
    walls: float
    flat_roofs: float
    pitched_roofs: float
    ground: float
    masts: float
    velocity_rmse: float
    within_std: float


@dataclass(frozen=True)
class _House:
    """A building's solid, from its footprint, whose second side runs along the ridge."""

    corners_m: Floats
    eaves_m: float
    ridge_m: float

    def outside_m(self, places_m: Floats) -> Floats:
        """Return the distance of places, (points, 3), from its faces: negative within."""
        sides_m = self.corners_m[[1, 0]] - self.corners_m[[2, 1]]
        sizes_m = np.linalg.norm(sides_m, axis=1)
        length_m, width_m = sizes_m / 2
        along_m, across_m = np.abs((places_m[:, :2] - self.corners_m.mean(axis=0)) @ sides_m.T / sizes_m).T
        out_m, up_m = across_m - width_m, places_m[:, 2] - self.eaves_m
        share = np.clip((up_m * self.ridge_m - out_m * width_m) / (width_m**2 + self.ridge_m**2), 0, 1)
        to_roof_m = np.hypot(out_m + share * width_m, up_m - share * self.ridge_m)
        section_m = np.minimum(to_roof_m, np.hypot(out_m, np.maximum(up_m, 0)))
        section_m[(out_m < 0) & (up_m < -out_m * self.ridge_m / width_m)] *= -1
        both_m = np.array([section_m, along_m - length_m])
        return np.asarray(np.minimum(both_m.max(axis=0), 0) + np.hypot(*np.maximum(both_m, 0)))


class _Town:
    """The true surfaces and scatterers, in the CRS of the stack, from the files beside its layer."""

    def __init__(self, layer: Path) -> None:
        files = CityFiles.beside(layer)
        footprints = json.loads(files.footprints.read_text("utf-8"))
        with Raster(files.dem) as dem:
            layout, heights_m = dem.layout, dem.read_values()
        self.crs, self._viewing = layout.crs_wkt, footprints["provenance"]["simulation"]["viewing"]
        to_map = Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)
        names = files.truth.read_text("utf-8").partition("\n")[0].split(",")
        self.truth = dict(zip(names, np.loadtxt(files.truth, delimiter=",", skiprows=1).T, strict=True))
        map_m = to_map.transform(self.truth["longitude"], self.truth["latitude"])
        self.scatterers_m = np.column_stack([*map_m, self.truth["height_ellipse_m"]])
        last = footprints["provenance"]["simulation"]["images"] - 1
        self.lasting = (self.truth["first_image"] == 0) & (self.truth["last_image"] == last)
        self._houses = []
        for feature in footprints["features"]:
            ring, given = np.array(feature["geometry"]["coordinates"][0][:4]), feature["properties"]
            corners_m = np.column_stack(to_map.transform(*ring.T))
            self._houses.append(
                _House(corners_m, given["ground_ellipsoid_m"] + given["height_m"], given["ridge_m"])
            )
        left, step, _, top, _, _ = cast("Transform", layout.transform)
        posts_m = (np.arange(layout.rows) + 0.5) * step
        self._ground_m = RegularGridInterpolator(
            (left + posts_m, top - posts_m[::-1]), heights_m[::-1].T, bounds_error=False, fill_value=None
        )

    def outside_m(self, places_m: Floats) -> Floats:
        """Return how far places are from the ground and the buildings: negative within or beneath them."""
        outside_m = places_m[:, 2] - self._ground_m(places_m[:, :2])
        for house in self._houses:
            outside_m = np.minimum(outside_m, house.outside_m(places_m))
        return np.asarray(outside_m)

    @property
    def per_height(self) -> Floats:
        """The step along the range circle that raises a point by a metre."""
        heading, incidence = np.radians([self._viewing["heading_deg"], self._viewing["incidence_deg"]])
        away = (1 if self._viewing["look_side"] == "right" else -1) / np.tan(incidence)
        return np.array([away * np.cos(heading), -away * np.sin(heading), 1])


def score(cloud_path: str | Path, stack_layer_path: str | Path) -> Scores:
    """Score a cloud with ellipsoidal heights against the town that `simulate_stack` wrote to a layer."""
    town, cloud = _Town(Path(stack_layer_path)), laspy.read(cloud_path)
    if not len(cloud):
        return Scores(0, np.nan, np.nan, 0, 0, 0, 0, 0, np.nan, np.nan)
    to_town = Transformer.from_crs(cloud.header.parse_crs(), town.crs, always_xy=True)
    points_m = np.column_stack([*to_town.transform(np.asarray(cloud.x), np.asarray(cloud.y)), cloud.z])
    surface = town.truth["surface"]
    masts_m = town.scatterers_m[surface == Surface.MAST]
    to_surface_m, to_mast_m = np.abs(town.outside_m(points_m)), KDTree(masts_m).query(points_m)[0]
    off_m = np.minimum(to_surface_m, to_mast_m)
    covered = KDTree(points_m).query(town.scatterers_m)[0] <= _COVERED_M
    kinds = Surface.WALL, Surface.FLAT_ROOF, Surface.PITCHED_ROOF, Surface.GROUND
    walls, flat_roofs, pitched_roofs, ground = (_share(covered[town.lasting & (surface == k)]) for k in kinds)
    step_m = np.outer(cloud["height_std"], town.per_height)
    sides = np.array([town.outside_m(points_m + share * step_m) > 0 for share in np.linspace(-1, 1, 5)])
    return Scores(
        len(cloud),
        _share(off_m <= 1),
        _share(off_m > 3),
        walls,
        flat_roofs,
        pitched_roofs,
        ground,
        _share(KDTree(points_m[to_mast_m < to_surface_m]).query(masts_m)[0] <= _COVERED_M),
        _velocity_rmse(town, cloud, points_m),
        _share((sides.any(axis=0) & ~sides.all(axis=0))[to_mast_m > _LONE_M]),
    )


def _velocity_rmse(town: _Town, cloud: laspy.LasData, points_m: Floats) -> float:
    if "velocity" not in cloud.point_format.dimension_names:
        return np.nan
    apart_m, nearest = KDTree(town.scatterers_m).query(points_m)
    steady = (apart_m <= _SAME_MOTION_M) & (town.lasting & (town.truth["step_mm"] == 0))[nearest]
    errors = (cloud["velocity"] - town.truth["velocity_mm_yr"][nearest])[steady]
    return float(np.sqrt(np.mean((errors - np.median(errors)) ** 2))) if steady.any() else np.nan


def _share(flags: Flags) -> float:
    return float(flags.mean()) if len(flags) else np.nan


def _row(name: str, blocks: int, threads: int | None, settings: dict[str, Any]) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        layer, cloud = Path(folder, "town.tif"), Path(folder, "points.las")
        stack = ts.simulate_stack(layer, blocks=blocks, realistic=True, threads=threads, **TOWNS[name])
        search, start = ts.default_search(stack), time.perf_counter()
        ts.invert(stack, search, cloud, **{"rasters": False, "threads": threads, **settings})
        seconds = time.perf_counter() - start
        points, *scores = score(cloud, layer)
    return [
        name,
        str(points),
        *("-" if np.isnan(each) else f"{each:.3f}" for each in scores),
        f"{seconds:.1f}",
    ]


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main(arguments: list[str] | None = None, **settings: Any) -> None:
    """Print the table. `settings` go to `invert`, with those of ``--set``."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("towns", nargs="*", help=f"some of: {', '.join(TOWNS)}")
    parser.add_argument("--blocks", type=int, default=3)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE")
    given = parser.parse_args(arguments)
    if unknown := set(given.towns) - set(TOWNS):
        parser.error(f"Unknown towns {sorted(unknown)}. Give some of {list(TOWNS)}.")
    logging.disable(logging.WARNING)
    settings |= dict(given.set)
    rows = [_row(name, given.blocks, given.threads, settings) for name in given.towns or TOWNS]
    print_table(["Town", *(name.replace("_", " ").capitalize() for name in Scores._fields), "Seconds"], rows)


if __name__ == "__main__":
    main()

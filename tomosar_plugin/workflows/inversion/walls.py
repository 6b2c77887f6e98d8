"""The walls of a footprint layer, and their iso-height lines in the image."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS

from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.vectors.footprints import Footprints
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.urban.methods import method_named
from tomosar_plugin.urban.surroundings import IsoHeightLines, Surroundings

_FEWEST_PIXELS = 4
_PROBES = 17


@dataclass(frozen=True, eq=False)
class Walls:
    """Straight walls, with the building on their left. A place is ``longitude + 1j * latitude``.

    Attributes:
        ends: (walls, 2), about the stack's centre.
        height_m: The heights that are searched.
    """

    ends: Complexes
    height_m: tuple[float, float]

    def lines(self, reader: StackReader, around: Surroundings) -> IsoHeightLines | None:
        """Return the lines that reach a block, one for each pixel's worth of height of each wall."""
        rows, columns = np.mgrid[around.window.slices].reshape(2, -1)
        low, high = _traces(reader, rows, columns, self.height_m)
        if not (placed := np.isfinite(low + high)).any():
            return None
        surface_m, middle = reader.surface_m(rows, columns), np.flatnonzero(placed)[placed.sum() // 2]
        sine = 1 / float(reader.locate(rows[middle], columns[middle], 1.0).elevation_m)
        step_m = reader.stack.pixel_size_m[1] * sine / np.sqrt(1 - sine**2)
        lines: list[Integers] = []
        for start, end in self.ends[_meet(self.ends, np.array([low, high])[:, placed])]:
            # A higher scatterer lies farther from the sensor. It enters a building by a wall that is lit.
            facing = _cross(end - start, high - low)
            lit = np.flatnonzero(facing > 0)
            up = _cross(end - start, start - low[lit]) / facing[lit]
            along = _cross((high - low)[lit], start - low[lit]) / facing[lit]
            on = (up >= 0) & (up <= 1) & (along >= 0) & (along < 1)
            level = (surface_m[lit[on]] + up[on] * np.ptp(self.height_m)) // step_m
            lines += [lit[on][level == each] for each in np.unique(level[np.isin(lit[on], around.own)])]
        if not (lines := [line for line in lines if len(line) >= _FEWEST_PIXELS]):
            return None
        members = np.full((len(lines), max(map(len, lines))), -1)
        for row, line in zip(members, lines, strict=True):
            row[: len(line)] = line
        return IsoHeightLines(members, np.nan_to_num(surface_m - surface_m[middle]))


def footprints_for(
    method: str, footprints: str | os.PathLike[str] | None, layer: str | None
) -> Footprints | None:
    """Return the footprints if the method takes them, and refuse any other pairing."""
    needed = method_named(method).needs_footprints
    if footprints is None:
        if needed:
            raise InputError(f"{method} needs building footprints. Give some, or take non-local-cs.")
        return None
    if not needed:
        raise InputError(f"{method} does not use footprints. Leave them out, or take m-sl1mmer.")
    return Footprints(Path(footprints).expanduser(), layer, CRS("OGC:CRS84"))


def read_walls(
    footprints: Footprints, reader: StackReader, height_m: tuple[float, float], feedback: Feedback
) -> Walls:
    """Return the walls that the stack's pixels may show. It is an error if there are none."""
    down, across = (np.linspace(each.start, each.stop - 1, _PROBES) for each in reader.stack.window.slices)
    scene = _traces(reader, np.repeat(down, _PROBES), np.tile(across, _PROBES), height_m)
    scene, ends = scene[np.isfinite(scene)], [np.empty((0, 2), complex)]
    for ring in footprints.rings(feedback):
        corners = _place(reader.stack, *ring.T)
        if _meet(corners[None], scene)[0]:
            ends.append(np.column_stack([corners, np.roll(corners, -1)]))
    walls = np.concatenate(ends)
    footprints.report(feedback)
    if not len(walls := walls[walls[:, 0] != walls[:, 1]]):
        raise InputError(
            f"No footprint of {footprints.files[0]} lies in the scene. Check that they are polygons of the "
            "same place, and that their CRS is right."
        )
    feedback.info(f"The footprints give {len(walls):,} walls in and around the scene.")
    return Walls(walls, height_m)


def _traces(reader: StackReader, rows: Floats, columns: Floats, height_m: tuple[float, float]) -> Complexes:
    """Return the places of each pixel's lowest and highest scatterer, (2, pixels)."""
    located = reader.locate(rows, columns, np.array(height_m)[:, None])
    return _place(reader.stack, located.longitude, located.latitude)


def _place(stack: Stack, longitude: Floats, latitude: Floats) -> Complexes:
    return np.asarray((longitude - stack.centre[0] + 180) % 360 - 180 + 1j * (latitude - stack.centre[1]))


def _cross(first: Complexes, second: Complexes) -> Floats:
    return np.asarray((np.conj(first) * second).imag)


def _meet(shapes: Complexes, places: Complexes) -> Flags:
    """Return whether the bounds of each of (shapes, corners) meet those of some places."""
    meets = [
        (part(shapes).min(axis=1) <= part(places).max(initial=-np.inf))
        & (part(shapes).max(axis=1) >= part(places).min(initial=np.inf))
        for part in (np.real, np.imag)
    ]
    return np.asarray(meets[0] & meets[1])

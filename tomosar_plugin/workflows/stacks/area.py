"""Find the pixels that can hold the scatterers of an area.

A tall scatterer is imaged nearer to the sensor than it stands, so they reach beyond the area itself.
"""

from dataclasses import replace

import numpy as np

from tomosar_plugin.geometry.earth import to_geodetic
from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.search import Span
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import LevelTerrain
from tomosar_plugin.records.window import NEIGHBOURHOOD, Window

_ANY_BUILDING_M = (-50.0, 350.0)
_TILES_ACROSS = 8
_MARGIN = 0.25
"""A tile's bounds on the map are widened by this share, for the terrain between the pixels that are tried."""


def crop_to_area(
    stack: Stack, area: Area | None, heights_m: Span | None = None, *, feedback: Feedback | None = None
) -> Stack:
    """Return the stack with its window narrowed to an area, in whole neighbourhoods of pixels.

    Args:
        stack: The stack.
        area: Where the scatterers of interest stand. If None, the stack is returned as it is.
        heights_m: Their range of heights. By default, that of any usual building.
        feedback: Is told the window, and may cancel.
    """
    if area is None:
        return stack
    feedback, outline, window = feedback or Feedback(), Outline(area), stack.window
    size = NEIGHBOURHOOD << max(0, int(np.log2(max(window.shape) / _TILES_ACROSS / NEIGHBOURHOOD)))
    with StackReader(stack) as reader:
        while size >= NEIGHBOURHOOD:
            tiles = tiles_in_area(reader, window.tiles(size), outline, heights_m or _ANY_BUILDING_M, feedback)
            before, window = window, _around(tiles, stack)
            # Finer tiles would be many, and gain little, once the area fills the window.
            size = size // 2 if window != before or len(tiles) < 4 * _TILES_ACROSS**2 else 0
    feedback.info(
        f"The area of interest needs rows {window.row} to {window.row + window.rows - 1} and columns "
        f"{window.column} to {window.column + window.columns - 1}."
    )
    return replace(stack, window=window)


def tiles_in_area(
    reader: StackReader, tiles: list[Window], outline: Outline, heights_m: Span, feedback: Feedback
) -> list[Window]:
    """Return the tiles whose scatterers may stand in the area."""
    kept = []
    for tile in tiles:
        feedback.check()
        axes = np.meshgrid(*(np.linspace(part.start, part.stop - 1, 3) for part in tile.slices), heights_m)
        rows, columns, above_m = (axis.ravel() for axis in axes)
        surface_m = np.nan_to_num(reader.surface_m(rows, columns), nan=reader.stack.geometry.height_m)
        longitude, latitude, _ = to_geodetic(
            reader.view.circles(rows, columns, surface_m).point_at(surface_m + above_m)
        )
        places = outline.coordinates(longitude, latitude)
        places = places[np.isfinite(places).all(axis=1)]
        margin = _MARGIN * np.ptp(places, axis=0) if len(places) else None
        if (
            margin is not None
            and outline.near(places.min(axis=0) - margin, places.max(axis=0) + margin).any()
        ):
            kept.append(tile)
    return kept


def _around(tiles: list[Window], stack: Stack) -> Window:
    if not tiles:
        level = " Without a DEM, a wrong height of the ground shifts the stack on the map."
        raise InputError(
            f"The area of interest lies outside the stack, centred at longitude {stack.centre[0]:.4f}, "
            f"latitude {stack.centre[1]:.4f}. Check the area, its CRS and the heights."
            + level
            * isinstance(stack.terrain, LevelTerrain)
        )
    top, left = min(tile.row for tile in tiles), min(tile.column for tile in tiles)
    bottom, right = (max(tile.slices[axis].stop for tile in tiles) for axis in (0, 1))
    return Window(top, left, bottom - top, right - left)

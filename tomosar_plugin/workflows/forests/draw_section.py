"""Draw the vertical section through a cube along a line on the map."""

import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.surface_view import MapGrid
from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.maps.cube import FOREST_MAPS, cube_heights, map_path, read_cells
from tomosar_plugin.io.optional import check_drawing
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.reports.figures import SUFFIXES, draw_section_picture
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.workflows.stacks.import_stack import input_path

_MOST_SAMPLES = 2000
"""More than the picture has pixels across."""


@repeats_warnings
def draw_section(
    cube: str | os.PathLike[str],
    line: ArrayLike,
    output: str | os.PathLike[str],
    *,
    crs: object = None,
    feedback: Feedback | None = None,
) -> Path:
    """Draw a cube from the side, with the ground and the canopy top if their maps lie beside it.

    Args:
        cube: A cube from `tomogram`.
        line: Two or more vertices as x and y, or longitude and latitude.
        output: The picture, ending in ``.png``, ``.svg`` or ``.pdf``.
        crs: The line's CRS. The cube's if None.
        feedback: Gets messages, and may cancel.

    Returns:
        The picture's path.

    Examples:
        >>> import tomosar_plugin as ts
        >>> cube = ts.tomogram("forest.tif", "cube.tif").cube
        >>> longitude, latitude = ts.open_stack("forest.tif").centre
        >>> line = [(longitude - 0.001, latitude), (longitude + 0.001, latitude)]
        >>> ts.draw_section(cube, line, "section.png", crs="EPSG:4326").read_bytes()[1:4]
        b'PNG'
    """
    feedback = feedback or Feedback()
    check_drawing()
    with Raster(input_path(cube)) as raster:
        picture, heights_m = (
            check_output(output, suffixes=SUFFIXES, inputs=raster.files),
            cube_heights(raster),
        )
        distances_m, rows, columns = _cells_along(_vertices(line), crs, raster.layout)
        power = read_cells(raster, rows, columns)
    if np.isnan(power).all():
        raise InputError(f"The line crosses no data of {raster.path}. Check the line and its CRS.")
    lines = _height_lines(raster, rows, columns)
    with staged_outputs(feedback) as staging:
        title = f"Vertical section of {raster.path.name}"
        draw_section_picture(staging.stage(picture), distances_m, heights_m, power, lines, title)
    feedback.info(f"Drew a section of {distances_m[-1]:.0f} m in {picture}.")
    return picture


def _vertices(line: ArrayLike) -> Floats:
    try:
        vertices = np.array(line, float)
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if not (vertices.shape[1:] == (2,) and np.isfinite(vertices).all() and np.diff(vertices, axis=0).any()):
        raise InputError(f"The line is {line!r:.80}. Give two or more different points, each as x and y.")
    return vertices


def _cells_along(vertices: Floats, crs: object, layout: RasterLayout) -> tuple[Floats, Integers, Integers]:
    """Return ground distances half a cell apart, and the row and column at each."""
    try:
        to_degrees = Transformer.from_crs(CRS.from_user_input(crs or layout.crs_wkt), 4326, always_xy=True)
    except ProjError as error:
        raise InputError(f"The line's CRS {crs!r:.80} is unknown. Give one such as 'EPSG:4326'.") from error
    longitude, latitude = map(np.array, to_degrees.transform(*vertices.T))
    grid = MapGrid(str(layout.crs_wkt), layout.transform or (0, 1, 0, 0, 0, 1))
    corners = grid.pixels(longitude, latitude, layout.columns)
    along_m = np.cumsum([0, *Geod(ellps="WGS84").line_lengths(longitude, latitude)])
    if not np.isfinite([*corners, along_m]).all():
        raise InputError("The line has no place on the cube's map. Check the line and its CRS.")
    cells = float(np.hypot(*np.diff(corners)).sum())
    distances_m = np.linspace(0, along_m[-1], min(2 + math.ceil(2 * cells), _MOST_SAMPLES))
    rows, columns = (np.rint(np.interp(distances_m, along_m, axis)).astype(int) for axis in corners)
    return distances_m, rows, columns


def _height_lines(cube: Raster, rows: Integers, columns: Integers) -> dict[str, Floats]:
    """Return the heights from those maps that the cube's own run wrote."""
    lines = {}
    for name in ("ground_height", "canopy_top"):
        if map_path(cube.path, name).is_file():
            with Raster(map_path(cube.path, name)) as raster:
                ours, theirs = (
                    (each.transform, each.tags.get(PROVENANCE_TAG)) for each in (cube.layout, raster.layout)
                )
                if ours == theirs:
                    lines[FOREST_MAPS[name][0]] = read_cells(raster, rows, columns)[:, 0]
    return lines

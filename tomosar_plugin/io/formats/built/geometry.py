"""The geometry and the terrain of a stack that is built from layers."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
from pyproj import CRS

from tomosar_plugin.geometry.earth import dot, local_axes
from tomosar_plugin.geometry.surface_view import PixelView
from tomosar_plugin.geometry.vertical_datum import ELLIPSOID
from tomosar_plugin.io.formats.built.images import check_real
from tomosar_plugin.io.formats.built.tracks import Track
from tomosar_plugin.io.formats.interface import ImportOptions, chosen_terrain, terrain_name
from tomosar_plugin.io.rasters.raster import read_layout
from tomosar_plugin.io.stack.bands import OpenFiles, open_pixel_values
from tomosar_plugin.io.stack.terrain import map_grid, stated_unit_m
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout, Transform
from tomosar_plugin.records.stack_geometry import MapGeometry, PixelGeometry, Viewing
from tomosar_plugin.records.stack_sources import DemTerrain, LevelTerrain, PixelTerrain, RasterBand, Terrain

_LARGEST_SQUINT_DEG = 20.0

_LARGEST_SHIFT_PIXELS = 0.02


def layer_geometry(
    tracks: Sequence[Track],
    reference: Track,
    viewing: Viewing,
    places: Sequence[Path],
    feedback: Feedback,
) -> tuple[MapGeometry | PixelGeometry, tuple[int, int]]:
    """Return the geometry and the images' size. `places` is empty, or the longitude and latitude rasters."""
    parts = [part for track in tracks if track.image for part in (track.image, track.image.imaginary) if part]
    kz_files = [track.kz.band.path for track in tracks if track.kz]
    grid = shared_grid([part.band.path for part in parts] + kz_files + list(places), not places, feedback)
    for path in places:
        check_real(path, alone=True)
    shape = grid.rows, grid.columns
    kz = tuple(track.kz.band if track.kz else None for track in tracks) if kz_files else ()
    zero_m = reference.row.baseline_m or 0.0
    baselines_m = () if kz else tuple((track.row.baseline_m or 0.0) - zero_m for track in tracks)
    if not places:
        crs_wkt, transform = cast(str, grid.crs_wkt), cast(Transform, grid.transform)
        return MapGeometry(crs_wkt, transform, viewing, 0.0, baselines_m, kz), shape
    geometry = PixelGeometry(RasterBand(places[0]), RasterBand(places[1]), viewing, 0.0, baselines_m, kz)
    _check_look_direction(geometry, shape, feedback)
    return geometry, shape


def layer_terrain(options: ImportOptions, shape: tuple[int, int], feedback: Feedback) -> Terrain:
    """Return the surface that the images were flattened to, and report it."""
    feedback.info("The images are taken as flattened to the terrain. No phase is removed.")
    terrain = chosen_terrain(options)
    if terrain is None:
        feedback.warn(
            "There is no DEM, so the ground is put at 0 m on the ellipsoid and Z is the height above the "
            "ground. For absolute heights, give the DEM that the images were flattened to."
        )
        return LevelTerrain(0.0)
    if isinstance(terrain, DemTerrain):
        layout = read_layout(terrain.path)
        if not layout.crs_wkt and (layout.rows, layout.columns) == shape:
            return _pixel_terrain(terrain.path, terrain.datum, terrain.unit, feedback)
    feedback.info(f"Heights count from {terrain_name(terrain)}.")
    return terrain


def _pixel_terrain(dem: Path, datum: str | None, unit: str | None, feedback: Feedback) -> Terrain:
    check_real(dem, alone=True)
    if datum not in (None, ELLIPSOID):
        raise InputError(
            f"The DEM {dem} is on the images' own pixels, where heights must be above the ellipsoid and not "
            f"{datum}. Give a DEM that has a CRS."
        )
    if stated_unit_m(layout := read_layout(dem)) not in (None, 1) or unit == "ft":
        raise InputError(
            f"The DEM {dem} is on the images' own pixels, where heights must be in metres and not "
            f"{unit or layout.unit!r}. Convert it, or give a DEM that has a CRS."
        )
    report = feedback.info if datum else feedback.warn
    report(f"The DEM {dem.name} has no CRS. It is taken as each pixel's height above the ellipsoid.")
    return PixelTerrain(RasterBand(dem))


def _check_look_direction(geometry: PixelGeometry, shape: tuple[int, int], feedback: Feedback) -> None:
    """Range grows along the columns or the rows, so the radar must look along one of them."""
    with OpenFiles() as opened:
        view = PixelView(geometry, shape, lambda band: open_pixel_values(band, shape, opened))
    east, north, _ = local_axes(view.centre)
    bearings_deg = np.degrees(np.arctan2(dot(view.steps_ecef, east), dot(view.steps_ecef, north)))
    turn_deg = 90 if geometry.viewing.look_side == "right" else -90
    offsets_deg = (bearings_deg - turn_deg - geometry.viewing.heading_deg + 180) % 360 - 180
    if abs(offsets_deg).min() > _LARGEST_SQUINT_DEG:
        feedback.warn(
            f"If range grows with the columns, the longitudes and latitudes imply a heading of "
            f"{(bearings_deg[1] - turn_deg) % 360:.0f} degrees, not {geometry.viewing.heading_deg:g}. Check "
            "the heading and the look side, and that the two rasters are not swapped, or walls will lean."
        )


def shared_grid(paths: Sequence[Path], on_map: bool, feedback: Feedback) -> RasterLayout:
    """Return the layout of the first raster. All must have its size and, if `on_map`, its place."""
    first = read_layout(paths[0])
    if on_map:
        _check_placed(paths[0], first)
    for path in dict.fromkeys(paths):
        feedback.check()
        layout = read_layout(path, pixels_only=not on_map)
        if _grid(layout) == _grid(first):
            continue
        if on_map:
            _check_placed(path, layout)
        if difference := _size_difference(layout, first) or (on_map and _place_difference(layout, first)):
            raise InputError(
                f"The raster {path} does not match {paths[0].name}: {difference}. "
                "Co-register all rasters to one grid."
            )
    return first


def _grid(layout: RasterLayout) -> tuple[object, ...]:
    return layout.rows, layout.columns, layout.crs_wkt, layout.transform


def _check_placed(path: Path, layout: RasterLayout) -> None:
    if not layout.crs_wkt:
        raise InputError(
            f"{path} is not georeferenced. Assign its CRS or, if it is in radar geometry, give the "
            "longitude and latitude rasters."
        )
    map_grid(path, layout)


def _size_difference(layout: RasterLayout, first: RasterLayout) -> str | None:
    if (layout.rows, layout.columns) == (first.rows, first.columns):
        return None
    return f"its size is {layout.rows} by {layout.columns} pixels, not {first.rows} by {first.columns}"


def _place_difference(layout: RasterLayout, first: RasterLayout) -> str | None:
    crs, first_crs = CRS(layout.crs_wkt), CRS(first.crs_wkt)
    if not crs.equals(first_crs, ignore_axis_order=True):
        return f"its CRS is {crs.name}, not {first_crs.name}"
    ours, theirs = (np.array(each.transform).reshape(2, 3) for each in (layout, first))
    corners = np.array([[1, 1, 1, 1], [0, first.columns] * 2, [0, 0, first.rows, first.rows]])
    shift = abs(np.linalg.solve(theirs[:, 1:], (ours - theirs) @ corners)).max()
    return f"its grid is shifted by up to {shift:.3g} pixels" if shift > _LARGEST_SHIFT_PIXELS else None

"""Turn ascending and descending clouds into rasters of vertical and eastward velocity."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
from pyproj import Geod, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.clouds.point_tiles import PointTiles, records, tile_side_m
from tomosar_plugin.io.clouds.source import CloudSource
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.maps.cloud_rasters import NODATA, CellGrid
from tomosar_plugin.io.maps.layers import motion_range
from tomosar_plugin.io.provenance import PROVENANCE_TAG, provenance_text
from tomosar_plugin.io.rasters.raster import BLOCK, RasterWriter
from tomosar_plugin.io.styles import RED_TO_BLUE, VIRIDIS, check_style, ramp_style
from tomosar_plugin.products.offsets import elevation_direction
from tomosar_plugin.products.up_and_east import LEAST_ANGLE_DEG, angle_deg, cell_velocities, up_and_east
from tomosar_plugin.records.arrays import Floats, Records
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import ReferencePoint
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.window import Window

BANDS = ("up", "east", "up_std", "east_std")
_NEEDED = ("row", "column", "height_above_ref", "elevation")
_CELL_SIZES_M = (5, 10, 20, 30, 50, 100, 200)
_USUAL_POINTS, _FEWEST_POINTS = 12, 3
"""Of one cloud in a cell. Three are the fewest among which a stray one shows."""
_LONGEST_M = 500.0
"""For a cell's side and the reference's radius, whose points are in memory together."""
_PATCH_POINTS, _STYLE_CELLS = 20_000, 250_000
_LEAST_STD_MM_YR = 1e-4


@dataclass(frozen=True)
class _View:
    """A cloud, the unit vector to its sensor (east, north, up), and the cell and tile that suit it."""

    source: CloudSource
    sight: Floats
    cell_size_m: float
    tile_side_m: float


@dataclass(frozen=True)
class _Zero:
    """The part of a cloud's network that is used, and the velocity that is called zero in it."""

    part: int
    mm_yr: float = 0.0
    variance: float = 0.0


@repeats_warnings
def decompose_motion(
    clouds: Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    cell_size_m: float | None = None,
    reference: ReferencePoint | None = None,
    reference_radius_m: float = 50.0,
    feedback: Feedback | None = None,
) -> Path:
    """Write vertical and eastward velocity with their errors, taking northward motion to be zero.

    Args:
        clouds: Two or more clouds with velocities, ascending and descending. The first gives the CRS.
        output: The GeoTIFF, with the bands ``up``, ``east``, ``up_std`` and ``east_std`` in mm/yr. It is
            styled by the first. Each other band is also written, styled, as ``<output>_<band>.tif``.
        cell_size_m: The side of a cell. If None, a round size that holds a dozen points of each cloud.
        reference: A place that is held still in every cloud, which ties their zeros. Its height is not used.
        reference_radius_m: How far around it points are averaged.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The output's path.

    Raises:
        InputError: The clouds look from nearly one direction, share no ground, or cannot be used.

    Examples:
        >>> import tomosar_plugin as ts
        >>> viewing = ts.Viewing(wavelength_m=0.031, slant_range_m=620e3, incidence_deg=36, heading_deg=190)
        >>> stack = ts.simulate_stack("descending.tif", blocks=2, viewing=viewing)
        >>> cloud = ts.invert(stack, ts.default_search(stack), "descending.laz", rasters=False).cloud
        >>> motion = ts.decompose_motion(["city.laz", cloud], "motion.tif")
        >>> sorted(path.stem for path in motion.parent.glob("motion*.tif"))
        ['motion', 'motion_east', 'motion_east_std', 'motion_up_std']
    """
    feedback, sources = feedback or Feedback(), _open(clouds)
    frame, inputs = sources[0].frame, [source.path for source in sources]
    given_m = check_number("cell size in metres", cell_size_m, 1, _LONGEST_M)
    radius = frame.map_length(
        check_number("reference's radius in metres", reference_radius_m, 1, _LONGEST_M) or 0
    )
    target = check_output(output, suffixes=(".tif", ".tiff"), inputs=inputs)
    paths = [target, *(check_output(band_path(target, band), inputs=inputs) for band in BANDS[1:])]
    styles, still = [check_style(path, feedback) for path in paths], _on_map(reference, frame)

    steps = [
        feedback.part(0.8 * index / len(sources), 0.8 * (index + 1) / len(sources))
        for index in range(len(sources))
    ]
    views = [_view(source, feedback.part(0, 0)) for source in sources]
    north_leak = _north_leak(views)
    size_m = given_m or max(view.cell_size_m for view in views)
    grid = CellGrid.around(_shared_bounds(sources), frame.map_length(size_m))
    side = 2 ** int(math.log2(np.clip(min(view.tile_side_m for view in views) / size_m, 1, BLOCK)))
    with staged_outputs(feedback) as staging:
        tiles, zeros = PointTiles(staging.scratch(target), side), []
        for index, step in enumerate(steps):
            batches = _sorted(views[index], index, frame, grid, tiles, step)
            zeros.append(_zero(sources[index], batches, still, radius, feedback))
        settings = {
            "decomposed": [
                {"input": view.source.path.name, "line_of_sight": view.sight.round(4).tolist()}
                | {"network_part": zero.part, "removed_mm_yr": round(zero.mm_yr, 3)}
                for view, zero in zip(views, zeros, strict=True)
            ],
            "relative_to": _stated_zero(sources, reference, reference_radius_m, feedback),
            "north_mm_yr": 0,
            "cell_size_m": size_m,
        }
        layout = RasterLayout(grid.rows, grid.columns, "float32", frame.crs.to_wkt(), grid.transform, NODATA)
        layout = replace(layout, unit="mm/yr", tags={PROVENANCE_TAG: provenance_text(settings)})
        solved = _solved(tiles, grid, views, zeros, feedback.part(0.8, 1))
        sample = _write([staging.stage(path) for path in paths], layout, solved)
        for style, band, values in zip(styles, BANDS, sample, strict=True):
            staging.stage(style).write_text(_style(band, values), "utf-8")
    _warn_of_periods(sources, feedback)
    feedback.info(
        f"Northward motion is taken to be zero. Each mm/yr of it would add {north_leak[0]:+.2f} mm/yr to up "
        f"and {north_leak[1]:+.2f} to east. Wrote cells of {size_m:g} m to {target}."
    )
    return target


def band_path(output: Path, band: str) -> Path:
    """Return where the styled copy of a band goes."""
    return output.with_name(f"{output.stem}_{band}.tif")


def _open(clouds: Sequence[str | os.PathLike[str]]) -> list[CloudSource]:
    if isinstance(clouds, str | os.PathLike) or len(clouds) < 2:
        raise InputError("Up and east need two clouds or more. Give an ascending and a descending one.")
    sources = [CloudSource(cloud) for cloud in clouds]
    for index, source in enumerate(sources):
        if "merged" in source.record:
            raise InputError(f"The cloud {source.path} is merged, so it mixes views. Give the single clouds.")
        if any(source.path.samefile(earlier.path) for earlier in sources[:index]):
            raise InputError(f"The cloud {source.path} is given twice. Give one of each direction.")
        source.require(*_NEEDED, "velocity", "velocity_std")
    return sources


def _on_map(reference: ReferencePoint | None, frame: MapFrame) -> Floats | None:
    if reference is None:
        return None
    if not isinstance(reference, ReferencePoint):
        raise InputError(f"The reference is {reference!r:.80}. Give a ReferencePoint.")
    try:
        return project(
            Transformer.from_crs(reference.crs, frame.crs, always_xy=True), reference.x, reference.y
        )
    except ProjError as error:
        raise InputError(
            f"The reference's CRS {reference.crs!r:.80} is unknown. Give one like EPSG:32633."
        ) from error


def _view(source: CloudSource, feedback: Feedback) -> _View:
    """A higher scatterer of a pixel lies farther from the sensor, so the cloud tells where that was."""
    places_m, fields = source.sample(_NEEDED, feedback)
    middle_m = np.median(places_m[:, :2], axis=0)
    patch = np.argsort(np.hypot(*(places_m[:, :2] - middle_m).T))[:_PATCH_POINTS]
    away_m = elevation_direction(places_m[patch], *fields[:3, patch])[:2]
    sine = float(np.median(_sines(fields[2, patch], fields[3, patch], 0)))
    if not (0 < sine < 1 and math.isclose(math.hypot(*away_m), math.sqrt(sine**-2 - 1), rel_tol=0.1)):
        raise InputError(
            f"The points of {source.path} do not tell its line of sight. Give a cloud with more points, "
            "whose places and heights are as the inversion wrote them."
        )
    ends = source.frame.degrees(*(np.array([middle_m, middle_m - away_m]) / source.unit_m[:2]).T)
    azimuth = math.radians(Geod(ellps="WGS84").inv(*ends[:, 0], *ends[:, 1])[0])
    sight = np.array([sine * math.sin(azimuth), sine * math.cos(azimuth), math.sqrt(1 - sine**2)])
    count = source.cloud.point_count
    return _View(source, sight, _usual_cell_size_m(places_m, count), tile_side_m(places_m, count))


def _sines(height_m: Floats, elevation_m: Floats, otherwise: float) -> Floats:
    """Return the sine of each point's incidence angle."""
    return np.asarray(
        np.divide(height_m, elevation_m, out=np.full(len(height_m), otherwise, float), where=elevation_m != 0)
    )


def _usual_cell_size_m(sample_m: Floats, point_count: int) -> float:
    for size_m in _CELL_SIZES_M:
        east, north = np.floor(sample_m[:, :2] / size_m).astype(np.int64).T
        counts = np.unique((east << 32) + north, return_counts=True)[1]
        if np.average(counts - 1, weights=counts) * point_count / len(sample_m) >= _USUAL_POINTS:
            break
    return size_m


def _north_leak(views: Sequence[_View]) -> Floats:
    """Return what 1 mm/yr to the north adds to up and to east, or refuse views that cannot part those."""
    sights = np.array([view.sight for view in views])
    if (angle := angle_deg(sights)) < LEAST_ANGLE_DEG:
        raise InputError(
            f"The clouds look from nearly the same direction: {angle:.0f} degrees apart between east and up, "
            f"where {LEAST_ANGLE_DEG:.0f} are needed. Give an ascending and a descending cloud."
        )
    return up_and_east(sights[:, [1]], np.ones((len(views), 1)), sights[..., None])[:2, 0]


def _moved(source: CloudSource, frame: MapFrame, x: Floats, y: Floats) -> Floats:
    return np.array([x, y]) if source.frame.crs == frame.crs else frame.project(*source.frame.degrees(x, y))


def _shared_bounds(sources: Sequence[CloudSource]) -> tuple[float, float, float, float]:
    """Return the box around all that two clouds cover."""
    corners = np.array(
        [
            _moved(each, sources[0].frame, *np.take(each.cloud.bounds, [[0, 0, 2, 2], [1, 3, 1, 3]]))
            for each in sources
        ]
    )
    pairs = np.array(np.triu_indices(len(sources), 1))
    low, high = corners.min(axis=2)[pairs].max(axis=0), corners.max(axis=2)[pairs].min(axis=0)
    if not (meet := (low <= high).all(axis=1)).any():
        raise InputError("The clouds do not overlap. Give clouds of one place.")
    (west, south), (east, north) = low[meet].min(axis=0), high[meet].max(axis=0)
    return west, south, east, north


def _sorted(
    view: _View, index: int, frame: MapFrame, grid: CellGrid, tiles: PointTiles, feedback: Feedback
) -> Iterator[tuple[Floats, Records, Records]]:
    """Add the points to the tiles. Yield each batch's places and records, and the records within the grid."""
    for _, points in view.source.cloud.read(feedback):
        fields, places = points.fields, _moved(view.source, frame, points.x, points.y)
        usable = np.isfinite(fields["velocity"] + fields["velocity_std"] + places[0])
        east, north = np.floor(np.nan_to_num(places) / grid.size)
        cells = np.column_stack([grid.north - north, east - grid.west])
        sines = _sines(fields["height_above_ref"], fields["elevation"], math.hypot(*view.sight[:2]))
        table = records(
            {
                "cell": cells.astype(np.int32),
                "view": np.full(len(points), index, np.uint16),
                "part": fields.get("network_part", np.ones(len(points))).astype(np.uint16),
                "velocity": fields["velocity"].astype(np.float32),
                "std": np.maximum(fields["velocity_std"], _LEAST_STD_MM_YR).astype(np.float32),
                "sine": sines.astype(np.float32),
            }
        )
        inside = usable & ((cells >= 0) & (cells < (grid.rows, grid.columns))).all(axis=1)
        tiles.add(table[inside], cells[inside])
        yield places.T[usable], table[usable], table[inside]


def _zero(
    source: CloudSource,
    batches: Iterator[tuple[Floats, Records, Records]],
    still: Floats | None,
    radius: float,
    feedback: Feedback,
) -> _Zero:
    """Each part of a network has a zero of its own, so only one is used: the reference's, or the fullest."""
    counts, around = np.zeros(2**16, int), []
    for places, table, inside in batches:
        counts += np.bincount(inside["part"], minlength=len(counts))
        if still is not None:
            around.append(table[np.hypot(*(places - still).T) <= radius])
    zero = _Zero(int(counts.argmax()))
    if around:
        near = np.concatenate(around)
        near = near[near["part"] == np.bincount(near["part"], minlength=1).argmax()]
        if len(near) < _FEWEST_POINTS:
            raise InputError(
                f"The cloud {source.path} has {len(near)} point(s) around the reference, where "
                f"{_FEWEST_POINTS} are needed. Choose a place that all clouds see, or a wider radius."
            )
        mean, variance, _ = cell_velocities(np.zeros(len(near), int), near["velocity"], near["std"], 1)[:, 0]
        zero = _Zero(int(near["part"][0]), float(mean), float(variance))
    if others := counts.sum() - counts[zero.part]:
        feedback.warn(
            f"{others:,} points of {source.path.name} are left out, since they lie beyond part {zero.part} "
            "of its network and have another zero. To map another part, put the reference in it."
        )
    return zero


def _stated_zero(
    sources: Sequence[CloudSource], reference: ReferencePoint | None, radius_m: float, feedback: Feedback
) -> str:
    """Return what the motion is relative to, and warn unless that is one place for all clouds."""
    said = [str(source.record.get("relative_to", "It records no zero.")) for source in sources]
    points = {found[1] if (found := re.search(r"reference point (\S+, \S+),", each)) else "" for each in said}
    if reference:
        zero = f"the points within {radius_m:g} m of {reference.x:.10g}, {reference.y:.10g}"
    elif len(points) == 1 and all(points):
        zero = f"the reference point {points.pop()}, on which all the clouds were calibrated"
    else:
        zero = "each cloud's own zero"
        feedback.warn(
            "The clouds' zeros are not tied. Unless each is truly still, up and east are off by a constant "
            "that their errors leave out. Give a reference place that is still and that all clouds see. "
            + " ".join(f"{source.path.name}: {each}" for source, each in zip(sources, said, strict=True))
        )
    feedback.info(stated := f"Motion is relative to {zero}.")
    return stated


def _warn_of_periods(sources: Sequence[CloudSource], feedback: Feedback) -> None:
    listed = (source.record.get("stack", {}).get("dates", ()) for source in sources)
    days = [[date.fromisoformat(day) for day in dates] for dates in listed if dates and all(dates)]
    firsts, lasts = [min(each) for each in days], [max(each) for each in days]
    if days and 2 * (min(lasts) - max(firsts)) < max(lasts) - min(firsts):
        periods = ", ".join(f"{first} to {last}" for first, last in zip(firsts, lasts, strict=True))
        feedback.warn(
            f"The clouds share less than half of their time ({periods}). Up and east hold only where the "
            "motion was steady. Use stacks of the same period."
        )


def _solved(
    tiles: PointTiles, grid: CellGrid, views: Sequence[_View], zeros: Sequence[_Zero], feedback: Feedback
) -> Iterator[tuple[Window, Floats]]:
    """Yield each tile's cells, and their `BANDS`, (4, cells)."""
    side, keys = int(tiles.side), tiles.windows
    for done, key in enumerate(keys, 1):
        window = Window(key.row * side, key.column * side, side, side).clipped(
            Window(0, 0, grid.rows, grid.columns)
        )
        table, size = tiles.read((key.row, key.column)), window.rows * window.columns
        velocities, variances, sights = [], [], []
        for index, (view, zero) in enumerate(zip(views, zeros, strict=True)):
            own = table[(table["view"] == index) & (table["part"] == zero.part)]
            cells = (own["cell"] - (window.row, window.column)) @ np.array([window.columns, 1])
            mean, variance, counts = cell_velocities(
                cells, own["velocity"].astype(float), own["std"].astype(float), size
            )
            sine = np.bincount(cells, own["sine"], size) / np.maximum(np.bincount(cells, minlength=size), 1)
            velocities.append(np.where(counts >= _FEWEST_POINTS, mean - zero.mm_yr, np.nan))
            variances.append(variance + zero.variance)
            sights.append(
                [*np.outer(view.sight[:2] / math.hypot(*view.sight[:2]), sine), np.sqrt(1 - sine**2)]
            )
        yield window, up_and_east(np.array(velocities), np.array(variances), np.array(sights))
        feedback.step(done / len(keys))


def _write(paths: Sequence[Path], layout: RasterLayout, solved: Iterator[tuple[Window, Floats]]) -> Floats:
    """Write all bands to the first path and the later ones to the others. Return a sample of the cells."""
    stride, samples = 1 + layout.rows * layout.columns // _STYLE_CELLS, [np.empty((len(BANDS), 0))]
    with ExitStack() as opened:
        writers = [
            opened.enter_context(
                RasterWriter(path, replace(layout, bands=(BANDS[index],) if index else BANDS))
            )
            for index, path in enumerate(paths)
        ]
        for window, bands in solved:
            samples.append(bands[:, np.isfinite(bands[0])][:, ::stride].copy())
            for index, values in enumerate(np.nan_to_num(bands, nan=NODATA).reshape(-1, *window.shape)):
                writers[0].write(values, window, index + 1)
                if index:
                    writers[index].write(values, window)
        if not (sample := np.hstack(samples)).size:
            raise InputError(
                f"No cell holds {_FEWEST_POINTS} points from each of two directions. Give larger cells, or "
                "clouds that share more ground."
            )
    return sample


def _style(band: str, sample: Floats) -> str:
    if band.endswith("_std"):
        return ramp_style(VIRIDIS, 0, motion_range(sample, 0.1)[1], "mm/yr")
    return ramp_style(RED_TO_BLUE, *motion_range(sample), f"mm/yr {band}")

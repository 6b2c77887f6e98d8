"""Turn what a reader found into a checked stack. Every format passes through here."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.earth import length, to_ecef
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.geometry.surface_view import PixelView
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.stack.terrain import Dem, View
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import FEWEST_IMAGES, LARGEST_SIDE, MOST_IMAGES, Stack
from tomosar_plugin.records.stack_geometry import Geometry, OrbitGeometry, has_orbits
from tomosar_plugin.records.stack_sources import DemTerrain, Image, LevelTerrain, PixelTerrain, Terrain
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.resolution import rayleigh_resolution

_SMALLEST_SPAN_M = 0.01
_LARGEST_BASELINE_PER_RANGE = 0.2
_LARGEST_MISFIT_M = 1.0
_NOTABLE_RATIO = 1.1


@dataclass(frozen=True)
class Product:
    """What a reader found in `header`. The other attributes are those of `Stack` and `Timing`."""

    header: Path
    shape: tuple[int, int]
    images: tuple[Image | None, ...]
    dates: tuple[date, ...]
    wavelength_m: float
    reference_index: int
    geometry: Geometry
    terrain: Terrain
    flattened_to: Terrain | None
    temperatures_c: tuple[float, ...] | None = None
    conjugated: bool = False
    polarisations: tuple[str, ...] = ()
    other_images: tuple[tuple[Image, ...], ...] = ()


def assemble_stack(product: Product, crop: Callable[[Stack], Stack], feedback: Feedback) -> Stack:
    """Check a product's files, terrain and baselines, report what was found, and return its stack.

    `crop` narrows the stack's window. Only there must the terrain be known.
    """
    check_size(product.shape, product.header)
    draft = _draft(product)
    with StackReader(draft) as reader:
        _check_view(reader, product.header)
        centre = _centre_and_pixel_size(reader.view, product.shape, draft.geometry.height_m)[0]
        # Without orbits, the height places the sensor over the whole image's centre, whatever the window.
        seen_m = None if isinstance(draft.geometry, OrbitGeometry) else _central_height_m(reader)
        cropped = StackReader(crop(_at_height(replace(draft, centre=centre), seen_m)), reader.files)
        _check_terrain(cropped, feedback)
        stack = _at_height(cropped.stack, _central_height_m(cropped) if seen_m is None else seen_m)
        final = StackReader(stack, reader.files)
        _check_baselines(final, product.header, feedback)
        centre, pixel_size_m = _centre_and_pixel_size(final.view, product.shape, stack.geometry.height_m)
    timing = replace(stack.timing, southern=centre[1] < 0)
    return replace(stack, centre=centre, pixel_size_m=pixel_size_m, timing=timing)


def with_reversed_baselines(product: Product, feedback: Feedback) -> Product:
    """Return a product with the opposite sign of baselines or kz. That turns heights over, but not motion."""
    geometry = product.geometry
    if isinstance(geometry, OrbitGeometry) or has_orbits(geometry):
        raise InputError(
            f"The baselines of {product.header} come from its orbits, so their sign cannot be wrong. Leave "
            '"Reverse the baseline sign" off. If the scene is upside down, use "Reverse the phase sign".'
        )
    feedback.info(f"The sign of {'kz' if geometry.kz else 'the baselines'} is reversed, by your choice.")
    if geometry.kz:
        return replace(product, geometry=replace(geometry, kz_factor=-(geometry.kz_factor or 1.0)))
    baselines_m = tuple(0.0 - baseline_m for baseline_m in geometry.baselines_m)
    return replace(product, geometry=replace(geometry, baselines_m=baselines_m))


def check_dates(dates: list[date], header: Path) -> None:
    """Refuse too few or too many acquisitions, and a date that occurs twice."""
    check_image_count(len(dates), header)
    check_distinct(dates, header)


def check_image_count(count: int, header: object) -> None:
    """Refuse too few or too many acquisitions."""
    if not FEWEST_IMAGES <= count <= MOST_IMAGES:
        raise InputError(
            f"{header} has {count} image(s), and a stack needs at least {FEWEST_IMAGES} and at most "
            f"{MOST_IMAGES}. Give {'more' if count < FEWEST_IMAGES else 'fewer'} dates."
        )


def check_size(shape: tuple[int, int], header: Path) -> None:
    """Refuse images that are too large. A reader that samples whole rows asks before it does."""
    if max(shape) > LARGEST_SIDE:
        raise InputError(
            f"{header} has {shape[0]} by {shape[1]} pixels. Give a subset of at most {LARGEST_SIDE} a side."
        )


def check_distinct(dates: list[date], header: object, remedy: str = "Keep one image per date.") -> None:
    """Refuse a date that occurs twice."""
    day, count = Counter(dates).most_common(1)[0]
    if count > 1:
        raise InputError(f"{header} has the date {day} {count} times. {remedy}")


def _draft(product: Product) -> Stack:
    """Return the whole stack, with its place on the map still to be found."""
    draft = Stack(
        *product.shape,
        window=Window(0, 0, *product.shape),
        images=product.images,
        timing=Timing(product.dates, product.wavelength_m, temperatures_c=product.temperatures_c),
        conjugated=product.conjugated,
        reference_index=product.reference_index,
        geometry=product.geometry,
        terrain=product.terrain,
        flattened_to=product.flattened_to,
        centre=(0.0, 0.0),
        pixel_size_m=(1.0, 1.0),
        headers=(product.header,),
        polarisations=product.polarisations,
        other_images=product.other_images,
    )
    return _at_height(draft, product.terrain.height_m if isinstance(product.terrain, LevelTerrain) else None)


def _at_height(stack: Stack, height_m: float | None) -> Stack:
    return stack if height_m is None else replace(stack, geometry=replace(stack.geometry, height_m=height_m))


def _central_height_m(reader: StackReader) -> float | None:
    """Return the terrain's height at the window's centre, or failing that its median, if it has any."""
    heights_m = reader.surface_m(*reader.lattice(window=reader.stack.window))
    if np.isnan(heights_m).all():
        return None
    return float(np.nan_to_num(heights_m[len(heights_m) // 2], nan=float(np.nanmedian(heights_m))))


def _check_view(reader: StackReader, header: Path) -> None:
    view, stack = reader.view, reader.stack
    if isinstance(view, OrbitView) and not view.tracks.misfit_m.max() < _LARGEST_MISFIT_M:
        worst = int(np.argmax(view.tracks.misfit_m))
        raise InputError(
            f"The state vectors of {stack.timing.dates[worst]} in {header} lie up to "
            f"{view.tracks.misfit_m[worst]:.0f} m off a smooth orbit. Apply that date's orbit file again."
        )
    rows, columns = reader.lattice()
    heights_m = np.full(len(rows), stack.geometry.height_m)
    if np.isnan(view.circles(rows, columns, heights_m).point_at(heights_m)).all():
        raise InputError(
            f"With the geometry given for {header}, the radar does not see the ground. "
            "Check the slant range, the orbits and the images' CRS."
        )


def _check_baselines(reader: StackReader, header: Path, feedback: Feedback) -> None:
    stack, middle = reader.stack, _middle(reader, header)
    baselines_m = reader.view.baselines_m(*middle)[0]
    longest = int(np.argmax(abs(baselines_m)))
    if not abs(baselines_m[longest]) < _LARGEST_BASELINE_PER_RANGE * reader.view.circles(*middle).range_m[0]:
        raise InputError(
            f"{header} gives {stack.label(longest)} a baseline of {baselines_m[longest]:.0f} m, too long for "
            "the slant range. Check that both are in metres, any kz in rad/m, and all images from one track."
        )
    if np.ptp(baselines_m) < _SMALLEST_SPAN_M:
        raise InputError(
            f"All baselines in {header} are equal, so the images hold no height. "
            "Give each image's own perpendicular baseline, or its own orbit."
        )
    resolution_m = rayleigh_resolution(reader.view.phase_and_kz(*middle)[1].ravel())
    across_m = rayleigh_resolution(reader.kz_samples())
    varies = len(across_m) and across_m.max() > _NOTABLE_RATIO * across_m.min()
    feedback.info(
        f"{stack.image_count} images of {stack.rows} by {stack.columns} pixels, {stack.period}, "
        f"reference {stack.label(stack.reference_index)}. Baselines {baselines_m.min():.1f} to "
        f"{baselines_m.max():.1f} m, positive above the line of sight. Height resolution {resolution_m:.1f} m"
        + (f", from {across_m.min():.1f} to {across_m.max():.1f} m across the scene." if varies else ".")
    )


def _middle(reader: StackReader, header: Path) -> Floats:
    """Return the row, column and height, (3, 1), of the pixel nearest the middle that has a geometry."""
    stack = reader.stack
    middle = np.array([[(stack.rows - 1) / 2], [(stack.columns - 1) / 2]])
    places = np.hstack([middle, reader.lattice()])
    points = np.vstack([places, np.full(places.shape[1], stack.geometry.height_m)])
    for index in np.argsort(np.hypot(*(places - middle)), kind="stable"):
        if np.isfinite(reader.view.baselines_m(*points[:, [index]])).all():
            return points[:, [index]]
    raise InputError(
        f"The images of {header} have no baselines, or kz that is equal in all or no data. "
        "Give each image's own kz or orbit."
    )


def _check_terrain(reader: StackReader, feedback: Feedback) -> None:
    """Refuse a terrain that has no height in the window, and warn of voids."""
    terrain = reader.stack.terrain
    if isinstance(terrain, LevelTerrain):
        return
    heights_m = reader.surface_m(*reader.lattice(window=reader.stack.window))
    name = f"The DEM {terrain.band.path if isinstance(terrain, PixelTerrain) else terrain.path}"
    if np.isnan(heights_m).all():
        raise InputError(f"{name} does not cover the scene, {_whereabouts(reader)}. Give a DEM that does.")
    if isinstance(terrain, DemTerrain):
        _check_dem(terrain, reader, float(np.nanmedian(heights_m)), feedback)
    if (voids := np.isnan(heights_m).mean()) > 0:
        feedback.warn(f"{name} has no height for about {voids:.0%} of the pixels. They will give no points.")


def _check_dem(terrain: DemTerrain, reader: StackReader, typical_m: float, feedback: Feedback) -> None:
    """Refuse a DEM that ends well short of pixels with data, and say which datum it is taken to have."""
    rows, columns = (axis.reshape(17, 17)[1::2, 1::2].ravel() for axis in reader.lattice(17))
    heights_m = np.nan_to_num(reader.surface_m(rows, columns), nan=typical_m)
    path = terrain.path
    with ExitStack() as opened:
        dem = Dem(terrain, opened)
        degrees = reader.view.ground(rows, columns, heights_m)
        outside = ~dem.spans(degrees) & np.isfinite(degrees[0])
    pixels = (Window(int(row), int(column), 1, 1) for row, column in np.c_[rows, columns][outside])
    whole = reader.stack.window.shape == (reader.stack.rows, reader.stack.columns)
    if whole and any(reader.stored.read(pixel).any() for pixel in pixels):
        raise InputError(
            f"The DEM {path} does not cover about {outside.mean():.0%} of the scene, "
            f"{_whereabouts(reader)}. Give a larger DEM, or an area of interest."
        )
    if dem.datum:
        feedback.info(f"The DEM's datum, by {'your choice' if terrain.datum else 'its CRS'}: {dem.datum}.")
    else:
        feedback.warn(
            f"The DEM {path.name} states no vertical datum, so its heights are taken as ellipsoidal. If they "
            "are above sea level, set the DEM's datum: EGM96 for SRTM, EGM2008 for Copernicus."
        )


def _whereabouts(reader: StackReader) -> str:
    rows, columns = reader.lattice()
    longitude, latitude = reader.view.ground(
        rows, columns, np.full(len(rows), reader.stack.geometry.height_m)
    )
    return (
        f"which spans longitudes {np.nanmin(longitude):.4f} to {np.nanmax(longitude):.4f} "
        f"and latitudes {np.nanmin(latitude):.4f} to {np.nanmax(latitude):.4f}"
    )


def _centre_and_pixel_size(
    view: View, shape: tuple[int, int], height_m: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the middle's longitude and latitude, and the ground metres per row and per column there."""
    if isinstance(view, PixelView):
        (longitude, latitude), steps_ecef = view.centre, view.steps_ecef
    else:
        rows, columns = (shape[0] - 1) / 2 + np.array([0, 1, 0]), (shape[1] - 1) / 2 + np.array([0, 0, 1])
        longitude, latitude = view.ground(rows, columns, np.full(3, height_m))
        points_ecef = to_ecef(longitude, latitude, height_m)
        steps_ecef = points_ecef[:, 1:] - points_ecef[:, :1]
    per_row_m, per_column_m = length(steps_ecef).tolist()
    return (float((longitude[0] + 180) % 360 - 180), float(latitude[0])), (per_row_m, per_column_m)

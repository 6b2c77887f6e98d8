"""Make a stack of the demo city or the demo forest, for those who have no data yet."""

import math
import os
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from pyproj import CRS

from tomosar_plugin.io.atomic import Staging, check_output, staged_outputs
from tomosar_plugin.io.demo import (
    DEM,
    FOREST_FILES,
    KZ,
    POLARISED_TRACKS,
    TRACKS,
    CityFiles,
    write_city,
    write_forest,
)
from tomosar_plugin.io.map_frame import utm_code
from tomosar_plugin.io.provenance import PROVENANCE_TAG, provenance_text
from tomosar_plugin.io.rasters.raster import BLOCK, read_layout
from tomosar_plugin.io.styles import check_style
from tomosar_plugin.records.conditions import (
    BASELINE_SPAN_M,
    CITY_IMAGES,
    Conditions,
    check_fit,
    check_single_pass,
)
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, Relay, repeats_warnings
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.stack import FEWEST_IMAGES, Stack
from tomosar_plugin.records.stack_geometry import Viewing
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation import city, demo_forest
from tomosar_plugin.simulation.city import City
from tomosar_plugin.simulation.city_imaging import PIXEL_M, CityImager
from tomosar_plugin.simulation.demo_forest import DemoForest
from tomosar_plugin.workflows.running.budget import MB, Needs, announce, memory_budget
from tomosar_plugin.workflows.running.threads import map_tiles, thread_count
from tomosar_plugin.workflows.stacks.build_stack import build_stack
from tomosar_plugin.workflows.stacks.import_stack import open_stack

DEMO_VIEWING = Viewing(wavelength_m=0.031, slant_range_m=620_000, incidence_deg=36, heading_deg=350)
DEMO_CENTRE = (14.3, 52.1)
FOREST_VIEWING = Viewing(wavelength_m=0.23, slant_range_m=2400, incidence_deg=42, heading_deg=10)
FOREST_CENTRE = (19.8, 64.2)

_IMAGED = 0.8
"""The progress when the images are written."""
_REALISTIC_TRUTH_BYTES = 300e3
"""What a block of the realistic city adds to the truth."""

_PIXELS_PER_BLOCK = {
    "city": (city.BLOCK_M / PIXEL_M) ** 2,
    "forest": (demo_forest.BLOCK_M / demo_forest.PIXEL_M) ** 2,
}


@dataclass(frozen=True)
class _Settings:
    seed: int
    blocks: int
    images: int
    centre: tuple[float, float]
    viewing: Viewing
    conditions: Conditions | None
    realistic: bool
    single_pass: bool
    slope_deg: tuple[float, float] | None
    baseline_span_m: float | None
    polarimetric: bool
    raw: bool
    crown_taper: float | None

    @property
    def crs(self) -> CRS:
        return CRS(utm_code(*self.centre))

    @property
    def provenance(self) -> str:
        given = {
            name: value for name, value in asdict(self).items() if value is not None and value is not False
        }
        return provenance_text({"simulation": given})

    @property
    def city(self) -> City:
        conditions = self.conditions or Conditions()
        return City(self.blocks, self.seed, conditions, self.realistic, self.single_pass, self.slope_deg)


@repeats_warnings
def simulate_stack(
    output: str | os.PathLike[str],
    *,
    scene: str = "city",
    seed: int = 0,
    blocks: int = 6,
    image_count: int | None = None,
    viewing: Viewing | None = None,
    centre: tuple[float, float] | None = None,
    conditions: Conditions | None = None,
    realistic: bool = False,
    single_pass: bool = False,
    slope_deg: tuple[float, float] | None = None,
    baseline_span_m: float | None = None,
    polarimetric: bool = False,
    raw: bool = False,
    crown_taper: float | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Stack:
    """Simulate a city seen from orbit, or a forest seen from the air, and write its stack layer.

    The folder ``<output>_data`` gets the images, their baselines or kz, the DEM and the truth.
    The images are geocoded and flattened, and ideal but for `realistic` and `conditions`.

    Args:
        output: The stack layer, a GeoTIFF.
        scene: ``city``, with layover, subsidence and seasonal motion, or ``forest``.
        seed: Chooses the buildings or trees, dates, baselines and noise.
        blocks: Blocks along each side: of 60 m in the city, and 120 m in the forest.
        image_count: The number of acquisitions. If None, 30 of the city or 10 of the forest.
        viewing: How the radar sees the scene's middle.
        centre: Longitude and latitude of that middle.
        conditions: What real stacks suffer from, such as farmland, atmosphere or a gap. For the city only.
        realistic: Whether the city is imaged as a radar does, with an impulse response, distributed surfaces
            that partly decorrelate, strengths over 40 dB, pitched roofs and lone masts.
        single_pass: Whether the city's images are as from single-pass pairs: no motion or decorrelation.
        slope_deg: How steeply the city's ground, then a plane, rises to the east and to the north.
            If None, it rolls gently.
        baseline_span_m: How far apart the city's tracks may lie. 300 m if None.
        polarimetric: Whether the forest is seen in HH, HV and VV.
        raw: Whether each of the forest's tracks has a phase screen, which `calibrate_forest` must remove.
        crown_taper: The share of their depth, 0 to 1, over which the crowns thin out upwards. 0 if None.
        threads: How many cores to use. All if None. The result does not depend on it.
        memory_mb: The most memory that the work may add to the process. If None, what the threads need.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The stack, ready to invert.

    Examples:
        >>> import tomosar_plugin as ts
        >>> stack = ts.simulate_stack("block.tif", blocks=1, image_count=12)
        >>> stack.image_count, stack.rows, stack.columns
        (12, 40, 40)
    """
    feedback, threads = feedback or Feedback(), thread_count(threads)
    if scene not in _SCENES:
        raise InputError(f"The scene is {scene!r}. Give {' or '.join(map(repr, _SCENES))}.")
    write, usual_images, usual_viewing, usual_centre = _SCENES[scene]
    settings = _Settings(
        _whole("seed", seed, 0, 2**63 - 1),
        _whole("number of blocks", blocks, 1, 200),
        _whole("number of images", usual_images if image_count is None else image_count, FEWEST_IMAGES, 200),
        _place(centre or usual_centre),
        viewing or usual_viewing,
        conditions,
        _flag("realistic", realistic),
        _flag("single_pass", single_pass),
        _slope(slope_deg),
        check_number("baseline span", baseline_span_m, 1, 5000),
        _flag("polarimetric", polarimetric),
        _flag("raw", raw),
        check_number("crown taper", crown_taper, 0, 1),
    )
    if not 15 <= settings.viewing.incidence_deg <= 70:
        raise InputError(f"The incidence angle is {settings.viewing.incidence_deg:g}. Give 15 to 70 degrees.")
    _check_city(scene, settings)
    _check_conditions(scene, settings)
    layer = check_output(output, suffixes=(".tif", ".tiff"))
    files, style = _checked_files(layer), check_style(layer, feedback)
    channels = settings.images * (len(POLARISED_TRACKS) if polarimetric else 1)
    with staged_outputs(feedback) as staging:
        with memory_budget(memory_mb, threads, _simulation_needs(channels), feedback) as budget:
            seconds, disk_bytes = _simulation_costs(scene, settings.blocks, channels)
            if realistic:
                seconds, disk_bytes = 3 * seconds, disk_bytes + _REALISTIC_TRUTH_BYTES * settings.blocks**2
            announce(budget, seconds / budget.threads, layer, disk_bytes, feedback)
            sources = write(staging.stage(files.folder), settings, budget.threads, feedback.part(0, _IMAGED))
        _withdraw_earlier_files(files, staging)
        quiet = _Quiet(feedback).part(_IMAGED, 1)
        build_stack(
            **sources,
            viewing=settings.viewing,
            output=staging.stage(layer),
            threads=threads,
            memory_mb=memory_mb,
            feedback=quiet,
        )
        staging.stage(layer).with_suffix(".qml").replace(staging.stage(style))
    feedback.info(f"Simulated {settings.images} images of a {scene}. The truth is in {files.folder}.")
    return open_stack(layer, feedback=_Quiet(Feedback()))


def _write_city(folder: Path, settings: _Settings, threads: int, feedback: Feedback) -> dict[str, Any]:
    """Write the city's files, and return them as arguments of `build_stack`."""
    files = CityFiles(folder)
    span_m = settings.baseline_span_m or BASELINE_SPAN_M
    imager = CityImager(
        settings.city, settings.crs, settings.centre, settings.viewing, settings.images, span_m
    )
    windows = Window(0, 0, imager.layout.rows, imager.layout.columns).tiles(BLOCK)
    work = partial(imager.image, feedback=feedback)
    with closing(tile for tile in map_tiles(work, windows, feedback, threads)) as tiles:
        write_city(files, imager, zip(windows, tiles, strict=True), settings.provenance, feedback)
    return {"images": files.images(imager.dates), "table": files.table, "dem": files.dem}


def _write_forest(folder: Path, settings: _Settings, threads: int, feedback: Feedback) -> dict[str, Any]:
    """Write the forest's files, and return them as arguments of `build_stack`."""
    forest = DemoForest(
        settings.blocks,
        settings.seed,
        settings.crs,
        settings.centre,
        settings.viewing,
        settings.images,
        polarimetric=settings.polarimetric,
        raw=settings.raw,
        taper=settings.crown_taper or 0.0,
    )
    windows = Window(0, 0, forest.layout.rows, forest.layout.columns).tiles(BLOCK // 2)
    work = partial(forest.image, feedback=feedback)
    with closing(tile for tile in map_tiles(work, windows, feedback, threads)) as tiles:
        write_forest(folder, forest, settings.images, zip(windows, tiles, strict=True), settings.provenance)
    polarised = {name: folder / file for name, file in POLARISED_TRACKS.items()}
    return {
        "images": polarised if settings.polarimetric else folder / TRACKS,
        "table": None,
        "kz": folder / KZ,
        "dem": folder / DEM,
    }


_SCENES = {
    "city": (_write_city, CITY_IMAGES, DEMO_VIEWING, DEMO_CENTRE),
    "forest": (_write_forest, 10, FOREST_VIEWING, FOREST_CENTRE),
}


def _check_city(scene: str, settings: _Settings) -> None:
    for name in ("realistic", "single_pass", "slope_deg", "baseline_span_m"):
        if scene != "city" and getattr(settings, name):
            raise InputError(f"The setting {name} is for the city only. Leave it out, or choose the city.")
    for name in ("polarimetric", "raw", "crown_taper"):
        if scene != "forest" and getattr(settings, name):
            raise InputError(
                f"The setting {name} is for the forest only. Leave it out, or choose the forest."
            )
    incidence_deg, tilt_deg = settings.viewing.incidence_deg, math.hypot(*settings.slope_deg or (0, 0))
    if tilt_deg > (most_deg := min(incidence_deg, 90 - incidence_deg) / 2):
        raise InputError(
            f"Ground that slopes by {tilt_deg:.1f} degrees is too near layover or shadow at an incidence of "
            f"{incidence_deg:g} degrees. Give at most {most_deg:g}."
        )


def _check_conditions(scene: str, settings: _Settings) -> None:
    conditions = settings.conditions
    if conditions is None:
        return
    if not isinstance(conditions, Conditions):
        raise InputError(f"The conditions are {conditions!r}. Give a ts.Conditions, or leave them out.")
    if scene != "city":
        raise InputError(f"The {scene} takes no conditions. Leave them out, or choose the city.")
    town = settings.city
    check_fit(conditions, settings.images, round(town.size_m / PIXEL_M), town.widest_river_m)
    if settings.single_pass:
        check_single_pass(conditions)
    if len(town.changed) < len(conditions.changes):
        raise InputError(
            f"The city has too few buildings for {' and '.join(conditions.changes)}, "
            "which need one each. Give more blocks."
        )
    if conditions.farmland_share and not town.farmed:
        raise InputError(
            "Every block of this city is built on, so there is no farmland. Give 3 blocks or more."
        )


def _checked_files(layer: Path) -> CityFiles:
    """Refuse a data folder that cannot be written, or that holds the user's own files under our names."""
    files = CityFiles.beside(layer)
    for path in (files.table, files.dem, files.truth, files.footprints, files.parcels):
        check_output(path)
    for name in FOREST_FILES:
        check_output(files.folder / name)
    if files.folder.is_dir() and any(files.folder.iterdir()) and not _simulated(files.dem):
        raise InputError(
            f"The folder {files.folder} holds files that no simulation made. Choose another output name."
        )
    return files


def _withdraw_earlier_files(files: CityFiles, staging: Staging) -> None:
    images = list(filter(_simulated, files.folder.glob("slc_*.tif")))
    tables = [files.table, files.truth, files.footprints, files.parcels] if images else []
    for path in (*images, *tables, *filter(_simulated, map(files.folder.joinpath, FOREST_FILES))):
        staging.withdraw(path)


def _simulated(raster: Path) -> bool:
    return raster.is_file() and '"simulation"' in read_layout(raster).tags.get(PROVENANCE_TAG, "")


def _whole(name: str, value: object, low: int, high: int) -> int:
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"The {name} is {value!r}. Give a whole number from {low} to {high}.")
    return int(value)


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"The setting {name} is {value!r}. Give True or False.")
    return value


def _slope(slope_deg: Any) -> tuple[float, float] | None:
    if slope_deg is None:
        return None
    try:
        east, north = slope_deg
    except (TypeError, ValueError):
        raise InputError(f"The slope is {slope_deg!r}. Give two angles: to the east, to the north.") from None
    east, north = (check_number("slope", angle, -45, 45) or 0.0 for angle in (east, north))
    return east, north


def _place(centre: tuple[float, float]) -> tuple[float, float]:
    longitude, latitude = map(float, centre)
    if not (-180 <= longitude <= 180 and -80 <= latitude <= 84):
        raise InputError(f"The centre is {centre!r}. Give a longitude and then a latitude from -80 to 84.")
    return longitude, latitude


class _Quiet(Relay):
    """Passes on progress and cancelling, but no messages: they would name staged files."""

    def info(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


def _simulation_needs(images: int) -> Needs:
    """Return the memory that imaging a demo scene takes."""
    return Needs(100, 150 + 64 * images * BLOCK**2 / MB)


def _simulation_costs(scene: str, blocks: int, images: int) -> tuple[float, float]:
    """Return the seconds and the bytes of disk that a demo scene takes."""
    pixels = _PIXELS_PER_BLOCK[scene] * blocks**2
    return pixels * images * 4e-7, pixels * (8 * images + (80 if scene == "city" else 40))

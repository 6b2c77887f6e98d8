"""Read the ``slcStack.h5`` that MiaplPy loads, with MintPy's ``geometryRadar.h5`` beside it."""

import math
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.io.dates import only_date
from tomosar_plugin.io.formats.interface import ImportOptions, StackFormat
from tomosar_plugin.io.formats.isce.geometry import (
    LineOfSight,
    PixelBands,
    Resampled,
    check_polarisation,
    with_baselines,
    with_orbits,
)
from tomosar_plugin.io.formats.isce.metadata import read_swaths, reference_folder, secondary_folder, to_number
from tomosar_plugin.io.rasters.hdf5 import Hdf5File, as_text
from tomosar_plugin.io.stack.assembly import Product, check_dates, check_size
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import MOST_IMAGES
from tomosar_plugin.records.stack_sources import Hdf5Band, Image

_STACK, _GEOMETRY = "slcStack.h5", "geometryRadar.h5"
_LEVELS_TO_WORK_FOLDER = 3
_LARGEST_TURN_DEG = 30.0
"""HEADING is taken at the sensor, and near the poles north lies in another direction at the scene."""

_RELOAD = "Run MiaplPy's load_data step again."


def _recognise(source: Path) -> list[Path]:
    """Return the stacks that an HDF5 file, an ``inputs`` folder or a project's folder stands for."""
    if source.is_dir():
        patterns = (_STACK, f"inputs/{_STACK}", f"*/inputs/{_STACK}")
        return next(filter(None, (sorted(source.glob(pattern)) for pattern in patterns)), [])
    if source.suffix.lower() not in (".h5", ".hdf5"):
        return []
    return [source.with_name(_STACK) if source.name == _GEOMETRY else source]


def _read(header: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return what a stack holds. Baselines come from orbits if it still lies in its topsStack's folder."""
    with Hdf5File(header) as file:
        attributes = file.attributes()
        shape, dates = _shape_and_dates(file, attributes)
        feedback.info(f"{header} is a MiaplPy stack of single-look images.")
        _check_origin(header, attributes, options, feedback)
        line_of_sight = LineOfSight(_geometry(header.with_name(_GEOMETRY), shape, attributes, feedback))
        order = sorted(range(len(dates)), key=dates.__getitem__)
        stack = Resampled(
            header, shape, {dates[at]: Image(Hdf5Band(header, "slc", at)) for at in order}, line_of_sight
        )
        if product := _with_nearby_orbits(stack, options, feedback):
            return product
        wavelength_m = _number(header, attributes, "WAVELENGTH", 0.001, 20)
        baselines_m = _baselines_m(file, attributes, line_of_sight.look_side, feedback)
    return with_baselines(
        stack, line_of_sight, wavelength_m, [baselines_m[at] for at in order], options, feedback
    )


def _shape_and_dates(file: Hdf5File, attributes: dict[str, str]) -> tuple[tuple[int, int], list[date]]:
    images = file.dataset("slc") if file.has("slc") else None
    if images is None or images.ndim != 3 or images.dtype.kind != "c" or not images.size:
        raise InputError(
            f"{file.path} has no dataset 'slc' of complex images. Give MiaplPy's inputs/{_STACK}: "
            "interferogram stacks and time series have lost what tomography needs."
        )
    rows, columns = images.shape[1:]
    check_size((rows, columns), file.path)
    for name, size in (("LENGTH", rows), ("WIDTH", columns)):
        if name in attributes and to_number(attributes[name]) != size:
            raise InputError(
                f"{file.path} gives {name} as {attributes[name]}, but its images have {size}. {_RELOAD}"
            )
    dates = [_date(as_text(value), file.path) for value in _per_image(file, "date")]
    check_dates(dates, file.path)
    return (rows, columns), dates


def _per_image(file: Hdf5File, name: str) -> list[object]:
    dataset, count = file.dataset(name), len(file.dataset("slc"))
    if dataset.size != count or count > MOST_IMAGES:
        raise InputError(
            f"{file.path} has {count} images and {dataset.size} values of {name!r}. It needs one for each, "
            f"and at most {MOST_IMAGES}. {_RELOAD}"
        )
    return list(file.read(dataset).ravel().tolist())


def _date(text: str, path: Path) -> date:
    if not (day := only_date(text)):
        raise InputError(f"{path} has the date {text[:40]!r}, which is not YYYYMMDD. {_RELOAD}")
    return day


def _number(path: Path, attributes: dict[str, str], name: str, low: float, high: float) -> float:
    value = to_number(attributes.get(name, ""))
    if not low <= value <= high:
        found = repr(attributes[name][:40]) if name in attributes else "missing"
        raise InputError(f"In {path}, {name} is {found}, not a number from {low:g} to {high:g}. {_RELOAD}")
    return value


def _check_origin(
    header: Path, attributes: dict[str, str], options: ImportOptions, feedback: Feedback
) -> None:
    check_polarisation(header, attributes.get("POLARIZATION", ""), options)
    processor = attributes.get("PROCESSOR", "isce")
    if processor.lower() != "isce" and options.flattening != "terrain":
        raise InputError(
            f"{header} was made from images of {processor!r}, which may not be flattened, and has no orbits. "
            "Import that processor's own files or, if they are flattened, set the flattening to 'terrain'."
        )
    looks = [_number(header, {name: "1"} | attributes, name, 1, 1e4) for name in ("ALOOKS", "RLOOKS")]
    if max(looks) > 1:
        feedback.warn(
            f"{header.name} is multilooked, {looks[0]:g} by {looks[1]:g}, which mixes the scatterers of "
            "neighbouring pixels. Load it at full resolution."
        )


def _geometry(
    path: Path, shape: tuple[int, int], attributes: dict[str, str], feedback: Feedback
) -> PixelBands:
    if not path.is_file():
        raise InputError(f"{path} is missing. Keep it beside {_STACK}, as MiaplPy writes them.")
    with Hdf5File(path) as file:
        _check_same_pixels(file, shape, attributes)
        azimuth, slant_range = (
            Hdf5Band(path, name) if file.has(name) else None
            for name in ("azimuthAngle", "slantRangeDistance")
        )
    longitude, latitude, height, incidence = (
        Hdf5Band(path, name) for name in ("longitude", "latitude", "height", "incidenceAngle")
    )
    bands = PixelBands(path, shape, longitude, latitude, height, incidence, azimuth, slant_range)
    if azimuth:
        return bands
    feedback.info(f"{path.name} has no azimuthAngle, so HEADING and ANTENNA_SIDE give the direction of view.")
    return replace(bands, scene_azimuth_deg=_scene_azimuth_deg(bands, attributes, feedback))


def _scene_azimuth_deg(bands: PixelBands, attributes: dict[str, str], feedback: Feedback) -> float:
    """HEADING has no unit, so the direction in which the pixels lie tells degrees from radians."""
    stack = bands.source.with_name(_STACK)
    side = _number(bands.source, {"ANTENNA_SIDE": "-1"} | attributes, "ANTENNA_SIDE", -1, 1)
    stated = _number(stack, attributes, "HEADING", -360, 360)
    seen_deg = LineOfSight(bands).column_bearing_deg + 90 * side
    readings_deg = [stated, math.degrees(stated)] if abs(stated) <= math.tau else [stated]
    off_deg, heading_deg = min((abs((value - seen_deg + 180) % 360 - 180), value) for value in readings_deg)
    if off_deg > _LARGEST_TURN_DEG:
        raise InputError(
            f"In {stack}, HEADING is {stated:g}, but with its ANTENNA_SIDE the pixels' places give "
            f"{seen_deg % 360:.0f} degrees. Load the geometry again with los.rdr as the azimuth angle file."
        )
    if heading_deg != stated:
        feedback.info(f"HEADING is in radians, by the pixels' places: {heading_deg:.1f} degrees.")
    return -90 * side - heading_deg


def _check_same_pixels(file: Hdf5File, shape: tuple[int, int], attributes: dict[str, str]) -> None:
    if (found := file.dataset("height").shape) != shape:
        raise InputError(
            f"{file.path} has the shape {found}, but the images have {shape}. One of them is multilooked or "
            "cropped. Give the geometry that MiaplPy loaded with the images."
        )
    own = file.attributes()
    for name in sorted({"SUBSET_XMIN", "SUBSET_YMIN"} & own.keys() & attributes.keys()):
        if to_number(own[name]) != to_number(attributes[name]):
            raise InputError(
                f"{file.path} gives {name} as {own[name]}, and {_STACK} as {attributes[name]}. {_RELOAD}"
            )


def _with_nearby_orbits(stack: Resampled, options: ImportOptions, feedback: Feedback) -> Product | None:
    for work in stack.header.parents[:_LEVELS_TO_WORK_FOLDER]:
        # MiaplPy copies the reference's headers into its inputs, but not those of the other dates.
        if (reference := reference_folder(work)) and any(secondary_folder(work, day) for day in stack.images):
            try:
                return with_orbits(stack, work, read_swaths(reference), options, feedback)
            except InputError as error:
                feedback.warn(f"The orbits in {work} are not used. {error}")
    return None


def _baselines_m(
    file: Hdf5File, attributes: dict[str, str], look_side: str, feedback: Feedback
) -> list[float]:
    """MintPy keeps each processor's sign, and topsStack's is the opposite of the usual one."""
    stored_m = np.array([to_number(as_text(value)) for value in _per_image(file, "bperp")])
    if not np.isfinite(stored_m).all():
        raise InputError(f"The dataset 'bperp' of {file.path} is not all numbers. {_RELOAD}")
    isce = attributes.get("PROCESSOR", "isce").lower() == "isce"
    mode = attributes.get("BEAM_MODE") or (
        "IW" if attributes.get("PLATFORM", "").lower().startswith("sen") else ""
    )
    tops = isce and mode.upper() == "IW"
    feedback.info(
        f"Baselines come from 'bperp', {'with the sign of topsStack turned' if tops else 'as they are'}."
    )
    if isce and not mode:
        feedback.warn(
            f"{file.path.name} states no beam_mode, so it is taken for a stripmapStack. "
            "A topsStack's heights would come out upside down."
        )
    if isce and look_side == "left":
        feedback.warn(
            "The radar looks left, and ISCE2's baselines hold only for one that looks right. Unless you have "
            "replaced 'bperp', the heights will be wrong. Import ISCE2's merged folder instead."
        )
    elif isce:
        feedback.warn(
            "'bperp' holds for one range of the whole frame, so heights may be off by several per cent. "
            "ISCE2's merged folder gives better baselines."
        )
    return list((-stored_m if tops else stored_m).tolist())


MIAPLPY = StackFormat("a MiaplPy slcStack.h5", _recognise, _read)

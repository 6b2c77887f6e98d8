"""Read the merged folder of topsStack or stripmapStack.

Without readable orbits, the perpendicular baselines come from ISCE2's grids or text files, and are made
positive above the line of sight. ISCE2 computes those for a radar that looks right, whichever way it did
look. For one that looks left, the range offsets of the co-registration are taken in their place.
"""

from datetime import date
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from tomosar_plugin.geometry.earth import unit, upward
from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.interface import ImportOptions, StackFormat
from tomosar_plugin.io.formats.isce.geometry import (
    LineOfSight,
    Resampled,
    check_polarisation,
    with_baselines,
    with_orbits,
)
from tomosar_plugin.io.formats.isce.merged import Merged, find_merged, is_present, open_image, read_merged
from tomosar_plugin.io.formats.isce.metadata import (
    find_wavelength,
    keyed_numbers,
    read_swaths,
    reference_folder,
)
from tomosar_plugin.io.stack.assembly import Product
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_sources import Image
from tomosar_plugin.records.window import Window

_SENTINEL_1_WAVELENGTH_M = 0.05546576

_LARGEST_GRID_POINTS = 10**6
_NOTABLE_CHANGE = 0.02
_CURVED_SPAN_RAD = 0.01
_NO_OFFSET = -999_000


def _read(folder: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return what a merged folder holds. Baselines come from orbits if topsStack's headers are beside it."""
    merged = read_merged(folder)
    images = {day: Image(image.bands[0]) for day, image in merged.images.items()}
    reference = reference_folder(merged.work)
    _report_kind(merged, bool(reference), feedback)
    if reference:
        swaths = read_swaths(reference)
        check_polarisation(folder, swaths.first.text("polarization"), options)
        line_of_sight = LineOfSight(merged.geometry()) if merged.geometry_folder.is_dir() else None
        return with_orbits(
            Resampled(folder, merged.shape, images, line_of_sight), merged.work, swaths, options, feedback
        )
    check_polarisation(folder, "", options)
    line_of_sight = LineOfSight(merged.geometry())
    wavelength_m, baselines_m = (
        _wavelength_m(merged, feedback),
        _read_baselines(merged, line_of_sight, feedback),
    )
    stack = Resampled(folder, merged.shape, images, line_of_sight)
    return with_baselines(stack, line_of_sight, wavelength_m, baselines_m, options, feedback)


def _has_tops_names(merged: Merged) -> bool:
    return not merged.shelves and all(".slc.full" in image.path.name for image in merged.images.values())


def _report_kind(merged: Merged, has_swaths: bool, feedback: Feedback) -> None:
    kind = "topsStack" if has_swaths or _has_tops_names(merged) else "stripmapStack"
    feedback.info(f"{merged.folder} is an ISCE2 {kind} of single-look images.")
    if kind == "topsStack" and not has_swaths:
        feedback.warn(f"There is no reference/IW*.xml in {merged.work}, so the exact orbits are not used.")
    unmerged = {
        path.name
        for name in ("coreg_secondarys", "coreg_slaves", "coregSLC/Coarse")
        for path in (merged.work / name).glob("[12]" + "[0-9]" * 7)
    } - {f"{day:%Y%m%d}" for day in merged.images}
    if unmerged:
        feedback.warn(
            f"Co-registered, but not in {merged.folder} and so left out: {', '.join(sorted(unmerged))}."
        )


def _wavelength_m(merged: Merged, feedback: Feedback) -> float:
    if found := find_wavelength([merged.folder, *merged.shelves]):
        feedback.info(f"The wavelength is {found[0]:.5g} m, from {found[1]}.")
        return found[0]
    if _has_tops_names(merged):
        feedback.info(f"The wavelength is taken to be Sentinel-1's, {_SENTINEL_1_WAVELENGTH_M} m.")
        return _SENTINEL_1_WAVELENGTH_M
    raise InputError(
        f"No wavelength was found for {merged.folder}, in a referenceShelve folder or elsewhere. Put one "
        f"line such as 'WAVELENGTH 0.236', in metres, in the file {merged.folder / 'data.rsc'}."
    )


def _read_baselines(merged: Merged, line_of_sight: LineOfSight, feedback: Feedback) -> list[float]:
    """Return each date's baseline at the centre of the scene. The reference's is zero."""
    if line_of_sight.look_side == "left":
        feedback.info("The radar looks left, so baselines come from the range offsets, not from ISCE2's own.")
        return _from_offsets(merged, line_of_sight)
    grids = [merged.folder / "baselines" / f"{day:%Y%m%d}" / f"{day:%Y%m%d}" for day in merged.images]
    if all(map(is_present, grids)):
        feedback.info("Baselines come from the grids in merged/baselines, whose sign is turned.")
        return _from_grids(grids, feedback)
    found = _from_texts(merged.work / "baselines")
    for day, grid in zip(merged.images, grids, strict=True):
        if day not in found and (found or not is_present(grid)):
            raise InputError(
                f"{merged.folder} has an image of {day}, but no orbit or baseline for it. Copy the folders "
                "reference and secondarys (topsStack) or merged/baselines too, or remove that date."
            )
    feedback.warn(
        f"Baselines come from the text files in {merged.work / 'baselines'}, which hold for one range only. "
        "Heights may be off by several per cent. Run ISCE2's grid_baseline step for better ones."
    )
    return [found[day] for day in merged.images]


def _from_grids(paths: list[Path], feedback: Feedback) -> list[float]:
    grids = [-_read_grid(path) for path in paths]
    middles = [
        float(map_coordinates(grid, (np.array(grid.shape)[:, None] - 1) / 2, order=1)[0]) for grid in grids
    ]
    change_m = max(abs(grid - middle).max() for grid, middle in zip(grids, middles, strict=True))
    if change_m > _NOTABLE_CHANGE * np.ptp(middles) > 0:
        feedback.warn(
            f"Baselines change by up to {change_m:.1f} m over the scene, {change_m / np.ptp(middles):.0%} of "
            "their span, and those at its centre are used. Heights near the edges may be off by as much. "
            "Crop the stack in ISCE2 or, for topsStack, keep the folders reference and secondarys."
        )
    return middles


def _read_grid(path: Path) -> Floats:
    image = open_image(path)
    if not image.is_complex and np.prod(image.shape) <= _LARGEST_GRID_POINTS:
        with OpenFiles() as opened:
            grid = open_band(image.bands[0], image.shape, opened).read(Window(0, 0, *image.shape))
        if np.isfinite(grid).all():
            return grid.astype(float)
    raise InputError(f"{path} is not a coarse grid of numbers. Run ISCE2's grid_baseline step again.")


def _from_texts(folder: Path) -> dict[date, float]:
    paths = sorted([*folder.glob("[12]*_*.txt"), *folder.glob("*/[12]*_*.txt")])
    pairs = {path: days for path in paths if len(days := dates_in_name(path.stem)) == 2}
    references = {days[0] for days in pairs.values()}
    if len(references) > 1:
        raise InputError(
            f"The files in {folder} have the references {', '.join(map(str, sorted(references)))}. "
            "Delete those of earlier runs."
        )
    return {days[1]: text_baseline_m(path) for path, days in pairs.items()} | dict.fromkeys(references, 0.0)


def text_baseline_m(path: Path) -> float:
    """Return the mean baseline in a text file. topsStack counts it downwards, and stripmapStack upwards."""
    found = [-value for value in keyed_numbers(path, "Bperp (average)")]
    ends = [keyed_numbers(path, f"PERP_BASELINE_{end}") for end in ("TOP", "BOTTOM")]
    if not found and [len(values) for values in ends] != [1, 1]:
        raise InputError(
            f"{path} has neither 'Bperp (average)' nor one PERP_BASELINE_TOP and one PERP_BASELINE_BOTTOM. "
            "Run ISCE2's baseline step again."
        )
    return float(np.mean(found or ends))


def _from_offsets(merged: Merged, line_of_sight: LineOfSight) -> list[float]:
    paths = [merged.work / "offsets" / f"{day:%Y%m%d}" / "range.off" for day in merged.images]
    absent = [path for path in paths if not is_present(path)]
    if len(absent) > 1:  # The reference has none.
        raise InputError(
            f"The radar of {merged.folder} looks left, and ISCE2's baselines hold only for one that looks "
            f"right. They can be found from range offsets, but {absent[0]} and {len(absent) - 1} more are "
            "missing, where only the reference's may be. Keep the folder offsets beside merged."
        )
    return [0.0 if path in absent else _offset_slope_m(path, line_of_sight) for path in paths]


def _offset_slope_m(path: Path, line_of_sight: LineOfSight) -> float:
    """A perpendicular baseline is the change of the difference in range with the angle of view."""
    row, ahead = line_of_sight.middle_row, line_of_sight.to_sensor[:, line_of_sight.centre]
    up = upward(line_of_sight.ground_ecef)[:, line_of_sight.centre]
    angles = unit(up - (up @ ahead) * ahead) @ line_of_sight.to_sensor[:, row]
    offsets = line_of_sight.values(open_image(path).bands[0])[row]
    known = offsets > _NO_OFFSET
    if known.sum() < 4:
        raise InputError(f"{path} has no offsets in the middle of the scene. Check that the date covers it.")
    spacing_m = np.polyfit(line_of_sight.columns, line_of_sight.range_m, 1)[0]
    degree = 3 if np.ptp(angles[known]) > _CURVED_SPAN_RAD else 1
    return float(np.polyfit(angles[known], offsets[known], degree)[-2] * spacing_m)


ISCE2 = StackFormat("an ISCE2 merged folder", find_merged, _read)

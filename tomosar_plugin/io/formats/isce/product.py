"""Read the merged folder of topsStack or stripmapStack."""

from pathlib import Path

from tomosar_plugin.io.formats.isce.baselines import read_baselines
from tomosar_plugin.io.formats.isce.folders import Merged, read_merged
from tomosar_plugin.io.formats.isce.placing import Resampled, check_polarisation, with_baselines, with_orbits
from tomosar_plugin.io.formats.isce.sight import Sight
from tomosar_plugin.io.formats.isce.swaths import read_swaths, reference_folder
from tomosar_plugin.io.formats.isce.wavelength import find_wavelength
from tomosar_plugin.io.formats.options import ImportOptions
from tomosar_plugin.io.stack.assembly import Product
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_sources import Image

_SENTINEL_1_WAVELENGTH_M = 0.05546576


def read_product(folder: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return what a merged folder holds. Baselines come from orbits if topsStack's headers are beside it."""
    merged = read_merged(folder)
    images = {day: Image(image.bands[0]) for day, image in merged.images.items()}
    reference = reference_folder(merged.work)
    _report_kind(merged, bool(reference), feedback)
    if reference:
        swaths = read_swaths(reference)
        check_polarisation(folder, swaths.first.text("polarization"), options)
        sight = Sight(merged.geometry()) if merged.geometry_folder.is_dir() else None
        return with_orbits(
            Resampled(folder, merged.shape, images, sight), merged.work, swaths, options, feedback
        )
    check_polarisation(folder, "", options)
    sight = Sight(merged.geometry())
    wavelength_m, baselines_m = _wavelength_m(merged, feedback), read_baselines(merged, sight, feedback)
    stack = Resampled(folder, merged.shape, images, sight)
    return with_baselines(stack, sight, wavelength_m, baselines_m, options, feedback)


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

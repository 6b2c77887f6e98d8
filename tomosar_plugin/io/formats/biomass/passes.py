"""Find the passes of a stack, and check that they belong together."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from tomosar_plugin.io.formats.biomass.annotation import Pass, read_pass
from tomosar_plugin.io.stack.assembly import check_dates
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_NAME = re.compile(r"BIO_S[123]_STA__1[SM]_\w+", re.IGNORECASE)
_CLASS, _ACQUISITION = 13, slice(15, 46)
"""Where a name has its S or M, and its start and stop."""

_FULL_STACK = {"TOM": 7, "INT": 3}


def stack_folders(source: Path) -> list[Path]:
    """Return the folder of passes that a source is, or lies in."""
    if source.is_dir() and _products(source) and not _NAME.fullmatch(source.name):
        return [source]
    within = [path for path in (source, *source.parents)[:5] if path.is_dir() and _NAME.fullmatch(path.name)]
    if not within:
        return []
    return [source] if len(_products(source)) > 1 else [within[-1].parent]


def read_passes(folder: Path, feedback: Feedback) -> list[Pass]:
    """Return the passes in a folder, by date."""
    products = _products(folder)
    standard = [path for path in products if path.name[_CLASS].upper() == "S"]
    held = {path.name[_ACQUISITION].upper() for path in standard}
    if monitoring := [path for path in products if path.name[_ACQUISITION].upper() not in held]:
        raise InputError(
            f"{monitoring[0]} is a monitoring product (1M), which has no images. "
            "Download the standard product (STA__1S) of that pass."
        )
    passes = []
    for path in standard:
        feedback.check()
        passes.append(read_pass(path))
    passes.sort(key=lambda one: one.start)
    _check_primary(passes, folder)
    check_dates([one.start.date() for one in passes], folder)
    _check_alike(passes)
    if len(passes) < (full := _FULL_STACK.get(passes[0].mission_phase, 0)):
        feedback.warn(
            f"{folder.name} has {len(passes)} of the {full} passes of a full stack: only the repeat cycles "
            f"{', '.join(f'C{one.repeat_cycle:02}' for one in passes)}. A missing pass coarsens the profiles "
            "or raises their sidelobes. Download it, if it was acquired."
        )
    return passes


def _products(folder: Path) -> list[Path]:
    """A download may wrap a product in a folder of nearly the same name."""

    def named(parent: Path) -> list[Path]:
        return sorted(path for path in parent.glob("*") if _NAME.fullmatch(path.name) and path.is_dir())

    return [inner for outer in named(folder) for inner in named(outer) or [outer]]


def _check_primary(passes: Sequence[Pass], folder: Path) -> None:
    primaries = Counter(one.primary for one in passes)
    if len(primaries) > 1:
        usual = primaries.most_common(1)[0][0]
        odd = [one for one in passes if one.primary != usual]
        raise InputError(
            f"The passes in {folder} have different primaries, so they are of different stacks: "
            f"{primaries[usual]} are co-registered to {usual}, but {odd[0].folder.name} to {odd[0].primary}. "
            f"Move the {len(odd)} other pass(es) to another folder."
        )
    if not any(one.is_primary for one in passes):
        raise InputError(
            f"The primary pass is missing from {folder}. Download the STA product that was made from "
            f"{next(iter(primaries), 'it')}."
        )


def _check_alike(passes: Sequence[Pass]) -> None:
    primary = next(one for one in passes if one.is_primary)
    for one in passes:
        for what, differs in (
            ("size", one.shape != primary.shape),
            ("SKP correction", one.calibrated != primary.calibrated),
        ):
            if differs:
                raise InputError(
                    f"{one.folder} differs in its {what} from the primary, {primary.folder.name}. "
                    "Give passes from one run of ESA's stack processor."
                )

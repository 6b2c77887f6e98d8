"""Report what a stack's baselines and dates can resolve."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.optional import check_drawing
from tomosar_plugin.io.reports.html_page import SUFFIXES
from tomosar_plugin.io.reports.stack_checks import stack_checks
from tomosar_plugin.io.reports.stack_page import StackFacts, advice, stack_page
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.search import MOST_SCATTERERS, Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.feasibility import check_kz
from tomosar_plugin.signal.resolution import ORDINARY, SNR_DB, Axis, rayleigh_resolution
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.workflows.stacks.calibration_findings import stated_zero
from tomosar_plugin.workflows.stacks.defaults import default_search
from tomosar_plugin.workflows.stacks.images_by_date import levelled, sampled_coverage
from tomosar_plugin.workflows.stacks.import_stack import as_stack
from tomosar_plugin.workflows.stacks.polarisation import report_polarisation

_CYCLIC = {"seasonal_mm", "thermal_mm_per_c"}
"""They are never estimated together."""


@dataclass(frozen=True)
class StackReportResult:
    """A stack's main figures, by the names of the axes in `Search`. A term that never varies is absent.

    Attributes:
        report: The HTML page.
        resolution: The Rayleigh resolution.
        ambiguity: The longest range that may be searched.
        precision: The Cramér-Rao bound of a lone scatterer at 6 dB, estimated with the default terms.
        advice: What the stack can and cannot resolve, as sentences.
    """

    report: Path
    resolution: Mapping[str, float]
    ambiguity: Mapping[str, float]
    precision: Mapping[str, float]
    advice: tuple[str, ...]


@repeats_warnings
def stack_report(
    stack: Stack | str | os.PathLike[str], output: str | os.PathLike[str], *, feedback: Feedback | None = None
) -> StackReportResult:
    """Write one page on a stack's baselines, gains, coverage, resolution and precision, with advice.

    Args:
        stack: A stack, or the path of its layer. It need not be calibrated.
        output: The report, ending in ``.html``.
        feedback: Gets the advice, and may cancel.

    Raises:
        InputError: The stack or the output cannot be used.
        CancelledError: `feedback` cancelled the work.

    Examples:
        >>> import tomosar_plugin as ts
        >>> result = ts.stack_report("city.tif", "report.html")
        >>> round(result.resolution["height_m"]), round(result.precision["height_m"], 1)
        (20, 0.7)
    """
    feedback = feedback or Feedback()
    check_drawing()
    stack = as_stack(stack, feedback)
    report_polarisation(stack, feedback)
    target = check_output(output, suffixes=SUFFIXES, inputs=stack.files)
    search, (kz, baselines_m, resolutions_m) = default_search(stack), _median_geometry(stack)
    axes = _axes(kz, stack.timing, search)
    space = Space(np.vstack([kz, stack.timing.motion_rates(search)]), np.array(list(search.spans.values())))
    most = sum(space.freedom(order + 1) >= 1 for order in range(MOST_SCATTERERS))
    facts = StackFacts(stack, search, axes, baselines_m, resolutions_m, most)
    checks = stack_checks(levelled(stack, feedback), sampled_coverage(stack, feedback), stated_zero(stack))
    with staged_outputs(feedback) as staging:
        staging.stage(target).write_text(stack_page(facts, checks), "utf-8", "replace")
    sentences = tuple(advice(facts))
    for sentence in sentences:
        feedback.info(sentence)
    feedback.progress(1.0)
    return StackReportResult(
        target,
        {axis.name: axis.resolution for axis in axes},
        {axis.name: axis.ambiguity for axis in axes},
        {axis.name: axis.precision(SNR_DB[ORDINARY]) * axis.inflation for axis in axes},
        sentences,
    )


def _median_geometry(stack: Stack) -> tuple[Floats, Floats, Floats]:
    """Return kz and the baselines where the resolution has its median, and the resolution everywhere."""
    with StackReader(stack) as reader:
        rows, columns = reader.lattice()
        surface_m = np.nan_to_num(reader.surface_m(rows, columns), nan=stack.geometry.height_m)
        kz = reader.view.phase_and_kz(rows, columns, surface_m)[1].astype(float)
        baselines_m = reader.view.baselines_m(rows, columns, surface_m)
    seen = np.isfinite(kz).all(axis=1)
    kz, baselines_m = kz[seen], baselines_m[seen]
    check_kz(kz)
    resolutions_m = rayleigh_resolution(kz)
    median = np.argsort(resolutions_m)[len(kz) // 2]
    return kz[median], baselines_m[median], resolutions_m


def _axes(kz: Floats, timing: Timing, search: Search) -> tuple[Axis, ...]:
    """Return height and each term that varies, with the terms of `search` as its rivals."""
    rates = {"height_m": kz}
    for name in ("velocity_mm_yr", "seasonal_mm", *(["thermal_mm_per_c"] if timing.temperatures_c else [])):
        alone: dict[str, Any] = {name: (0, 1)}
        (row,) = timing.motion_rates(Search(search.height_m, **alone))
        if np.ptp(row) > 1e-9 * np.abs(row).max():
            rates[name] = row

    def rivals(name: str) -> Floats:
        others = [rates[other] for other in search.spans if other != name and {name, other} != _CYCLIC]
        return np.reshape(others, (-1, len(kz)))

    return tuple(Axis(name, row, rivals(name)) for name, row in rates.items())

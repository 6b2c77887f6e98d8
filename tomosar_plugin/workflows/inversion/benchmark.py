"""Answer "what can my stack resolve?" by simulation on the stack's own baselines."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.optional import check_drawing
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.model.arrays import Floats
from tomosar_plugin.model.checks import check_count
from tomosar_plugin.model.errors import InputError
from tomosar_plugin.model.feedback import Feedback, WarnOnce
from tomosar_plugin.model.search import Detection, Search, Span
from tomosar_plugin.model.stack import Stack
from tomosar_plugin.simulation.benchmark import DISTANCES, TYPICAL, Contender
from tomosar_plugin.urban.feasibility import check_kz
from tomosar_plugin.urban.methods import solver_of
from tomosar_plugin.urban.space import Space
from tomosar_plugin.workflows.inversion.monte_carlo import contenders_for, measure
from tomosar_plugin.workflows.running.tiles import thread_count
from tomosar_plugin.workflows.stacks.defaults import default_search
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_TRIALS = (100, 20_000)
_CELLS = (1.25, 200)
"""A shorter range holds no pair one cell apart. In a longer one, trying every pair takes too long."""
_MEASURED = 0.92
"""The progress before the figures are drawn."""


@dataclass(frozen=True)
class BenchmarkResult:
    """What a stack resolves with the first method asked for, at 6 dB.

    Attributes:
        report: The HTML page.
        resolution_m: The Rayleigh resolution in height.
        height_error_m: The root-mean-square height error of a lone scatterer.
        separation_m: The height difference from which on 90% of equal pairs in phase are found.
            None if not even the widest pairs are.
        false_doubles: The measured share of lone scatterers that are called double.
    """

    report: Path
    resolution_m: float
    height_error_m: float
    separation_m: float | None
    false_doubles: float


def benchmark(
    stack: Stack | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    height_m: Span | None = None,
    methods: Sequence[str] = ("bayesian", "hyperlista-abt", "sl1mmer", "hyperlista", "svd-wiener"),
    false_alarm: float = 0.05,
    trials: int = 500,
    threads: int | None = None,
    feedback: Feedback | None = None,
) -> BenchmarkResult:
    """Simulate single and double scatterers on a stack's baselines, and report what each method resolves.

    Args:
        stack: A stack, or the path of its layer. It need not be calibrated: only its geometry is used.
        output: The report, ending in ``.html``.
        height_m: The heights searched. Those of `default_search` if None.
        methods: Compared with exhaustive maximum likelihood. The answer in words is for the first, which
            also runs at the inversions' default false-alarm rate.
        false_alarm: The share of lone scatterers that may be called double.
        trials: Pairs of each kind at each distance.
        threads: How many cores to use. All if None. The result does not depend on it.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The report and its main figures.

    Raises:
        InputError: An input, a setting or the output cannot be used.
        CancelledError: `feedback` cancelled the work.
    """
    feedback, threads = WarnOnce(feedback or Feedback()), thread_count(threads)
    contenders = _contenders(methods, Detection(false_alarm).false_alarm)
    trials = check_count("number of trials", trials, *_TRIALS)
    check_drawing()
    from tomosar_plugin.io.reports.benchmark_report import answer, report_page

    stack = as_stack(stack, feedback)
    target = check_output(output, suffixes=(".html", ".htm"), inputs=stack.files)
    with StackReader(stack) as reader:
        kz_samples = reader.kz_samples().astype(float)
    space = _space(kz_samples, default_search(stack) if height_m is None else Search(height_m))
    distances = [distance for distance in DISTANCES if distance <= space.cells[0] / _CELLS[0]]
    part = feedback.part(0, _MEASURED)
    result = measure(space, contenders, trials, distances=distances, threads=threads, feedback=part)
    feedback.check()
    notes = [*_spread_note(kz_samples), *feedback.warnings]
    with staged_outputs(feedback) as staging:
        page = report_page(result, stack.path.name if stack.path else "this stack", notes)
        staging.stage(target).write_text(page, "utf-8", "replace")
    for sentence in answer(result):
        feedback.info(sentence)
    feedback.progress(1.0)
    single = result.singles[contenders[1], TYPICAL.snr_db]
    separation_m = result.resolved_m(contenders[1], TYPICAL)
    return BenchmarkResult(target, result.resolution_m, single.rmse_m, separation_m, single.false_doubles)


def _contenders(methods: Sequence[str], false_alarm: float) -> list[Contender]:
    if isinstance(methods, str) or not len(methods):
        raise InputError(f"The methods are {methods!r}. Give a list of at least one, such as ['bayesian'].")
    names = [solver_of(method).name for method in methods]
    return list(
        dict.fromkeys([*contenders_for(names, false_alarm), Contender(names[0], Detection.false_alarm)])
    )


def _space(kz_samples: Floats, search: Search) -> Space:
    """Return the scene's median geometry. kz is centred, so that the choice of reference has no effect."""
    check_kz(kz_samples)
    kz = kz_samples[np.argsort(np.ptp(kz_samples, axis=1))[len(kz_samples) // 2]]
    space = Space((kz - kz.mean())[None], np.array([search.height_m]))
    if space.freedom(2) < 1:
        raise InputError(
            f"{space.images} images cannot separate two scatterers in a pixel at any distance, so there is "
            "nothing to measure. That takes at least 4 images."
        )
    if not _CELLS[0] <= space.cells[0] <= _CELLS[1]:
        cell_m, (low_m, high_m) = space.resolution[0], search.height_m
        raise InputError(
            f"The heights {low_m:g} to {high_m:g} m span {space.cells[0]:.2f} Rayleigh cells of "
            f"{cell_m:.1f} m. Give a range between {np.ceil(_CELLS[0] * cell_m):.0f} and "
            f"{np.floor(_CELLS[1] * cell_m):.0f} m long, or leave it out."
        )
    return space


def _spread_note(kz_samples: Floats) -> list[str]:
    cells_m = 2 * np.pi / np.ptp(kz_samples, axis=1)
    if cells_m.max() < 1.05 * cells_m.min():
        return []
    return [
        f"Across the scene the resolution runs from {cells_m.min():.1f} to {cells_m.max():.1f} m. This "
        "report is for its median. Elsewhere, its distances and errors change in proportion."
    ]

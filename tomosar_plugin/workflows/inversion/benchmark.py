"""Answer "what can my stack resolve?" by simulation on the stack's own baselines."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.optional import check_drawing
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, WarnOnce, repeats_warnings
from tomosar_plugin.records.search import Detection, Search, Span
from tomosar_plugin.records.settings import check_count
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.signal.feasibility import check_kz
from tomosar_plugin.signal.resolution import rayleigh_resolution
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.simulation.doubles import (
    DISTANCES,
    PAIRS,
    REFERENCE,
    SINGLES_PER_PAIR,
    TYPICAL,
    Benchmark,
    Contender,
    Detect,
    Pair,
    score_pairs,
    score_singles,
)
from tomosar_plugin.simulation.exhaustive import ExhaustiveSearch
from tomosar_plugin.urban.methods import pixel_method_named
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.threads import map_tiles, thread_count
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


@repeats_warnings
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

    Examples:
        >>> import tomosar_plugin as ts
        >>> result = ts.benchmark("city.tif", "benchmark.html", methods=["sl1mmer"], trials=100)
        >>> result.height_error_m < result.resolution_m / 10
        True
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
    names = [pixel_method_named(method).name for method in methods]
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
    cells_m = rayleigh_resolution(kz_samples)
    if cells_m.max() < 1.05 * cells_m.min():
        return []
    return [
        f"Across the scene the resolution runs from {cells_m.min():.1f} to {cells_m.max():.1f} m. This "
        "report is for its median. Elsewhere, its distances and errors change in proportion."
    ]


_READY, _PAIRS_DONE = 0.5, 0.9
"""The progress at the end of each stage."""


def contenders_for(methods: Sequence[str], false_alarm: float, *, alone: bool = True) -> list[Contender]:
    """Return the reference and the methods, and with `alone` each also with its own candidates only."""
    ways = (True, False) if alone else (True,)
    others = [Contender(method, false_alarm, extra_starts) for extra_starts in ways for method in methods]
    return [Contender(REFERENCE, false_alarm), *others]


def prepare_detectors(
    space: Space, contenders: Sequence[Contender], feedback: Feedback, threads: int | None = None
) -> dict[Contender, Detect]:
    """Return each contender ready for pixels of unit noise power."""
    quiet = _Quiet(feedback)

    def prepare(method: str) -> dict[Contender, Detect]:
        """One thread takes all of a method's ways, which share its tuning or training."""
        feedback.info(f"Making {method} ready for these baselines.")
        return {each: _detector(space, each, quiet) for each in contenders if each.method == method}

    methods = list(dict.fromkeys(each.method for each in contenders))
    ready = {
        each: detect
        for part in map_tiles(prepare, methods, feedback, threads)
        for each, detect in part.items()
    }
    return {each: ready[each] for each in contenders}


def measure(
    space: Space,
    contenders: Sequence[Contender],
    trials: int,
    *,
    pairs: Sequence[Pair] = PAIRS,
    distances: Sequence[float] = DISTANCES,
    threads: int | None = None,
    feedback: Feedback | None = None,
) -> Benchmark:
    """Score the contenders on each kind of pair at each distance, and on singles of the same strengths."""
    feedback = feedback or Feedback()
    detectors = prepare_detectors(space, contenders, feedback.part(0, _READY), threads)
    cases = [(pair, distance) for pair in pairs for distance in distances]
    feedback.info(f"Inverting {len(cases) * trials:,} simulated pairs in {len(detectors)} ways.")
    work = partial(score_pairs, space, detectors, trials=trials)
    scored = map_tiles(lambda case: work(*case), cases, feedback.part(_READY, _PAIRS_DONE), threads)
    by_case = dict(zip(cases, scored, strict=True))
    levels_db = sorted({pair.snr_db for pair in pairs})
    lone = partial(score_singles, space, detectors, trials=SINGLES_PER_PAIR * trials)
    by_level = dict(
        zip(levels_db, map_tiles(lone, levels_db, feedback.part(_PAIRS_DONE, 1), threads), strict=True)
    )
    curves = {
        (each, pair): tuple(by_case[pair, distance][each] for distance in distances)
        for each in contenders
        for pair in pairs
    }
    singles = {(each, level): by_level[level][each] for each in contenders for level in levels_db}
    return Benchmark(space, tuple(contenders), tuple(distances), trials, curves, singles)


def _detector(space: Space, contender: Contender, feedback: Feedback) -> Detect:
    if contender.method == REFERENCE:
        return ExhaustiveSearch(space, contender.false_alarm, feedback)
    detector = prepare_detector(
        space.rates,
        None,
        Search((space.bounds[0, 0], space.bounds[0, 1])),
        method=contender.method,
        detection=Detection(contender.false_alarm, max_scatterers=2, noise_power=1.0),
        extra_starts=contender.extra_starts,
        feedback=feedback,
    )
    return lambda samples: detector.detect(samples, np.broadcast_to(space.rates, samples.shape))


class _Quiet(WarnOnce):
    """Passes on cancelling, and each warning once: the contenders would all say the same."""

    def info(self, message: str) -> None:
        pass

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        pass

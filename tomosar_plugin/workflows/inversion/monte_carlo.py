"""Run the Monte Carlo benchmark on one geometry, with threads, progress and cancelling."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tomosar_plugin.model.feedback import Feedback, WarnOnce
from tomosar_plugin.model.search import Detection, Search
from tomosar_plugin.simulation.benchmark import (
    DISTANCES,
    PAIRS,
    REFERENCE,
    SINGLES_PER_PAIR,
    Benchmark,
    Contender,
    Detector,
    Pair,
    score_pairs,
    score_singles,
)
from tomosar_plugin.simulation.exhaustive import ExhaustiveSearch
from tomosar_plugin.urban.space import Space
from tomosar_plugin.workflows.inversion.inverter import prepare_inverter
from tomosar_plugin.workflows.running.tiles import map_tiles

_READY, _PAIRS_DONE = 0.5, 0.9
"""The progress at the end of each stage."""


def contenders_for(methods: Sequence[str], false_alarm: float, *, alone: bool = True) -> list[Contender]:
    """Return the reference and the methods, and with `alone` each also with its own candidates only."""
    ways = (True, False) if alone else (True,)
    others = [Contender(method, false_alarm, extra_starts) for extra_starts in ways for method in methods]
    return [Contender(REFERENCE, false_alarm), *others]


def prepare_detectors(
    space: Space, contenders: Sequence[Contender], feedback: Feedback, threads: int | None = None
) -> dict[Contender, Detector]:
    """Return each contender ready for pixels of unit noise power."""
    quiet = _Quiet(feedback)

    def prepare(method: str) -> dict[Contender, Detector]:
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


def _detector(space: Space, contender: Contender, feedback: Feedback) -> Detector:
    if contender.method == REFERENCE:
        return ExhaustiveSearch(space, contender.false_alarm, feedback)
    inverter = prepare_inverter(
        space.rates,
        None,
        Search((space.bounds[0, 0], space.bounds[0, 1])),
        method=contender.method,
        detection=Detection(contender.false_alarm, max_scatterers=2, noise_power=1.0),
        extra_starts=contender.extra_starts,
        feedback=feedback,
    )
    return lambda samples: inverter.invert(samples, np.broadcast_to(space.rates, samples.shape))


class _Quiet(WarnOnce):
    """Passes on cancelling, and each warning once: the contenders would all say the same."""

    def info(self, message: str) -> None:
        pass

    def progress(self, fraction: float, seconds_left: float | None = None) -> None:
        pass

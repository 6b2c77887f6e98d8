"""A benchmark's report: what a stack can resolve, in plain words, tables and the papers' figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tomosar_plugin.io.reports.figures import panel_grid, png
from tomosar_plugin.io.reports.html_page import COLOURS, bullets, heading, page, percent, picture, table, text
from tomosar_plugin.records.search import Detection
from tomosar_plugin.simulation.doubles import (
    ANY_PHASE,
    BY_RATIO,
    BY_SNR,
    PAIRS,
    REFERENCE,
    RELIABLE,
    SINGLES_PER_PAIR,
    TYPICAL,
    Benchmark,
    Contender,
    Pair,
)

_MARKERS = "osD^vx+*P"
_FARTHEST_CELLS = 1.5
"""Beyond this the curves are flat."""


def answer(result: Benchmark) -> list[str]:
    """Return what the stack resolves with the first method asked for, as sentences of plain text."""
    first = result.contenders[1]
    single = result.singles[first, TYPICAL.snr_db]
    sentences = [
        f"The Rayleigh resolution of these {result.space.images} images is {_metres(result.resolution_m)} "
        "in height.",
        f"A lone scatterer of ordinary strength ({TYPICAL.snr_db:g} dB above the noise) gets its height to "
        f"about {_metres(single.rmse_m)} with {first.method}.",
    ]
    if single.rmse_m > 1.5 * single.bound_m:
        sentences.append(
            f"Noise alone would allow {_metres(single.bound_m)}, but some scatterers land on a wrong height "
            "that gives nearly the same phases. A narrower height range or more images would help."
        )
    for each in result.contenders:
        if each.method == first.method and each.extra_starts:
            usual = " (the inversions' default)" if each.false_alarm == Detection.false_alarm else ""
            sentences.append(
                f"At a false-alarm rate of {each.false_alarm:g}{usual}, two of them in one pixel, such as a "
                f"wall and the ground, are {_told_apart(result, each, ANY_PHASE)}. If they happen to be in "
                f"phase, the hardest case, they are {_told_apart(result, each, TYPICAL)}. "
                f"{percent(result.singles[each, TYPICAL.snr_db].false_doubles)} of lone scatterers are "
                "mistaken for two."
            )
    return sentences


def report_page(result: Benchmark, name: str, notes: Sequence[str]) -> str:
    """Return the page for the stack called `name`. The name and the notes are plain text."""
    parts = [
        bullets(answer(result)),
        text(
            "These are best cases, simulated on the stack's baselines: point scatterers that do not move, "
            "perfect calibration, a known noise power and at most two scatterers in a pixel. The stack's own "
            "pixels were not looked at."
        ),
        bullets(notes),
        *_tables(result),
        *_figures(result),
        *_definitions(result),
    ]
    return page(f"What can {name} resolve?", parts)


def detection_figure(result: Benchmark, pairs: Sequence[Pair], *, extra_starts: bool = True) -> Figure:
    """Return a panel of detection against distance for each kind of pair, with false doubles beside it."""
    figure, panels = panel_grid(len(pairs), 2, legend_in=1.9)
    shown = np.array(result.distances) <= _FARTHEST_CELLS
    for panel, pair in zip(panels, pairs, strict=True):
        panel.axhline(100 * RELIABLE, color="0.6", linewidth=0.8, linestyle=":")
        for index, each in enumerate(result.lineup(extra_starts=extra_starts)):
            false = result.singles[each, pair.snr_db].false_doubles
            label = f"{each.method}: {false:.{2 if false < 0.01 else 1}%}"
            curve = result.distances_m[shown], 100 * result.detected(each, pair)[shown]
            panel.plot(*curve, label=label, **_style(each, index))
        panel.set(ylim=(-2, 102), ylabel="Pairs found (%)")
        _label(panel, result, pair.words)
        panel.legend(
            title="False doubles",
            title_fontsize=9,
            fontsize=8,
            frameon=False,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )
    return figure


def estimates_figure(result: Benchmark, pair: Pair) -> Figure:
    """Return a panel for each contender: its estimates with error bars, the truth, and the bound about it."""
    lineup, shown = result.lineup(), np.array(result.distances) <= _FARTHEST_CELLS
    figure, panels = panel_grid(len(lineup), 2 if len(lineup) in (2, 4) else 3)
    distances_m = result.distances_m[shown]
    for index, (panel, each) in enumerate(zip(panels, lineup, strict=True)):
        scores = np.array([score[1:] for score in result.pairs[each, pair]])[shown]
        for truth_m, (mean_m, std_m, bound_m) in zip((distances_m, 0 * distances_m), scores.T, strict=True):
            bound = panel.fill_between(distances_m, truth_m - bound_m, truth_m + bound_m, color="0.88")
            (truth,) = panel.plot(distances_m, truth_m, color="#B2182B", linewidth=1)
            seen = np.isfinite(mean_m)
            style = _style(each, index) | {"linestyle": "none", "marker": "o"}
            bars = panel.errorbar(distances_m[seen], mean_m[seen], std_m[seen], capsize=2, **style)
        panel.set(ylim=np.array([-0.5, 2.0]) * result.resolution_m, ylabel="Height (m)")
        _label(panel, result, each.method)
        names = ["Truth", "± Cramér-Rao bound", "Mean ± std. deviation"]
        panel.legend([truth, bound, bars], names, fontsize=8, framealpha=1, loc="upper left")
    return figure


def _tables(result: Benchmark) -> list[str]:
    levels_db = [pair.snr_db for pair in BY_SNR]
    pairs, singles = [], []
    for each in result.contenders:
        scores = [result.singles[each, level] for level in levels_db]
        false = sorted(score.false_doubles for score in scores)
        distances = [_metres(result.resolved_m(each, pair)) for pair in PAIRS]
        pairs.append([_name(result, each), *distances, f"{percent(false[0])} to {percent(false[-1])}"])
        if each in result.lineup():
            coverage = result.singles[each, TYPICAL.snr_db].coverage
            singles.append([each.method, *(_metres(score.rmse_m) for score in scores), percent(coverage)])
    bounds = [_metres(result.singles[result.contenders[0], level].bound_m) for level in levels_db]
    return [
        heading("How far apart two scatterers must be"),
        text(
            f"The height difference from which on {RELIABLE:.0%} of the pairs are found. A dash means that "
            f"fewer are found even at {_metres(result.distances_m[-1])}."
        ),
        table(["Method", *(pair.words for pair in PAIRS), "False doubles"], pairs),
        heading("The height error of a lone scatterer"),
        text(
            "The root mean square, where exactly one was found. The last column is the share of errors "
            "within the reported standard deviation, which should be about 68%."
        ),
        table(
            ["Method", *(f"{level:g} dB" for level in levels_db), f"Covered at {TYPICAL.snr_db:g} dB"],
            [["Cramér-Rao bound", *bounds, ""], *singles],
        ),
    ]


def _figures(result: Benchmark) -> list[str]:
    sections = {
        "Detection by signal strength": (
            "Two equal scatterers in phase. Methods that reach the same fit share a curve.",
            detection_figure(result, BY_SNR),
        ),
        "Detection by amplitude ratio and phase": (
            "The signal strength is that of the stronger scatterer.",
            detection_figure(result, (TYPICAL, *BY_RATIO, ANY_PHASE)),
        ),
        "Estimates against the Cramér-Rao bound": (
            f"The heights of the pairs that were found ({TYPICAL.words}), from the true lower one. Close "
            "pairs count as found only when their errors are small, so their bars can be shorter than the "
            "bound.",
            estimates_figure(result, TYPICAL),
        ),
        "Each solver with its own candidates only": (
            "An inversion also refines a few starts that need no solver, and those can hide a weak one. Here "
            "they are left out, and the thresholds are set anew.",
            detection_figure(result, (TYPICAL, BY_SNR[-1], *BY_RATIO), extra_starts=False),
        ),
    }
    return [
        heading(title) + text(words) + picture(title, png(figure))
        for title, (words, figure) in sections.items()
    ]


def _definitions(result: Benchmark) -> list[str]:
    low_m, high_m = result.space.bounds[0]
    items = [
        f"Heights of {low_m:g} to {high_m:g} m were searched. Signal strength is a scatterer's power over "
        "the noise power in one image.",
        "A pair is found if exactly two scatterers are reported, each within three Cramér-Rao bounds and "
        "within half their distance of its true height.",
        "False doubles are lone scatterers of the same strength that are reported as two. A rate of "
        f"{result.contenders[0].false_alarm:g} was asked for, unless a row says otherwise.",
        "The reference, maximum-likelihood, tries every pair of heights and has its own threshold.",
        f"Each point is from {result.trials:,} seeded pairs, so it is good to about "
        f"{50 / result.trials**0.5:.1f} percentage points. False doubles are from "
        f"{SINGLES_PER_PAIR * result.trials:,} lone scatterers. All methods saw the same pixels.",
    ]
    return [heading("How this was measured"), bullets(items)]


def _told_apart(result: Benchmark, contender: Contender, pair: Pair) -> str:
    distance_m = result.resolved_m(contender, pair)
    if distance_m is not None:
        return f"told apart 9 times in 10 when their heights differ by {_metres(distance_m)} or more"
    share = result.detected(contender, pair)[-1]
    return f"told apart only {share:.0%} of the time even at {_metres(result.distances_m[-1])}"


def _name(result: Benchmark, contender: Contender) -> str:
    if contender.false_alarm != result.contenders[0].false_alarm:
        return f"{contender.method}, false alarms {contender.false_alarm:g}"
    return contender.method + ("" if contender.extra_starts else ", own candidates only")


def _metres(value: float | None) -> str:
    if value is None or not np.isfinite(value):
        return "\N{EN DASH}"
    return f"{value:.{2 if value < 1 else 1 if value < 100 else 0}f} m"


def _style(contender: Contender, index: int) -> dict[str, Any]:
    if contender.method == REFERENCE:
        return {"color": "black", "linestyle": "--", "linewidth": 1.4, "markersize": 4, "zorder": 3}
    colour, marker = COLOURS[(index - 1) % len(COLOURS)], _MARKERS[(index - 1) % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4, "fillstyle": "none", "linewidth": 1.2}


def _label(panel: Any, result: Benchmark, title: str) -> None:
    cell_m = result.resolution_m
    panel.set_title(title, fontsize=10, fontweight="bold", y=1.2)
    panel.set(xlim=(0, None), xlabel="Height difference (m)")
    panel.grid(color="0.93")
    panel.set_axisbelow(True)
    cells = panel.secondary_xaxis("top", functions=(lambda m: m / cell_m, lambda count: count * cell_m))
    cells.set_xlabel("Rayleigh cells", fontsize=8, color="0.35")
    cells.tick_params(labelsize=8, colors="0.35")

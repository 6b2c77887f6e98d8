"""The papers' figures from a benchmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tomosar_plugin.io.reports.figures import panel_grid
from tomosar_plugin.io.reports.html_page import COLOURS
from tomosar_plugin.simulation.doubles import REFERENCE, RELIABLE, Benchmark, Contender, Pair

_MARKERS = "osD^vx+"
_FARTHEST_CELLS = 1.5
"""Beyond this the curves are flat."""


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

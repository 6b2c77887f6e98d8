"""The papers' double-scatterer benchmark at 5% false doubles, as tables and pictures."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.geometries import REGULAR, SIX, UNEVEN
from tomosar_plugin.simulation.doubles import (
    ANY_PHASE,
    BY_RATIO,
    BY_SNR,
    DISTANCES,
    TYPICAL,
    Benchmark,
    Pair,
)
from tomosar_plugin.urban.methods import PIXEL_METHODS
from tomosar_plugin.workflows.inversion.benchmark import contenders_for, measure

GEOMETRIES = {"regular": REGULAR, "six": SIX, "uneven": UNEVEN}
_DISTANCES = (*DISTANCES[1:], 3.0)
_ROWS = {
    TYPICAL: (0.5, 0.6, 0.7, 1.0, 3.0),
    Pair(0): (0.8,),
    Pair(10): (0.5, 0.7),
    BY_RATIO[0]: (0.7,),
    BY_RATIO[1]: (1.0, 3.0),
    ANY_PHASE: (0.4, 3.0),
}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def pair_table(result: Benchmark) -> str:
    """Return detection in the cases that tell methods apart. Methods that end in one fit share a column."""
    reference, *finished = result.lineup()
    columns = {
        "Max. likelihood": [reference],
        "`bayesian`": [each for each in finished if each.method == "bayesian"],
        "Other methods": [each for each in finished if each.method != "bayesian"],
        **{f"`{each.method}` alone": [each] for each in result.lineup(extra_starts=False)[1:]},
    }
    columns = {name: group for name, group in columns.items() if group}
    rows = []
    for pair, distances in _ROWS.items():
        for distance in distances:
            index = result.distances.index(distance)
            found = [[result.detected(each, pair)[index] for each in group] for group in columns.values()]
            rows.append([f"{_kind(pair)} at {distance}", *(_span(shares, 2) for shares in found)])
    for level in (0, 6, 10):
        false = [[result.singles[each, level].false_doubles for each in group] for group in columns.values()]
        rows.append([f"*False doubles, {level} dB*", *(_span(shares, 3) for shares in false)])
    return table(["Pair and distance", *columns], rows)


def _span(values: Sequence[float], decimals: int) -> str:
    return " to ".join(dict.fromkeys(f"{value:.{decimals}f}" for value in (min(values), max(values))))


def single_table(result: Benchmark) -> str:
    """Return the error and the coverage on single scatterers, from the lowest method's to the highest's."""
    rows = []
    for pair in BY_SNR:
        scores = [result.singles[each, pair.snr_db] for each in result.lineup()[1:]]
        ratios = [score.rmse_m / score.bound_m for score in scores]
        rows.append([f"{pair.snr_db} dB", _span(ratios, 2), _span([score.coverage for score in scores], 2)])
    return table(["Single scatterer", "Height RMSE over the bound", "Errors within one reported sigma"], rows)


def _kind(pair: Pair) -> str:
    if not pair.in_phase:
        return "Any phase"
    return f"{pair.snr_db} dB" if pair.amplitude_ratio == 1 else f"Ratio {pair.amplitude_ratio}"


def save_pictures(result: Benchmark, name: str, folder: Path) -> None:
    """Write the report's figures as small PNG files."""
    from tomosar_plugin.io.reports.benchmark_report import detection_figure, estimates_figure
    from tomosar_plugin.io.reports.figures import png

    figures = {
        "snr": detection_figure(result, BY_SNR),
        "ratio": detection_figure(result, (TYPICAL, *BY_RATIO, ANY_PHASE)),
        "alone": detection_figure(result, (TYPICAL, Pair(10), *BY_RATIO), extra_starts=False),
        "estimates": estimates_figure(result, TYPICAL),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for kind, figure in figures.items():
        (folder / f"{name}-{kind}.png").write_bytes(png(figure, dpi=75))


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables of each geometry."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--geometries", nargs="+", choices=GEOMETRIES, default=list(GEOMETRIES))
    parser.add_argument("--methods", nargs="+", choices=PIXEL_METHODS, default=list(PIXEL_METHODS))
    parser.add_argument("--trials", type=int, default=2000, help="pairs of each kind at each distance")
    parser.add_argument("--pictures", type=Path, help="a folder for the figures")
    asked = parser.parse_args(arguments)
    for name in asked.geometries:
        contenders = contenders_for(asked.methods, 0.05)
        result = measure(GEOMETRIES[name], contenders, asked.trials, distances=_DISTANCES)
        print(f"## {name}\n", pair_table(result), single_table(result), sep="\n", flush=True)
        if asked.pictures:
            save_pictures(result, name, asked.pictures)


if __name__ == "__main__":
    main()

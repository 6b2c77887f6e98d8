"""Peak memory and time per pixel from import to LAS: ``python -m benchmarks.large_scene 1 10``.

With ``--memory-mb`` or ``--neighbours``, the peak that the run added is set against its budget.
"""

import argparse
import math
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomosar_plugin as ts
from benchmarks.raw_scene import DATES, write_scene
from benchmarks.timing import in_fresh_process, peak_mb
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.memory_watch import resident_mb

_SEARCH = ts.Search((-15, 120))
_WARM_UP_SIDE = 128
_USUAL_BUDGET_MB = 1000
_TUNING = "Tune and set thresholds"


def _run(folder: Path, side: int, limits: dict[str, Any], neighbours: bool) -> list[str]:
    """Return a table row for each stage, with the peak of the whole process until then."""
    raw, layer, dem = folder / "raw.tif", folder / "calibrated.tif", folder / "dem.tif"
    stages: dict[str, Callable[[], object]] = {
        "Import": lambda: ts.import_stack(
            folder, raw, dem=dem, dem_datum="ellipsoid", reference_date=DATES[0], **limits
        ),
        "Calibrate": lambda: ts.calibrate(raw, _SEARCH, layer, **limits),
        _TUNING: lambda: _tune(ts.open_stack(layer)),
        "Invert to LAS and maps": lambda: ts.invert(
            layer, _SEARCH, folder / "points.las", neighbours=neighbours, **limits
        ),
    }
    rows, times_s, before_mb = [], {}, resident_mb()
    for name, stage in stages.items():
        start_s, result = time.process_time(), stage()
        times_s[name] = time.process_time() - start_s
        rows.append(_row(side, name, times_s[name]))
    assert isinstance(result, ts.InversionResult)
    all_s = sum(times_s.values())
    rows.append(_row(side, f"All, {result.point_count:,} points", all_s))
    rows.append(_row(side, "All but tuning", all_s - times_s[_TUNING]))
    if budget_mb := limits.get("memory_mb"):
        rows.append(
            f"| {side**2:,} | Added, of a budget of {budget_mb} MB | | | {peak_mb() - before_mb:.0f} |"
        )
    return rows


def _tune(stack: ts.Stack) -> None:
    """Fill the cache, as the first inversion of these baselines would."""
    with StackReader(stack) as reader:
        prepare_detector(reader.kz_samples(), stack.timing, _SEARCH, method="hyperlista-abt")


def _row(side: int, stage: str, seconds: float) -> str:
    return f"| {side**2:,} | {stage} | {seconds:.1f} | {1e6 * seconds / side**2:.2f} | {peak_mb():.0f} |"


def _measure(side: int, limits: dict[str, Any], neighbours: bool) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TOMOSAR_CACHE_DIR"] = str(Path(scratch, "cache"))
        in_fresh_process(write_scene, Path(scratch), side)
        return "\n".join(in_fresh_process(_run, Path(scratch), side, limits, neighbours))


def main() -> None:
    """Print the table, after a small run that compiles."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", type=float, nargs="+", help="scene sizes, in millions of pixels")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--memory-mb", type=int)
    parser.add_argument("--neighbours", action="store_true", help=f"with {_USUAL_BUDGET_MB} MB unless given")
    arguments = parser.parse_args()
    limits = {"threads": arguments.threads}
    if arguments.memory_mb or arguments.neighbours:
        limits["memory_mb"] = arguments.memory_mb or _USUAL_BUDGET_MB
    _measure(_WARM_UP_SIDE, limits, arguments.neighbours)
    print("| Pixels | Stage | Process time (s) | Per pixel (µs) | Peak so far (MB) |\n|---|---|---|---|---|")
    for millions in arguments.millions:
        print(_measure(round(math.sqrt(1e6 * millions)), limits, arguments.neighbours), flush=True)


if __name__ == "__main__":
    main()

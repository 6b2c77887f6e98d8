"""The heights, window and cells of a tomogram: checked where given, and drawn from the stack where not."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import check_positive
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.signal.resolution import ambiguity, rayleigh_resolution

_FOREST_M = (-15.0, 60.0)
_ROUND_SIZES = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_ROUND_STEPS_M = (0.1, 0.25, 0.5, 1.0, 2.0)
_USUAL_LOOKS, _LOOKS_PER_IMAGE = 100, 4
_FEWEST_BANDS, _MOST_BANDS, _WIDEST_WINDOW = 5, 512, 201


@dataclass(frozen=True)
class Sampling:
    """How a stack's pixels become cells.

    Attributes:
        window: The rows and columns that are averaged, both odd.
        step: The rows and columns from one profile to the next.
        cell_size_m: The side of the cube's cells.
    """

    window: tuple[int, int]
    step: tuple[int, int]
    cell_size_m: float

    @property
    def halo(self) -> tuple[int, int]:
        """The rows and columns that a window reaches beyond its middle pixel."""
        return self.window[0] // 2, self.window[1] // 2

    def looks(self, stack: Stack) -> int:
        """Return how many pixels a whole window holds."""
        return int(np.minimum(self.window, stack.window.shape).prod())


def height_ends(span_m: Any) -> tuple[float | None, float | None]:
    """Return the lowest and highest height that a user gave, None for each left out."""
    try:
        low, high = (None, None) if span_m is None else span_m
    except (TypeError, ValueError):
        raise InputError(f"The heights are {span_m!r}. Give the lowest and the highest, as a pair.") from None
    return low, high


def plan_heights(
    kz: Floats, span_m: tuple[float | None, float | None] | None, step_m: float | None
) -> Floats:
    """Return the bands' heights: multiples of the step, so that one is the reference surface.

    The default range suits any forest, and is cut to 90% of the least ambiguity height in the scene.
    """
    if not kz.size or not np.ptp(kz, axis=1).max():
        raise InputError("The stack has no spread of baselines, so it holds no heights. Check its baselines.")
    resolution_m = float(rayleigh_resolution(kz[np.ptp(kz, axis=1).argmax()].astype(float)))
    scale = min(1, 0.9 * ambiguity(kz) / (_FOREST_M[1] - _FOREST_M[0]))
    ends = zip(height_ends(span_m), _FOREST_M, strict=True)
    low, high = (scale * usual if end is None else end for end, usual in ends)
    if not (isinstance(low, Real) and isinstance(high, Real) and -math.inf < low < high < math.inf):
        raise InputError(f"The heights run from {low!r} to {high!r} m. Give a lowest below the highest.")
    if step_m is None:
        step_m = max(step for step in _ROUND_STEPS_M if step <= max(resolution_m / 8, _ROUND_STEPS_M[0]))
    step_m = check_positive("height step", step_m)
    first, last = math.ceil(low / step_m - 1e-9), math.floor(high / step_m + 1e-9)
    if not _FEWEST_BANDS <= last - first + 1 <= _MOST_BANDS:
        raise InputError(
            f"Heights of {low:g} to {high:g} m in steps of {step_m:g} m make {last - first + 1} bands. "
            f"Change the range or the step to get {_FEWEST_BANDS} to {_MOST_BANDS}."
        )
    return np.round(np.arange(first, last + 1) * step_m, 9)


def plan_sampling(stack: Stack, window_m: float | None, cell_size_m: float | None) -> Sampling:
    """Return the window, and a step that gives every cell at least one profile."""
    pixel_m = stack.pixel_size_m
    if window_m is None:
        window_m = math.sqrt(max(_USUAL_LOOKS, _LOOKS_PER_IMAGE * stack.image_count) * math.prod(pixel_m))
    window_m = check_positive("window", window_m)
    rows, columns = (2 * int(window_m / side_m / 2 + 0.01) + 1 for side_m in pixel_m)
    if not 1 < max(rows, columns) <= _WIDEST_WINDOW:
        raise InputError(
            f"A window of {window_m:g} m is {rows} by {columns} pixels. Give "
            f"{2 * min(pixel_m):.3g} to {(_WIDEST_WINDOW - 1) * min(pixel_m):.3g} m, or leave it out."
        )
    if cell_size_m is None:
        least_m = 0.99 * max(*pixel_m, window_m / 4)
        decade = 10.0 ** math.floor(math.log10(least_m))
        cell_size_m = next(size * decade for size in _ROUND_SIZES if size * decade >= least_m)
    if check_positive("cell size", cell_size_m) < 0.98 * max(pixel_m):
        raise InputError(
            f"The cell size is {cell_size_m:g} m, finer than the stack's pixels, which would leave holes. "
            f"Give {max(pixel_m):.3g} m or more, or leave it out."
        )
    down, across = (max(1, int(cell_size_m / side_m + 0.02)) for side_m in pixel_m)
    return Sampling((rows, columns), (min(down, rows), min(across, columns)), float(cell_size_m))


def plan_record(heights_m: Floats, sampling: Sampling) -> dict[str, Any]:
    """Return the plan as the provenance holds it."""
    return {
        "height_m": heights_m[[0, -1]].tolist(),
        "height_step_m": round(float(heights_m[1] - heights_m[0]), 9),
        "window_pixels": sampling.window,
        "step_pixels": sampling.step,
        "cell_size_m": sampling.cell_size_m,
    }


def report_plan(heights_m: Floats, sampling: Sampling, feedback: Feedback) -> None:
    """Log the plan."""
    feedback.info(
        f"Heights of {heights_m[0]:g} to {heights_m[-1]:g} m in {len(heights_m)} bands, from windows of "
        f"{sampling.window[0]} by {sampling.window[1]} pixels, in cells of {sampling.cell_size_m:g} m."
    )

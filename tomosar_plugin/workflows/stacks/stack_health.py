"""Warn before a stack that cannot give right heights is inverted."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomosar_plugin.calibration.arcs import SPARE_IMAGES
from tomosar_plugin.calibration.flattening import Ground
from tomosar_plugin.calibration.health import Fault, Sample, WrongFlattening, diagnose
from tomosar_plugin.calibration.ps import Candidates, joined, pick_candidates, unit
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.feedback import Feedback, NoProgress
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.side_by_side import Runner, in_turn
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import OrbitGeometry, has_orbits
from tomosar_plugin.records.stack_sources import LevelTerrain
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.feasibility import check_kz
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.workflows.running.threads import one_blas_thread
from tomosar_plugin.workflows.stacks.defaults import search_for

_MOST_PIXELS = 40_000
_MOST_SAMPLES = 800_000
_PATCHES_PER_SIDE = 3
_CELL = 4
_WELL_FITTED = 0.85
_USUAL_HEIGHTS_M = (-30.0, 120.0)

MISREAD = ("The stack looks upside down", "The flattening looks wrong")
"""How the warnings start after which a wider search is no remedy."""

_LOST = {
    "none": "no phase",
    "ellipsoid": "the flat-earth phase",
    "terrain": "the flat-earth and terrain phase",
}
_SETTINGS = {"none": "None", "ellipsoid": "Flat earth", "terrain": "Flat earth and terrain"}

_UNCALIBRATED = (
    "The stack looks uncalibrated: its persistent scatterers agree with their neighbours, but fit no height "
    'on their own. Heights will be wrong. Run "Calibrate phase" (calibrate) first, and invert the layer that '
    "it makes."
)
_POORLY_CALIBRATED = (
    "The stack's calibration fits poorly: its persistent scatterers agree with their neighbours, but fit no "
    'height on their own. Run "Calibrate phase" (calibrate) again, with the ranges that you invert with and '
    "a shorter smoothing distance."
)


def warn_if_unhealthy(reader: StackReader, search: Search, feedback: Feedback) -> None:
    """Warn, and name the fix, if a bounded sample looks uncalibrated, upside down or wrongly flattened.

    A stack with too few images or persistent scatterers to tell gets no warning.
    """
    fault = find_fault(reader, search, feedback)
    if fault is Fault.UNCALIBRATED:
        feedback.warn(_POORLY_CALIBRATED if reader.stack.screen else _UNCALIBRATED)
    _warn_of_import(fault, reader.stack, feedback)


def warn_if_unexamined(reader: StackReader, search: Search, feedback: Feedback) -> None:
    """Do as `warn_if_unhealthy` does, unless a calibration fitted well: it has recorded what it found."""
    stack = reader.stack
    if not (stack.network and stack.screen and (stack.screen.coherence_after or 0) > _WELL_FITTED):
        warn_if_unhealthy(reader, search, feedback)


def warn_before_calibrating(
    reader: StackReader, search: Search, feedback: Feedback, run: Runner = in_turn
) -> None:
    """Warn, and name the fix, if a bounded sample of the stack shows a fault that calibration cannot cure."""
    _warn_of_import(find_fault(reader, search, feedback, run, calibrating=True), reader.stack, feedback)


def find_fault(
    reader: StackReader,
    search: Search,
    feedback: Feedback,
    run: Runner = in_turn,
    *,
    calibrating: bool = False,
) -> Fault | WrongFlattening | None:
    """Return the fault that a bounded sample of the stack shows, if any. It makes no progress."""
    stack, kz_samples = reader.stack, reader.kz_samples()
    check_kz(kz_samples)
    space = _generous_space(kz_samples.mean(axis=0, dtype=float), stack.timing, search)
    if space.images < space.axes + SPARE_IMAGES:
        return None
    with one_blas_thread():
        sample = _sample(reader, feedback, run)
        sample = sample._replace(calibrated=None) if calibrating else sample
        places_m = sample.raw.pixels * np.array(stack.pixel_size_m)
        return diagnose(sample, places_m, space, NoProgress(feedback), run)


def upside_down_warning(stack: Stack) -> str:
    """Return what to tell the user of a stack whose heights are mirrored."""
    setting = "off (conjugate=False)" if stack.conjugated else "on (conjugate=True)"
    phase = f'"Reverse the phase sign" {setting}'
    if has_orbits(stack.geometry):
        return (
            "The stack looks upside down: its heights make a likelier town with the opposite sign. Its "
            "baselines come from orbits, so only the phase's sign can be wrong. Import it again with "
            f"{phase}. Calibrating does not cure this."
        )
    return (
        "The stack looks upside down: its heights make a likelier town with the opposite sign. Either the "
        "baselines (or kz) or the phase have the wrong sign. Heights cannot tell which, and the wrong "
        "correction turns subsidence into uplift. Look at a motion that you know in this stack's result: "
        "subsidence must be negative, and tall buildings rise in summer. If the motion is right, or your "
        "baselines are positive below the line of sight, import or build the stack again and switch "
        '"Reverse the baseline sign" (reverse_baselines). If the motion is reversed too, do so with '
        f"{phase} instead. Change only one. Calibrating does not cure this."
    )


def flattening_warning(stack: Stack, fault: WrongFlattening) -> str:
    """Return what to tell the user of a stack whose images have not lost the phase that it declares."""
    declared, best = _declared_flattening(stack), fault.likelier[0]
    cause = (
        f"The flattening looks wrong: the images are taken to have lost {_LOST[declared]}, but the ground is "
        f"level only if they have lost {_LOST[best]}. Heights will be wrong, and neither calibrating nor a "
        "wider search cures this."
    )
    if not isinstance(stack.geometry, OrbitGeometry):
        return (
            f"{cause} This stack has no orbits with which to remove the rest. Flatten the images to the DEM "
            "in your processor, or import its own files with their orbits."
        )
    settings = [f'"{_SETTINGS[name]}" (flattening="{name}")' for name in fault.likelier]
    others = "".join(f" The scene fits {setting} about as well." for setting in settings[1:])
    return f'{cause} Import the stack again with "Phase already removed" set to {settings[0]}.{others}'


def _declared_flattening(stack: Stack) -> str:
    if stack.flattened_to is None:
        return "none"
    return "ellipsoid" if stack.flattened_to == LevelTerrain(0.0) != stack.terrain else "terrain"


def _warn_of_import(fault: Fault | WrongFlattening | None, stack: Stack, feedback: Feedback) -> None:
    if isinstance(fault, WrongFlattening):
        feedback.warn(flattening_warning(stack, fault))
    elif fault is Fault.UPSIDE_DOWN:
        feedback.warn(upside_down_warning(stack))


def _generous_space(kz: Floats, timing: Timing, search: Search) -> Space:
    """Widen a search to what a city has: heights and motion that it leaves out would pass for a fault."""
    usual = search_for(kz, timing, _USUAL_HEIGHTS_M).spans
    if search.seasonal_mm or search.thermal_mm_per_c:
        usual = {axis: span for axis, span in usual.items() if axis in (*search.spans, "velocity_mm_yr")}
    spans: dict[str, Any] = usual | search.spans
    spans["height_m"] = min(*usual["height_m"], *search.height_m), max(*usual["height_m"], *search.height_m)
    wide = replace(search, **spans)
    return Space(np.vstack([kz, timing.motion_rates(wide)]), np.array(list(wide.spans.values())))


def _sample(reader: StackReader, feedback: Feedback, run: Runner) -> Sample:
    stack = reader.stack
    patches = sample_patches(stack.window, stack.image_count)
    parts = run(lambda patch: pick_candidates(reader.read(patch), patch, _CELL), patches)

    def read_again(variant: Stack) -> Candidates:
        with StackReader(variant, reader.files) as other:
            return joined(_same_pixels(other, *pair, feedback) for pair in zip(patches, parts, strict=True))

    feedback.check()
    calibrated, bare = joined(parts), replace(stack, screen=None)
    raw = read_again(bare) if stack.screen else calibrated
    other_sign = None
    if stack.flattened_to != stack.terrain:
        other_sign = read_again(replace(bare, conjugated=not stack.conjugated))
    return Sample(calibrated, raw, other_sign, _ground(reader, raw.pixels), _declared_flattening(stack))


def _ground(reader: StackReader, pixels: Integers) -> Ground:
    if not len(pixels):
        return Ground(np.empty((0, 3)), np.empty((0, 3)), np.empty(0))
    rows, columns = pixels.T.astype(float)
    surface_m = reader.surface_m(rows, columns)
    circles = reader.view.circles(rows, columns, surface_m)
    places_ecef = circles.point_at(surface_m)
    return Ground(places_ecef.T, (circles.point_at(surface_m + 1) - places_ecef).T, surface_m)


def _same_pixels(reader: StackReader, patch: Window, points: Candidates, feedback: Feedback) -> Candidates:
    feedback.check()
    index = (points.pixels - np.array([patch.row, patch.column])) @ np.array([patch.columns, 1])
    return points._replace(phasors=unit(reader.read(patch).samples[index]) * (points.phasors != 0))


def sample_patches(window: Window, images: int) -> list[Window]:
    """Return the middles of equal parts of a window, which fill it if it is small."""
    pixels = min(_MOST_PIXELS, _MOST_SAMPLES // images) // _PATCHES_PER_SIDE**2
    most_rows = max(math.isqrt(pixels), pixels * _PATCHES_PER_SIDE // window.columns)
    downs = _middles(window.row, window.rows, most_rows)
    return [
        Window(row, column, rows, columns)
        for row, rows in downs
        for column, columns in _middles(window.column, window.columns, max(1, pixels // rows))
    ]


def _middles(first: int, count: int, most: int) -> list[tuple[int, int]]:
    parts = min(_PATCHES_PER_SIDE, count)
    size = min(most, count // parts)
    return [(first + part * count // parts + (count // parts - size) // 2, size) for part in range(parts)]

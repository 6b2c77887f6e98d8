"""Leave dates out of a stack."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date, datetime

from tomosar_plugin.io.dates import only_date, readings
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import MapGeometry, OrbitGeometry


def without_dates(stack: Stack, excluded: Iterable[date | str], feedback: Feedback) -> Stack:
    """Return the stack without the images of some dates, each of which it must have."""
    dates = stack.timing.dates
    days = {
        _stack_date(item, dates) for item in ([excluded] if isinstance(excluded, str | date) else excluded)
    }
    if not days:
        return stack
    kept = [index for index, day in enumerate(dates) if day not in days]
    if kept and stack.reference_index not in kept:
        stack = _with_new_reference(stack, kept)
        feedback.info(f"The reference date is now {dates[stack.reference_index]}.")
    stack = stack.keep(kept)
    feedback.info(f"Left out {', '.join(map(str, sorted(days)))}. {len(kept)} images remain.")
    return stack


def _stack_date(item: date | str, dates: tuple[date, ...]) -> date:
    given = item.date() if isinstance(item, datetime) else item
    day = given if isinstance(given, date) else only_date(str(given))
    if day is None:
        fault = "can be read in more than one way" if readings(str(given)) else "is no date"
        raise InputError(f"The date to exclude, {item!r}, {fault}. Write it as in {dates[0]}.")
    if day not in dates:
        nearest = min(dates, key=lambda other: abs(other - day))
        raise InputError(
            f"The date to exclude, {day}, is not in the stack, which runs from {min(dates)} to {max(dates)}. "
            f"The nearest is {nearest}."
        )
    return day


def _with_new_reference(stack: Stack, kept: list[int]) -> Stack:
    """Count the baselines from the kept image that is nearest in time to the reference."""
    dates, geometry = stack.timing.dates, stack.geometry
    old = dates[stack.reference_index]
    new = min(kept, key=lambda index: abs(dates[index] - old))
    if isinstance(geometry, MapGeometry) and geometry.orbits:
        return replace(stack, reference_index=new)
    if stack.interferograms or isinstance(geometry, OrbitGeometry) or not geometry.baselines_m:
        reason = "every interferogram holds it" if stack.interferograms else "its track defines the geometry"
        raise InputError(
            f"The reference date, {old}, cannot be excluded: {reason}. "
            "Keep it, or prepare the stack again with another reference."
        )
    baselines_m = tuple(baseline_m - geometry.baselines_m[new] for baseline_m in geometry.baselines_m)
    return replace(stack, reference_index=new, geometry=replace(geometry, baselines_m=baselines_m))

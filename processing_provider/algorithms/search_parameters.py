"""The search ranges, which calibrating and inverting share."""

from dataclasses import dataclass, replace

import tomosar_plugin as ts

from ..parameters import Call, Choice, Number
from ..translation import tr

_HEIGHT, _VELOCITY, _SEASONAL, _THERMAL = "height_m", "velocity_mm_yr", "seasonal_mm", "thermal_mm_per_c"
_WORDS = {
    _HEIGHT: tr("heights of {low:g} to {high:g} m"),
    _VELOCITY: tr("velocities of {low:g} to {high:g} mm/yr"),
    _SEASONAL: tr("seasonal amplitudes of {low:g} to {high:g} mm"),
    _THERMAL: tr("thermal motion of {low:g} to {high:g} mm per degree"),
}


def _end(name: str, label: str, meaning: str, *, advanced: bool = True) -> Number:
    explanation = f"{meaning} {tr('Drawn from the stack if not set.')}"
    return Number(name, label, explanation, optional=True, decimals=2, advanced=advanced)


MOTION: Choice[tuple[str, ...] | None] = Choice(
    "MOTION",
    tr("Motion"),
    tr(
        "What to estimate besides height. Automatic takes the terms that the stack's dates can support, "
        "with thermal in place of seasonal motion if the stack has temperatures."
    ),
    options={
        tr("Automatic"): None,
        tr("None (3-D)"): (),
        tr("Linear (4-D)"): (_VELOCITY,),
        tr("Linear and seasonal (5-D)"): (_VELOCITY, _SEASONAL),
        tr("Seasonal (4-D)"): (_SEASONAL,),
        tr("Linear and thermal (5-D)"): (_VELOCITY, _THERMAL),
        tr("Thermal (4-D)"): (_THERMAL,),
    },
)
RANGES = {
    _HEIGHT: (
        _end(
            "HEIGHT_MIN",
            tr("Lowest height (m)"),
            tr("The lowest height sought, counted from the terrain."),
            advanced=False,
        ),
        _end(
            "HEIGHT_MAX",
            tr("Highest height (m)"),
            tr("The highest height sought: a little above the tallest building."),
            advanced=False,
        ),
    ),
    _VELOCITY: (
        _end(
            "VELOCITY_MIN",
            tr("Lowest velocity (mm/yr)"),
            tr("Negative is away from the sensor, as in subsidence."),
        ),
        _end("VELOCITY_MAX", tr("Highest velocity (mm/yr)"), tr("Positive is towards the sensor.")),
    ),
    _SEASONAL: (
        _end(
            "SEASONAL_MIN",
            tr("Lowest seasonal amplitude (mm)"),
            tr("Negative is away from the sensor on the peak day."),
        ),
        _end(
            "SEASONAL_MAX",
            tr("Highest seasonal amplitude (mm)"),
            tr("Positive is towards the sensor on the peak day."),
        ),
    ),
    _THERMAL: (
        _end(
            "THERMAL_MIN",
            tr("Lowest thermal motion (mm/°C)"),
            tr("Negative is away from the sensor when warmer."),
        ),
        _end(
            "THERMAL_MAX",
            tr("Highest thermal motion (mm/°C)"),
            tr("Positive is towards the sensor when warmer."),
        ),
    ),
}
PEAK_DAY = Number(
    "SEASONAL_PEAK_DAY",
    tr("Seasonal peak (day of the year)"),
    tr("The day on which the yearly motion peaks. If not set, 200 in the north and 17 in the south."),
    optional=True,
    minimum=1,
    maximum=366,
    decimals=0,
    advanced=True,
)
HEIGHT_PARAMETERS = RANGES[_HEIGHT]
FOREST_HEIGHTS = (
    HEIGHT_PARAMETERS[0],
    replace(
        HEIGHT_PARAMETERS[1], help=tr("Some metres above the tallest trees. Drawn from the stack if not set.")
    ),
)
SEARCH_PARAMETERS = (
    *HEIGHT_PARAMETERS,
    MOTION,
    *RANGES[_VELOCITY],
    *RANGES[_SEASONAL],
    PEAK_DAY,
    *RANGES[_THERMAL],
)


@dataclass(frozen=True)
class SearchRequest:
    """What the user chose of a search. None stands for whatever is left to the stack."""

    ends: dict[str, tuple[float | None, float | None]]
    motion: tuple[str, ...] | None
    peak_day: float | None

    @classmethod
    def read(cls, call: Call) -> "SearchRequest":
        """Read the parameters, and refuse a setting of a motion term that is switched off."""
        motion = MOTION.read(call)
        ends = {axis: (low.read(call), high.read(call)) for axis, (low, high) in RANGES.items()}
        for axis in {_VELOCITY, _SEASONAL, _THERMAL} - set(RANGES if motion is None else motion):
            for parameter in (*RANGES[axis], PEAK_DAY) if axis == _SEASONAL else RANGES[axis]:
                if parameter.read(call) is not None:
                    raise parameter.refusal(tr("it is set, but Motion leaves this term out. Change either."))
        return cls(ends, motion, PEAK_DAY.read(call))

    @classmethod
    def read_heights(cls, call: Call) -> "SearchRequest":
        """Read the parameters of a tool that knows no motion."""
        low, high = HEIGHT_PARAMETERS
        return cls({_HEIGHT: (low.read(call), high.read(call))}, (), None)

    def search(self, stack: ts.Stack, feedback: ts.Feedback) -> ts.Search:
        """Return the search, completed from the stack, and log it."""
        drawn = ts.default_search(
            stack,
            velocity=self._wanted(_VELOCITY),
            seasonal=self._wanted(_SEASONAL),
            thermal=self._wanted(_THERMAL),
        )
        spans = {axis: self._span(axis, span) for axis, span in drawn.spans.items()}
        search = ts.Search(
            spans[_HEIGHT], spans.get(_VELOCITY), spans.get(_SEASONAL), self.peak_day, spans.get(_THERMAL)
        )
        ranges = [_WORDS[axis].format(low=low, high=high) for axis, (low, high) in spans.items()]
        feedback.info(tr("Searching {ranges}.").format(ranges=", ".join(ranges)))
        if self.motion is None and len(spans) == 1:
            feedback.info(tr("Motion is not estimated: the dates cannot support it. Set Motion to insist."))
        return search

    def _wanted(self, axis: str) -> bool | None:
        if self.motion is not None:
            return axis in self.motion
        is_set = self.ends[axis] != (None, None) or (axis == _SEASONAL and self.peak_day is not None)
        return is_set or None

    def _span(self, axis: str, drawn: tuple[float, float]) -> tuple[float, float]:
        low, high = self.ends[axis]
        return drawn[0] if low is None else low, drawn[1] if high is None else high

"""What real stacks suffer from, as settings of the simulated city."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.settings import check_count, check_number

DECAY_LAWS = ("exponential", "gaussian", "random-walk")
CITY_IMAGES = 30
"""How many images the city has unless told."""
BASELINE_SPAN_M = 300.0
"""How far apart its tracks may lie unless told."""

_NUMBERS = {
    "farmland_share": (0, 1),
    "farmland_db": (-20, 40),
    "subsidence_mm_yr": (0, 2000),
    "empty_share": (0, 1),
    "atmosphere_rad": (0, 100),
    "river_m": (0, 10_000),
    "far_shore_mm_yr": (0, 2000),
    "seam_rad": (-7, 7),
    "settlement_mm": (0, 2000),
    "eastward_mm_yr": (-2000, 2000),
}
_COUNTS = {
    "repeat_days": (1, 366),
    "gap_days": (1, 10_000),
    "gap_after": (1, 199),
    "empty_image": (0, 199),
    "seam_row": (1, 7999),
    "built_image": (1, 199),
    "demolished_image": (1, 199),
}
_NEEDS = (
    ("gap_after", "gap_days"),
    ("empty_image", "empty_share"),
    ("empty_share", "empty_image"),
    ("far_shore_mm_yr", "river_m"),
    ("seam_rad", "seam_images"),
    ("seam_images", "seam_rad"),
    ("seam_row", "seam_rad"),
    ("settlement_days", "settlement_mm"),
)
"""Settings that would do nothing without another."""
_CHANGES = ("settlement_mm", "built_image", "demolished_image")
_NEED_TIME = ("farmland_share", "subsidence_mm_yr", "far_shore_mm_yr", "settlement_mm", "eastward_mm_yr")


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """Departures of the simulated city from the ideal. Each is off by default, and all can be combined.

    Images count from 0 in the order of their dates, and rows from 0 in the north.

    Attributes:
        farmland_share: The share of the blocks without a building that are farmed, 0 to 1. Each has four
            parcels of clutter that decorrelates, and a few point targets that last.
        farmland_db: The clutter's power over the noise. Parcels differ by up to 3 dB either way.
        farmland_days: The shortest and longest time in which a parcel's coherence falls to 1/e.
        farmland_laws: The laws of decay that the parcels take in turn: ``exponential``, ``gaussian``, and
            ``random-walk``, in which only the phase wanders.
        gains_db: A gain for each image, which scales its echoes and its noise.
        subsidence_mm_yr: How fast the middle of the bowl sinks, vertically.
        repeat_days: The time between images. If None, they are drawn from 72 passes 11 days apart.
        gap_days: The time between the two images on either side of a gap.
        gap_after: How many images come before the gap. Half of them if None.
        empty_image: An image whose last rows hold zeros.
        empty_share: The share of its rows that do.
        atmosphere_rad: Turbulence: the RMS difference of an image's phase between places 1 km apart.
        phase_offsets: Whether each image has a random phase of its own.
        river_m: The width of a river without scatterers, which runs from west to east, north of the middle.
        far_shore_mm_yr: How fast all that lies north of the river sinks, vertically, on top of the bowl.
        seam_rad: A phase added from `seam_row` southwards.
        seam_images: The images that have the seam.
        seam_row: The first row beyond the seam. The middle one if None.
        settlement_mm: How far one building sinks, vertically, around the date of the middle image.
        settlement_days: How long that takes.
        built_image: The first image in which another building stands.
        demolished_image: The first image in which a third is gone.
        eastward_mm_yr: How fast the middle of a patch in the north-east moves east, with its buildings.

    Examples:
        >>> import tomosar_plugin as ts
        >>> conditions = ts.Conditions(repeat_days=12, gap_days=700, gap_after=3)
        >>> dates = ts.simulate_stack("gap.tif", blocks=1, image_count=8, conditions=conditions).timing.dates
        >>> (dates[3] - dates[2]).days
        700
    """

    farmland_share: float = 0.0
    farmland_db: float = 10.0
    farmland_days: tuple[float, float] = (15.0, 60.0)
    farmland_laws: Sequence[str] = DECAY_LAWS
    gains_db: Sequence[float] = ()
    subsidence_mm_yr: float = 11.0
    repeat_days: int | None = None
    gap_days: int | None = None
    gap_after: int | None = None
    empty_image: int | None = None
    empty_share: float = 0.0
    atmosphere_rad: float = 0.0
    phase_offsets: bool = False
    river_m: float = 0.0
    far_shore_mm_yr: float = 0.0
    seam_rad: float = 0.0
    seam_images: Sequence[int] = ()
    seam_row: int | None = None
    settlement_mm: float = 0.0
    settlement_days: int = 120
    built_image: int | None = None
    demolished_image: int | None = None
    eastward_mm_yr: float = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: _number(name, getattr(self, name), *span) for name, span in _NUMBERS.items()
        }
        for name, span in _COUNTS.items():
            if getattr(self, name) is not None:
                checked[name] = check_count(f"condition {name}", getattr(self, name), *span)
        checked["settlement_days"] = check_count("condition settlement_days", self.settlement_days, 1, 10_000)
        checked["gains_db"] = tuple(_number("gains_db", gain, -60, 60) for gain in self._listed("gains_db"))
        checked["seam_images"] = tuple(
            check_count("condition seam_images", image, 0, 199) for image in self._listed("seam_images")
        )
        checked["farmland_days"], checked["farmland_laws"] = self._checked_days(), self._checked_laws()
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.phase_offsets, bool):
            raise InputError(f"The condition phase_offsets is {self.phase_offsets!r}. Give True or False.")
        for name, needed in _NEEDS:
            if self._given(name) and not self._given(needed):
                raise InputError(f"The condition {name} does nothing without {needed}. Give both or neither.")

    @property
    def changes(self) -> tuple[str, ...]:
        """The names of the given conditions that each befall a building of their own."""
        return tuple(filter(self._given, _CHANGES))

    def _given(self, name: str) -> bool:
        return bool(getattr(self, name) != getattr(Conditions, name))

    def _listed(self, name: str) -> tuple[Any, ...]:
        values = getattr(self, name)
        if isinstance(values, str | dict) or not isinstance(values, Iterable):
            raise InputError(f"The condition {name} is {values!r}. Give a list.")
        return tuple(values)

    def _checked_days(self) -> tuple[float, ...]:
        days = tuple(_number("farmland_days", each, 0.1, 10_000) for each in self._listed("farmland_days"))
        if len(days) != 2 or days[0] > days[1]:
            raise InputError(f"The condition farmland_days is {days}. Give two times: shortest, longest.")
        return days

    def _checked_laws(self) -> tuple[str, ...]:
        laws = self._listed("farmland_laws")
        if not laws or any(law not in DECAY_LAWS for law in laws):
            raise InputError(f"The condition farmland_laws is {laws}. Give some of {', '.join(DECAY_LAWS)}.")
        return laws


def typical_settings(images: int, blocks: int) -> dict[str, dict[str, Any]]:
    """Return, by the name of each fault, the arguments of `Conditions` that give a city a typical case."""
    late = range(images - images // 3, images)
    return {
        "farmland": {"farmland_share": 1},
        "gains": {"gains_db": [2 * (image in late) for image in range(images)]},
        "fast subsidence": {"subsidence_mm_yr": 60},
        "gap": {"gap_days": 726},
        "empty date": {"empty_image": images // 3, "empty_share": 0.5},
        "atmosphere": {"atmosphere_rad": 2, "phase_offsets": True},
        # In calm air, calibration's arcs would bridge the river.
        "river": {"river_m": 34 * blocks, "far_shore_mm_yr": 5, "atmosphere_rad": 8},
        "seam": {"seam_rad": 1.5, "seam_images": late, "seam_row": 30 * blocks},
        "settlement": {"settlement_mm": 20},
        "new building": {"built_image": images // 2},
        "demolition": {"demolished_image": images // 2},
        "eastward motion": {"eastward_mm_yr": 10},
    }


def typical_conditions(names: Iterable[str], images: int, blocks: int) -> Conditions:
    """Return some of `typical_settings` together. Where two disagree, the later one there holds."""
    typical = typical_settings(images, blocks)
    chosen = [typical[name] for name in sorted(names, key=list(typical).index)]
    return Conditions(**{key: value for settings in chosen for key, value in settings.items()})


def check_fit(conditions: Conditions, images: int, rows: int, widest_river_m: float) -> None:
    """Refuse conditions that name images, rows or room that the city does not have."""
    if len(conditions.gains_db) not in (0, images):
        raise InputError(f"There are {len(conditions.gains_db)} gains for {images} images. Give one each.")
    numbered = [
        ("gap_after", conditions.gap_after, 1, images),
        ("empty_image", conditions.empty_image, 0, images),
        ("seam_row", conditions.seam_row, 1, rows),
        ("built_image", conditions.built_image, 1, images),
        ("demolished_image", conditions.demolished_image, 1, images),
        *(("seam_images", image, 0, images) for image in conditions.seam_images),
    ]
    for name, value, first, end in numbered:
        if value is not None:
            check_count(f"condition {name}", value, first, end - 1)
    if conditions.river_m > widest_river_m:
        raise InputError(
            f"A river of {conditions.river_m:g} m leaves no far shore. "
            f"Give at most {widest_river_m:g} m, or more blocks."
        )


def check_single_pass(conditions: Conditions) -> None:
    """Refuse conditions that single-pass pairs cannot show."""
    for name in _NEED_TIME:
        if getattr(conditions, name) not in (0, getattr(Conditions, name)):
            raise InputError(
                f"Nothing moves or decorrelates in a single pass, so the condition {name} would do nothing. "
                "Leave it out, or simulate repeat passes."
            )


def _number(name: str, value: object, least: float, most: float) -> float:
    number = check_number(f"condition {name}", value, least, most)
    if number is None:
        raise InputError(f"The condition {name} is None. Give a number from {least:g} to {most:g}.")
    return number

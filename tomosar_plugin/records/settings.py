"""Refuse a setting that is not a number of the right kind, and declare the numbers that a method takes.

`name` is what a message calls the setting.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from tomosar_plugin.records.errors import InputError


def check_count(name: str, value: object, least: int, most: int) -> int:
    """Return a whole number in its range."""
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"The {name} is {value!r}. Give a whole number from {least:,} to {most:,}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """Return a finite number above 0."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"The {name} is {value!r}. Give a number above zero, or leave it out.")
    return float(value)


def check_number(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float | None:
    """Return an optional setting as a float, or refuse it."""
    if value is None:
        return None
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        span = f" from {least:g} to {most:g}" if most < math.inf else f" of {least:g} or more"
        raise InputError(
            f"The {name} is {value!r}. Give a number{span if least > -math.inf else ''}, or leave it out."
        )
    return float(value)


@dataclass(frozen=True)
class Option:
    """A number that the user may set.

    Attributes:
        low: The least value allowed.
        high: The greatest.
        default: The value if none is given. If None, it is tuned.
        whole: Whether it is a count.
    """

    low: float
    high: float
    default: float | None = None
    whole: bool = False

    def allows(self, value: object) -> bool:
        """Return whether a value is usable."""
        if not (isinstance(value, Real) and self.low <= float(value) <= self.high):
            return False
        return not self.whole or float(value).is_integer()


def checked_options(method: str, options: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, float]:
    """Return the defaults overlaid with what a user gave. None stands for the default."""
    for name, value in given.items():
        if name not in options:
            raise InputError(
                f"{method} has no option {name!r}. It takes {', '.join(options) or 'no options'}."
            )
        option = options[name]
        if value is not None and not option.allows(value):
            raise InputError(
                f"The option {name} of {method} is {value!r}. Give a "
                f"{'whole ' * option.whole}number from {option.low:g} to {option.high:g}."
            )
    pairs = [*((name, option.default) for name, option in options.items()), *given.items()]
    return {name: float(value) for name, value in pairs if value is not None}

"""The numbers that users may set for a method."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from tomosar_plugin.model.errors import InputError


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

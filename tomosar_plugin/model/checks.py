"""Refuse a setting that is not a number of the right kind. `name` is what the message calls it."""

import math
from numbers import Integral, Real

from tomosar_plugin.model.errors import InputError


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

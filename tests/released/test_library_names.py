import dataclasses
import inspect

from released_names import assert_as_released

import tomosar_plugin as ts
from tomosar_plugin.forest.methods import METHODS as ESTIMATORS
from tomosar_plugin.records.points import UNITS
from tomosar_plugin.urban.methods import METHODS

MADE_BY_USERS = (
    ts.Area,
    ts.CloudSubset,
    ts.Conditions,
    ts.Detection,
    ts.ReferencePoint,
    ts.Search,
    ts.Table,
    ts.Viewing,
)
STACK_MEMBERS = (
    "centre files image_count keep path pixel_size_m polarisation polarisations reference_index rows columns "
    "timing window"
)


def call_lines(name, function):
    arguments = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    named = [each for each in arguments if each.kind is not each.VAR_KEYWORD]
    yield f"{name} needs ({', '.join(each.name for each in named if each.default is each.empty)})"
    for place, each in enumerate(arguments, 1):
        where = f"place {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.description
        default = "" if each.default is each.empty else f", by default {each.default!r}"
        yield f"{name} takes {each.name}: {where}{default}"


def class_lines(name, kind):
    yield from (f"{name} is a kind of {base.__name__}" for base in kind.__mro__[1:])
    if kind in MADE_BY_USERS:
        yield from call_lines(name, kind)
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*fields, *vars(kind)}:
        if not member.startswith("_") and (kind is not ts.Stack or member in STACK_MEMBERS.split()):
            yield f"{name} has {member}"
            if member not in fields and inspect.isroutine(method := getattr(kind, member)):
                yield from call_lines(f"{name}.{member}", method)


def library_lines():
    for name in ts.__all__:
        thing = getattr(ts, name)
        yield from (class_lines if inspect.isclass(thing) else call_lines)(name, thing)
    for name, method in (METHODS | ESTIMATORS).items():
        yield f"method {name}"
        yield from (f"method {name} takes {option}" for option in method.options)
    yield from (f"point field {name}" for name in UNITS)


def test_the_library_keeps_its_public_names():
    assert_as_released("library.txt", list(library_lines()))

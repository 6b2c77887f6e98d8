"""Conditions on points, in the language of a point cloud layer's filter in QGIS. None is run as code."""

import ast
import re
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Flags
from tomosar_plugin.records.errors import InputError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf'{_NUMBER}|"[^"]*"|\w+|<>|[<>!=]=|\S')
_SIGNS = {"=": "==", "<>": "!=", "^": "**"} | {
    sign: sign for sign in ("==", "!=", "<=", ">=", *"<>+-*/%(),", "and", "or", "not", "in")
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.fmod,
    ast.Pow: np.power,
}
_Column = Callable[[str], Any]


class Condition:
    """A test of each point. Making one refuses text that cannot be understood, or names no field."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self._names = text, list(names)
        try:
            self._tree = ast.parse(" ".join(map(self._word, _TOKEN.findall(text))), mode="eval").body
            self.holds(lambda _: np.zeros(0))
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise self._refusal("it is no complete condition") from error

    def holds(self, column: _Column) -> Flags:
        """Return which points meet it, given a function from a field's name to its values."""
        with np.errstate(all="ignore"):
            return np.asarray(self._truth(self._tree, column) & np.ones(len(column(self._names[0])), bool))

    def _word(self, token: str) -> str:
        if token.lower() in _SIGNS:
            return _SIGNS[token.lower()]
        if re.fullmatch(_NUMBER, token):
            return repr(min(float(token), 1e308))
        # QGIS calls return_number ReturnNumber.
        for spelling in (str, lambda name: name.replace("_", "").lower()):
            if (wanted := spelling(token.strip('"'))) in (known := [spelling(name) for name in self._names]):
                return f"field_{known.index(wanted)}"
        raise self._refusal(f"{token} is none of the fields {', '.join(self._names)}")

    def _truth(self, node: ast.expr, column: _Column) -> Any:
        match node:
            case ast.BoolOp(op, parts):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(join, [self._truth(part, column) for part in parts])
            case ast.UnaryOp(ast.Not(), part):
                return ~self._truth(part, column)
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [right]):
                listed = right.elts if isinstance(right, ast.Tuple) else [right]
                values = self._number(left, column)
                found = reduce(
                    np.logical_or, [values == self._number(each, column) for each in listed], np.False_
                )
                return found if isinstance(op, ast.In) else ~found
            case ast.Compare(left, [op], [right]):
                return _COMPARISONS[type(op)](self._number(left, column), self._number(right, column))
        raise self._refusal("each part must be one comparison")

    def _number(self, node: ast.expr, column: _Column) -> Any:
        match node:
            case ast.Constant(float(value)):
                return np.float64(value)
            case ast.Name(name):
                return np.asarray(column(self._names[int(name.removeprefix("field_"))]), float)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, part):
                return self._number(part, column) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self._number(left, column), self._number(right, column))
        raise self._refusal("only fields and numbers can be compared")

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"The filter {self.text!r:.200} cannot be used: {fault}. Clear it, or write it like "
            "velocity < -2 AND coherence >= 0.8, with AND, OR, NOT, IN and arithmetic."
        )

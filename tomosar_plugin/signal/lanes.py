"""Lanes: one number for each pixel of a block, held in one vector register, for use inside kernels.

A kernel is written as if for one pixel, but each of its numbers holds `LANES` pixels, and each
operation is one vector instruction. The usual operators work, mixed freely with scalars.
Comparisons give masks, and `where` takes the place of `if`. Unlike loops left to the compiler's
vectoriser, this keeps sums in registers and compiles quickly.

An array's first axis is its pixels. A block that runs past the last pixel repeats that pixel.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from tomosar_plugin.signal.kernel import allocator

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

LANES = 16 if "+avx512f" in _FEATURES else 8
"""Pixels in a block. Every lane does the same arithmetic, so no result depends on this."""

VECTOR = ir.VectorType(ir.FloatType(), LANES)
INDEX = ir.IntType(32)


class RealLanesType(types.Type):  # type: ignore[misc]
    """A real number in each lane."""


class ComplexLanesType(types.Type):  # type: ignore[misc]
    """A complex number in each lane, with the real and the imaginary parts apart."""


class MaskType(types.Type):  # type: ignore[misc]
    """A truth value in each lane."""


REAL = RealLanesType(f"RealLanes{LANES}")
COMPLEX = ComplexLanesType(f"ComplexLanes{LANES}")
MASK = MaskType(f"Mask{LANES}")

register_model(RealLanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(MaskType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)
register_model(ComplexLanesType)(
    lambda manager, kind: models.StructModel(manager, kind, [("real", REAL), ("imag", REAL)])
)
make_attribute_wrapper(ComplexLanesType, "real", "real")
make_attribute_wrapper(ComplexLanesType, "imag", "imag")

Parts = tuple[Any, Any]
"""The real and the imaginary vector of a value in generated code. A real value's second is None."""


def widest(*kinds: Any) -> Any:
    """Return the lane type that holds each of these lane or scalar types."""
    return COMPLEX if any(kind == COMPLEX or isinstance(kind, types.Complex) for kind in kinds) else REAL


def split(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """Return a value's parts, repeating a scalar in every lane."""
    if kind in (REAL, MASK):
        return value, None
    if kind == COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if isinstance(kind, types.Complex):
        value = context.cast(builder, value, kind, types.complex64)
        real, imag = (_repeat(builder, builder.extract_value(value, part)) for part in (0, 1))
        return real, imag
    return _repeat(builder, context.cast(builder, value, kind, types.float32)), None


def join(builder: Any, parts: Parts) -> Any:
    """Return the value that has these parts."""
    return parts[0] if parts[1] is None else cgutils.make_anonymous_struct(builder, parts)


def constant(value: float) -> Any:
    """Return a vector constant."""
    return ir.Constant(VECTOR, [value] * LANES)


def llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Call one of LLVM's elementwise functions."""
    signature = ir.FunctionType(VECTOR, [VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors)


def define(function: Any, emit: Callable[..., Parts], result: Any = None, scalars: bool = False) -> Any:
    """Teach numba a function of lanes.

    Args:
        function: The operator or Python function that kernels call.
        emit: Generates the code, from a builder and the parts of each argument.
        result: The result's type. If None, the widest of the arguments' types.
        scalars: Whether a call with scalars alone is ours too. Operators leave those to numba.
    """
    count = emit.__code__.co_argcount - 1

    def result_of(*kinds: Any) -> Any:
        lanes = [kind in (REAL, COMPLEX, MASK) for kind in kinds]
        known = all(lane or isinstance(kind, types.Number) for lane, kind in zip(lanes, kinds, strict=True))
        return (result or widest(*kinds)) if known and (scalars or any(lanes)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [split(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        return join(builder, emit(builder, *parts))

    typers = [lambda a: result_of(a), lambda a, b: result_of(a, b), lambda a, b, c: result_of(a, b, c)]
    type_callable(function)(lambda context: typers[count - 1])
    ours = (RealLanesType, ComplexLanesType, MaskType)
    if scalars:
        patterns = [[types.Any] * count]
    elif count == 1:
        patterns = [[kind] for kind in ours]
    else:
        patterns = [[left, right] for left in ours for right in (*ours, types.Number)]
        patterns += [[types.Number, right] for right in ours]
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)
    return function


def _repeat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), scalar, INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(INDEX, LANES), [0] * LANES))


Lanes = Any
"""A value of one of the lane types, or an array of them. It exists only in compiled code."""

_ZERO = constant(0.0)


def _function(result: Any = None) -> Callable[[Callable[..., Parts]], Callable[..., Lanes]]:
    """Turn a code generator into the function that kernels call, without its first argument."""

    def register(emit: Callable[..., Parts]) -> Callable[..., Lanes]:
        def function(*values: Lanes) -> Lanes:
            raise TypeError(f"{emit.__name__} exists only inside compiled kernels")

        function.__name__, function.__doc__ = emit.__name__, emit.__doc__
        define(function, emit, result, scalars=True)
        return function

    return register


def _imag(value: Parts) -> Any:
    return _ZERO if value[1] is None else value[1]


def _partwise(operation: Callable[[Any, Any], Any], a: Parts, b: Parts) -> Parts:
    real = operation(a[0], b[0])
    return (real, None) if a[1] is None and b[1] is None else (real, operation(_imag(a), _imag(b)))


def _product(builder: Any, a: Parts, b: Parts, total: Parts) -> Parts:
    def add(left: Any, right: Any, onto: Any) -> Any:
        if left is None or right is None:
            return onto
        return builder.fmul(left, right) if onto is None else llvm(builder, "fmuladd", left, right, onto)

    minus = None if a[1] is None else builder.fneg(a[1])
    return add(minus, b[1], add(a[0], b[0], total[0])), add(a[1], b[0], add(a[0], b[1], total[1]))


def _each(operation: Callable[[Any], Any], a: Parts) -> Parts:
    return operation(a[0]), None if a[1] is None else operation(a[1])


def _comparison(sign: str) -> Callable[..., Parts]:
    return lambda builder, a, b: (builder.fcmp_ordered(sign, a[0], b[0]), None)


def _define_operators() -> None:
    arithmetic: dict[str, Callable[..., Parts]] = {
        "add": lambda builder, a, b: _partwise(builder.fadd, a, b),
        "sub": lambda builder, a, b: _partwise(builder.fsub, a, b),
        "mul": lambda builder, a, b: _product(builder, a, b, (None, None)),
        "truediv": _quotient,
    }
    for name, emit in arithmetic.items():
        define(getattr(operator, name), emit)
        define(getattr(operator, "i" + name), emit)
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        define(getattr(operator, name), _comparison(sign), MASK)
    define(operator.neg, lambda builder, a: _each(builder.fneg, a))
    define(operator.and_, lambda builder, a, b: (builder.and_(a[0], b[0]), None), MASK)
    define(operator.or_, lambda builder, a, b: (builder.or_(a[0], b[0]), None), MASK)
    define(operator.invert, lambda builder, a: (builder.not_(a[0]), None), MASK)


def _quotient(builder: Any, a: Parts, b: Parts) -> Parts:
    if b[1] is not None:
        raise TypeError("lanes can be divided only by real numbers")
    return _each(lambda part: builder.fdiv(part, b[0]), a)


_define_operators()


@_function()
def spread(builder: Any, scalar: Parts) -> Parts:
    """Return a real or complex scalar in every lane."""
    return scalar


@_function()
def mul_add(builder: Any, a: Parts, b: Parts, total: Parts) -> Parts:
    """Return ``a * b + total``, fused where the processor can."""
    return _product(builder, a, b, total)


@_function(COMPLEX)
def from_parts(builder: Any, real: Parts, imag: Parts) -> Parts:
    """Return ``real + j imag``."""
    return real[0], imag[0]


@_function(COMPLEX)
def conj(builder: Any, a: Parts) -> Parts:
    """Return the complex conjugate."""
    return a[0], builder.fneg(_imag(a))


@_function(REAL)
def power(builder: Any, a: Parts) -> Parts:
    """Return the squared magnitude."""
    square = builder.fmul(a[0], a[0])
    return square if a[1] is None else llvm(builder, "fmuladd", a[1], a[1], square), None


@_function(REAL)
def sqrt(builder: Any, a: Parts) -> Parts:
    """Return the square root of a real number."""
    return llvm(builder, "sqrt", a[0]), None


@_function()
def where(builder: Any, mask: Parts, a: Parts, b: Parts) -> Parts:
    """Return `a` in the lanes of `mask` and `b` in the others."""
    return _partwise(lambda left, right: builder.select(mask[0], left, right), a, b)


@_function(REAL)
def maximum(builder: Any, a: Parts, b: Parts) -> Parts:
    """Return the larger of two real numbers, or `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a[0], b[0]), a[0], b[0]), None


@_function(REAL)
def minimum(builder: Any, a: Parts, b: Parts) -> Parts:
    """Return the smaller of two real numbers, or `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a[0], b[0]), a[0], b[0]), None


@_function(types.boolean)
def any_lane(builder: Any, mask: Parts) -> Parts:
    """Return whether the mask holds in any lane."""
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(mask[0], bits), bits(0)), None


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = llvm(builder, "fmuladd", total, x, constant(coefficient))
    return total


@_function(COMPLEX)
def phasor(builder: Any, turns: Parts) -> Parts:
    """Return ``exp(2 pi j turns)`` within 1e-6, from the series of the half angle."""
    x = builder.fsub(turns[0], llvm(builder, "rint", turns[0]))
    square = builder.fmul(x, x)
    series = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(13)]
    cosine = _polynomial(builder, square, series[0::2])
    sine = builder.fmul(x, _polynomial(builder, square, series[1::2]))
    return _product(builder, (cosine, sine), (cosine, sine), (None, None))


@_function(REAL)
def exp(builder: Any, a: Parts) -> Parts:
    """Return the exponential of a real number, held between 2 ** -120 and 2 ** 120."""
    x = builder.fmul(a[0], constant(1 / math.log(2)))
    for sign, limit in ((">", constant(-120.0)), ("<", constant(120.0))):
        x = builder.select(builder.fcmp_ordered(sign, x, limit), x, limit)
    whole = llvm(builder, "rint", x)
    series = [math.log(2) ** n / math.factorial(n) for n in range(7)]
    integers = ir.VectorType(INDEX, LANES)
    exponent = builder.fptosi(builder.fadd(whole, constant(127.0)), integers)
    scale = builder.bitcast(builder.shl(exponent, ir.Constant(integers, [23] * LANES)), VECTOR)
    return builder.fmul(scale, _polynomial(builder, builder.fsub(x, whole), series)), None


@_function(REAL)
def log(builder: Any, a: Parts) -> Parts:
    """Return the logarithm of a positive number, from its exponent and the series of the area tangent."""
    integers = ir.VectorType(INDEX, LANES)
    bits, shift = builder.bitcast(a[0], integers), ir.Constant(integers, [23] * LANES)
    exponent = builder.ashr(builder.sub(bits, builder.bitcast(constant(0.75), integers)), shift)
    rest = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), VECTOR)
    x = builder.fdiv(builder.fsub(rest, constant(1.0)), builder.fadd(rest, constant(1.0)))
    series = builder.fmul(x, _polynomial(builder, builder.fmul(x, x), [2 / n for n in (1, 3, 5, 7, 9)]))
    return llvm(builder, "fmuladd", builder.sitofp(exponent, VECTOR), constant(math.log(2)), series), None


_ALIGNMENT = 4 * LANES


def lane_intrinsic(typing: Callable[..., Any]) -> Callable[..., Lanes]:
    """Turn a function that gives a signature and a code generator into one that kernels call."""
    return cast("Callable[..., Lanes]", intrinsic(typing))


def _each_lane(context: Any, builder: Any, signature: Any, values: Any, visit: Any) -> None:
    """Call `visit(lane, part, pointer)` in a loop over the floats at ``array[rows, *index]``."""
    kind, rows_kind, index_kind = signature.args[:3]
    if kind.dtype not in (types.float32, types.complex64):
        raise TypeError(f"lanes move float32 and complex64, not {kind.dtype}")
    array = context.make_array(kind)(context, builder, values[0])
    index = [
        context.cast(builder, value, source, types.intp)
        for value, source in zip(cgutils.unpack_tuple(builder, values[2]), index_kind, strict=True)
    ]
    one = context.get_constant(types.intp, 1)
    last = builder.sub(builder.extract_value(array.shape, 0), one)
    with cgutils.for_range(builder, one.type(LANES)) as loop:
        if rows_kind == REAL:
            row = builder.fptosi(builder.extract_element(values[1], loop.index), one.type)
        else:
            row = builder.add(context.cast(builder, values[1], rows_kind, types.intp), loop.index)
        row = builder.select(builder.icmp_unsigned("<", row, last), row, last)
        item = cgutils.get_item_pointer(context, builder, kind, array, [row, *index])
        floats = builder.bitcast(item, ir.FloatType().as_pointer())
        for part in range(2 if kind.dtype == types.complex64 else 1):
            visit(loop.index, part, builder.gep(floats, [INDEX(part)]))


def _lane_pointer(builder: Any, vector: Any, lane: Any) -> Any:
    return builder.gep(builder.bitcast(vector, ir.FloatType().as_pointer()), [lane])


@lane_intrinsic
def load(typing: Any, array: Any, rows: Any, index: Any) -> Any:
    """Return ``array[rows, *index]``. `rows` is a block's first pixel, or lanes of row numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [cgutils.alloca_once(builder, VECTOR) for _ in range(2)]

        def read(lane: Any, part: int, pointer: Any) -> None:
            builder.store(builder.load(pointer), _lane_pointer(builder, parts[part], lane))

        _each_lane(context, builder, signature, values, read)
        imag = builder.load(parts[1]) if signature.return_type == COMPLEX else None
        return join(builder, (builder.load(parts[0]), imag))

    return widest(array.dtype)(array, rows, index), generate


@lane_intrinsic
def store(typing: Any, array: Any, first: Any, index: Any, value: Any) -> Any:
    """Write lanes to ``array[first : first + LANES, *index]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = split(context, builder, value, values[3])
        parts = [cgutils.alloca_once_value(builder, part) for part in vectors if part is not None]

        def write(lane: Any, part: int, pointer: Any) -> None:
            builder.store(builder.load(_lane_pointer(builder, parts[part], lane)), pointer)

        _each_lane(context, builder, signature, values, write)

    return types.void(array, first, index, value), generate


@lane_intrinsic
def _as_lanes(typing: Any, floats: Any) -> Any:
    """View float32 memory as real lanes, or complex64 memory as complex lanes."""
    kind = types.Array(widest(floats.dtype), 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(floats)(context, builder, values[0])
        view = context.make_array(kind)(context, builder)
        intp = source.nitems.type
        address = builder.add(builder.ptrtoint(source.data, intp), intp(_ALIGNMENT - 1))
        data = builder.inttoptr(builder.and_(address, intp(-_ALIGNMENT)), view.data.type)
        size = builder.mul(source.itemsize, intp(LANES))
        count = builder.sub(builder.udiv(source.nitems, intp(LANES)), intp(1))
        context.populate_array(
            view, data=data, shape=[count], strides=[size], itemsize=size, meminfo=source.meminfo
        )
        context.nrt.incref(builder, floats, values[0])
        return view._getvalue()

    return kind(floats), generate


@allocator
def real_lanes(count: int) -> Lanes:
    """Return a flat array of real lanes that hold zero."""
    return _as_lanes(np.zeros((count + 1) * LANES, np.float32))


@allocator
def complex_lanes(count: int) -> Lanes:
    """Return a flat array of complex lanes that hold zero."""
    return _as_lanes(np.zeros((count + 1) * LANES, np.complex64))

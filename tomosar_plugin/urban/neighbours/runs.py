"""Lanes of adjacent numbers in a row of float32. Each moves with one instruction, and is not checked."""

from typing import Any

from numba import types

from tomosar_plugin.signal.lanes import INDEX, LANES, REAL, VECTOR, lane_intrinsic


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 1, "C"):
        raise TypeError(f"a run lies in a contiguous row of float32, not in {kind}")
    row = context.make_array(kind)(context, builder, values[0])
    return builder.bitcast(builder.gep(row.data, [values[1]]), VECTOR.as_pointer())


@lane_intrinsic
def load_run(typing: Any, row: Any, first: Any) -> Any:
    """Return ``row[first : first + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=4)

    return REAL(row, types.intp), generate


@lane_intrinsic
def store_run(typing: Any, row: Any, first: Any, value: Any) -> Any:
    """Write lanes to ``row[first : first + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values), align=4)

    return types.void(row, types.intp, REAL), generate


@lane_intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], INDEX(lane)) for lane in range(LANES)]
        while half := len(terms) // 2:
            terms = list(map(builder.fadd, terms[:half], terms[half:]))
        return terms[0]

    return types.float32(REAL), generate

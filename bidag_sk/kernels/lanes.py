"""Operations on many bits or numbers at once, which numba has no words for.

LLVM turns them into what the processor has. They give the same result on any.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

LANE_BYTES, _LINE_BYTES = 128, 64


def aligned(array: np.ndarray) -> np.ndarray:
    """A contiguous copy that starts a cache line, so that no load spans two."""
    memory = np.empty(array.nbytes + _LINE_BYTES, np.uint8)
    start = -memory.__array_interface__["data"][0] % _LINE_BYTES
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


class Lanes(types.Type):
    """A row of `LANE_BYTES`, held in registers. ``+`` and ``*`` work lane by lane."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * LANE_BYTES // dtype.bitwidth
        super().__init__(f"lanes of {dtype}")


@extending.register_model(Lanes)
class LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, row = signature.args[:2]
    data = context.make_array(matrix)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, context.get_value_type(Lanes(matrix.dtype)).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], row, types.int64)])


@extending.intrinsic
def _load(typing_context: Any, matrix: Any, row: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return Lanes(matrix.dtype)(matrix, row), emit


@extending.intrinsic
def _store(typing_context: Any, matrix: Any, row: Any, lanes: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.none(matrix, row, Lanes(matrix.dtype)), emit


@extending.intrinsic
def _sum_lanes(typing_context: Any, lanes: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half, index = arguments[0], lanes.count // 2, ir.IntType(32)
        while half:
            low, high = (
                builder.shuffle_vector(vector, vector, ir.VectorType(index, half)(list(places)))
                for places in (range(half), range(half, 2 * half))
            )
            vector, half = builder.fadd(low, high), half // 2
        return builder.extract_element(vector, index(0))

    return lanes.dtype(lanes), emit


def _define(operation: Any, instruction: str) -> None:
    @extending.type_callable(operation)
    def _kind(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    @extending.lower_builtin(operation, Lanes, Lanes)
    def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_float = isinstance(signature.return_type.dtype, types.Float)
        return getattr(builder, "f" * is_float + instruction)(*arguments)


_define(operator.add, "add")
_define(operator.mul, "mul")


@extending.intrinsic
def _count_bits(typing_context: Any, word: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), emit


@extending.intrinsic
def _lowest_bit(typing_context: Any, word: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


#: In compiled code, ``load(array, i)`` and ``store(array, i, lanes)`` take the i-th run of
#: `LANE_BYTES` in a contiguous array. ``sum_lanes`` is for floats.
load: Callable[[Any, Any], Any] = _load
store: Callable[[Any, Any, Any], None] = _store
sum_lanes: Callable[[Any], float] = _sum_lanes

#: In compiled code, how many bits of an int64 are set, and the place of the lowest.
count_bits: Callable[[int], int] = _count_bits
lowest_bit: Callable[[int], int] = _lowest_bit

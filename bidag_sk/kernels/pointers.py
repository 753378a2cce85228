"""Let a kernel call a function that is chosen at run time, with data of the function's own type.

A kernel that took each score's arrays as an argument would be compiled again for each score, and
could not call a user's Python. It takes two addresses instead.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.compiler_lock import global_compiler_lock

from bidag_sk.kernels.cache import enable_cache
from bidag_sk.kernels.compiled import OPTIONS, Reference

PYTHON_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Pinned:
    """A named tuple of contiguous arrays and 64-bit numbers, laid out as compiled code holds it."""

    def __init__(self, bundle: tuple) -> None:
        self.bundle, self.words = bundle, np.array(_words(bundle), np.int64)
        self.address = self.words.__array_interface__["data"][0]


class Bound(NamedTuple):
    """The addresses for `call`. They are good for as long as ``owner`` lives."""

    function: int
    data: int
    owner: Any

    def __call__(self, question: Pinned) -> None:
        """From Python."""
        PYTHON_FUNCTION(self.function)(self.data, question.address)


class Callee:
    """A compiled ``function(data, question)``, which gets both as by `by_reference`."""

    def __init__(self, function: Callable[[Any, Any], None]) -> None:
        options = OPTIONS | {"no_cfunc_wrapper": False, "no_cpython_wrapper": True}
        self.compiled, self.address = numba.njit(**options)(function), 0
        enable_cache(self.compiled)

    def bind(self, data: tuple, question: Pinned) -> Bound:
        if not self.address:
            kinds = tuple(Reference(numba.typeof(each)) for each in (data, question.bundle))
            with global_compiler_lock:
                self.compiled.compile(kinds)
                result = self.compiled.overloads[kinds]
                name = result.fndesc.llvm_cfunc_wrapper_name
                self.address = result.library.get_pointer_to_function(name)
        pinned = Pinned(data)
        return Bound(self.address, pinned.address, pinned)


def writeable(value: Any) -> Any:
    """A read-only array is another type to numba, and would be compiled for again."""
    if isinstance(value, tuple):
        return type(value)(*map(writeable, value))
    is_locked = isinstance(value, np.ndarray) and not value.flags.writeable
    return np.array(value) if is_locked else value


def _words(value: Any) -> list[int]:
    if isinstance(value, tuple):
        return [word for each in value for word in _words(each)]
    if isinstance(value, np.ndarray):  # Two owners, which we never use, come first.
        assert value.flags.c_contiguous
        address = value.__array_interface__["data"][0]
        return [0, 0, value.size, value.itemsize, address, *value.shape, *value.strides]
    return [int(np.float64(value).view(np.int64)) if isinstance(value, float) else value]


@extending.intrinsic
def _call(typing_context: Any, function: Any, data: Any, question: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        callee = ir.FunctionType(ir.VoidType(), [pointer, pointer]).as_pointer()
        addresses = [builder.inttoptr(each, pointer) for each in arguments[1:]]
        builder.call(builder.inttoptr(arguments[0], callee), addresses)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


#: In compiled code, ``call(function, data, question)`` with three addresses.
call: Callable[[int, int, int], None] = _call

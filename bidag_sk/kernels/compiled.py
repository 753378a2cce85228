"""Compile our loops with numba, and let them call a function that is chosen at run time.

Compiled code never allocates: its caller passes every array. That lets us switch off numba's
reference counting, whose atomic updates slow small functions severalfold and make threads that
share tables wait for each other. It also means that compiled code must not return an array, and
that a `step` may be called only from our own `kernel` functions.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AttributeTemplate

from bidag_sk.kernels.cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. No flag may assume finite values: tables hold -inf.
# Sum into a local variable, never into an array's element: for an element, the order of the sum is
# picked at run time from the arrays' addresses, so one seed would no longer give one result.
# All functions have the same flags, because numba compiles a step again for each set of them.
OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    enable_cache(compiled)
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, extending.register_jitable(**OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a step that LLVM inlines, so that the loops that call it can vectorise."""
    return cast(Function, extending.register_jitable(forceinline=True, **OPTIONS)(function))


def pasted(function: Function) -> Function:
    """Compile a step that numba itself copies into each caller.

    It may therefore return a view of an array. A large step with one caller also compiles sooner
    so, since all that it calls is optimised once less.
    """
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


class Reference(types.Type):
    """A pointer to a named tuple, whose fields read as the tuple's do."""

    def __init__(self, bundle: Any) -> None:
        self.bundle = bundle
        super().__init__(f"reference to {bundle}")

    @property
    def key(self) -> Any:
        return self.bundle

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        return "ref", (self.bundle,)


@extending.register_model(Reference)
class ReferenceModel(extending.models.PrimitiveModel):
    """Tells numba that a `Reference` is a plain pointer in LLVM."""

    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.bundle).get_value_type().as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    """Tells numba the type of each field of a `Reference`."""

    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        fields = kind.bundle.fields
        return kind.bundle[fields.index(name)] if name in fields else None


@extending.lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, kind.bundle.fields.index(name)))


@extending.intrinsic
def _by_reference(typing_context: Any, bundle: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(bundle)(bundle), emit


#: In compiled code, turns a named tuple of arrays into one pointer to pass to steps. Passing it by
#: value copies seven words per array at every call, which doubles the time to compile. The pointer
#: is into the caller's stack, so never return it.
by_reference: Callable[[Any], Any] = _by_reference

#: Casts for compiled code. A step is compiled again for each integer type that it is given, and an
#: unsigned index needs no check for wrapping around, which lets a loop vectorise.
signed: Callable[[Any], int] = cast(Any, np.int64)
unsigned: Callable[[Any], int] = cast(Any, np.uint64)


# ------------------------------------------------------------------------------------------------
# Calls through a function pointer
# A kernel that took each score's arrays as an argument would be compiled again for each score, and
# could not call a user's Python. It takes the addresses of a function and of its data instead.

PYTHON_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Pinned:
    """A named tuple of contiguous arrays and 64-bit numbers, laid out as compiled code holds it."""

    def __init__(self, bundle: tuple) -> None:
        self.bundle = bundle
        self.words = np.array(_words(bundle), np.int64)
        self.address = self.words.__array_interface__["data"][0]


class Bound(NamedTuple):
    """A function and its data, as addresses for `call`. They are valid while ``owner`` lives."""

    function: int
    data: int
    owner: Any

    def __call__(self, query: Pinned) -> None:
        """Call the function from Python."""
        PYTHON_FUNCTION(self.function)(self.data, query.address)


class Callee:
    """Compiles ``function(data, query)`` for `call`. Both arguments arrive as a `Reference`."""

    def __init__(self, function: Callable[[Any, Any], None]) -> None:
        options = OPTIONS | {"no_cfunc_wrapper": False, "no_cpython_wrapper": True}
        self.compiled = numba.njit(**options)(function)
        self.address = 0
        enable_cache(self.compiled)

    def bind(self, data: tuple, query: Pinned) -> Bound:
        """Compile the function if that is still to do, and pair it with ``data``."""
        if not self.address:
            kinds = tuple(Reference(numba.typeof(each)) for each in (data, query.bundle))
            with global_compiler_lock:
                self.compiled.compile(kinds)
                result = self.compiled.overloads[kinds]
                name = result.fndesc.llvm_cfunc_wrapper_name
                self.address = result.library.get_pointer_to_function(name)
        pinned = Pinned(data)
        return Bound(self.address, pinned.address, pinned)


def writeable(value: Any) -> Any:
    """Copy the read-only arrays in a value, since numba would compile again for their type."""
    if isinstance(value, tuple):
        return type(value)(*map(writeable, value))
    is_locked = isinstance(value, np.ndarray) and not value.flags.writeable
    return np.array(value) if is_locked else value


def _words(value: Any) -> list[int]:
    """The 64-bit words of a value in numba's memory layout."""
    if isinstance(value, tuple):
        return [word for each in value for word in _words(each)]
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        address = value.__array_interface__["data"][0]
        # The first two words point to the array's owners, which only reference counting reads.
        return [0, 0, value.size, value.itemsize, address, *value.shape, *value.strides]
    return [int(np.float64(value).view(np.int64)) if isinstance(value, float) else value]


@extending.intrinsic
def _call(typing_context: Any, function: Any, data: Any, query: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        callee = ir.FunctionType(ir.VoidType(), [pointer, pointer]).as_pointer()
        addresses = [builder.inttoptr(each, pointer) for each in arguments[1:]]
        builder.call(builder.inttoptr(arguments[0], callee), addresses)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


#: In compiled code, ``call(function, data, query)`` with three addresses.
call: Callable[[int, int, int], None] = _call

"""How our loops are compiled with numba.

Compiled code never allocates: its caller passes every array. That lets us switch off numba's
reference counting, whose atomic updates slow small functions severalfold and make threads that
share tables wait for each other. It also means that compiled code must not return an array, and
that a step may be called from our own kernels only.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from bidag_sk.kernels.cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. No flag may assume finite values: tables hold -inf.
# Sum into a local variable, not an array's cell. There the compiler picks the order at run time by
# the arrays' addresses, so the rounding varies and one seed no longer gives one result.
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


def pasted(function: Function) -> Function:
    """A step whose code goes into its callers, so that their loops can vectorise."""
    return cast(Function, extending.register_jitable(forceinline=True, **OPTIONS)(function))


def view(function: Function) -> Function:
    """For a one-line step that returns a view of an array. It is pasted into its callers."""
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
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.bundle).get_value_type().as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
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


#: In compiled code, a named tuple of arrays to pass to steps as one pointer. By value it would be
#: seven words per array at every call, which doubles the time to compile. Never return the result.
by_reference: Callable[[Any], Any] = _by_reference

#: Casts for compiled code. A step is compiled again for each integer type that it is given, and an
#: unsigned index needs no check for wrapping around, which lets a loop vectorise.
signed: Callable[[Any], int] = cast(Any, np.int64)
unsigned: Callable[[Any], int] = cast(Any, np.uint64)

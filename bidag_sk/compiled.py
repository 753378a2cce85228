"""The three decorators that compile our loops with numba.

Compiled code never allocates: its caller passes every array. That lets us switch off numba's
reference counting, whose atomic updates slow small functions severalfold, make threads that share
tables wait for each other, and double the time to compile.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def step(function: Function) -> Function:
    """Compile a function that only kernels call. Called from Python, it runs as Python."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small step into its callers, and let its sums be reordered to vectorise.

    No flag here may assume finite values, because tables hold ``-inf``.
    """
    options = {**_OPTIONS, "forceinline": True, "fastmath": {"reassoc", "nsz"}}
    return cast(Function, register_jitable(**options)(function))

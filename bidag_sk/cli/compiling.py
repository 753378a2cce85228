"""Explain the wait while numba compiles."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event

from bidag_sk.kernels.cache import is_cached

_WAIT = "Compiling what this fit needs, which takes 10 to 40 seconds."
_KEPT = "Later runs reuse it, but another method or kind of table may compile some more."
_NOT_KEPT = "No folder can keep it for later runs. Set NUMBA_CACHE_DIR to one that is writable."


def announcing_compilation(say: Callable[[str], None]) -> AbstractContextManager:
    """A context that speaks when the first kernel starts to compile."""
    return event.install_listener("numba:compile", _FirstCompile(say))


class _FirstCompile(event.Listener):
    """numba sends no event for code that it finds in its cache."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self.has_spoken = say, False

    def on_start(self, compilation: Any) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            is_kept = is_cached(compilation.data["dispatcher"])
            self.say(f"{_WAIT} {_KEPT if is_kept else _NOT_KEPT}")

    def on_end(self, compilation: Any) -> None:
        return None

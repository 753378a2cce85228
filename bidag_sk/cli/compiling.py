"""Explain the wait while numba compiles, and shorten it with a second core."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from joblib import effective_n_jobs
from numba.core import event

from bidag_sk.engines.job import MAX_DRAWN
from bidag_sk.kernels.cache import is_cached

_WAIT = "Compiling what this fit needs, which takes 10 to 40 seconds."
_KEPT = "Later runs reuse it, but another method or kind of table may compile some more."
_NOT_KEPT = "No folder can keep it for later runs. Set NUMBA_CACHE_DIR to one that is writable."


def announcing_compilation(say: Callable[[str], None]) -> AbstractContextManager:
    """A context that speaks when the first kernel starts to compile."""
    return _at_first_compile(lambda is_kept: say(f"{_WAIT} {_KEPT if is_kept else _NOT_KEPT}"))


@contextmanager
def compiling_ahead(model: Any, n_columns: int) -> Iterator[None]:
    """Around a fit. If it has to compile, and will draw exactly, `rehearsal` runs beside it."""
    started: list[subprocess.Popen] = []
    settings = model.get_params(deep=False)
    draws = settings.get("exact_draws") and model.mode == "sample" and n_columns <= MAX_DRAWN

    def start(is_kept: bool) -> None:
        if is_kept and draws and effective_n_jobs(model.n_jobs) > 1:
            with suppress(OSError):  # The fit then compiles all by itself.
                started.append(_start_rehearsal())

    try:
        with _at_first_compile(start):
            yield
    finally:
        for process in started:
            process.kill()
            process.wait()


def _start_rehearsal() -> subprocess.Popen:
    """It finds the modules that this process found, and none in the working folder besides."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "bidag_sk.cli.rehearsal"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _at_first_compile(act: Callable[[bool], None]) -> AbstractContextManager:
    """``act`` is told whether compiled code can be kept."""
    return event.install_listener("numba:compile", _FirstCompile(act))


class _FirstCompile(event.Listener):
    """numba sends no event for code that it finds in its cache."""

    def __init__(self, act: Callable[[bool], None]) -> None:
        self.act, self.has_acted = act, False

    def on_start(self, compilation: Any) -> None:
        if not self.has_acted:
            self.has_acted = True
            self.act(is_cached(compilation.data["dispatcher"]))

    def on_end(self, compilation: Any) -> None:
        return None

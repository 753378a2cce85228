"""Keep compiled kernels on disk, so that nothing found there can give a wrong result or an error.

numba stamps a kernel with its own file alone, pip leaves its cache behind on an upgrade, and numba
lets errors of reading and writing through. Here a file is named by all the sources that went into
it, carries a checksum, and is only ever a hit or a miss.
"""

import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_IMPORT = re.compile(r"^from (bidag_sk[\w.]*) import (\w+)?", re.M)
_CHECKSUM_BYTES = 32


def enable_cache(compiled: Any) -> None:
    """Ours rests on numba's internals. Where those have changed, its ordinary cache must do."""
    try:
        compiled._cache = _own_cache_class()(compiled.py_func)
    except (RuntimeError, OSError):
        pass  # No folder is writable, or no source is there. Each process compiles for itself.
    except Exception:
        with suppress(Exception):
            compiled.enable_caching()


def is_cached(compiled: Any) -> bool:
    return compiled.stats.cache_path is not None


@cache
def _own_cache_class() -> type:
    from numba.core.caching import FunctionCache

    class KernelCache(FunctionCache):
        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            name, stamp = self._impl.filename_base, source_stamp(function.__module__)
            del self._cache_file  # type: ignore[has-type]  # It raises, if numba no longer has it.
            self._cache_file = _Files(Path(self._cache_path), name, stamp)

        def load_overload(self, *arguments: Any) -> Any:
            with suppress(Exception):
                return super().load_overload(*arguments)

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    return KernelCache


class _Files:
    """One file per signature and processor. With no index, processes cannot confuse each other."""

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self.folder, self.name, self.stamp = folder, re.sub(r"-\d+", "", name), stamp

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(body) if hashlib.sha256(body).digest() == checksum else None

    def save(self, key: Any, compiled: Any) -> None:
        for path in self.folder.glob(f"{self.name}.*.kernel"):
            if self.stamp not in path.name:
                path.unlink(missing_ok=True)
        from numba.core import serialize

        body, draft = serialize.dumps(compiled), self.folder / uuid.uuid4().hex
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.name}.{self.stamp}.{_digest(repr(key))}.kernel"


@cache
def source_stamp(module: str) -> str:
    """A hash of a module, of those of ours that it imports however indirectly, and of numba."""
    seen, waiting = {module}, [module]
    while waiting:
        for package, name in _IMPORT.findall(_source(waiting.pop())):
            new = {package if _file(package).exists() else f"{package}.{name}"} - seen
            seen |= new
            waiting += new
    return _digest(numba.__version__ + "".join(map(_source, sorted(seen))))


def _file(module: str) -> Path:
    return Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")


@cache
def _source(module: str) -> str:
    return _file(module).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

"""Give numba a cache folder keyed by the sources.

numba does not refresh a cached function when a function that it calls, in another file, changes.
"""

import hashlib
import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def kernel_cache():
    sources = (path.read_bytes() for path in sorted((ROOT / "bidag_sk").rglob("*.py")))
    compiled = b"".join(
        source for source in sources if b"numba" in source or b".compiled" in source
    )
    return ROOT / ".numba_cache" / hashlib.sha256(compiled).hexdigest()[:16]


os.environ.setdefault("NUMBA_CACHE_DIR", str(kernel_cache()))
os.environ.setdefault("MPLBACKEND", "Agg")

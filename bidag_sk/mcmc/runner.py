"""Advance several chains with joblib."""

import copy
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from bidag_sk.parallel import Workers

_SECONDS_PER_BLOCK = 0.25  # Python hears Ctrl-C, and draws progress, between blocks.
_SECONDS_PER_REMOTE_BLOCK = 10.0  # Each sends the chains there and back.
_LEAST_FOR_THREADS = 0.01  # Seconds for each chain. joblib takes as long to start and join them.
_LARGE_FIELDS = "likelihood", "unknowns"  # They outlast the rest of what chains share.


def advance(
    chains: list[Any],
    method: Callable[..., np.ndarray],
    shared: Any,
    schedule: tuple[np.ndarray, ...],
    workers: Workers,
    bar: Any,
) -> np.ndarray:
    """Call ``method(chain, shared, *schedule)`` for each chain, and stack what it returns.

    The schedule starts with the gaps between saves. It is cut into blocks, which changes no
    result. The list receives the advanced chains. After the deadline, it returns early.
    """
    cost = chains[0].seconds_per_step(shared)
    if not workers.are_remote and cost * schedule[0].sum() < _LEAST_FOR_THREADS:
        workers = replace(workers, n_jobs=1)
    if workers.are_remote or workers.deadline < math.inf:  # All chains must get equally far.
        saved, left = [], max(workers.deadline - time.time(), 4 * _SECONDS_PER_BLOCK)
        seconds = (
            min(_SECONDS_PER_REMOTE_BLOCK, left / 4) if workers.are_remote else _SECONDS_PER_BLOCK
        )
        task = _advance_copy if workers.are_remote else _advance
        parcels = _packed(shared, workers) if workers.are_remote else [shared]
        for block in _blocks(schedule, cost * len(chains), seconds):
            results = workers.map(task, [(each, method, block, *parcels) for each in chains])
            chains[:] = [chain for chain, _ in results]
            saved.append(np.stack([part for _, part in results]))
            bar.update(int(block[0].sum()))
            if workers.is_late:
                break
        return np.concatenate(saved, axis=1)

    # Threads that met after each block would all run at the pace of the most delayed one.
    abandoned = threading.Event()

    def run(chain: Any) -> np.ndarray:
        parts = []
        for block in _blocks(schedule, cost, _SECONDS_PER_BLOCK):
            parts.append(method(chain, shared, *block))
            if abandoned.is_set():
                break
            bar.update(int(block[0].sum()) // len(chains))
        return np.concatenate(parts)

    try:
        return np.stack(workers.map(run, [(chain,) for chain in chains]))
    finally:
        abandoned.set()  # After Ctrl-C or an error in one chain, the others stop.


def _blocks(
    schedule: tuple[np.ndarray, ...], seconds_per_step: float, seconds: float
) -> Iterator[list[np.ndarray]]:
    """Pieces of the schedule on which the caller spends about ``seconds`` each."""
    gaps, done = schedule[0], 0
    ends, pace = np.cumsum(gaps), 0.3 / seconds_per_step
    while done < len(gaps):
        budget = ends[done] - gaps[done] + pace * seconds
        stop = max(done + 1, int(np.searchsorted(ends, budget, side="right")))
        block, start = [np.array(part[done:stop]) for part in schedule], time.perf_counter()
        yield block
        pace = min(4 * pace, max(pace / 2, block[0].sum() / (time.perf_counter() - start)))
        done = stop


def _packed(shared: Any, workers: Workers) -> list[Any]:
    """What the chains share, in pieces that need not travel again when a small one changes."""
    if not is_dataclass(shared) or isinstance(shared, type):
        return workers.send([shared])
    large = workers.send([getattr(shared, name) for name in _LARGE_FIELDS])
    return [replace(shared, **dict.fromkeys(_LARGE_FIELDS)), *large]


def _advance(chain: Any, method: Callable, block: list, shared: Any) -> tuple[Any, np.ndarray]:
    return chain, method(chain, shared, *block)


def _advance_copy(
    chain: Any, method: Callable, block: list, shared: Any, *large: Any
) -> tuple[Any, np.ndarray]:
    """Arrays may arrive read-only, or be sent again if a worker fails."""
    if large:
        shared = replace(shared, **dict(zip(_LARGE_FIELDS, large, strict=True)))
    return _advance(copy.deepcopy(chain), method, [np.array(x) for x in block], shared.frozen())

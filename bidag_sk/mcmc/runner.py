"""Advance several chains with joblib."""

import copy
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.parallel import Workers
from bidag_sk.tables.packed import Tables

_SECONDS_PER_BLOCK = 0.25  # Python hears Ctrl-C, and draws progress, between blocks.
_SECONDS_PER_REMOTE_BLOCK = 10.0  # Each sends the tables again.


def advance(
    chains: list[OrderChain],
    method: Callable[..., np.ndarray],
    tables: Tables,
    schedule: tuple[np.ndarray, ...],
    workers: Workers,
    bar: Any,
) -> np.ndarray:
    """Call ``method(chain, tables, *schedule)`` for each chain, and stack what it returns.

    The schedule starts with the gaps between saves. It is cut into blocks, which changes no
    result. The list receives the advanced chains.
    """
    cost = chains[0].seconds_per_step(tables)
    if workers.are_remote:
        saved = []
        for block in _blocks(schedule, cost * len(chains), _SECONDS_PER_REMOTE_BLOCK):
            results = workers.map(_advance_copy, [(each, method, tables, block) for each in chains])
            chains[:] = [chain for chain, _ in results]
            saved.append(np.stack([part for _, part in results]))
            bar.update(int(block[0].sum()))
        return np.concatenate(saved, axis=1)

    # Threads that met after each block would all run at the pace of the most delayed one.
    abandoned = threading.Event()

    def run(chain: OrderChain) -> np.ndarray:
        parts = []
        for block in _blocks(schedule, cost, _SECONDS_PER_BLOCK):
            parts.append(method(chain, tables, *block))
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


def _advance_copy(
    chain: OrderChain, method: Callable[..., np.ndarray], tables: Tables, block: list[np.ndarray]
) -> tuple[OrderChain, np.ndarray]:
    """Arrays may arrive read-only, or be sent again if a worker fails."""
    chain = copy.deepcopy(chain)
    return chain, method(chain, tables.frozen(), *(np.array(part) for part in block))

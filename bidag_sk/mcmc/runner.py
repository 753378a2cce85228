"""Advance several chains with joblib."""

import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.parallel import Workers
from bidag_sk.tables.packed import Tables

_SECONDS_PER_BLOCK = 0.25  # Python hears Ctrl-C, and draws progress, between blocks.


@dataclass(frozen=True)
class Settings:
    """What a user chose for the chains. None means automatic."""

    n_chains: int
    n_iter: int | None
    n_samples: int
    move_probs: Mapping[str, float] | None
    n_temperatures: int | None
    inverse_temperature: float
    workers: Workers


def even_gaps(n_steps: int, n_gaps: int) -> np.ndarray:
    """Whole numbers, as equal as they can be, that sum to ``n_steps``."""
    size, left = divmod(n_steps, n_gaps)
    return size + np.diff(np.arange(n_gaps + 1) * left // n_gaps)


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
    gaps, done, blocks = schedule[0], 0, []
    ends, remote = np.cumsum(gaps), workers.are_remote
    pace = 0.3 / chains[0].seconds_per_step(tables) / len(chains)
    while done < len(gaps):
        budget = ends[done] - gaps[done] + pace * _SECONDS_PER_BLOCK * (40 if remote else 1)
        stop = max(done + 1, int(np.searchsorted(ends, budget, side="right")))
        block, start = [part[done:stop] for part in schedule], time.perf_counter()
        results = workers.map(
            _advance, [(chain, method, tables, block, remote) for chain in chains]
        )
        chains[:] = [chain for chain, _ in results]
        blocks.append(np.stack([saved for _, saved in results]))
        pace = min(4 * pace, max(pace / 2, block[0].sum() / (time.perf_counter() - start)))
        bar.update(int(block[0].sum()))
        done = stop
    return np.concatenate(blocks, axis=1)


def _advance(
    chain: OrderChain,
    method: Callable[..., np.ndarray],
    tables: Tables,
    block: list[np.ndarray],
    remote: bool,
) -> tuple[OrderChain, np.ndarray]:
    if remote:  # Arrays may arrive read-only, or be sent again if a worker fails.
        chain, tables = copy.deepcopy(chain), tables.frozen()
    return chain, method(chain, tables, *(np.array(part) for part in block))

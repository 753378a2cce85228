"""What a user chose for the chains, and what a search asks of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.parallel import Workers
from bidag_sk.tables.packed import Tables


@dataclass(frozen=True)
class Settings:
    """None means automatic."""

    n_chains: int
    n_iter: int | None
    n_samples: int
    move_probs: Mapping[str, float] | None
    n_temperatures: int | None
    inverse_temperature: float
    workers: Workers
    burn_in: float
    tol: float


def even_gaps(n_steps: int, n_gaps: int) -> np.ndarray:
    """Whole numbers, as equal as they can be, that sum to ``n_steps``."""
    size, left = divmod(n_steps, n_gaps)
    return size + np.diff(np.arange(n_gaps + 1) * left // n_gaps)


class Walkers(Protocol):
    """Order chains. The search says where they start and how they cool."""

    @property
    def settings(self) -> Settings: ...

    def anneal(
        self, tables: Tables, starts: list[np.ndarray], schedule: tuple, rng: Generator, bar: Any
    ) -> np.ndarray:
        """The ``order`` and ``score`` by chain and time, for a schedule of gaps and powers."""

    def sample(self, space: np.ndarray, start: np.ndarray, rng: Generator) -> DagBatch:
        """The DAGs of a short run in a space."""

"""What all sets of chains share: ever longer runs, of which a fixed number of DAGs is kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from bidag_sk.draws.diagnostics import Diagnosis
from bidag_sk.draws.sample import DagSample
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.mcmc.runner import advance
from bidag_sk.search.plan import Settings, even_gaps
from bidag_sk.tables.build import TableBuilder

MOST_TEMPERED = (
    120  # Nodes. A ladder needs more rungs, and exchanges fewer DAGs, the more there are.
)
APART = 0.5  # Chains whose probabilities differ by more are in different modes.
_CAP, _LARGEST_CAP = 15, 120  # Estimated seconds per chain that a user will wait, and 1 per node.
_FIRST_SWEEPS = 50, 4000  # The first run has from so many to so many steps per node,
_FIRST_SECONDS, _FIRST_SECONDS_PER_NODE = 0.2, 0.003  # as many as cost about what a check does.
_LONGEST_GAP = 0.05  # Seconds between two returns from a kernel.


class Sampler(ABC):
    """Chains of one kind. ``shared`` is what their ``run`` reads."""

    shared: Any
    space: np.ndarray | None = None  # None stands for all DAGs.
    round_trips: int | None = None  # The fewest of any chain's ladder, if they count.

    def __init__(self, builder: TableBuilder, settings: Settings, rng: Generator) -> None:
        self.builder, self.settings, self.rng = builder, settings, rng
        self.n, self.constraints = builder.problem.n, builder.problem.constraints
        self.chains: list[Any] = []
        self.n_steps = 0  # Per chain, in the run that counts.
        self.disagreement: float | None = None  # At the last check, for the progress bar.

    @property
    @abstractmethod
    def n_temperatures(self) -> int: ...

    @abstractmethod
    def dags(self, saves: np.ndarray) -> DagBatch:
        """The DAGs that one chain saved."""

    @abstractmethod
    def log_scores(self, saves: np.ndarray) -> np.ndarray:
        """By chain and time, to the power that is sampled."""

    @abstractmethod
    def adapt(self) -> None:
        """Tune the chains before the run that counts."""

    @abstractmethod
    def adapt_again(self, diagnosis: Diagnosis) -> None:
        """After a run that failed, and is dropped."""

    @abstractmethod
    def attend(self, diagnosis: Diagnosis) -> None:
        """Give most moves to what mixes slowly. Any shares keep the posterior."""

    def restarts(self, saves: np.ndarray, diagnosis: Diagnosis) -> bool:
        """Move any chains that are in a hopeless mode. Whether their saves should be dropped."""
        return False

    def cross_examined(self, diagnosis: Diagnosis) -> Diagnosis:
        """With any mode that was seen elsewhere, and that the run missed."""
        return diagnosis

    def judge(self, saves: np.ndarray) -> Diagnosis:
        settings, sample = self.settings, tuple(map(self.dags, saves))
        trace = self.log_scores(saves) / settings.inverse_temperature
        run = DagSample(self.constraints.layout, sample), trace, settings.burn_in, settings.tol
        return Diagnosis(*run, self.n_steps, self.round_trips)

    @property
    def can_adapt(self) -> bool:
        """Whether `adapt_again` would try something new."""
        is_free = self.settings.n_temperatures is None and self.n_temperatures == 1
        return is_free and 3 <= self.n <= MOST_TEMPERED

    @property
    def cap(self) -> float:
        """On `seconds`."""
        return min(_CAP + self.n, _LARGEST_CAP)

    @property
    def seconds(self) -> float:
        """The estimated cost of the run that counts, per chain."""
        return self.n_steps * self.chains[0].seconds_per_step(self.shared)

    def runs(self) -> Iterator[np.ndarray]:
        """Saves by chain and time, for ever longer runs. A given length makes one run."""
        settings = self.settings
        length = settings.n_iter or self._first_length()
        n_saves = min(settings.n_samples, length)
        with settings.workers.bar("Sampling", settings.n_iter, "step") as bar:
            saved = self._run(length, n_saves, bar)
            self.n_steps = length * saved.shape[1] // n_saves
            yield saved
            while settings.n_iter is None:
                # Half as long again, then twice as long, when every other save is dropped.
                length, half = self.n_steps, (n_saves + 1) // 2
                for count, steps in ((half, length // 2), (n_saves - half, length - length // 2)):
                    if count:
                        bar.set_postfix_str(f"chains differ by {self.disagreement or 0:.2f}")
                        more = self._run(steps, count, bar)
                        saved = np.concatenate([saved, more], axis=1)
                        self.n_steps += steps * more.shape[1] // count
                        kept = saved[:, np.cumsum(even_gaps(saved.shape[1], n_saves)) - 1]
                        yield kept
                saved = kept

    def acceptance_rates(self) -> dict[str, float]:
        tallies = [chain.tallies() for chain in self.chains]
        pooled = {move: np.sum([each[move] for each in tallies], axis=0) for move in tallies[0]}
        return {move: float(made / tried) for move, (tried, made) in pooled.items() if tried}

    def _first_length(self) -> int:
        """Enough steps to visit each node often between saves, if that is cheap."""
        n, n_samples = self.n, self.settings.n_samples
        seconds = _FIRST_SECONDS + _FIRST_SECONDS_PER_NODE * n
        affordable = seconds / self.chains[0].seconds_per_step(self.shared)
        steps = np.clip(affordable / n, *_FIRST_SWEEPS) * n
        return n_samples * math.ceil(steps / n_samples)

    def _preparation(self, length: int) -> int:
        """A user who asks for a short run does not wait for a long preparation."""
        return max(1, min(length, self.settings.n_iter or length))

    def _run(self, n_steps: int, n_saves: int, bar: Any) -> np.ndarray:
        """After the deadline there are fewer saves, but at least one."""
        workers, cost = self.settings.workers, self.chains[0].seconds_per_step(self.shared)
        pieces, run = math.ceil(n_steps / n_saves * cost / _LONGEST_GAP), type(self.chains[0]).run
        gaps = even_gaps(n_steps, n_saves)
        if pieces == 1:
            return advance(self.chains, run, self.shared, (gaps,), workers, bar)
        saves: list[np.ndarray] = []
        for gap in gaps.tolist():  # Ctrl-C must be heard within a gap, so save and drop more.
            for part in even_gaps(gap, math.ceil(pieces / 1000)).tolist():
                schedule = (even_gaps(part, min(pieces, 1000)),)
                last = advance(self.chains, run, self.shared, schedule, workers, bar)[:, -1]
                if workers.is_late:
                    return np.stack([*saves, last], axis=1)
            saves.append(last.copy())
        return np.stack(saves, axis=1)

"""Algorithm 1 of the paper: search the plus-one space, and merge what was found into the space."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bidag_sk.graphs.dag import topological_order
from bidag_sk.search.annealing import Effort, SearchResult, search
from bidag_sk.search.expansion import Expansion
from bidag_sk.search.greedy import improved
from bidag_sk.search.plan import Walkers
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.packed import Tables

_MAX_ROUNDS = 100  # Spaces settle in far fewer; this only ends a rare cycle of them.


@dataclass(frozen=True)
class Round:
    """One round of `IterativeMCMC`.

    Attributes
    ----------
    space : ndarray of shape (n, n)
        The core space that was searched.
    dag : ndarray of shape (n, n)
        The best DAG so far.
    log_score : float
        Its score.
    trace : ndarray of shape (n_chains, n_saved)
        The scores that the round's chains visited.
    """

    space: np.ndarray
    dag: np.ndarray
    log_score: float
    trace: np.ndarray


@dataclass(frozen=True)
class Iteration:
    """All rounds, folded, and the last one's search with its tables."""

    rounds: list[Round]
    last: SearchResult
    tables: Tables
    space: np.ndarray
    n_steps: int
    still_growing: bool


def iterate(
    builder: TableBuilder,
    start: np.ndarray,
    order: np.ndarray,
    expansion: Expansion | None,
    walkers: Walkers,
    rng: Generator,
    effort: Effort,
    escapes: bool,
) -> Iteration:
    """Search and expand until the space stays the same. Without ``expansion``, search once.

    A space can stop growing at a local optimum, since it allows a node one outside parent only.
    With ``escapes``, a greedy search over all DAGs then looks for a better one to expand by.
    """
    problem, space, n_steps = builder.problem, start, 0
    rounds: list[Round] = []
    limit = 1 if expansion is None else expansion.max_rounds or _MAX_ROUNDS

    def expanded(dag: np.ndarray) -> np.ndarray:
        if expansion is None:
            return space
        parents, neighbours = dag, expansion.neighbours(problem, dag)
        if expansion.expand_by == "posterior":
            parents, neighbours = expansion.likely_edges(problem, walkers.sample(space, order, rng))
        return expansion.merged(
            problem, space if expansion.accumulate else start, parents, neighbours
        )

    def is_known(grown: np.ndarray) -> bool:
        return any(np.array_equal(grown, seen) for seen in (space, *(r.space for r in rounds)))

    workers = walkers.settings.workers
    while True:
        tables = builder.build(space, maximise=True)
        # A quick look is enough while the space still grows. A last round is thorough.
        quick = walkers.settings.n_iter is None and len(rounds) + 1 < limit
        found = search(
            tables, order, walkers, rng, effort._replace(patience=0) if quick else effort
        )
        for thorough in (not quick, True):
            n_steps += found.n_steps
            dag, score = found.best.dag, found.best.log_score
            if rounds and score < rounds[-1].log_score + 1e-6:
                dag, score = rounds[-1].dag, rounds[-1].log_score
            order = topological_order(dag, tables.tier, rng.permutation(problem.n))
            grown = expanded(dag)
            repeats = is_known(grown)
            if thorough or not repeats:
                break
            found = search(tables, order, walkers, rng, effort)
        if repeats and escapes:
            better = improved(dag, problem.score, problem.constraints, rng, workers)
            grown, order = expanded(better), topological_order(better, tables.tier)
            repeats = is_known(grown)
        rounds.append(Round(space, dag, score, found.saved["score"].copy()))
        if repeats or len(rounds) == limit or workers.is_late:
            return Iteration(rounds, found, tables, grown, n_steps, not repeats)
        space = grown

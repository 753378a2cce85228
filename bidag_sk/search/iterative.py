"""Algorithm 1 of the paper: search the plus-one space, and merge what was found into the space."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from bidag_sk.graphs.cpdag import reversible_edges
from bidag_sk.graphs.dag import topological_order
from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.mcmc.runner import Settings
from bidag_sk.mcmc.sampler import Sampler
from bidag_sk.search.annealing import SearchResult, search
from bidag_sk.search.expansion import Expansion
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.packed import Tables

PATIENCE = 6
_MAX_ROUNDS = 100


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
    settings: Settings,
    rng: Generator,
) -> Iteration:
    """Search and expand until the space stays the same. Without ``expansion``, search once."""
    problem, space, n_steps = builder.problem, start, 0
    rounds: list[Round] = []
    limit = 1 if expansion is None else expansion.max_rounds or _MAX_ROUNDS

    def expanded(dag: np.ndarray) -> np.ndarray:
        if expansion is None:
            return space
        parents, neighbours = dag, expansion.neighbours(problem, dag)
        if expansion.expand_by == "posterior":
            parents, neighbours = _likely_edges(builder, space, order, expansion, settings, rng)
        return expansion.merged(
            problem, space if expansion.accumulate else start, parents, neighbours
        )

    while True:
        tables = builder.build(space, maximise=True)
        # A quick look is enough while the space still grows. A last round is thorough.
        quick = settings.n_iter is None and len(rounds) + 1 < limit
        found = search(tables, order, settings, rng, 0 if quick else PATIENCE)
        for thorough in (not quick, True):
            n_steps += found.n_steps
            dag, score = found.best.dag, found.best.log_score
            if rounds and score < rounds[-1].log_score + 1e-6:
                dag, score = rounds[-1].dag, rounds[-1].log_score
            order = topological_order(dag, tables.tier, rng.permutation(problem.n))
            grown = expanded(dag)
            repeats = any(
                np.array_equal(grown, seen) for seen in (space, *(r.space for r in rounds))
            )
            if thorough or not repeats:
                break
            found = search(tables, order, settings, rng, PATIENCE)
        rounds.append(Round(space, dag, score, found.saved["score"].copy()))
        if repeats or len(rounds) == limit:
            return Iteration(rounds, found, tables, grown, n_steps, not repeats)
        space = grown


def _likely_edges(
    builder: TableBuilder,
    space: np.ndarray,
    order: np.ndarray,
    expansion: Expansion,
    settings: Settings,
    rng: Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The edges above the threshold in a sample: as parents, and in the form that is merged."""
    sampler = Sampler(OrderChain, builder, space, replace(settings, n_temperatures=1), rng)
    sampler.start(order)
    dags = sampler.pilot()
    counts = dags.edge_counts()
    merged = {"dag": counts, "skeleton": counts + counts.T}.get(expansion.merge)
    if merged is None:
        merged = counts + dags.edge_counts(reversible_edges(dags, sampler.tables.tier)).T
    needed = expansion.expand_threshold * dags.size
    return counts > needed, merged > needed

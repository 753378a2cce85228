"""Widen a space that holds the best DAG until it holds the posterior."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.mcmc.sampler import ALWAYS_TEMPERED, Sampler
from bidag_sk.mcmc.starts import random_order
from bidag_sk.search.plan import Settings
from bidag_sk.search.rivals import find_rivals
from bidag_sk.search_space.space import Problem
from bidag_sk.tables.build import TableBuilder

_MAX_PILOTS = 5
CROWDED = 0.25  # An outside parent this likely keeps others from the one outside place.


def widen(
    kind: type[OrderChain],
    builder: TableBuilder,
    space: np.ndarray,
    best: np.ndarray,
    settings: Settings,
    rng: Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Add the edges of rival modes, then the outside parents that pilot runs use.

    Returns the space, and the best DAG that is known in it.
    """
    problem, constraints = builder.problem, builder.problem.constraints
    if not np.any(constraints.allowed & ~space):
        return space, best
    better, margins = find_rivals(problem.score, constraints, best, rng)
    # A generous guess at each edge's probability, from the best score of a DAG that has it.
    rivals = np.maximum(0.5 * np.exp(-margins / 3), better)
    space = _add_likely(problem, space, rivals)
    if problem.plus1:
        alone = replace(settings, n_chains=1, n_samples=1000, move_probs=None)
        sampler = Sampler(kind, builder, space, alone, rng)
        sampler.start(random_order(constraints, rng, better))
        space = _widen_by_pilots(sampler, rivals)
    return space, better if (better & ~space).sum(axis=0).max() <= problem.plus1 else best


def _widen_by_pilots(sampler: Sampler, rivals: np.ndarray) -> np.ndarray:
    if sampler.tables.n <= ALWAYS_TEMPERED:  # Or the pilot would miss the modes of the real run.
        sampler.temper()
    for pilot in range(1, _MAX_PILOTS + 1):
        dags = sampler.pilot()
        seen = dags.edge_counts() / dags.size
        expected = _with_mirror_modes(_as_candidates(seen, sampler.space), rivals)
        space = _add_likely(sampler.builder.problem, sampler.space, np.maximum(expected, rivals))
        new = space & ~sampler.space
        shifts = pilot == 1 and (expected - seen)[new].max(initial=0) >= 0.15
        if pilot == _MAX_PILOTS or not (shifts or seen[new].max(initial=0) > CROWDED):
            break
        sampler.move_to(space)
    return space


def _as_candidates(probabilities: np.ndarray, space: np.ndarray) -> np.ndarray:
    """What each probability would be if its edge did not compete for the one outside place."""
    free = np.maximum(1 - (probabilities * ~space).sum(axis=0), 0.1)
    return np.maximum(probabilities, ~space * probabilities / (probabilities + free))


def _with_mirror_modes(probabilities: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Where a rival mode hands a node's main parents to its neighbour, hand over the others too.

    Otherwise the mode that the pilot is in gains candidates, and with them the mass of the other.
    """
    mirrored, likely = probabilities.copy(), probabilities > 0.5
    for neighbour, node in np.argwhere(likely & (rivals.T > 0.005)):
        handed = likely[:, node] & ~likely[:, neighbour] & (rivals[:, neighbour] > 0.005)
        if handed.sum() >= 2:
            mirrored[:, neighbour] = np.maximum(mirrored[:, neighbour], probabilities[:, node])
            mirrored[node, neighbour] = probabilities[neighbour, node]
    return mirrored


def _add_likely(problem: Problem, space: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Add the outside parents that carry mass. The dearer a node's table, the more they need."""
    # With its likely children as candidates, a node can turn several edges round at once.
    mass = np.maximum(probabilities, 0.05 * probabilities.T) * problem.constraints.allowed * ~space
    wanted = space.copy()
    for child in range(problem.n):
        for parent in np.argsort(-mass[:, child], kind="stable"):
            price = 0.45 * math.sqrt(problem.seconds(wanted, child) * problem.n)
            if mass[parent, child] < min(max(price, 0.003), 0.45):
                break
            wanted[parent, child] = True
    limits = problem.limits(wanted.sum(axis=0))
    # A full node gives up the candidates that it uses least.
    use = np.where(wanted, probabilities + 0.01 * space + 2 * problem.constraints.required, -1)
    for child in np.flatnonzero(wanted.sum(axis=0) > limits).tolist():
        wanted[np.argsort(-use[:, child], kind="stable")[limits[child] :], child] = False
    return wanted

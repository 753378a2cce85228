"""Learn where moves are worth trying: from a first DAG, and then from what the chains saved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bidag_sk.draws.diagnostics import Wandering
from bidag_sk.mcmc.block_guide import block_around, packed_blocks
from bidag_sk.mcmc.graph import PAGE
from bidag_sk.mcmc.graph_moves import Jumps
from bidag_sk.mcmc.moves import Guide
from bidag_sk.scores.likelihood import NO_NODES, Likelihood
from bidag_sk.scores.prior.constraints import Rules

_LOTS = 8  # In a lottery, for an entry of average weight.
_EVEN_SHARE = 0.2  # Of the lots. The others go to where the chains are slow.
_RARE = 0.1  # An edge with a lower probability.
_LINGERING = 0.6  # The share of the blame that is kept from one look to the next.
_NEARBY = 0.3  # The weight of its nodes' blame in a pair's.
_SLOWEST, _TRIES = 12, 12  # The edges that get a block at each look, and the jumps for each.
_WITNESSES = 64  # DAGs with and without an edge, that show what goes with it.
_SLOW = 0.002  # The least variance of batch means, beyond chance, that asks for jumps and a block.
_MOST_JUMPS = 1500  # The newest are kept.
_TIES = np.resize([0.15, 0.3, 0.5, 0.7], _TRIES)  # How closely an edge must follow, to jump along.


def first_guide(likelihood: Likelihood, rules: Rules, dags: list[np.ndarray]) -> Guide:
    """Shortlist the neighbours in some DAGs, and the parents that would add most to the first."""
    n, joined = len(rules.cost), np.any(dags, axis=0)
    joined |= joined.T
    shortlists = np.repeat(np.arange(n)[:, None], PAGE, axis=1)
    for child, cost in enumerate(rules.cost):
        parents, listed = np.flatnonzero(dags[0][:, child]), np.flatnonzero(cost < np.inf)
        if len(listed) > PAGE:
            others = listed[~joined[child, listed]]
            room = int(len(parents) < rules.max_parents)
            gains = likelihood.families(child, parents, NO_NODES, others, room)[0, 1:]
            ranked = others[np.argsort(cost[others] - gains, kind="stable")]
            listed = np.append(listed[joined[child, listed]], ranked)[:PAGE]
        shortlists[child, : len(listed)] = listed
    # The last page ends at the last node, and so overlaps the one before.
    firsts = np.minimum(np.arange(0, n, PAGE), max(n - PAGE, 0))
    pages = firsts[:, None] + np.arange(PAGE) if n > PAGE else np.zeros((0, PAGE), np.int64)
    pairs = np.argwhere(np.triu(joined) & _turnable(rules))
    blocks, pairs = packed_blocks([], []), np.ascontiguousarray(pairs)
    return Guide(shortlists, pages, np.arange(n), pairs, _packed([]), blocks, np.ones(1))


class Slowness(NamedTuple):
    """Shares of the blame for slow mixing, by node and by pair."""

    nodes: np.ndarray
    pairs: sparse.csr_array

    @classmethod
    def of(cls, seen: Wandering, before: "Slowness | None") -> "Slowness":
        """What has had the moves mixes well, and must not lose them for it. So blame lingers."""
        shares = seen.probabilities[tuple(seen.edges.T)]
        # A rare edge looks slow by chance.
        slowness = seen.slowness * np.minimum(shares / _RARE, 1)
        pairs = sparse.csr_array((slowness, tuple(seen.edges.T)), shape=seen.probabilities.shape)
        nodes, pairs = seen.node_slowness, (pairs + pairs.T) / (slowness.sum() or 1)
        now = nodes / (nodes.sum() or 1), pairs
        if before is None:
            return cls(*now)
        return cls(
            *(_LINGERING * x + (1 - _LINGERING) * y for x, y in zip(before, now, strict=True))
        )


def better_guide(
    guide: Guide, rules: Rules, seen: Wandering, slow: Slowness, rng: Generator
) -> Guide:
    """Give most moves to what mixes slowly, with jumps and blocks for the modes that were seen."""
    joined = seen.probabilities + seen.probabilities.T
    shortlists = guide.shortlists
    if len(guide.pages):
        merit = np.where(rules.cost < np.inf, joined, -1).astype(np.float32)
        merit[np.arange(len(merit))[:, None], shortlists] += _RARE / 5
        shortlists = np.sort(np.argpartition(-merit, PAGE - 1, axis=1)[:, :PAGE], axis=1)
    pairs = np.argwhere(np.triu(joined > _RARE / 5) & _turnable(rules))
    likely, nearby = joined[tuple(pairs.T)], slow.nodes[pairs].sum(axis=1)
    own = np.ravel(slow.pairs[tuple(pairs.T)]) if len(pairs) else likely
    jumps = np.split(guide.jumps.edges, guide.jumps.starts[1:])[:-1]
    blocks = list(zip(guide.blocks.nodes, guide.blocks.candidates, strict=True))
    for edge, sides in _witnesses(seen, rng):
        ties = np.abs(sides[0].mean(axis=1) - sides[1].mean(axis=1))
        jumps += _jumps(seen, edge, sides, ties)
        blocks.append(block_around(seen.edges[edge], seen.edges, ties, seen.probabilities, rules))
    blocks = list({each[0].tobytes(): each for each in blocks}.values())
    return guide._replace(
        shortlists=shortlists,
        nodes=_lottery(np.ones(len(joined)), slow.nodes),
        pairs=np.ascontiguousarray(pairs[_lottery(likely, own + _NEARBY * likely * nearby)]),
        jumps=_packed(jumps),
        blocks=packed_blocks(blocks, [slow.pairs[nodes[0], nodes[1]] for nodes, _ in blocks]),
    )


def _turnable(rules: Rules) -> np.ndarray:
    free = rules.cost < np.inf
    return free & free.T


def _lottery(even: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    shares = _EVEN_SHARE * even / (even.sum() or 1)
    shares += (1 - _EVEN_SHARE) * slowness / (slowness.sum() or 1)
    return np.repeat(np.arange(len(even)), np.ceil(_LOTS * len(even) * shares).astype(int))


def _witnesses(seen: Wandering, rng: Generator) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each of the slowest edges, with columns of ``present`` that have it, and that lack it."""
    slowness = seen.slowness * (seen.probabilities[tuple(seen.edges.T)] > _RARE / 2)
    slowest = np.argsort(-slowness, kind="stable")[: max(_SLOWEST, len(seen.probabilities) // 10)]
    by_dag = np.ascontiguousarray(seen.present.T)
    for edge in slowest[slowness[slowest] > _SLOW]:
        has, lacks = np.flatnonzero(seen.present[edge]), np.flatnonzero(~seen.present[edge])
        yield edge, [by_dag[rng.choice(each, _WITNESSES)].T for each in (has, lacks)]


def _jumps(
    seen: Wandering, edge: int, sides: list[np.ndarray], ties: np.ndarray
) -> Iterator[np.ndarray]:
    """Differences between DAGs with and without a slow edge, cut down to what goes with it."""
    n, differs = len(seen.probabilities), (sides[0][:, :_TRIES] != sides[1][:, :_TRIES]).T
    tries, edges = np.nonzero(differs & (ties > _TIES[:, None]))
    ends = seen.edges[edges].T + n * tries  # One copy of the nodes for each try.
    links = sparse.csr_array((np.ones(len(edges)), tuple(ends)), shape=(n * _TRIES,) * 2)
    patch = connected_components(links, directed=False)[1]
    near = patch[ends[0]] == patch[seen.edges[edge, 0] + n * tries]
    for k in range(_TRIES):
        own = edges[near & (tries == k)]
        own = own[np.lexsort(seen.edges[own].T)]
        side = sides[0][own, k]
        yield np.column_stack([seen.edges[own], side == side[0]])


def _packed(jumps: list[np.ndarray]) -> Jumps:
    kept = list({each.tobytes(): each for each in jumps if len(each) > 1}.values())[-_MOST_JUMPS:]
    edges = np.concatenate([np.zeros((0, 3), np.int64), *kept])
    return Jumps(np.cumsum([0, *map(len, kept)]), edges)

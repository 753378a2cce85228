"""Choose the blocks that are redrawn: a slow edge, and the edges that come and go with it."""

from collections.abc import Sequence

import numpy as np

from bidag_sk.mcmc.block_move import BLOCK, CANDIDATES, Blocks
from bidag_sk.scores.prior.constraints import Rules

Block = tuple[np.ndarray, np.ndarray]  # Padded nodes, and their candidates.

_TIED = 0.3  # An edge goes with the slow one if that changes its probability by more.
_LEAST_MERIT = 0.1  # Of a candidate: a doubtful parent, a tied one, or a neighbour in the block.
_FAMILY_STEPS, _SET_STEPS = 0.08, 0.012  # Costs, in other moves: of a family, a node of a set.
_LOTS = 16  # For a block of average weight.
_FORGOTTEN = 0.02  # A block with this share of the average blame.


def block_around(
    edge: np.ndarray, edges: np.ndarray, ties: np.ndarray, shares: np.ndarray, rules: Rules
) -> Block:
    """``ties`` says how closely each of ``edges`` follows ``edge``. ``shares`` is a matrix."""
    tied, strength, nodes = edges[ties > _TIED], ties[ties > _TIED], edge.tolist()
    while len(nodes) < BLOCK:
        inside = np.isin(tied, nodes)
        crossing = inside[:, 0] & ~inside[:, 1]
        if not crossing.any():
            break
        nodes.append(np.bincount(tied[crossing, 1], strength[crossing]).argmax())
    candidates = np.full((BLOCK, CANDIDATES), -1)
    for place, node in enumerate(nodes):
        own, merit = edges[:, 1] == node, np.minimum(shares[:, node], 1 - shares[:, node]) / 2
        merit[edges[own, 0]] += ties[own] * (ties[own] > _TIED)
        merit[nodes] += (shares[nodes, node] + shares[node, nodes]) / 2
        best = np.flatnonzero((merit > _LEAST_MERIT) & (rules.cost[node] < np.inf))
        best = best[np.argsort(-merit[best], kind="stable")[:CANDIDATES]]
        candidates[place, : len(best)] = best
    return np.pad(nodes, (0, BLOCK - len(nodes)), constant_values=-1), candidates


def packed_blocks(blocks: Sequence[Block], blame: Sequence[float]) -> Blocks:
    """Each block's share of the time is its share of the blame."""
    weights = np.array(blame, float)
    kept = np.flatnonzero(weights > _FORGOTTEN * weights.sum() / max(len(weights), 1))
    found = Blocks(
        np.array([blocks[i][0] for i in kept.tolist()], np.int64).reshape(-1, BLOCK),
        np.array([blocks[i][1] for i in kept.tolist()], np.int64).reshape(-1, BLOCK, CANDIDATES),
        kept,
    )
    weights = weights[kept] / block_steps(found)
    lots = np.ceil(_LOTS * len(kept) * weights / (weights.sum() or 1)).astype(int)
    return found._replace(lottery=np.repeat(np.arange(len(kept)), lots))


def block_steps(blocks: Blocks) -> np.ndarray:
    """What each block costs, in other moves."""
    sizes, counts = (blocks.nodes >= 0).sum(axis=1), (blocks.candidates >= 0).sum(axis=2)
    return sizes + _FAMILY_STEPS * (2.0**counts).sum(axis=1) + _SET_STEPS * sizes * 2.0**sizes

"""Dynamic programming over the sets of nodes, for tables without outside parents."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bidag_sk.kernels.subsets import subset_sums
from bidag_sk.tables.packed import Tables


def node_weights(tables: Tables, node: int) -> np.ndarray:
    """For each set, the node's log weight with parents in it; ``-inf`` if the node is in it."""
    bits = np.zeros(tables.n, np.int64)
    size = tables.n_candidates[node]
    bits[tables.candidates[node, :size]] = 1 << np.arange(size)
    weights = tables.scale[tables.first_row[node] + subset_sums(bits)]
    weights.reshape(-1, 2, 1 << node)[:, 1] = -np.inf
    return weights


def all_weights(tables: Tables, ordered: bool) -> np.ndarray:
    """``[set, node]``. In an order, a node also comes after all nodes of earlier tiers."""
    weights, sets = np.empty((1 << tables.n, tables.n)), np.arange(1 << tables.n)
    for node in range(tables.n):
        weights[:, node] = node_weights(tables, node)
        earlier = (1 << int(np.searchsorted(tables.tier, tables.tier[node]))) - 1
        if ordered and earlier:
            weights[sets & earlier != earlier, node] = -np.inf
    return weights


def over_orders(weights: np.ndarray, combine: np.ufunc, backwards: bool = False) -> np.ndarray:
    """Combine the orders of each set, or ``backwards`` those of the nodes outside it."""
    n = weights.shape[1]
    result, sizes = np.zeros(1 << n), np.bitwise_count(np.arange(1 << n))
    for size in range(n - 1, -1, -1) if backwards else range(1, n + 1):
        sets = np.flatnonzero(sizes == size)
        layer = np.full(len(sets), -np.inf)
        for node in range(n):
            other = sets ^ (1 << node)
            combine(layer, weights[sets if backwards else other, node] + result[other], out=layer)
        result[sets] = layer
    return result


def trace_orders(
    weights: np.ndarray, totals: np.ndarray, count: int, noise: Callable[..., Any]
) -> np.ndarray:
    """Walk back through `over_orders`. Gumbel noise draws orders, and none gives the best."""
    nodes, left = np.arange(weights.shape[1]), np.full(count, len(totals) - 1)
    orders = np.empty((count, len(nodes)), np.int32)
    for place in nodes[::-1]:
        without = left[:, None] ^ (1 << nodes)
        logs = totals[without] + weights[without, nodes]
        orders[:, place] = np.argmax(logs + noise(size=logs.shape), axis=1)
        left ^= 1 << orders[:, place]
    return orders

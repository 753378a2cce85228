"""Exact sums and maxima over all DAGs, by dynamic programming over sets of nodes.

``H(S)`` is the summed score of the DAGs on a set ``S``. Removing single sinks counts each DAG once
for each of its orders (Koivisto and Sood 2004). Inclusion and exclusion over sets of sinks counts
it once (Tian and He 2009). The derivatives of ``log H`` then give all edge probabilities.

The tables must have no outside parents.
"""

import math
from typing import Any

import numpy as np

from bidag_sk.compiled import kernel, step
from bidag_sk.tables.packed import Tables
from bidag_sk.tables.sets import all_weights, node_weights, over_orders

_TERMS_PER_CALL = 20_000_000  # A fraction of a second, so that Ctrl-C is heard.


def edge_posteriors(tables: Tables, prior: str, bar: Any) -> np.ndarray:
    """P(parent -> child) under the ``"dag"`` or the ``"order"`` prior, from sum tables."""
    n, weights = tables.n, all_weights(tables, ordered=prior == "order")
    forward = over_orders(weights, np.logaddexp)
    shares = _dag_shares(weights, forward, bar) if prior == "dag" else None
    backward = over_orders(weights, np.logaddexp, backwards=True) if shares is None else forward
    posteriors, sets = np.zeros((n, n)), np.arange(1 << n)
    for child in range(n):
        if shares is None:
            share = np.exp(forward + weights[:, child] + backward[sets | 1 << child] - forward[-1])
        else:
            share = np.ascontiguousarray(shares[:, child])
        own = node_weights(tables, child)
        for parent in tables.candidates[child, : tables.n_candidates[child]].tolist():
            halves, used = own.reshape(-1, 2, 1 << parent), share.reshape(-1, 2, 1 << parent)[:, 1]
            gaps = halves[:, 0][used != 0] - halves[:, 1][used != 0]
            posteriors[parent, child] = np.sum(used[used != 0] * -np.expm1(gaps))
    posteriors = np.clip(posteriors, 0, 1)
    return posteriors / np.maximum(posteriors + posteriors.T, 1)


def _dag_shares(weights: np.ndarray, level: np.ndarray, bar: Any) -> np.ndarray:
    """The derivative of ``log H(all nodes)`` by each of ``weights``.

    ``H(S)`` is kept in units of ``exp(level[S])``, the sum over orders, which is between 1 and
    ``n!`` times it. No term exceeds its sum, so the alternating signs cost at most ``n`` bits.
    """
    n_sets, n = weights.shape
    total, adjoint, shares = np.zeros(n_sets), np.zeros(n_sets), np.zeros(weights.shape)
    total[0] = 1
    terms = np.cumsum(2.0 ** (n - np.bitwise_count(np.arange(n_sets - 1)).astype(float)))
    cuts = np.flatnonzero(np.diff(terms // _TERMS_PER_CALL)) + 1
    blocks = np.split(np.arange(n_sets - 1), cuts)
    room = np.empty(n_sets), np.empty(n_sets, np.int64)
    for block in blocks:
        _push_forward(weights, level, total, block, *room)
        bar.update(len(block))
    adjoint[-1] = 1 / total[-1]
    for block in reversed(blocks):
        _pull_back(weights, level, total, adjoint, shares, block[::-1].copy(), *room)
        bar.update(len(block))
    return shares


@step
def _list_terms(
    weights: np.ndarray, level: np.ndarray, base: int, terms: np.ndarray, unions: np.ndarray
) -> int:
    """For each set of new sinks, its union with ``base`` and its signed factor."""
    terms[0], unions[0], count = level[base], base, 1
    for node in range(weights.shape[1]):
        if weights[base, node] > -math.inf:
            for i in range(count):
                terms[count + i] = terms[i] + weights[base, node]
                unions[count + i] = ~(unions[i] ^ 1 << node)  # The sign bit keeps the parity.
            count *= 2
    for i in range(1, count):
        union = unions[i] if unions[i] >= 0 else ~unions[i]
        gap = terms[i] - level[union]
        term = math.exp(gap) if gap > -90 else 0.0
        terms[i], unions[i] = term if unions[i] < 0 else -term, union
    return count


@kernel
def _push_forward(
    weights: np.ndarray,
    level: np.ndarray,
    total: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    unions: np.ndarray,
) -> None:
    for base in bases:
        if level[base] > -math.inf:
            for i in range(1, _list_terms(weights, level, base, terms, unions)):
                total[unions[i]] += total[base] * terms[i]


@kernel
def _pull_back(
    weights: np.ndarray,
    level: np.ndarray,
    total: np.ndarray,
    adjoint: np.ndarray,
    shares: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    unions: np.ndarray,
) -> None:
    for base in bases:
        if level[base] == -math.inf:
            continue
        count, terms[0] = _list_terms(weights, level, base, terms, unions), 0.0
        for i in range(1, count):
            terms[i] *= adjoint[unions[i]]
        for node in range(weights.shape[1] - 1, -1, -1):  # Sum out one sink at a time.
            if weights[base, node] > -math.inf:
                count //= 2
                share = 0.0
                for i in range(count):
                    share += terms[count + i]
                    terms[i] += terms[count + i]
                shares[base, node] += total[base] * share
        adjoint[base] = terms[0]

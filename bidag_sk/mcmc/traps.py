"""Free a chain from a local mode that is far worse than where another chain is.

On many nodes a ladder is too dear, and a dispersed start now and then freezes with a flaw. Only the
flawed patch is replaced, and only when it is hopeless. Modes of like score stay apart, so that the
chains go on disagreeing and the fit says so.
"""

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bidag_sk.graphs.dag import nodes_on_a_cycle, topological_order
from bidag_sk.tables.packed import Tables

_HOPELESS = 12.0  # Log units of mean score.
_TRIES = 50


def freed_orders(tables: Tables, families: np.ndarray, rng: Generator) -> dict[int, np.ndarray]:
    """A new start for each trapped chain, from recent families by chain, time and node."""
    dags = [tables.dags(chain) for chain in families]
    shares = np.array([each.edge_counts() / each.size for each in dags])
    links = sparse.csr_array(np.ptp(shares, axis=0) > 0.5)
    patch = connected_components(links, directed=False)[1]
    scores = np.array([np.bincount(patch, tables.family_scores(x).mean(axis=0)) for x in families])
    donors, orders = scores.argmax(axis=0), {}
    for chain, trapped in enumerate(scores < scores.max(axis=0) - _HOPELESS):
        if not trapped.any():
            continue
        source = np.where(trapped, donors, chain)[patch]
        for time in rng.integers(families.shape[1], size=_TRIES):
            dag = tables.dags(families[source, time, np.arange(tables.n)][None]).matrix(0)
            if len(nodes_on_a_cycle(dag)) == 0:
                orders[chain] = topological_order(dag, tables.tier, rng.permutation(tables.n))
                break
    return orders

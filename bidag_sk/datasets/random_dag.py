"""Random DAGs."""

import math

import numpy as np


def random_dag(
    n: int,
    degree: float,
    rng: np.random.Generator,
    *,
    hubs: bool = False,
    max_parents: int | None = None,
) -> np.ndarray:
    """A boolean DAG with ``n * degree / 2`` edges expected, in a random causal order."""
    dag = np.zeros((n, n), dtype=bool)
    attraction = np.ones(n)
    for child, count in enumerate(_parent_counts(n, degree, hubs, max_parents, rng)):
        if count:
            shares = attraction[:child] / attraction[:child].sum() if hubs else None
            parents = rng.choice(child, count, replace=False, p=shares)
            dag[parents, child] = True
            attraction[parents] += 1
            attraction[child] = count
    shuffled = rng.permutation(n)
    return dag[np.ix_(shuffled, shuffled)]


def _parent_counts(
    n: int, degree: float, hubs: bool, max_parents: int | None, rng: np.random.Generator
) -> np.ndarray:
    """How many parents each place in the causal order gets."""
    earlier = np.arange(n)
    room = earlier if max_parents is None else np.minimum(earlier, max_parents)
    n_edges = min(rng.binomial(earlier.sum(), min(1, degree / max(1, n - 1))), room.sum())
    # Drawing among all pairs gives the Erdős–Rényi graph. Hubs grow only if early nodes bring as
    # many edges as late ones.
    slots = np.minimum(earlier, math.ceil(min(degree, n)) + 1) if hubs else earlier
    counts = np.minimum(rng.multivariate_hypergeometric(slots, min(n_edges, slots.sum())), room)
    # Edges that did not fit go to other nodes, so that max_parents does not lower the degree.
    return counts + rng.multivariate_hypergeometric(room - counts, n_edges - counts.sum())

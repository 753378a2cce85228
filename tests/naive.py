"""Slow, obvious references. Nothing here uses the package's kernels."""

import itertools
import math
from collections import Counter
from functools import cache

import networkx as nx
import numpy as np
from scipy.special import gammaln, logsumexp, multigammaln
from scipy.stats import multivariate_t


def bge_marginal(X, columns, weights=None, am=1.0, aw=None):
    """Log marginal likelihood of some columns under the normal-Wishart prior."""
    X = np.asarray(X, dtype=float)
    w = np.ones(len(X)) if weights is None else np.asarray(weights, dtype=float)
    n, k, N = X.shape[1], len(columns), w.sum()
    if k == 0:
        return 0.0
    aw = n + am + 1 if aw is None else aw
    t = am * (aw - n - 1) / (am + 1)
    data = X[:, list(columns)]
    mean = w @ data / N
    T = t * np.eye(k) + (w * (data - mean).T) @ (data - mean)
    T += am * N / (am + N) * np.outer(mean, mean)
    dof = aw - n + k
    return (
        k / 2 * math.log(am / (am + N))
        - N * k / 2 * math.log(math.pi)
        + multigammaln((dof + N) / 2, k)
        - multigammaln(dof / 2, k)
        + dof * k / 2 * math.log(t)
        - (dof + N) / 2 * np.linalg.slogdet(T)[1]
    )


def bge(X, child, parents, weights=None, **prior):
    family = bge_marginal(X, [*parents, child], weights, **prior)
    return family - bge_marginal(X, parents, weights, **prior)


def normal_wishart(X, columns, scale, rows, am=1.0):
    """Log marginal likelihood of some columns, with the diagonal ``scale``, one row at a time."""
    if not len(columns):
        return 0.0
    mean, T, total = np.zeros(len(columns)), np.diag(scale[list(columns)]), 0.0
    for seen, x in enumerate(np.asarray(X, dtype=float)[:, list(columns)]):
        count, df = am + seen, rows + 2 + seen
        total += multivariate_t.logpdf(x, mean, T * (count + 1) / (count * df), df)
        T = T + count / (count + 1) * np.outer(x - mean, x - mean)
        mean = mean + (x - mean) / (count + 1)
    return total


def residual_variances(X):
    """Of each column, by least squares on all others."""
    X = np.asarray(X, dtype=float) - np.mean(np.asarray(X), axis=0)
    others = (np.delete(X, j, axis=1) for j in range(X.shape[1]))
    return np.array(
        [np.var(y - A @ np.linalg.lstsq(A, y)[0]) for A, y in zip(others, X.T, strict=True)]
    )


def bdeu(X, child, parents, weights=None, chi=0.5, levels=None):
    X = np.asarray(X)
    w = np.ones(len(X)) if weights is None else weights
    levels = levels or [len(set(column)) for column in X.T.tolist()]
    cells, configurations = Counter(), Counter()
    for row, weight in zip(X.tolist(), w, strict=True):
        key = tuple(row[parent] for parent in parents)
        configurations[key] += weight
        cells[key, row[child]] += weight
    a = chi / math.prod(levels[parent] for parent in parents)
    b = a / levels[child]
    return sum(gammaln(a) - gammaln(a + count) for count in configurations.values()) + sum(
        gammaln(b + count) - gammaln(b) for count in cells.values()
    )


def marginal_bde(X, child, parents, weights=None, chi=0.5, reference=None):
    """Pseudo-counts by the columns' shares in ``reference``, less the cost of crowded tables."""
    X = np.asarray(X).tolist()
    w = np.ones(len(X)) if weights is None else weights
    shares = []
    for counts in reference or [weighted_counts(column, w) for column in zip(*X, strict=True)]:
        total = sum((count + 1) ** 0.4 for count in counts.values())
        shares.append({level: (count + 1) ** 0.4 / total for level, count in counts.items()})

    def table(nodes):
        total = -(math.log(1 + math.prod(len(shares[v]) for v in nodes) / sum(w)) ** 3)
        for cell, count in weighted_counts([tuple(row[v] for v in nodes) for row in X], w).items():
            a = chi * math.prod(shares[v][level] for v, level in zip(nodes, cell, strict=True))
            total += gammaln(a + count) - gammaln(a)
        return total

    return table([*parents, child]) - table(parents)


def weighted_counts(values, weights):
    counts = Counter()
    for value, weight in zip(values, weights, strict=True):
        counts[value] += weight
    return counts


def subsets(items):
    items = list(items)
    return [s for size in range(len(items) + 1) for s in itertools.combinations(items, size)]


@cache
def all_dags(n):
    """Every DAG on n nodes, as a tuple of parent tuples."""
    choices = [subsets(set(range(n)) - {child}) for child in range(n)]
    return [dag for dag in itertools.product(*choices) if orders_of(dag)]


@cache
def orders_of(dag):
    return [
        order
        for order in itertools.permutations(range(len(dag)))
        if all(order.index(p) < order.index(child) for child, ps in enumerate(dag) for p in ps)
    ]


def matrix(dag):
    adjacency = np.zeros((len(dag), len(dag)), dtype=int)
    for child, parents in enumerate(dag):
        adjacency[list(parents), child] = 1
    return adjacency


def parent_tuples(adjacency):
    return tuple(tuple(np.flatnonzero(column).tolist()) for column in np.asarray(adjacency).T)


def is_acyclic(adjacency):
    return nx.is_directed_acyclic_graph(nx.DiGraph(np.asarray(adjacency)))


def restricted(local, space=None, plus1=True, blacklist=(), whitelist=(), max_parents=None):
    """A local score that is -inf outside a search space and its constraints."""

    @cache
    def score(child, parents):
        outside = 0 if space is None else sum(not space[parent, child] for parent in parents)
        legal = (
            outside <= plus1
            and not any((parent, child) in blacklist for parent in parents)
            and all(parent in parents for parent, end in whitelist if end == child)
            and (max_parents is None or len(parents) <= max_parents)
        )
        return local(child, parents) if legal else -math.inf

    return score


def order_score(local, order, combine=logsumexp):
    return sum(
        combine([local(child, parents) for parents in subsets(sorted(order[:place]))])
        for place, child in enumerate(order)
    )


def normalise(log_weights):
    total = logsumexp(list(log_weights.values()))
    return {key: math.exp(value - total) for key, value in log_weights.items()}


def posterior_over_orders(local, n):
    return normalise({o: order_score(local, o) for o in itertools.permutations(range(n))})


def posterior_over_dags(local, n, prior="dag"):
    local = cache(local)
    return normalise(
        {
            dag: sum(local(child, parents) for child, parents in enumerate(dag))
            + (math.log(len(orders_of(dag))) if prior == "order" else 0)
            for dag in all_dags(n)
        }
    )


def edge_posteriors(posterior):
    return sum(probability * matrix(dag) for dag, probability in posterior.items())


def total_variation(visits, expected):
    counts = Counter(visits)
    total = sum(counts.values())
    return sum(abs(counts[key] / total - expected.get(key, 0)) for key in {*counts, *expected}) / 2


def markov_class(dag):
    """The skeleton and the v-structures, which equivalent DAGs share."""
    pairs = frozenset(frozenset((p, child)) for child, ps in enumerate(dag) for p in ps)
    return pairs, frozenset(
        (a, b, child)
        for child, parents in enumerate(dag)
        for a, b in itertools.combinations(parents, 2)
        if {a, b} not in pairs
    )


def dags_of(batch):
    """The parent tuples of each DAG of a batch."""
    dags = [[[] for _ in range(batch.n)] for _ in range(batch.size)]
    edges = zip(
        batch.owners().tolist(), batch.parents.tolist(), batch.children.tolist(), strict=True
    )
    for k, parent, child in edges:
        dags[k][child].append(parent)
    return [tuple(map(tuple, dag)) for dag in dags]

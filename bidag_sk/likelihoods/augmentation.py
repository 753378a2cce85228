"""Estimate the latent values once, before any graph is learned, by data augmentation.

Draw the parameters given the completed table, and then the latent values given the parameters
(Tanner and Wong 1987). The mean of the completed tables' statistics goes to the score. Their
spread says what the rows are worth, by Rubin's (1987) rule for the variance.

The imputation model should not decide any edge, so it is the complete DAG. Where that has too many
parameters, or the score is not Gaussian, a series of quickly chosen sparse DAGs takes its place.
Where rows come in groups, that model has a random intercept for each group and variable.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from bidag_sk.kernels.random import new_stream
from bidag_sk.likelihoods.base import NO_NODES
from bidag_sk.likelihoods.latent_table import Augmentation, LatentTable, Request

# Under the complete DAG, sweeps come in stages, each twice as long as the one before.
_FIRST_STAGE = 8
_SHORTEST_LAST_STAGE = 32  # The budget of time ends the sweeps only after a stage this long.
_LONGEST_STAGE = 512  # The sweeps always end after a stage this long.
_CHEAP_SECONDS = 0.06  # The estimated seconds up to which more sweeps are worth their precision.
# The estimated seconds after which even a drifting estimate gets no further stage.
_MOST_SECONDS = 1.0
_DRIFT = 1.5  # Two stages agree if no partial correlation differs by more standard errors.
# The score gets the rows that the pair of variables at this quantile is worth. The median would
# let a few poorly observed columns make false edges.
_TYPICAL_PAIR = 0.3
_POOR_PAIR = 0.1  # The quantile that stands for the most poorly observed pairs.
# The complete DAG needs so many effective rows for each column, in its best observed pairs. With
# fewer it hides most true edges. With more it makes fewer false edges than sparse DAGs do.
_EFFECTIVE_ROWS_PER_COLUMN = 2.5

_WITHIN_RIDGE = 0.5  # Added to the scatter within groups, as the prior of BGe is.

_WARM_UP = 4  # Sparse DAGs whose sweeps are dropped.
_GRAPHS = 10  # Sparse DAGs whose sweeps are kept.
_SWEEPS = 4, 100  # With each of them: as many as _CHEAP_SECONDS allow, within these bounds.
_MOST_PARENTS = 10  # The most parents of a node in a sparse DAG.
# Cells in all the completed tables that are kept. A small table keeps several for each DAG.
_MOST_STACKED = 4 * 10**6
_CHEAPLY_STACKED = 2 * 10**5


class Information(NamedTuple):
    """What the rows are worth, as a share of as many rows without latent values."""

    share: float  # For the score.
    poorest: float  # For the most poorly observed tenth of the pairs of variables.
    by_pair: np.ndarray | None = None  # For each two nodes, where Rubin's rule was applied.
    best: float = 1.0  # For the best observed tenth of the pairs, by Rubin's rule.

    def variance_inflation(self) -> np.ndarray | None:
        """By how many times each slope is less certain than the score's count of rows implies."""
        return None if self.by_pair is None else np.maximum(self.share / self.by_pair, 1)


FULLY_OBSERVED = Information(1.0, 1.0)


class LatentEstimate(NamedTuple):
    """What data augmentation has learned of a table's latent values."""

    # The mean of `Augmentation.statistics`. None where they describe only a part of each value.
    statistics: np.ndarray | None
    completions: list[np.ndarray]  # A few completed tables.
    information: Information
    state: Any  # The augmentation's state after the last sweep.


def estimate_latent_values(
    latent: LatentTable,
    revealed: np.ndarray,
    alone: list[int],
    deadline: float,
    groups: "RowGroups | None" = None,
) -> LatentEstimate:
    """Estimate a table's latent values by data augmentation (Tanner and Wong 1987).

    ``revealed`` is the share of each variable that was seen. The nodes ``alone`` get no edge.
    """
    alone = [*alone, *latent.overall.constant]
    has_intercepts = groups is not None and groups.varies.any() and latent.model.can_shift

    def augmenter(max_parents: int) -> _Augmenter:
        if groups is not None and has_intercepts:
            return _GroupedAugmenter(latent, alone, max_parents, groups)
        return _Augmenter(latent, alone, max_parents)

    seen = _by_shares_seen(revealed)
    if latent.model.suits_complete_dag:
        found = _under_complete_dag(augmenter(latent.layout.n), alone, deadline)
        if _has_too_many_parameters(latent, found.information) and time.time() <= deadline:
            # Count the rows that show four variables: a pair, and two to condition on. With so
            # many latent values, counting all rows that show the pair gives false edges.
            cautious = Information(seen.share**2, found.information.poorest)
            found = _under_sparse_dags(augmenter(_MOST_PARENTS), deadline, cautious)
    else:
        found = _under_sparse_dags(augmenter(_MOST_PARENTS), deadline, seen)
    return found._replace(statistics=None) if has_intercepts else found


class RowGroups(NamedTuple):
    """The groups of a table with one row per subject and slice."""

    codes: np.ndarray  # From 0 up.
    weights: np.ndarray  # 0 for a row that no likelihood uses.
    varies: np.ndarray  # By variable: whether it is a number that varies within groups.


class _Augmenter:
    """A state of the latent values, and the DAG under which they are drawn."""

    #: The cost of a sweep, over that of `Augmentation.redraw`.
    overhead = 1.0
    #: Whether the score takes all its moments from the completed tables that are kept.
    needs_completions = False

    def __init__(self, latent: LatentTable, alone: list[int], max_parents: int) -> None:
        layout = latent.layout
        self.latent = latent
        self.model: Augmentation = latent.model
        self.rng = np.random.default_rng(0)
        self.state = self.model.start()
        self.allowed = layout.fold(layout.possible_edges())
        self.allowed[alone] = self.allowed[:, alone] = False
        graph = np.zeros((layout.n, max_parents), np.int64), np.zeros(layout.n, np.int64)
        self.request = Request(*graph, 1.0, new_stream(self.rng))
        self._redraw = self.model.sweeper(self.state, self.request)

    def set_parents(self, child: int, parents: np.ndarray) -> None:
        self.request.parents[child, : len(parents)] = parents
        self.request.n_parents[child] = len(parents)

    def sweep(self) -> None:
        """Draw the parameters, and then every latent value."""
        self._redraw()

    def completed(self) -> np.ndarray:
        return self.model.completed(self.state)


class _GroupedAugmenter(_Augmenter):
    """Gibbs sampling in a two-level model: a value is its group's intercept plus a deviation.

    The DAG describes the deviations. A model of the pooled rows would copy the correlation between
    the groups, which among few groups is large by accident, into the values within them.
    """

    overhead = 2.0
    needs_completions = True

    def __init__(
        self, latent: LatentTable, alone: list[int], max_parents: int, groups: RowGroups
    ) -> None:
        super().__init__(latent, alone, max_parents)
        self.groups = groups
        self.values = latent.data.values.copy()
        rows = np.arange(len(groups.codes))
        self.summing = sparse.csr_array((groups.weights, (groups.codes, rows)))
        self.sizes = np.maximum(self.summing.sum(axis=1), 1e-9)

    def sweep(self) -> None:
        intercepts = np.zeros_like(self.values)
        intercepts[:, self.groups.varies] = self._draw_intercepts()[self.groups.codes]
        self.model = self.latent.model.shifted(self.values, -intercepts)
        self.state = self.model.start()
        self.model.sweeper(self.state, self.request)()
        latent = self.latent.cells.rows, self.latent.cells.variables
        self.values[latent] = self.model.completed(self.state)[latent] + intercepts[latent]

    def completed(self) -> np.ndarray:
        return self.values.copy()

    def _draw_intercepts(self) -> np.ndarray:
        """Draw the groups' intercepts from their normal posterior, with covariances from ANOVA."""
        codes, weights, varies = self.groups
        values = self.values[:, varies]
        sizes = self.sizes
        n_groups = len(sizes)
        width = values.shape[1]
        means = self.summing @ values / sizes[:, None]
        deviations = values - means[codes]
        within = (deviations.T * weights) @ deviations + _WITHIN_RIDGE * np.eye(width)
        within /= np.maximum(sizes - 1, 0).sum() + 1
        means -= sizes @ means / sizes.sum()
        counted = np.minimum(sizes, 1)
        between = (means.T * counted) @ means - within * (counted @ (1 / np.maximum(sizes, 1)))
        # Few groups tell their correlations badly, so those are shrunk as by so many more groups.
        prior_groups = width + 2
        between += prior_groups / n_groups * np.diag(np.diagonal(between))
        between /= counted.sum() * (1 + prior_groups / n_groups)
        # In this basis, the intercepts are independent with these variances, and the rows have 1.
        variances, basis = eigh(between, within)
        variances = np.maximum(variances, 0)
        posterior = variances / (1 + sizes[:, None] * variances)
        drawn = posterior * sizes[:, None] * (means @ basis)
        drawn += np.sqrt(posterior) * (self._noise(n_groups) @ _symmetric_root(within) @ basis)
        return drawn @ basis.T @ within

    def _noise(self, n_groups: int) -> np.ndarray:
        """Standard normal numbers, which a variable gets by its rank, wherever its column is."""
        ranks = self.latent.rank[: len(self.groups.varies)][self.groups.varies]
        return self.rng.standard_normal((n_groups, len(ranks)))[:, np.argsort(np.argsort(ranks))]


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root. Unlike a Cholesky factor, it ignores the variables' order."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances)) @ axes.T


class _Stage(NamedTuple):
    statistics: np.ndarray  # The mean of the sufficient statistics over the stage's sweeps.
    correlations: np.ndarray  # By sweep: the partial correlations, on Fisher's scale.
    completions: list[np.ndarray]


def _under_complete_dag(augmenter: _Augmenter, alone: list[int], deadline: float) -> LatentEstimate:
    """Sweep until two stages agree, and keep those two."""
    latent = augmenter.latent
    model: Any = latent.model
    order = _best_order(augmenter)
    for place, child in enumerate(order):
        augmenter.set_parents(child, _predecessors(augmenter, order[:place], child))
    # The moments come from all sweeps. Completions only serve what reads the rows again.
    kept_cells = _MOST_STACKED if augmenter.needs_completions else _CHEAPLY_STACKED
    n_kept = int(np.clip(kept_cells // _n_cells(latent), 2, _GRAPHS)) // 2
    length = _FIRST_STAGE
    last = _run_stage(augmenter, length, 1, deadline)
    while True:
        length *= 2
        before = last
        last = _run_stage(augmenter, length, n_kept, deadline)
        variances = np.vstack([before.correlations, last.correlations]).var(axis=0, ddof=1)
        information = _by_rubins_rule(model.n_rows * model.by_pair(variances), alone)
        drift = before.correlations.mean(axis=0) - last.correlations.mean(axis=0)
        precise = np.maximum(last.correlations.var(axis=0), 1 / (information.share * model.n_rows))
        agree = np.all(drift**2 <= _DRIFT**2 * precise)
        spent = 2 * length * model.complete_seconds * augmenter.overhead
        budget = _CHEAP_SECONDS if agree else _MOST_SECONDS
        is_enough = length >= _SHORTEST_LAST_STAGE and spent > budget
        if is_enough or length >= _LONGEST_STAGE or time.time() > deadline:
            break
    counts = [len(before.correlations), len(last.correlations)]
    statistics = np.average([before.statistics, last.statistics], axis=0, weights=counts)
    return LatentEstimate(
        statistics, before.completions + last.completions, information, augmenter.state
    )


def _by_rubins_rule(added_variance: np.ndarray, alone: list[int]) -> Information:
    """The share of information that latent values leave, by Rubin's rule.

    ``added_variance`` is what they add to each pair's variance, as a multiple of that variance.
    """
    by_pair = 1 / (1 + added_variance)
    nodes = np.setdiff1d(np.flatnonzero(~np.isnan(np.diagonal(by_pair))), alone)
    shares = by_pair[np.ix_(nodes, nodes)][np.triu_indices(len(nodes), 1)]
    levels = [_TYPICAL_PAIR, _POOR_PAIR, 1 - _POOR_PAIR]
    typical, poorest, best = np.quantile(shares if len(shares) else 1.0, levels).tolist()
    return Information(typical, poorest, np.nan_to_num(by_pair, nan=1.0), best)


def _has_too_many_parameters(latent: LatentTable, information: Information) -> bool:
    """Whether even the best observed pairs are worth too few rows to estimate the complete DAG.

    The loss is then that of the imputation model, and not of a few poorly observed columns.
    """
    model: Any = latent.model
    return information.best * model.n_rows < _EFFECTIVE_ROWS_PER_COLUMN * model.width


def _run_stage(augmenter: _Augmenter, length: int, n_kept: int, deadline: float) -> _Stage:
    total = np.zeros(())
    correlations = []
    completions = []
    for done in range(1, length + 1):
        augmenter.sweep()
        model: Any = augmenter.model
        total = total + model.statistics(augmenter.state)
        correlations.append(model.partial_correlations(augmenter.state))
        is_late = time.time() > deadline
        if is_late or done % (length // n_kept) == 0:
            completions.append(augmenter.completed())
        if is_late:
            break
    return _Stage(total / done, np.array(correlations), completions)


def _predecessors(augmenter: _Augmenter, earlier: list[int], child: int) -> np.ndarray:
    nodes = np.array(earlier, dtype=np.int64)
    return nodes[augmenter.allowed[nodes, child]]


def _best_order(augmenter: _Augmenter) -> list[int]:
    """Labels come first: numbers are Gaussian given labels, but labels are not linear in numbers.

    Complete DAGs score differently where a node is not scored on all rows, as after an
    intervention. Each node then moves forwards in its time slice, to where the score is highest.
    """
    latent = augmenter.latent
    likelihood = augmenter.model.likelihood(augmenter.state)
    tier = latent.layout.tier
    levels = latent.data.levels
    is_number = np.array([levels[variable] is None for variable in latent.windows.variable])
    order = np.lexsort([latent.rank, is_number, tier]).tolist()
    if len({each.nodes.tobytes() for each in latent.selections}) <= latent.windows.offset.max() + 1:
        return order

    def score(child: int, earlier: list[int]) -> float:
        return likelihood.family(child, _predecessors(augmenter, earlier, child))

    for place, node in enumerate(list(order)):
        gain = 0.0
        best = (0.0, place)
        for k in range(place - 1, -1, -1):
            other, earlier = order[k], order[:k]
            if tier[other] < tier[node]:
                break
            gain += score(node, earlier) + score(other, [*earlier, node])
            gain -= score(other, earlier) + score(node, [*earlier, other])
            best = max(best, (round(gain, 3), k))
        order.insert(best[1], order.pop(place))
    return order


def _under_sparse_dags(
    augmenter: _Augmenter, deadline: float, information: Information
) -> LatentEstimate:
    """Average the latent values over several sparse DAGs, each chosen from the completed table."""
    latent = augmenter.latent
    model = latent.model
    n_graphs = int(np.clip(_MOST_STACKED // _n_cells(latent), 2, _GRAPHS))
    n_sweeps = int(np.clip(_CHEAP_SECONDS / n_graphs / model.seconds, *_SWEEPS))
    n_kept = int(np.clip(_CHEAPLY_STACKED // _n_cells(latent) // n_graphs, 1, n_sweeps))
    gap = n_sweeps // n_kept if model.stacks else n_sweeps
    for _ in range(_WARM_UP):
        if time.time() <= deadline:
            _choose_sparse_dag(augmenter)
            for _ in range(min(n_sweeps, 2 * _SWEEPS[0])):
                augmenter.sweep()
    total = np.zeros(())
    completions = []
    for done in range(1, n_graphs * n_sweeps + 1):
        if (done - 1) % n_sweeps == 0:
            _choose_sparse_dag(augmenter)
        augmenter.sweep()
        total = total + model.statistics(augmenter.state)
        is_late = time.time() > deadline
        if is_late or done % gap == 0:
            completions.append(augmenter.completed())
        if is_late:
            break
    return LatentEstimate(total / done, completions, information, augmenter.state)


def _choose_sparse_dag(augmenter: _Augmenter) -> None:
    """Forward selection in a random order. It has too many edges, which does imputation no harm."""
    layout = augmenter.latent.layout
    likelihood = augmenter.model.likelihood(augmenter.state)
    position = augmenter.rng.permutation(layout.n)[augmenter.latent.rank] + layout.n * layout.tier
    least_gain = np.log(max(layout.n / 2, 1))
    for child in range(layout.n):
        parents = NO_NODES
        others = np.flatnonzero(augmenter.allowed[:, child] & (position < position[child]))
        while len(others) and len(parents) < _MOST_PARENTS:
            (scores,) = likelihood.families(child, parents, NO_NODES, others, 1)
            if scores[1:].max() < scores[0] + least_gain:
                break
            best = scores[1:].argmax()
            parents = np.append(parents, others[best])
            others = np.delete(others, best)
        augmenter.set_parents(child, parents)


def _by_shares_seen(seen: np.ndarray) -> Information:
    """Draws under sparse DAGs vary too little for Rubin's rule. So count what was seen."""
    pairs = np.outer(seen, seen)[np.triu_indices(len(seen), len(seen) > 1)]
    return Information(float(seen.mean() ** 2), float(np.quantile(pairs, _POOR_PAIR)))


def _n_cells(latent: LatentTable) -> int:
    return len(latent.windows.starts) * latent.layout.n + 1

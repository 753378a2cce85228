"""Clustering with one Bayesian network per cluster."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

from bidag_sk.chance import as_generator
from bidag_sk.data.checks.run import checked_and_warned
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.data.table import Table
from bidag_sk.data.validate import as_frame, check_weights
from bidag_sk.estimators.base import COUNT, NetworkEstimator
from bidag_sk.estimators.iterative import IterativeMCMC
from bidag_sk.estimators.storage.api import SaveMixin
from bidag_sk.estimators.using import mean_log_density
from bidag_sk.files.values import storable
from bidag_sk.parallel import Workers
from bidag_sk.posterior.clustering import (
    Assignment,
    assignment_by_location,
    assignment_by_products,
    random_assignment,
    refine,
)
from bidag_sk.posterior.predictive import log_density
from bidag_sk.scores.auto import choose_score, table_for
from bidag_sk.scores.base import Score

_STEPS_AT_START, _STEPS_BETWEEN = 30, 10  # On the parameters alone; a start needs time to split.
_ROWS_PER_EDGE = 10  # With so many for each parent in each component, a complete DAG is stable.
_MAX_PAIRWISE, _MAX_PRODUCTS = 50, 10**8  # Nodes and cells up to which starts use all pairs.
_MAX_TRIES, _CELLS_OF_TRIES = 4, 2e5  # Random starts matter most, and cost least, on small tables.


@storable
class BayesianNetworkMixture(SaveMixin, TableInputMixin, BaseEstimator):
    """A mixture of Bayesian networks, fitted by EM with the responsibilities as sample weights.

    Clusters may differ in their means, or only in how the variables depend on each other.

    Parameters
    ----------
    n_components : int, default=2
    estimator : estimator, default=None
        Learns each cluster's network, and is warm-started from one EM step to the next. None is
        ``IterativeMCMC(mode="map")``.
    n_init : int, default=1
        Independent runs, of which the one with the highest ``lower_bound_`` is kept.
    max_iter : int, default=30
        The most EM steps on the networks. Cheaper steps on the parameters alone come in between.
    tol : float, default=1e-3
        Stop when a step gains less in the mean log density of a row.
    n_jobs : int, default=None
        Fit the components in parallel. It does not change the result.
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    estimators_ : list
        The fitted network of each component.
    data_checks_ : DataFrame
        What looked wrong in the table: ``check``, ``columns`` and ``message``.
    weights_ : ndarray of shape (n_components,)
    converged_ : bool
    n_iter_ : int
    lower_bound_ : float
        The variational bound on the log posterior of the networks, per row.

    References
    ----------
    Kuipers et al. (2018). Mutational interactions define novel cancer subgroups. Nature
    Communications 9, 4353.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> BayesianNetworkMixture(3, random_state=0).fit_predict(load_iris().data).shape
    (150,)
    """

    _stored_as = "mixture"
    _parameter_constraints: ClassVar[dict[str, list]] = {
        "n_components": [COUNT],
        "estimator": [NetworkEstimator, None],
        "n_init": [COUNT],
        "max_iter": [COUNT],
        "tol": [Interval(Real, 0, None, closed="left")],
        "n_jobs": [Integral, None],
        "random_state": ["random_state", Generator],
        "verbose": ["verbose"],
    }

    def __init__(
        self,
        n_components: int = 2,
        estimator: Any = None,
        *,
        n_init: int = 1,
        max_iter: int = 30,
        tol: float = 1e-3,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.estimator = estimator
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = (
            self.estimator is None or get_tags(self.estimator).input_tags.allow_nan
        )
        return tags

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster the rows, and learn a network for each cluster.

        Parameters
        ----------
        X : array or DataFrame of shape (N, n)
        y : None
            Ignored.
        sample_weight : array of shape (N,), default=None
            Frequencies: weight 2 equals the row twice.

        Returns
        -------
        self
        """
        self._validate_params()
        template = IterativeMCMC(mode="map") if self.estimator is None else clone(self.estimator)
        template._validate_params()
        table = table_for(template.structure_score, X, sample_weight)
        # A transform would hide the clusters, and a small one would pass for wild rows.
        score, data = choose_score(template.structure_score, table, plain=True)[0], table.data
        score._fit(table)
        score._fitted.likelihood.conditional(table.layout.n - 1, np.arange(0))  # Or it objects.
        if data.weights.sum() < self.n_components > len(data.values):
            raise ValueError(
                f"n_components={self.n_components} is more than the n_samples={len(data.values)} "
                "rows of X. Ask for fewer components."
            )
        data, rows = data.merged()
        kept = np.flatnonzero(check_weights(sample_weight, len(frame := as_frame(X))))[rows]
        given = frame.iloc[kept] if hasattr(X, "columns") else frame.iloc[kept].to_numpy()
        template.set_params(structure_score=clone(score))
        em = _EM(self, template, Table(data, table.slicing, given))
        rng = as_generator(self.random_state)
        best = max((em.run(rng) for _ in range(self.n_init)), key=lambda state: state.bound)
        with self._all_or_nothing():
            self._check_columns(X, reset=True)
            self.estimators_, self.weights_ = best.models, best.shares
            self.converged_, self.n_iter_ = best.converged, best.n_steps
            self.lower_bound_ = best.bound
            levels = score._fitted.encoding.levels
            self.data_checks_ = checked_and_warned(table, levels, clustered=True)
        if not best.converged:
            warnings.warn(
                "EM has not converged. Raise max_iter or tol.", ConvergenceWarning, stacklevel=2
            )
        for k, model in enumerate(best.models):
            if not getattr(model, "converged_", True):
                message = f"Component {k}: {model.diagnostics_.message}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None) -> np.ndarray:
        """`fit`, then `predict` on the same rows."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest component of each row."""
        return self._log_joint(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each component, of shape (N, n_components)."""
        return softmax(self._log_joint(X), axis=1)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row, in the units of ``X``."""
        return logsumexp(self._log_joint(X), axis=1)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """The weighted mean of `score_samples`. Greater is better."""
        return mean_log_density(self, X, sample_weight)

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion, counting the best DAGs. Lower is better."""
        density = self.score(X, None, sample_weight)
        total = check_weights(sample_weight, len(as_frame(X))).sum()
        n_parameters = len(self.weights_) - 1
        for model in self.estimators_:
            likelihood, static = model._score.likelihood, model._layout.n_static
            for child, column in list(enumerate(model.dag_.T))[static:]:
                n_parameters += likelihood.conditional(child, np.flatnonzero(column)).n_parameters
        return float(n_parameters * np.log(total) - 2 * total * density)

    def _fitted_columns(self) -> tuple[Hashable, ...]:
        return self.estimators_[0]._fitted_columns()

    def _log_joint(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        table = self._read_new_rows(X, self.estimators_[0].structure_score_._slicing())
        return _log_joint(self.estimators_, self.weights_, table)


def _log_joint(models: list[Any], shares: np.ndarray, table: Table) -> np.ndarray:
    densities = [log_density(model._score, model._dags(), table) for model in models]
    return np.column_stack(densities) + np.log(shares)


@dataclass(frozen=True)
class _State:
    """Networks, the shares that they were fitted with, and the assignment that they give."""

    models: list[Any]
    shares: np.ndarray
    bound: float
    assignment: Assignment
    n_steps: int
    converged: bool


class _EM:
    def __init__(self, mixture: BayesianNetworkMixture, template: Any, table: Table) -> None:
        self.size, self.max_iter, self.tol = mixture.n_components, mixture.max_iter, mixture.tol
        self.workers = Workers(mixture.n_jobs, bool(mixture.verbose))
        self.template, self.table, self.data = template, table, table.data
        self.score: Score = template.structure_score

    def run(self, rng: Generator) -> _State:
        """Try starts by location and by dependence, and go on with the best."""
        with self.workers.bar("EM", None) as bar:
            pooled = self._fit(self._fresh(rng), self.data.weights)
            starts = self._starts(pooled, rng)
            states = [
                self._step([self._fresh(rng) for _ in range(self.size)], each, None)
                for each in starts
            ]
            state = max(states, key=lambda each: each.bound)
            while not state.converged and state.n_steps < self.max_iter:
                bar.update()
                dags = [model.dag_ for model in state.models]
                assignment = self._refine(dags, state.assignment, _STEPS_BETWEEN)
                state = self._step(state.models, assignment, state)
        return state

    def _starts(self, pooled: Any, rng: Generator) -> list[Assignment]:
        data, size, layout = self.data, self.size, pooled._layout
        if size == 1:
            return [Assignment(np.ones((len(data.values), 1)), data.weights)]
        rich = pooled.dag_
        # Opposite effects cancel in the pooled rows, so fit all edges where rows abound.
        if (
            not any(pooled._score.encoding.levels)
            and _ROWS_PER_EDGE * size * layout.n < data.weights.sum()
            and layout.n <= _MAX_PAIRWISE
        ):
            rich = np.triu(layout.possible_edges())

        def settle(dag: np.ndarray, assignment: Assignment) -> Assignment:
            return self._refine([dag] * size, assignment, _STEPS_AT_START)

        n_tries = int(np.clip(_CELLS_OF_TRIES // data.values.size, 1, _MAX_TRIES))
        tries = [settle(rich, random_assignment(data, size, rng)) for _ in range(n_tries)]
        starts = [max(tries, key=lambda each: each.mean_log_density)]
        starts.append(settle(np.zeros_like(rich), assignment_by_location(data, size, rng)))
        if 2 < data.n <= _MAX_PAIRWISE and data.values.size * data.n < _MAX_PRODUCTS:
            starts.append(assignment_by_products(data, size, rng))
        return starts

    def _step(self, models: list[Any], assignment: Assignment, last: _State | None) -> _State:
        fitted = self.workers.map(self._fit, zip(models, assignment.sample_weights, strict=True))
        scores = [
            model.log_score_ - model._score.log_jacobian(self.table.reweighted(weights))
            for model, weights in zip(fitted, assignment.sample_weights, strict=True)
        ]
        bound = assignment.evidence(scores) / self.data.weights.sum()
        joint = _log_joint(fitted, assignment.shares, self.table)
        after = Assignment.by_bayes_rule(joint, self.data.weights)
        converged = self.size == 1 or (last is not None and bound - last.bound < self.tol)
        return _State(
            fitted, assignment.shares, bound, after, 1 + (last.n_steps if last else 0), converged
        )

    def _refine(self, dags: list[np.ndarray], assignment: Assignment, n_steps: int) -> Assignment:
        return refine(self.score, self.table, dags, assignment, n_steps, self.tol)

    def _fresh(self, rng: Generator) -> Any:
        model = clone(self.template)
        if hasattr(model, "warm_start"):
            model.set_params(warm_start=True, random_state=int(rng.integers(2**31)))
        return model

    def _fit(self, model: Any, weights: np.ndarray) -> Any:
        return model._learn(self.table.reweighted(weights))

"""EM for a mixture of networks (Kuipers et al. 2018), and the search among its local optima.

A step learns each component's network with the responsibilities as weights, and then assigns the
rows by Bayes' rule. `bidag_sk.inference.clustering` has the starts, and cheaper steps that leave
the graphs as they are.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from bidag_sk.data.column_types import MONOTONE, ORDINAL, floor_of
from bidag_sk.data.table import Table
from bidag_sk.inference.clustering import (
    MOST_AXES,
    Assignment,
    assignment_by_location,
    assignment_by_measurements,
    assignment_by_products,
    best_of_random_starts,
    completed,
    random_assignment,
    refine,
)
from bidag_sk.inference.predictive import log_density
from bidag_sk.parallel import Workers
from bidag_sk.scores import components
from bidag_sk.scores.base import GaussianScore, Score

_STEPS_AT_START = 30  # EM steps on the parameters alone. A random start needs time to split.
_STEPS_BETWEEN = 10  # Such steps between two steps on the graphs.
_CLOSE = 0.1  # In the bound per row. A start that is further behind the best seldom catches up.
_STRONG_EVIDENCE = 5.0  # A log Bayes factor that Kass and Raftery (1995) call very strong.
_ROWS_PER_EDGE = 10  # With so many for each parent in each component, a complete DAG is stable.
_MAX_PAIRWISE = 50  # Up to this many nodes, a start may use all pairs of them.
_MAX_PRODUCTS = 10**8  # The most products of two cells that a start may hold.
# Starts matter most, and cost least, on small tables. All tries together see this many cells.
_CELLS_OF_TRIES = 2e5
_MAX_TRIES = 4


def log_joint(models: list[Any], shares: np.ndarray, table: Table) -> np.ndarray:
    """The log joint density of each row and each component.

    With latent values, a density is rough where the row is very unlikely. A network warns of that.
    Here it is usual and harmless, since the row then belongs to another component.
    """
    with warnings.catch_warnings():
        if len(models) > 1:
            warnings.simplefilter("ignore", ConvergenceWarning)
        densities = [log_density(model._score, model._dags(), table) for model in models]
    return np.column_stack(densities) + np.log(shares)


def n_parameters(models: list[Any]) -> int:
    """The number of free parameters in the shares and in the components' best DAGs."""
    count = len(models) - 1
    for model in models:
        likelihood = model._score.likelihood
        for child, column in list(enumerate(model.dag_.T))[model._result.layout.n_static :]:
            count += likelihood.conditional(child, np.flatnonzero(column)).n_parameters
    return count


@dataclass(frozen=True)
class MixtureState:
    """Networks, the shares that they were fitted with, and the assignment that they give."""

    models: list[Any]
    shares: np.ndarray
    bound: float
    assignment: Assignment
    n_steps: int
    converged: bool
    table: Table


@dataclass(frozen=True)
class EM:
    """The settings of a fit. ``template`` is the unfitted estimator of all ``size`` components."""

    template: Any
    size: int
    n_init: int
    max_iter: int
    tol: float
    workers: Workers
    rng: Generator

    def fit(self, table: Table, start: Assignment | None = None) -> MixtureState:
        """EM has the usual prior, so that its bounds compare. Then each cluster learns its own.

        A ``start`` replaces the search for one.
        """
        state = self._typed_and_clustered(
            replace(table, learns_prior=False).with_design(groups=None), start
        )
        if not state.models[0].structure_score_._learns_prior() and table.design.groups is None:
            return state
        table = replace(state.table, learns_prior=True).with_design(groups=table.design.groups)
        last = self._step(state.models, table, state.assignment, None)
        return replace(last, bound=state.bound, n_steps=state.n_steps, converged=state.converged)

    def _typed_and_clustered(self, table: Table, start: Assignment | None) -> MixtureState:
        """``"auto"`` first takes the columns as they are, and then types them within clusters."""
        score = self.template.structure_score
        if not components.chooses_types(score):
            return self._cluster(score, table, start, searches=start is None)
        table = components.without_codes(score, table)
        plain = components.types_of_components(score, table, None)
        state = self._cluster(
            *components.component_score(score, table, plain), start, start is None
        )
        types = components.types_of_components(score, table, state.assignment.labels)
        if types == plain:
            return state
        # Ranks only blur clusters that lie apart. An order of levels may show new ones, and so may
        # a floor, whose rows look like a cluster of their own as long as it is taken as a number.
        data = table.variables
        searches = any(
            new.type == ORDINAL or (new.type == MONOTONE and floor_of(column, data.weights))
            for new, old, column in zip(types, plain, data.values.T, strict=True)
            if new.type != old.type
        )
        typed = components.component_score(score, table, types)
        return self._cluster(*typed, state.assignment, searches and start is None)

    def _cluster(
        self, score: Score, table: Table, start: Assignment | None, searches: bool
    ) -> MixtureState:
        """Search for the clusters, or only go on from ``start``.

        Latent values make every step slow, so the search is on one completion of them.
        """
        pooled = _learn(self._fresh(score), table)
        fitted = pooled._score
        # A user's own score has no densities. This raises its error before any search.
        fitted.likelihood.conditional(table.layout.n - 1, np.arange(0))
        if searches and not _is_latent(pooled):
            return self._search(score, table, pooled, start)
        table = components.with_margins(table, fitted.encoding)
        if searches:
            filled = completed(fitted, pooled.dag_, table, self.rng)
            plain = components.score_of_encoded(score, fitted.encoding)
            pooled = _learn(self._fresh(plain), filled)
            start = self._search(plain, filled, pooled, start).assignment
        assert start is not None
        table = components.with_margins(table, fitted.encoding, start.labels)
        return self._converge(score, table, self._first_step(score, table, start))

    def _search(
        self, score: Score, table: Table, pooled: Any, given: Assignment | None
    ) -> MixtureState:
        """Each run takes one step from each start, and goes on with the best few."""
        runs: list[MixtureState] = []
        for run in range(self.n_init):
            starts = [*self._starts(score, table, pooled), *([given] if given and not run else [])]
            states = sorted((self._first_step(score, table, each) for each in starts), key=_merit)
            best = states[-max(2, _n_tries(table)) :]
            close = (x for x in best if x.bound >= best[-1].bound - _CLOSE)
            found = _simplest_of_best([self._converge(score, table, x) for x in close])
            runs = [max([*runs, found], key=_merit)]
        return runs[0]

    def _starts(self, score: Score, table: Table, pooled: Any) -> list[Assignment]:
        """Assignments by dependence, by location and at random, since no one kind suits all."""
        data = table.data
        size = self.size
        rng = self.rng
        if size == 1:
            return [Assignment(np.ones((len(data.values), 1)), data.weights)]
        starts = self._random_starts(score, table, pooled)
        no_edges = np.zeros_like(pooled.dag_)
        starts.append(self._settle(score, table, no_edges, assignment_by_location(data, size, rng)))
        if (found := assignment_by_measurements(data, size, rng)) is not None:
            starts.append(found)
        if 2 < data.n <= _MAX_PAIRWISE and data.values.size * data.n < _MAX_PRODUCTS:
            starts.append(assignment_by_products(data, size, rng))
        return starts

    def _random_starts(self, score: Score, table: Table, pooled: Any) -> list[Assignment]:
        """The best of many for a simpler mixture, and the best of a few for the networks' own."""
        data = table.data
        layout = pooled._result.layout
        is_categorical = np.array([bool(levels) for levels in pooled._score.encoding.levels])
        # Opposite effects cancel in the pooled rows, so fit all edges where rows abound.
        fits_all_edges = (
            not is_categorical.any()
            and _ROWS_PER_EDGE * self.size * layout.n < data.weights.sum()
            and layout.n <= _MAX_PAIRWISE
        )
        starts = []
        if not layout.n_dynamic:
            starts.append(best_of_random_starts(data, is_categorical, self.size, self.rng))
            if fits_all_edges and layout.n <= MOST_AXES:  # The simpler mixture had all edges too.
                return starts
        dag = np.triu(layout.possible_edges()) if fits_all_edges else pooled.dag_
        # For categories alone, the simpler mixture differs only by the pooled edges.
        n_tries = 1 if starts and is_categorical.all() else _n_tries(table)
        drawn = (random_assignment(data, self.size, self.rng) for _ in range(n_tries))
        settled = (self._settle(score, table, dag, each) for each in drawn)
        return [*starts, max(settled, key=lambda each: each.mean_log_density)]

    def _settle(self, score: Score, table: Table, dag: np.ndarray, start: Assignment) -> Assignment:
        """EM on the parameters, with one DAG for all components."""
        return refine(score, table, [dag] * self.size, start, _STEPS_AT_START, self.tol)

    def _first_step(self, score: Score, table: Table, assignment: Assignment) -> MixtureState:
        return self._step([self._fresh(score) for _ in range(self.size)], table, assignment, None)

    def _converge(self, score: Score, table: Table, state: MixtureState) -> MixtureState:
        with self.workers.bar("EM", None) as bar:
            while not state.converged and state.n_steps < self.max_iter:
                bar.update()
                assignment = state.assignment
                if not _is_latent(state.models[0]):
                    dags = [model.dag_ for model in state.models]
                    assignment = refine(score, table, dags, assignment, _STEPS_BETWEEN, self.tol)
                state = self._step(state.models, table, assignment, state)
        return state

    def _step(
        self, models: list[Any], table: Table, assignment: Assignment, last: MixtureState | None
    ) -> MixtureState:
        """Learn the networks from an assignment, and assign the rows anew."""
        tables = [table.reweighted(weights) for weights in assignment.sample_weights]
        fitted = self.workers.map(_learn, zip(models, tables, strict=True))
        joint = log_joint(fitted, assignment.shares, table)
        after = Assignment.by_bayes_rule(joint, table.data.weights)
        if _is_latent(fitted[0]):  # The scores are then of completed rows, and bound nothing.
            bound = after.mean_log_density
        elif _has_indicators(fitted[0]):
            total = table.data.weights.sum()
            bound = after.mean_log_density - n_parameters(fitted) * np.log(total) / total / 2
        else:
            pairs = zip(fitted, tables, strict=True)
            scores = [model.log_score_ - model._score.log_jacobian(own) for model, own in pairs]
            bound = assignment.evidence(scores) / table.data.weights.sum()
        converged = self.size == 1 or (last is not None and bound - last.bound < self.tol)
        n_steps = 1 + (last.n_steps if last else 0)
        return MixtureState(fitted, assignment.shares, bound, after, n_steps, converged, table)

    def _fresh(self, score: Score) -> Any:
        model = clone(self.template).set_params(structure_score=clone(score))
        if hasattr(model, "warm_start"):
            model.set_params(warm_start=True, random_state=int(self.rng.integers(2**31)))
        return model


def _simplest_of_best(states: list[MixtureState]) -> MixtureState:
    """Of the optima that the data do not clearly rank below the best, that with fewest edges.

    An edge can stand in for a difference between clusters. A component then takes in another's rows
    that have both of two features, and reports a dependence that no real group has.
    """
    lowest = max(map(_merit, states)) - _STRONG_EVIDENCE / states[0].table.data.weights.sum()
    rivals = (state for state in states if state.bound >= lowest)
    return min(rivals, key=lambda x: (sum(model.dag_.sum() for model in x.models), -x.bound))


def _n_tries(table: Table) -> int:
    return int(np.clip(_CELLS_OF_TRIES // table.data.values.size, 1, _MAX_TRIES))


def _learn(model: Any, table: Table) -> Any:
    return model._learn(table)


def _is_latent(model: Any) -> bool:
    return bool(model._score.has_latent_values or model._score.encoding.margins)


def _has_indicators(model: Any) -> bool:
    """Whether a Gaussian score takes categories as 0/1 columns.

    In such a score, a level that fills a component would outweigh any real cluster.
    """
    score = getattr(model.structure_score_, "base_", model.structure_score_)
    return isinstance(score, GaussianScore) and any(model._score.encoding.levels)


def _merit(state: MixtureState) -> float:
    return state.bound

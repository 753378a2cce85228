"""The parts of EM for a mixture of networks that leave the graphs as they are."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, xlogy
from sklearn.exceptions import ConvergenceWarning

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.table import Table
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.cells import Cells
from bidag_sk.posterior.inference import draw
from bidag_sk.posterior.networks import Models
from bidag_sk.posterior.predictive import log_density
from bidag_sk.scores.auto import fit_score
from bidag_sk.scores.base import Score, fitted_of
from bidag_sk.scores.fitted import FittedScore

# Every component sees every row a little. All then have the same levels, and none collapses.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Assignment:
    """Each row's probability of each component, and the mean log density that led to it."""

    responsibilities: np.ndarray
    row_weights: np.ndarray
    mean_log_density: float = -np.inf

    @classmethod
    def by_bayes_rule(cls, joint: np.ndarray, row_weights: np.ndarray) -> "Assignment":
        """From the log joint densities of rows and components."""
        density = logsumexp(joint, axis=1)
        mean = float(np.average(density, weights=row_weights))
        return cls(np.exp(joint - density[:, None]), row_weights, mean)

    @property
    def sample_weights(self) -> np.ndarray:
        """By component and row."""
        return np.maximum(self.responsibilities.T, _LEAST_SHARE) * self.row_weights

    @property
    def shares(self) -> np.ndarray:
        totals = self.sample_weights.sum(axis=1)
        return totals / totals.sum()

    @property
    def labels(self) -> np.ndarray:
        return self.responsibilities.argmax(axis=1)

    def empty_components(self) -> list[int]:
        return np.setdiff1d(np.arange(self.responsibilities.shape[1]), self.labels).tolist()

    def evidence(self, log_scores: Sequence[float]) -> float:
        """A lower bound on the log posterior of the graphs, from their weighted scores."""
        r = self.responsibilities
        by_row = (r * np.log(self.shares) - xlogy(r, r)).sum(axis=1)
        return float(sum(log_scores) + by_row @ self.row_weights)


def refine(
    score: Score,
    table: Table,
    dags: Sequence[np.ndarray],
    assignment: Assignment,
    max_steps: int,
    tol: float,
) -> Assignment:
    """EM steps on the parameters alone. They cost far less than a step on the graphs."""
    batches = [DagBatch.from_matrices([dag]) for dag in dags]
    last_gain = np.inf
    for _ in range(max_steps):
        weights = assignment.sample_weights
        scores = (fitted_of(fit_score(score, table.reweighted(each))) for each in weights)
        densities = [
            log_density(each, batch, table) for each, batch in zip(scores, batches, strict=True)
        ]
        joint = np.column_stack(densities) + np.log(assignment.shares)
        before, assignment = assignment, Assignment.by_bayes_rule(joint, table.data.weights)
        gain = assignment.mean_log_density - before.mean_log_density
        # Near a symmetric start the gains are small but growing.
        if gain < tol and gain < last_gain < np.inf:
            break
        last_gain = gain
    return assignment


def completed(score: FittedScore, dag: np.ndarray, table: Table, rng: Generator) -> Table:
    """The table in the numbers that a network models, with one draw for each latent cell."""
    cells, layout = Cells.of(score, table), table.layout
    values, rows = cells.values.copy(order="F"), np.flatnonzero(~cells.known.all(axis=1))
    if len(rows):
        models, columns = Models(score, DagBatch.from_matrices([dag])), list(range(table.data.n))
        with warnings.catch_warnings():  # The draws are only for a start, and may be rough.
            warnings.simplefilter("ignore", ConvergenceWarning)
            values[rows] = draw(models, cells[rows], columns, 1, rng)[:, 0]
    levels = tuple(score.encoding.levels[layout.variable(i)] for i in range(table.data.n))
    data = Dataset(table.data.names, values, levels, table.data.weights)
    common = table.common and table.common._replace(margins={})
    return replace(table, data=data, common=common, reading=None)

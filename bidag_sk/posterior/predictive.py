"""The posterior predictive density of new rows, averaged over DAGs."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bidag_sk.data.table import Table
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.cases import Cases, Verdict
from bidag_sk.posterior.cells import Cells, widened
from bidag_sk.posterior.networks import Models
from bidag_sk.scores.fitted import FittedScore

_CELLS = 10_000_000  # DAGs times rows that are held at once.


def log_density(score: FittedScore, dags: DagBatch, table: Table) -> np.ndarray:
    """Of each row, in its own units, given its set cells and a dynamic network's static ones."""
    found = np.empty(len(table.data.values))
    if (where := table.environments) is not None:
        for code in np.unique(where.codes):
            own, rows = score.in_environment(where.labels[code]), where.codes == code
            found[rows] = log_density(own, dags, replace(table.rows(rows), environments=None))
        return found
    cells, table = Cells.of(score, table), table.skipping(score.encoding)
    is_open = (~cells.known).any(axis=1) | bool(score.n_hidden)
    plain, size = np.flatnonzero(~is_open), max(1, _CELLS // dags.size)
    for start in range(0, len(plain), size):
        rows = plain[start : start + size]
        found[rows] = _of_known_rows(score, dags, table.rows(rows))
    if np.any(is_open):
        cases = Cases.of(cells[is_open]).gated(score, score.encoding.gates, are_rows=True)
        rng = np.random.default_rng(0)  # A row has one density, whoever asks.
        found[is_open] = Verdict(Models(score, dags), cases, [], rng).log_density
    jacobian = widened(score.encoding.log_jacobian(table.variables), table)
    return found + jacobian.sum(axis=1, where=~cells.is_set)


def _of_known_rows(score: FittedScore, dags: DagBatch, table: Table) -> np.ndarray:
    total = np.zeros((dags.size, len(table.data.values)))
    transitions = score.likelihood.transitions()
    for part, rows, nodes, _, step in table.parts(score.encoding):
        if not len(rows):
            continue
        starts, values = np.flatnonzero(np.diff(rows, prepend=-1)), np.asfortranarray(part.values)
        own, likelihood = np.zeros((dags.size, len(starts))), transitions[step]
        for child in nodes.tolist():
            parent_sets, which = dags.parent_sets(child)
            conditionals = (likelihood.conditional(child, parents) for parents in parent_sets)
            own += np.array([each.log_predictive(values, starts) for each in conditionals])[which]
        total[:, rows[starts]] += own
    return logsumexp(total, axis=0) - np.log(dags.size)

"""The posterior predictive density of new rows, averaged over DAGs."""

import numpy as np
from scipy.special import logsumexp

from bidag_sk.data.table import Table
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.scores.fitted import FittedScore

_CELLS = 10_000_000  # DAGs times rows that are held at once.


def log_density(score: FittedScore, dags: DagBatch, table: Table) -> np.ndarray:
    """Of each row, in its own units. A dynamic network's is given the static columns."""
    size, rows = max(1, _CELLS // dags.size), np.arange(len(table.data.values))
    blocks = (table.data.rows(rows[start : start + size]) for start in rows[::size])
    return np.concatenate([_log_density(score, dags, Table(x, table.slicing)) for x in blocks])


def _log_density(score: FittedScore, dags: DagBatch, table: Table) -> np.ndarray:
    layout, total = score.layout, np.zeros((dags.size, len(table.data.values)))
    for part, rows, nodes, _ in table.parts(score.encoding):
        if not len(rows):
            continue
        starts, values = np.flatnonzero(np.diff(rows, prepend=-1)), np.asfortranarray(part.values)
        own = np.zeros((dags.size, len(starts)))
        for child in nodes.tolist():
            parent_sets, which = dags.parent_sets(child)
            conditionals = (score.likelihood.conditional(child, parents) for parents in parent_sets)
            own += np.array([each.log_predictive(values, starts) for each in conditionals])[which]
            scale = score.encoding.scale[layout.variable(child)]
            own -= np.log(scale) * np.diff(starts, append=len(rows))
        total[:, rows[starts]] += own
    return logsumexp(total, axis=0) - np.log(dags.size)

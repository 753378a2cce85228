"""The posterior predictive density of new rows, averaged over DAGs."""

import numpy as np
from scipy.special import logsumexp

from bidag_sk.data.dataset import Dataset
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.scores.base import Score

_CELLS = 10_000_000  # DAGs times rows that are held at once.


def log_density(score: Score, dags: DagBatch, data: Dataset) -> np.ndarray:
    """Of each row, in its own units. A dynamic network's is given the static columns."""
    size = max(1, _CELLS // dags.size)
    starts = range(0, len(data.values), size)
    blocks = (data.rows(np.arange(len(data.values))[start : start + size]) for start in starts)
    return np.concatenate([_log_density(score, dags, block) for block in blocks])


def _log_density(score: Score, dags: DagBatch, data: Dataset) -> np.ndarray:
    layout, total = score._layout, np.zeros((dags.size, len(data.values)))
    for part, rows in score._parts(data):
        if not len(rows):
            continue
        starts, values = np.flatnonzero(np.diff(rows, prepend=-1)), np.asfortranarray(part.values)
        own = np.zeros((dags.size, len(starts)))
        for child in np.flatnonzero(layout.tier[: part.n] == layout.tier[part.n - 1]).tolist():
            parent_sets, which = dags.parent_sets(child)
            conditionals = (
                score._likelihood.conditional(child, parents) for parents in parent_sets
            )
            own += np.array([each.log_predictive(values, starts) for each in conditionals])[which]
            scale = score._encoding.scale[layout.variable(child)]
            own -= np.log(scale) * np.diff(starts, append=len(rows))
        total[:, rows[starts]] += own
    return logsumexp(total, axis=0) - np.log(dags.size)

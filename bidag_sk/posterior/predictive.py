"""The posterior predictive density of new rows, averaged over DAGs."""

import numpy as np
from scipy.special import logsumexp

from bidag_sk.data.table import Table
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.cells import Cells
from bidag_sk.posterior.inference import believe
from bidag_sk.posterior.networks import Models
from bidag_sk.scores.fitted import FittedScore

_CELLS = 10_000_000  # DAGs times rows that are held at once.


def log_density(score: FittedScore, dags: DagBatch, table: Table) -> np.ndarray:
    """Of each row, in its own units. A dynamic network's is given the static columns."""
    cells, found = Cells.of(score, table), np.empty(len(table.data.values))
    # Where the fit left out the slices that have a hole, so does the density.
    is_plain = (cells.missing | cells.known if score.layout.n_dynamic else cells.known).all(axis=1)
    if is_plain.any():
        found[is_plain] = _of_known_rows(
            score, dags, Table(table.data.rows(np.flatnonzero(is_plain)), table.slicing)
        )
    if not is_plain.all():
        rng = np.random.default_rng(0)  # A row has one density, whoever asks.
        cells = cells[~is_plain]
        scales = score.encoding.scale[[score.layout.variable(i) for i in range(table.data.n)]]
        density = believe(Models(score, dags), cells, [], rng).log_density
        found[~is_plain] = density - (cells.known & ~cells.is_set) @ np.log(scales)
    return found


def _of_known_rows(score: FittedScore, dags: DagBatch, table: Table) -> np.ndarray:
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

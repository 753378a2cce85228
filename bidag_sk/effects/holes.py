"""Missing cells: several imputations of the adjusters, and what to do without a cause or outcome.

An imputed outcome only repeats what the network believes of the effect, sparse prior and all. So a
row that lacks it, or the cause, stays out of the regression, unless that would select the rows by
something that the regression cannot adjust for.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from bidag_sk.effects.regression import Fit
from bidag_sk.effects.rows import Rows
from bidag_sk.effects.study import Study
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.cells import Cells
from bidag_sk.posterior.networks import Models, Network
from bidag_sk.posterior.particles import Completer
from bidag_sk.posterior.units import Units
from bidag_sk.scores.fitted import FittedScore

N_IMPUTATIONS, MANY_ROWS = 10, 2000  # With more rows to fill, half as many imputations must do.
PARTICLES = 16  # Each row's imputation is chosen among so many.
_SELECTIVE = 0.01  # The level of the test of what a hole depends on.


def imputations(
    score: FittedScore, dags: DagBatch, rows: Rows, wanted: np.ndarray, rng: Generator
) -> list[np.ndarray]:
    """The cells, with the ``wanted`` ones drawn. Each table has one DAG and one parameter value."""
    if not wanted.any():
        return [rows.cells]
    count = N_IMPUTATIONS // 2 if wanted.any(axis=1).sum() > MANY_ROWS else N_IMPUTATIONS
    tables = [rows.cells.copy(order="F") for _ in range(count)]
    columns = np.flatnonzero(wanted.any(axis=0)).tolist()
    for situated, holed in _by_environment(score, rows, np.flatnonzero(wanted.any(axis=1))):
        models, cells = Models(situated, dags), Cells.of(situated, rows.table.rows(holed))
        for own, cut in cells.experiments():
            networks = models.drawn(count, rng, cut - set(columns))
            for table, network in zip(tables, networks, strict=True):
                drawn, place = _completed(network, cells[own], rng), holed[own]
                for i in columns:
                    holes = wanted[place, i]
                    table[place[holes], i] = Units(score, i).numbers(drawn[holes, i])
    return tables


def is_selective(study: Study, lacking: np.ndarray, given: list[int], others: list[int]) -> bool:
    """Whether being among the ``lacking`` rows depends on ``others``, beyond ``given``."""
    if not others or lacking.all():
        return False
    design = np.hstack([study.plain(given), *(study.basis(i).curve for i in given)])
    fit = Fit.of(design, lacking.astype(float), study.units, np.ones(len(lacking), bool))
    # A column's own holes are left at its centre: that two holes go together selects nothing.
    p = fit.p_values([study.basis(i).filled for i in others])
    return bool(p.min() * len(p) < _SELECTIVE)


def _by_environment(
    score: FittedScore, rows: Rows, chosen: np.ndarray
) -> Iterator[tuple[FittedScore, np.ndarray]]:
    where = rows.table.environments
    if where is None or not score.environments:
        yield score, chosen
        return
    for code in np.unique(where.codes[chosen]):
        yield score.in_environment(where.labels[code]), chosen[where.codes[chosen] == code]


def _completed(network: Network, cells: Cells, rng: Generator) -> np.ndarray:
    """One particle for each row, chosen by its weight."""
    found, width = np.empty(cells.low.shape), len(cells.low.T)
    cells = cells.extended(len(network.sizes) - width)  # By any hidden causes.
    for each in Completer(network, PARTICLES, rng, True).complete(cells):
        keys = each.log_weights + rng.gumbel(size=len(each.log_weights))
        order = np.lexsort((keys, each.rows.repeat(each.counts)))
        found[each.rows] = each.values[order[np.cumsum(each.counts) - 1], :width]
    return found

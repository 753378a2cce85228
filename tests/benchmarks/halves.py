"""Whether what a fit calls sure on half of a real table's rows holds in the other half."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidag_sk import BGe, PartitionMCMC
from bidag_sk.graphs.dag import topological_order
from bidag_sk.search_space import GreedySearch

SURE = 0.9
HELD_OUT_ROWS = 300  # Densities with latent cells are simulated row by row.


class Fit(NamedTuple):
    pairs: np.ndarray
    arrows: np.ndarray  # Compelled ones.
    converged: bool
    seconds: float
    density: float


def fit_half(score, X, other, seed=0):
    start = time.process_time()
    model = PartitionMCMC(score, random_state=seed).fit(X)
    seconds = time.process_time() - start
    pairs, arrows = (model.edge_probabilities(x).to_numpy() for x in ("skeleton", "compelled"))
    density = model.score(_with_known_levels(other, X, model).iloc[:HELD_OUT_ROWS])
    return Fit(pairs, arrows, model.converged_, seconds, density)


def _with_known_levels(rows, X, model):
    """A level that the fit has not seen has no density."""
    types = model.column_types_["type"]
    levelled = types.index[types.isin(["ordinal", "categorical"])]
    known = rows[levelled].apply(lambda x: x.isin(X[x.name]) | x.isna())
    return rows[known.all(axis=1)] if len(levelled) else rows


def counts(fit, other, is_root):
    sure_pairs, sure_arrows = np.triu(fit.pairs > SURE), fit.arrows > SURE
    into = sure_arrows[np.ix_(~is_root, is_root)].sum()
    return {
        "converged": fit.converged,
        "seconds": fit.seconds,
        "density": fit.density,
        "pairs": sure_pairs.sum(),
        "found": (sure_pairs & (other.pairs > 0.5)).sum(),
        "arrows": sure_arrows.sum(),
        "reversed": (sure_arrows & (other.arrows.T > SURE)).sum(),
        "at roots": into + sure_arrows[np.ix_(is_root, ~is_root)].sum(),
        "into roots": into,
    }


def drawn_like(table):
    """Gaussian rows, as many as a half has, from a network that was fitted to the whole table.

    The network is the best DAG of the numeric and two-level columns under the paper's prior, with
    least-squares effects. So it owes nothing to the default prior.
    """
    X = table.load()
    two = X.columns[X.nunique() == 2]
    X = X.assign(**{x: X[x].astype("category").cat.codes.replace(-1, np.nan) for x in two})
    X = X.select_dtypes("number").rank()
    X = ((X - X.mean()) / X.std()).dropna(axis=1, how="all").fillna(0).to_numpy()
    dag = GreedySearch(BGe(), random_state=0).fit(X).dag_ != 0
    rows = np.random.default_rng(0).normal(size=(len(X) // 2, X.shape[1]))
    for child in topological_order(dag):
        slopes = np.linalg.lstsq(X[:, dag[:, child]], X[:, child])[0]
        noise = np.std(X[:, child] - X[:, dag[:, child]] @ slopes)
        rows[:, child] = rows[:, dag[:, child]] @ slopes + max(noise, 0.01) * rows[:, child]
    return rows, dag


def sure_and_true(score, X, dag):
    sure = PartitionMCMC(score, random_state=0).fit(X).edge_probabilities("compelled") > SURE
    return sure.to_numpy().sum(), (sure.to_numpy() & dag).sum()


def by_half(tables, score_for):
    """One row of `counts` for each half of each table."""
    rows = {}
    for table in tables:
        one, two = table.halves()
        fits = fit_half(score_for(one), one, two), fit_half(score_for(two), two, one)
        for k in (0, 1):
            rows[table.name, k] = counts(
                fits[k], fits[1 - k], one.columns.isin(table.roots.split())
            )
    return pd.DataFrame.from_dict(rows, orient="index")

"""The score and the prior that ``"auto"`` picks."""

from typing import Any

from sklearn.base import clone

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.table import Table
from bidag_sk.scores.base import Score
from bidag_sk.scores.bde import BDe, BDeCat
from bidag_sk.scores.bge import BGe
from bidag_sk.scores.mixed import MixedScore

# Less loses weak edges in small tables, and more finds some in noise.
AUTO_CHI = 4.0


def choose_score(score: Score | str, data: Dataset) -> Score:
    """An unfitted copy of ``score``, or the one that suits the columns."""
    if isinstance(score, Score):
        return clone(score)
    if all(data.looks_categorical(i) for i in range(data.n)):
        binary = all(len(data.observed_levels(i)) == 2 for i in range(data.n))
        return (BDe if binary else BDeCat)(AUTO_CHI, pseudo_counts="marginal", edge_penalty="auto")
    if all(levels is None for levels in data.levels):
        return BGe(standardize="adaptive", edge_penalty="auto")
    return MixedScore()


def table_for(score: Score | str, X: Any, sample_weight: Any) -> Table:
    """Training data, validated in the layout that a score declares."""
    if not isinstance(score, Score):
        return Table.read(X, sample_weight)
    return Table.read(X, sample_weight, score._slicing(), score._declared_columns)


def fit_score(score: Score | str, table: Table) -> Score:
    """A fitted copy of ``score``, or of the one that suits the columns."""
    return choose_score(score, table.variables)._fit(table)

"""The score and the prior that ``"auto"`` picks."""

from typing import Any

from sklearn.base import clone

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.scores.base import Score
from bidag_sk.scores.bde import BDe, BDeCat
from bidag_sk.scores.bge import BGe
from bidag_sk.scores.mixed import MixedScore


def choose_score(score: Score | str, data: Dataset) -> Score:
    """An unfitted copy of ``score``, or the one that suits the columns."""
    if isinstance(score, Score):
        return clone(score)
    if all(data.looks_categorical(i) for i in range(data.n)):
        binary = all(len(data.observed_levels(i)) == 2 for i in range(data.n))
        return (BDe if binary else BDeCat)(chi=2.0, edge_penalty="auto")
    if all(levels is None for levels in data.levels):
        return BGe(standardize=True, edge_penalty="auto")
    return MixedScore()


def read_for(owner: TableInputMixin, score: Score | str, X: Any, sample_weight: Any) -> Dataset:
    """Validate an estimator's training data as its score needs them."""
    return (score if isinstance(score, Score) else Score())._read(owner, X, sample_weight)


def fit_score(
    owner: TableInputMixin, score: Score | str, X: Any, sample_weight: Any
) -> tuple[Score, Dataset]:
    """Validate an estimator's training data, and fit a copy of its score to them."""
    data = read_for(owner, score, X, sample_weight)
    return choose_score(score, data)._fit(data), data

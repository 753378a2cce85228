"""What the initializers of a search space share."""

from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Interval

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.data.table import Table
from bidag_sk.data.validate import read_rows

ALPHA = Interval(Real, 0, 1, closed="neither")


class IndependenceSearch(TableInputMixin, BaseEstimator):
    """An initializer that needs a table and no score."""

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Find the graph, and set ``adjacency_matrix_``.

        Parameters
        ----------
        X : array or DataFrame of shape (N, n)
        y : None
            Ignored.
        sample_weight : array of shape (N,), default=None
            Frequencies: weight 2 equals the row twice.

        Returns
        -------
        self
        """
        self._validate_params()
        read_rows(X, sample_weight)  # The tests take no missing values.
        with self._all_or_nothing():
            self.adjacency_matrix_ = self._graph(Table.read(X, sample_weight).data).astype(int)
            self._check_columns(X, reset=True)
        return self

    def _graph(self, data: Dataset) -> np.ndarray:
        raise NotImplementedError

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
from bidag_sk.search_space.by_part import on_each_part

ALPHA = Interval(Real, 0, 1, closed="neither")


class IndependenceSearch(TableInputMixin, BaseEstimator):
    """An initializer that needs a table and no score."""

    def fit(
        self,
        X: Any,
        y: None = None,
        sample_weight: Any = None,
        *,
        interventions: Any = None,
        environments: Any = None,
    ) -> Self:
        """Find the graph, and set ``adjacency_matrix_``. The arguments are those of `Score.fit`.

        Each variable's neighbours are tested where it was not set.
        """
        self._validate_params()
        read_rows(X, sample_weight)  # The tests take no missing values.
        with self._all_or_nothing():
            table = Table.read(X, sample_weight)
            table = table.with_experiments(X, sample_weight, interventions, environments)
            self.adjacency_matrix_ = self._graph_of(table).astype(int)
            self._check_columns(X, reset=True)
        return self

    def _graph_of(self, table: Table) -> np.ndarray:
        if not table.experiments:
            return self._graph(table.data)
        parts = (x.part(table.data, table.layout, 1) for x in table.selections() if not x.joint)
        graph = on_each_part(self._graph, parts, table.layout.tier)
        return graph | graph.T if getattr(self, "output", None) == "skeleton" else graph

    def _graph(self, data: Dataset) -> np.ndarray:
        raise NotImplementedError

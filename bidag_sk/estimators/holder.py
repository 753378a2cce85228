"""What the estimators share that hold a network of their table."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_consistent_length, column_or_1d

from bidag_sk.data.alignment import check_same_rows
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.data.experiments import read_interventions
from bidag_sk.data.frames import to_pandas
from bidag_sk.data.validate import as_frame, count_columns
from bidag_sk.estimators.base import NetworkEstimator
from bidag_sk.estimators.made_up_names import check_made_up_names
from bidag_sk.estimators.partition import PartitionMCMC
from bidag_sk.estimators.storage.api import SaveMixin
from bidag_sk.files.limits import check_size
from bidag_sk.graphs.foreign import is_table


class NetworkHolder(SaveMixin, TableInputMixin, BaseEstimator):
    """Base class of the estimators whose ``estimator_`` is a network of ``X`` and any ``y``."""

    estimator: Any
    estimator_: Any
    n_features_in_: int
    _stored_as = "holder"

    _parameter_constraints: ClassVar[dict[str, list]] = {"estimator": [NetworkEstimator, None]}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = (
            self.estimator is None or get_tags(self.estimator).input_tags.allow_nan
        )
        return tags

    def _fit_network(self, X: Any, table: Any, random_state: Any, **by_row: Any) -> None:
        """Fit a copy of ``estimator`` to ``X`` with any target. A ``random_state`` is its seed."""
        model: Any = PartitionMCMC() if self.estimator is None else clone(self.estimator)
        if random_state is not None and hasattr(model, "random_state"):
            model.set_params(random_state=random_state)
        # Its network serves to predict or select, for which an arrow need not be a cause.
        model._checks_arrows = False
        self.estimator_ = model.fit(table, **by_row)
        self.data_checks_ = model.data_checks_
        self._check_columns(X, reset=True)

    def _forget_target_type(self) -> None:
        """Let ``sample`` give plain values for a target that the user did not make a category."""
        network, encoding = self.estimator_, self.estimator_._score.encoding
        declared = {i: x for i, x in encoding.declared.items() if i != self.n_features_in_}
        score = network.structure_score_
        score._fitted = replace(score._fitted, encoding=replace(encoding, declared=declared))
        network._keep(score, network._result)

    def _read_target(self, X: Any, y: Any, **by_row: Any) -> tuple[pd.Series, dict[str, Any]]:
        """``y`` with a name of its own, and the arguments for a table with a made-up index."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_size(count_columns(X) + 1)
        for what, values in {"y": y, **by_row}.items():
            check_same_rows(X, values, what)
        frame, name = as_frame(X), getattr(y, "name", None) or "y"
        if (done := by_row["interventions"]) is not None:
            mask = read_interventions(done, X, tuple(frame.columns), len(frame))
            by_row["interventions"] = np.pad(mask, [(0, 0), (0, 1)])
        by_row = {key: x.array if isinstance(x, pd.Series) else x for key, x in by_row.items()}
        while name in frame.columns:
            name = f"{name}_"
        check_made_up_names(self, X, frame.shape[1])
        target = _as_series(y)
        check_consistent_length(frame, target)
        return target.set_axis(frame.index).rename(name), by_row

    def _fitted_columns(self) -> tuple[Hashable, ...]:
        return self.estimator_._fitted_columns()[: self.n_features_in_]


def with_target(X: Any, target: pd.Series) -> pd.DataFrame:
    """The table whose last column is the target."""
    return pd.concat([as_frame(X), target], axis=1)


def _as_series(y: Any) -> pd.Series:
    """The target, with the categorical type that it may have."""
    if isinstance(y, pd.Index | pd.api.extensions.ExtensionArray):
        y = pd.Series(y)
    if isinstance(y, pd.Series) or hasattr(y, "to_frame"):
        return to_pandas(y.to_frame()).iloc[:, 0]
    if is_table(y):
        y = to_pandas(y)
    if isinstance(y, pd.Series):
        return y
    column = column_or_1d(y, warn=True)
    return y.iloc[:, 0] if isinstance(y, pd.DataFrame) else pd.Series(column)

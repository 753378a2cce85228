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

    def _unfitted_network(self, random_state: Any) -> Any:
        """A copy of ``estimator``, whose seed ``random_state`` replaces if it is given."""
        model: Any = PartitionMCMC() if self.estimator is None else clone(self.estimator)
        if random_state is not None and hasattr(model, "random_state"):
            model.set_params(random_state=random_state)
        # Its network serves to predict or select, for which an arrow need not be a cause.
        model._checks_arrows = False
        return model

    def _read_target(self, X: Any, y: Any, sample_weight: Any) -> tuple[pd.Series, Any]:
        """``y`` with the index of ``X`` and a name of its own, and the weights to go with them."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_size(count_columns(X) + 1)
        check_same_rows(X, y, "y")
        check_same_rows(X, sample_weight, "sample_weight")
        if isinstance(sample_weight, pd.Series):  # The table's index may be made up.
            sample_weight = sample_weight.to_numpy()
        frame, name = as_frame(X), getattr(y, "name", None) or "y"
        while name in frame.columns:
            name = f"{name}_"
        target = _as_series(y)
        check_consistent_length(frame, target)
        return target.set_axis(frame.index).rename(name), sample_weight

    def _fitted_columns(self) -> tuple[Hashable, ...]:
        return self.estimator_._fitted_columns()[: self.n_features_in_]


def with_target(X: Any, target: pd.Series) -> pd.DataFrame:
    """The table whose last column is the target."""
    return pd.concat([as_frame(X), target], axis=1)


def experiments_with_target(X: Any, interventions: Any, environments: Any) -> dict[str, Any]:
    """The arguments for a fit to `with_target`, whose index may be made up."""
    if interventions is not None:
        frame = as_frame(X)
        mask = read_interventions(interventions, X, tuple(frame.columns), len(frame))
        interventions = np.pad(mask, [(0, 0), (0, 1)])
    check_same_rows(X, environments, "environments")
    if isinstance(environments, pd.Series):
        environments = environments.array
    return {"interventions": interventions, "environments": environments}


def forget_target_type(network: Any) -> None:
    """Let ``sample`` give plain values for a target that the user did not declare a category."""
    score = network.structure_score_
    encoding = score._fitted.encoding
    declared = {i: dtype for i, dtype in encoding.declared.items() if i != len(encoding.names) - 1}
    score._fitted = replace(score._fitted, encoding=replace(encoding, declared=declared))
    network._keep(score, network._result)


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

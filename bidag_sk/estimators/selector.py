"""Feature selection by the Markov blanket of the target."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from bidag_sk.data.alignment import check_same_rows
from bidag_sk.data.columns import find_notations
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.data.frames import to_pandas
from bidag_sk.data.levels import category_type
from bidag_sk.data.validate import as_frame, read_rows
from bidag_sk.estimators.base import NetworkEstimator
from bidag_sk.estimators.partition import PartitionMCMC
from bidag_sk.estimators.storage.api import SaveMixin
from bidag_sk.files.values import storable
from bidag_sk.graphs.dag import blanket_mask


@storable
class MarkovBlanketSelector(SaveMixin, TableInputMixin, SelectorMixin, BaseEstimator):
    """Keep the columns that are probably in the Markov blanket of ``y``.

    The blanket is the target's parents, its children and their other parents. Given those, no other
    column says anything about the target. A target of text, booleans, categories or at most 10
    whole numbers is a class; any other is a number.

    Parameters
    ----------
    estimator : estimator, default=None
        Learns the network of ``X`` with ``y`` as a last column, named as ``y`` is or else ``"y"``.
        None is `PartitionMCMC`. One that keeps no sample gives the blanket in its best DAG.
    threshold : float, default=0.5
        Keep a column if its probability is above this.
    random_state : int, RandomState or Generator, default=None
        If given, it replaces the estimator's.

    Attributes
    ----------
    blanket_probabilities_ : ndarray of shape (n_features_in_,)
    data_checks_ : DataFrame
        That of ``estimator_``.
    estimator_ : estimator
        The fitted network.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> "bmi" in MarkovBlanketSelector(random_state=0).fit(X, y).get_feature_names_out()
    True
    """

    _stored_as = "selector"
    _parameter_constraints: ClassVar[dict[str, list]] = {
        "estimator": [NetworkEstimator, None],
        "threshold": [Interval(Real, 0, 1, closed="both")],
        "random_state": ["random_state", Generator],
    }

    def __init__(
        self, estimator: Any = None, *, threshold: float = 0.5, random_state: Any = None
    ) -> None:
        self.estimator = estimator
        self.threshold = threshold
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = (
            self.estimator is None or get_tags(self.estimator).input_tags.allow_nan
        )
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the network, and the blanket of ``y`` in it.

        Parameters
        ----------
        X : array or DataFrame of shape (N, n)
        y : array of shape (N,)
        sample_weight : array of shape (N,), default=None

        Returns
        -------
        self
        """
        self._validate_params()
        if y is None:
            raise ValueError(
                "MarkovBlanketSelector requires y to be passed, but the target y is None."
            )
        check_same_rows(X, y, "y")
        check_same_rows(X, sample_weight, "sample_weight")
        if isinstance(sample_weight, pd.Series):  # The table's index may be made up.
            sample_weight = sample_weight.to_numpy()
        table, name = as_frame(X).copy(), getattr(y, "name", None) or "y"
        while name in table.columns:
            name = f"{name}_"
        target = _as_series(y)
        check_consistent_length(table, target)
        data = read_rows(target.to_frame(name), sample_weight, allow_missing=True)
        data = data.read_as_numbers(find_notations(data))
        if inferred := not data.declared and data.looks_categorical(0):
            target = target.astype("category")
            if levels := data.levels[0]:
                target = target.cat.set_categories(category_type(levels).categories)
        table = pd.concat([table, target.set_axis(table.index).rename(name)], axis=1)

        model = PartitionMCMC() if self.estimator is None else clone(self.estimator)
        if self.random_state is not None and hasattr(model, "random_state"):
            model.set_params(random_state=self.random_state)
        with self._all_or_nothing():
            self.estimator_ = model.fit(table, sample_weight=sample_weight)
            self.data_checks_ = model.data_checks_
            self._check_columns(X, reset=True)
            dags, last = model._dags(), table.shape[1] - 1
            masks = [blanket_mask(dags.matrix(k), last)[:last] for k in range(dags.size)]
            self.blanket_probabilities_ = np.mean(masks, axis=0)
            if inferred:
                _forget_type(model.structure_score_, last)
        return self

    def transform(self, X: Any) -> Any:
        """``X`` with only the selected columns."""
        check_is_fitted(self)
        self._check_names(X)
        return super().transform(X)

    def _fitted_columns(self) -> tuple[Hashable, ...]:
        return self.estimator_._fitted_columns()[:-1]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.blanket_probabilities_ > self.threshold


def _as_series(y: Any) -> pd.Series:
    """The target, with the categorical type that it may have."""
    if isinstance(y, pd.Index | pd.api.extensions.ExtensionArray):
        y = pd.Series(y)
    if isinstance(y, pd.Series) or hasattr(y, "to_frame"):
        return to_pandas(y.to_frame()).iloc[:, 0]
    if isinstance(y, pd.DataFrame) or hasattr(y, "to_pandas"):
        y = to_pandas(y)
    if isinstance(y, pd.Series):
        return y
    column = column_or_1d(y, warn=True)
    return y.iloc[:, 0] if isinstance(y, pd.DataFrame) else pd.Series(column)


def _forget_type(score: Any, column: int) -> None:
    """Let ``sample`` give plain values for a column that the user did not declare a category."""
    encoding = score._fitted.encoding
    declared = {i: dtype for i, dtype in encoding.declared.items() if i != column}
    score._fitted = replace(score._fitted, encoding=replace(encoding, declared=declared))

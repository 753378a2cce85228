"""Find the network inside a pipeline, a search or another wrapper."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from bidag_sk.estimators.base import NetworkEstimator
from bidag_sk.estimators.holder import NetworkHolder
from bidag_sk.estimators.mixture import BayesianNetworkMixture
from bidag_sk.graphs.align import fitted_without_names
from bidag_sk.graphs.convert import labelled

Columns = list[Hashable] | None


class Found(NamedTuple):
    """A fitted network, and the names of its columns if a step before it dropped them."""

    network: Any
    columns: Columns


def predict_structure(fitted: Any, **options: Any) -> pd.DataFrame:
    """The graph of a fitted network, even if it is inside a pipeline or a search.

    Parameters
    ----------
    fitted : estimator
        A network; or what holds one, at any depth: this package's selector, classifier, regressor
        or imputer, a ``Pipeline``, a refitted search such as ``GridSearchCV``, or a
        ``FrozenEstimator``. Of a pipeline's steps, the last that holds a network is taken.
    **options
        ``threshold`` and ``cpdag``, for the network's own ``predict_structure``.

    Returns
    -------
    DataFrame of shape (n, n)
        0/1, ``[parent, child]``. If a step handed the network an array, the labels come from the
        steps' ``get_feature_names_out``. After a step without that method they are x0, x1, ...

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from bidag_sk import ExactPosterior
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = make_pipeline(StandardScaler(), ExactPosterior()).fit(X)
    >>> predict_structure(pipeline).columns[0]
    'sepal length (cm)'
    """
    network, columns = find_network(fitted, "predict_structure")
    if hasattr(network, "predict_structure"):
        graph = network.predict_structure(**options)
    elif options:
        raise ValueError(f"A {type(network).__name__} has one graph. Leave out {list(options)}.")
    else:
        graph = labelled(network.dag_, network.node_names_)
    return graph if columns is None else labelled(graph.to_numpy(), columns[: len(graph)])


def find_network(fitted: Any, user: str) -> Found:
    """The network that an estimator is or holds. The error names the ``user`` that needs it."""
    if (found := _look_in(fitted, None)) is None:
        raise ValueError(
            f"{user} needs a fitted estimator of a network, but this {type(fitted).__name__} "
            "holds none. Give one such as PartitionMCMC, or a Pipeline or search that has one."
        )
    return found


def _look_in(estimator: Any, columns: Columns) -> Found | None:
    """``columns`` names the estimator's input, as far as the steps before it can tell."""
    if isinstance(estimator, FrozenEstimator):
        return _look_in(estimator.estimator, columns)
    if isinstance(estimator, Pipeline):
        return _look_in_steps(estimator, columns)
    if isinstance(estimator, NetworkEstimator | NetworkHolder):
        check_is_fitted(estimator)
        return _with_columns(estimator, columns if estimator._made_up_names() else None)
    if hasattr(estimator, "dag_"):  # Such as GreedySearch, which finds a graph and no more.
        return Found(estimator, columns if fitted_without_names(estimator) else None)
    if isinstance(estimator, BayesianNetworkMixture):
        raise ValueError(
            "A BayesianNetworkMixture has one network for each component. Give one of its "
            "estimators_."
        )
    if hasattr(estimator, "best_estimator_"):
        return _look_in(estimator.best_estimator_, columns)
    if isinstance(estimator, BaseEstimator) and hasattr(estimator, "refit"):
        check_is_fitted(estimator)
        raise ValueError(
            f"This {type(estimator).__name__} kept no best_estimator_. Fit it with refit=True."
        )
    return None


def _look_in_steps(pipeline: Pipeline, columns: Columns) -> Found | None:
    steps = [step for _, step in pipeline.steps if step not in (None, "passthrough")]
    inputs = [columns]
    for step in steps[:-1]:
        inputs.append(_names_out(step, inputs[-1]))
    for step, names in reversed(list(zip(steps, inputs, strict=False))):
        if (found := _look_in(step, names)) is not None:
            return found
    return None


def _names_out(step: Any, columns: Columns) -> Columns:
    try:
        return list(step.get_feature_names_out(getattr(step, "feature_names_in_", columns)))
    except AttributeError:  # Not every transformer names its output.
        return None


def _with_columns(estimator: NetworkEstimator | NetworkHolder, columns: Columns) -> Found:
    if isinstance(estimator, NetworkEstimator):
        return Found(estimator, columns)
    network = estimator.estimator_
    if columns is None or len(columns) == network.n_features_in_:
        return Found(network, columns)
    target = network.node_names_[-1]
    while target in columns:
        target = f"{target}_"
    return Found(network, [*columns, target])

"""Simulate data from a random Bayesian network."""

import numpy as np
import pandas as pd

from bidag_sk.arguments import check_count
from bidag_sk.datasets.arguments import (
    Seed,
    as_generator,
    check_number,
    level_range,
    positive_range,
)
from bidag_sk.datasets.conditionals import (
    COEFFICIENT_RANGE,
    CONCENTRATION,
    NOISE_VARIANCE_RANGE,
    Categorical,
    LinearGaussian,
)
from bidag_sk.datasets.random_dag import random_dag
from bidag_sk.graphs.convert import labelled
from bidag_sk.graphs.dag import topological_order
from bidag_sk.graphs.variables import default_names


def make_gaussian_network(
    n_nodes: int = 20,
    n_rows: int = 1000,
    *,
    degree: float = 2.0,
    hubs: bool = False,
    max_parents: int | None = None,
    coefficient_range: tuple[float, float] = COEFFICIENT_RANGE,
    noise_variance_range: tuple[float, float] = NOISE_VARIANCE_RANGE,
    standardize: bool = False,
    return_coefficients: bool = False,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, ...]:
    """Simulate a random linear Gaussian network.

    Each variable is a weighted sum of its parents plus independent normal noise. The order of the
    columns says nothing about the causal order.

    Parameters
    ----------
    n_nodes : int, default=20
        Number of variables.
    n_rows : int, default=1000
        Number of observations.
    degree : float, default=2.0
        Average number of neighbours: ``n_nodes * degree / 2`` edges are expected, or as many as
        ``n_nodes`` and ``max_parents`` leave room for.
    hubs : bool, default=False
        Choose parents in proportion to the neighbours that they already have (preferential
        attachment), so that a few nodes have many children. Otherwise all edges are equally likely.
    max_parents : int, optional
        Most parents of a node.
    coefficient_range : (float, float), default=(0.25, 1.0)
        The size of each coefficient is uniform in this range. Its sign is random.
    noise_variance_range : (float, float), default=(0.5, 2.0)
        The variance of each variable's noise is uniform in this range.
    standardize : bool, default=False
        Give each column mean 0 and standard deviation 1 (``ddof=0``). Otherwise variances tend to
        grow along the causal order, which gives that order away to some methods.
    return_coefficients : bool, default=False
        Also return the true coefficients.
    random_state : int, RandomState or Generator, optional
        One integer gives one network, whatever ``n_rows``.

    Returns
    -------
    X : DataFrame of shape (n_rows, n_nodes)
    truth : DataFrame of shape (n_nodes, n_nodes)
        The DAG, as a 0/1 matrix ``[parent, child]``.
    coefficients : DataFrame of shape (n_nodes, n_nodes)
        ``[parent, child]``, in the units of ``X``. Only with ``return_coefficients=True``.

    Examples
    --------
    >>> X, truth = make_gaussian_network(5, 100, random_state=0)
    >>> X.shape, truth.shape
    ((100, 5), (5, 5))
    """
    check_count(n_rows, "n_rows", 2 if standardize else 1)
    sizes = positive_range(coefficient_range, "coefficient_range")
    variances = positive_range(noise_variance_range, "noise_variance_range")
    rng = as_generator(random_state)
    dag = _checked_dag(n_nodes, degree, hubs, max_parents, rng)
    network = LinearGaussian.random(dag, rng, sizes, variances)
    values = np.empty((n_nodes, n_rows))
    for node in topological_order(dag):
        values[node] = network.draw(node, values, rng)
    coefficients = network.coefficients
    if standardize:
        scale = values.std(axis=1, keepdims=True)
        values = (values - values.mean(axis=1, keepdims=True)) / scale
        coefficients = coefficients * scale / scale.T
    names = default_names(n_nodes)
    X, truth = pd.DataFrame(values.T, columns=names), labelled(dag, names)
    return (X, truth, labelled(coefficients, names)) if return_coefficients else (X, truth)


def make_categorical_network(
    n_nodes: int = 20,
    n_rows: int = 1000,
    *,
    degree: float = 2.0,
    n_levels: int | tuple[int, int] = 2,
    hubs: bool = False,
    concentration: float = CONCENTRATION,
    max_parents: int | None = 4,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a random network of categorical variables.

    For each configuration of its parents, a variable has a distribution drawn from a symmetric
    Dirichlet distribution. So some edges are weak by chance, and a rare level may be in no row.
    The order of the columns says nothing about the causal order.

    Parameters
    ----------
    n_nodes : int, default=20
        Number of variables.
    n_rows : int, default=1000
        Number of observations.
    degree : float, default=2.0
        Average number of neighbours: ``n_nodes * degree / 2`` edges are expected, or as many as
        ``n_nodes`` and ``max_parents`` leave room for.
    n_levels : int or (int, int), default=2
        Levels of each variable, or a range to draw that number from, both ends included.
    hubs : bool, default=False
        Choose parents in proportion to the neighbours that they already have (preferential
        attachment), so that a few nodes have many children. Otherwise all edges are equally likely.
    concentration : float, default=0.5
        The Dirichlet parameter of each level. Small values make a variable nearly a function of
        its parents; large values make edges weak.
    max_parents : int or None, default=4
        Most parents of a node.
    random_state : int, RandomState or Generator, optional
        One integer gives one network, whatever ``n_rows``.

    Returns
    -------
    X : DataFrame of shape (n_rows, n_nodes)
        Integer codes, from 0.
    truth : DataFrame of shape (n_nodes, n_nodes)
        The DAG, as a 0/1 matrix ``[parent, child]``.

    Examples
    --------
    >>> X, truth = make_categorical_network(5, 100, n_levels=(2, 4), random_state=0)
    >>> X.shape, truth.shape
    ((100, 5), (5, 5))
    """
    check_count(n_rows, "n_rows", 1)
    check_number(concentration, "concentration")
    fewest, most = level_range(n_levels)
    rng = as_generator(random_state)
    dag = _checked_dag(n_nodes, degree, hubs, max_parents, rng)
    network = Categorical.random(dag, rng.integers(fewest, most + 1, n_nodes), rng, concentration)
    values = np.empty((n_nodes, n_rows), dtype=np.int64)
    for node in topological_order(dag):
        values[node] = network.draw(node, values, rng)
    names = default_names(n_nodes)
    return pd.DataFrame(values.T, columns=names), labelled(dag, names)


def _checked_dag(
    n_nodes: int, degree: float, hubs: bool, max_parents: int | None, rng: np.random.Generator
) -> np.ndarray:
    """A random DAG, after checking the arguments that describe it."""
    check_count(n_nodes, "n_nodes", 1)
    check_number(degree, "degree", allow_zero=True)
    if max_parents is not None:
        check_count(max_parents, "max_parents", 0)
    return random_dag(n_nodes, degree, rng, hubs=hubs, max_parents=max_parents)

"""Simulate series from a random dynamic Bayesian network."""

import numpy as np
import pandas as pd

from bidag_sk.arguments import check_count
from bidag_sk.datasets.arguments import Seed, as_generator, check_number, level_range
from bidag_sk.datasets.conditionals import Categorical, LinearGaussian
from bidag_sk.datasets.random_dag import random_dag
from bidag_sk.graphs.convert import labelled
from bidag_sk.graphs.dag import topological_order
from bidag_sk.graphs.layout import Layout

MAX_SPECTRAL_RADIUS = 0.9


def make_dynamic_network(
    n_dynamic: int = 5,
    n_rows: int = 200,
    *,
    n_slices: int = 3,
    n_static: int = 0,
    same_structure: bool = True,
    n_lags: int = 1,
    n_levels: int | tuple[int, int] | None = None,
    degree: float = 2.0,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a random dynamic Bayesian network.

    Parameters are drawn as in `make_gaussian_network` or `make_categorical_network`: once for
    each of the first ``n_lags`` slices, and once for all later ones. Where a Gaussian series would
    explode, or nearly so, the coefficients between slices are shrunk until it is stable.

    Parameters
    ----------
    n_dynamic : int, default=5
        Number of variables in each slice.
    n_rows : int, default=200
        Number of independent series.
    n_slices : int, default=3
        Number of time points, at least ``n_lags + 1``.
    n_static : int, default=0
        Number of variables that do not change with time. They have no parents.
    same_structure : bool, default=True
        Whether a variable has the same parents in the first slices as in the later ones, as far as
        they reach back. Otherwise the structures are drawn independently.
    n_lags : int, default=1
        How many slices back a parent may be.
    n_levels : int or (int, int), optional
        Levels of each variable, or a range to draw that number from, both ends included. By
        default the variables are Gaussian.
    degree : float, default=2.0
        Average number of neighbours within a slice. A variable also depends on its own previous
        value and, on average, on ``degree / 4`` other values at each lag and as many static
        variables.
    random_state : int, RandomState or Generator, optional
        One integer gives one network, whatever ``n_rows`` and ``n_slices``.

    Returns
    -------
    X : DataFrame of shape (n_rows, n_static + n_dynamic * n_slices)
        The static columns, then one block for each slice. ``X.attrs`` holds ``n_slices`` and
        ``n_static``.
    truth : DataFrame of shape (n_static + (n_lags + 1) * n_dynamic,) * 2
        The compact DAG (static, then the slices, oldest first) as a 0/1 matrix
        ``[parent, child]``, labelled with the first columns of ``X``.

    Examples
    --------
    >>> X, truth = make_dynamic_network(2, n_slices=3, n_static=1, random_state=0)
    >>> list(X.columns)
    ['s0', 'x0[0]', 'x1[0]', 'x0[1]', 'x1[1]', 'x0[2]', 'x1[2]']
    >>> list(truth.columns)
    ['s0', 'x0[0]', 'x1[0]', 'x0[1]', 'x1[1]']
    """
    check_count(n_dynamic, "n_dynamic", 1)
    check_count(n_rows, "n_rows", 1)
    check_count(n_lags, "n_lags", 1)
    check_count(n_slices, "n_slices", n_lags + 1)
    check_count(n_static, "n_static", 0)
    check_number(degree, "degree", allow_zero=True)
    rng = as_generator(random_state)
    names = [f"s{i}" for i in range(n_static)]
    names += [f"x{i}[{time}]" for time in range(n_slices) for i in range(n_dynamic)]
    later = n_static + n_lags * n_dynamic
    layout = Layout(
        tuple(names[: later + n_dynamic]), n_static, n_dynamic, same_structure, n_lags=n_lags
    )
    dag = _compact_dag(layout, degree, rng)
    network: LinearGaussian | Categorical
    if n_levels is None:
        network = LinearGaussian.random(dag, rng)
        _stabilize(network.coefficients[n_static:, n_static:], n_dynamic)
    else:
        fewest, most = level_range(n_levels)
        levels = rng.integers(fewest, most + 1, n_static + n_dynamic)
        network = Categorical.random(dag, np.r_[levels, np.tile(levels[n_static:], n_lags)], rng)

    window = np.zeros((len(dag), n_rows), dtype=float if n_levels is None else np.int64)
    order = topological_order(dag)
    for node in order[order < later]:
        window[node] = network.draw(node, window, rng)
    blocks = [window[:later].copy()]
    for _ in range(n_lags, n_slices):
        for node in order[order >= later]:
            window[node] = network.draw(node, window, rng)
        blocks.append(window[later:].copy())
        window[n_static:later] = window[n_static + n_dynamic :]

    X = pd.DataFrame(np.concatenate(blocks).T, columns=names)
    X.attrs = {"n_slices": n_slices, "n_static": n_static}
    return X, labelled(dag, names[: len(dag)])


def _compact_dag(layout: Layout, degree: float, rng: np.random.Generator) -> np.ndarray:
    """A random graph. Tied slices take the edges that the one before has, and one more lag."""
    n_static, n = layout.n_static, layout.n_dynamic
    dag = np.zeros((layout.n, layout.n), dtype=bool)
    nodes = [slice(start, start + n) for start in range(n_static, layout.n, n)]
    for time, own in enumerate(nodes):
        if time == 0 or not layout.tied:
            static, by_lag = rng.random((n_static, n)) * n_static < degree / 4, []
            by_lag.append(random_dag(n, degree, rng))
        while len(by_lag) <= time:
            itself = np.eye(n, dtype=bool) & (len(by_lag) == 1)
            by_lag.append(itself | (rng.random((n, n)) * (n - 1) < degree / 4))
        dag[:n_static, own] = static
        for lag, edges in enumerate(by_lag):
            dag[nodes[time - lag], own] = edges
    return dag


def _stabilize(coefficients: np.ndarray, n: int) -> None:
    """Shrink, in place, the coefficients from earlier slices to the last until the past fades."""
    between, within = coefficients[:-n, -n:], coefficients[-n:, -n:]
    # A row x of the earlier slices has the mean x @ step one slice on.
    step = np.eye(len(between), k=-n)
    step[:, -n:] = between @ np.linalg.inv(np.eye(n) - within)
    factor = min(1, MAX_SPECTRAL_RADIUS / np.abs(np.linalg.eigvals(step)).max())
    between *= factor ** np.repeat(np.arange(len(between) // n, 0, -1), n)[:, None]

"""Simulate series from a random dynamic Bayesian network."""

import numpy as np
import pandas as pd

from bidag_sk.datasets.arguments import Seed, as_generator, check_count, check_number, level_range
from bidag_sk.datasets.conditionals import Categorical, LinearGaussian
from bidag_sk.datasets.random_dag import random_dag
from bidag_sk.graphs.convert import labelled
from bidag_sk.graphs.dag import topological_order

MAX_SPECTRAL_RADIUS = 0.9


def make_dynamic_network(
    n_dynamic: int = 5,
    n_rows: int = 200,
    *,
    n_slices: int = 3,
    n_static: int = 0,
    same_structure: bool = True,
    n_levels: int | tuple[int, int] | None = None,
    degree: float = 2.0,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a random first-order dynamic Bayesian network.

    Parameters are drawn as in `make_gaussian_network` or `make_categorical_network`: once for the
    first slice, and once for all later slices. Where a Gaussian series would explode, or nearly
    so, the coefficients between slices are shrunk until it is stable.

    Parameters
    ----------
    n_dynamic : int, default=5
        Number of variables in each slice.
    n_rows : int, default=200
        Number of independent series.
    n_slices : int, default=3
        Number of time points, at least 2.
    n_static : int, default=0
        Number of variables that do not change with time. They have no parents.
    same_structure : bool, default=True
        Whether a variable has the same static and same-slice parents in the first slice as in the
        later ones. Otherwise the two structures are drawn independently.
    n_levels : int or (int, int), optional
        Levels of each variable, or a range to draw that number from, both ends included. By
        default the variables are Gaussian.
    degree : float, default=2.0
        Average number of neighbours within a slice. A variable also depends on its own previous
        value and, on average, on ``degree / 4`` other previous values and as many static variables.
    random_state : int, RandomState or Generator, optional
        One integer gives one network, whatever ``n_rows`` and ``n_slices``.

    Returns
    -------
    X : DataFrame of shape (n_rows, n_static + n_dynamic * n_slices)
        The static columns, then one block for each slice. ``X.attrs`` holds ``n_slices`` and
        ``n_static``.
    truth : DataFrame of shape (n_static + 2 * n_dynamic, n_static + 2 * n_dynamic)
        The compact DAG (static, first slice, later slice) as a 0/1 matrix ``[parent, child]``,
        labelled with the first columns of ``X``.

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
    check_count(n_slices, "n_slices", 2)
    check_count(n_static, "n_static", 0)
    check_number(degree, "degree", allow_zero=True)
    rng = as_generator(random_state)
    dag = _compact_dag(n_static, n_dynamic, degree, same_structure, rng)
    network: LinearGaussian | Categorical
    if n_levels is None:
        network = LinearGaussian.random(dag, rng)
        _stabilize(network.coefficients[n_static:, n_static:])
    else:
        fewest, most = level_range(n_levels)
        levels = rng.integers(fewest, most + 1, n_static + n_dynamic)
        network = Categorical.random(dag, np.r_[levels, levels[n_static:]], rng)

    window = np.zeros((len(dag), n_rows), dtype=float if n_levels is None else np.int64)
    order, later = topological_order(dag), n_static + n_dynamic
    for node in order[order < later]:
        window[node] = network.draw(node, window, rng)
    blocks = [window[:later].copy()]
    for _ in range(1, n_slices):
        for node in order[order >= later]:
            window[node] = network.draw(node, window, rng)
        blocks.append(window[later:].copy())
        window[n_static:later] = window[later:]

    names = [f"s{i}" for i in range(n_static)]
    names += [f"x{i}[{time}]" for time in range(n_slices) for i in range(n_dynamic)]
    X = pd.DataFrame(np.concatenate(blocks).T, columns=names)
    X.attrs = {"n_slices": n_slices, "n_static": n_static}
    return X, labelled(dag, names[: len(dag)])


def _compact_dag(
    n_static: int, n: int, degree: float, same_structure: bool, rng: np.random.Generator
) -> np.ndarray:
    """A random graph over the static variables, the first slice and the later slice."""

    def slice_edges() -> tuple[np.ndarray, np.ndarray]:
        return rng.random((n_static, n)) * n_static < degree / 4, random_dag(n, degree, rng)

    static, first, later = slice(n_static), slice(n_static, n_static + n), slice(n_static + n, None)
    dag = np.zeros((n_static + 2 * n, n_static + 2 * n), dtype=bool)
    initial = slice_edges()
    dag[static, first], dag[first, first] = initial
    dag[static, later], dag[later, later] = initial if same_structure else slice_edges()
    dag[first, later] = np.eye(n, dtype=bool) | (rng.random((n, n)) * (n - 1) < degree / 4)
    return dag


def _stabilize(coefficients: np.ndarray) -> None:
    """Shrink, in place, the coefficients between two slices until the past fades."""
    n = len(coefficients) // 2
    between, within = coefficients[:n, n:], coefficients[n:, n:]
    # A row x of one slice has the mean x @ step in the next, through all same-slice paths.
    step = between @ np.linalg.inv(np.eye(n) - within)
    between *= min(1, MAX_SPECTRAL_RADIUS / np.abs(np.linalg.eigvals(step)).max())

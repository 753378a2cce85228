"""The compact and the unrolled graph of a dynamic network, and its two parts.

A compact graph has ``n_static + (n_lags + 1) * n`` nodes: static, then the slices, oldest first.
"""

import re
from collections.abc import Hashable
from decimal import Decimal
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bidag_sk.arguments import check_count
from bidag_sk.graphs.convert import is_edge_list, labelled, read_matrix
from bidag_sk.graphs.layout import Network, layout_of
from bidag_sk.graphs.variables import Names


class _Sliced(NamedTuple):
    """A graph over ``n_static`` static nodes, followed by slices of ``n`` nodes."""

    matrix: np.ndarray
    names: Names | None
    n_static: int
    n: int
    n_lags: int

    def start(self, time: int) -> int:
        """The position of a slice's first node."""
        return self.n_static + time * self.n

    def into(self, time: int) -> tuple[np.ndarray, ...]:
        """Index of the edges into a later slice: from static nodes, those before, and itself."""
        parents = np.r_[: self.n_static, self.start(time - self.n_lags) : self.start(time + 1)]
        return np.ix_(parents, parents[-self.n :])


def unroll(
    graph: Any, n_slices: int, *, n_static: int = 0, n_lags: int = 1
) -> np.ndarray | pd.DataFrame:
    """Repeat the transition structure of a compact graph over several slices.

    Parameters
    ----------
    graph : graph
        A compact DAG, CPDAG or matrix of edge probabilities, or a fitted estimator.
    n_slices : int
        Number of slices in the result, at least ``n_lags + 1``.
    n_static : int, default=0
        Number of static nodes. A fitted estimator knows its own.
    n_lags : int, default=1
        How many slices back a parent may be. A fitted estimator knows its own.

    Returns
    -------
    ndarray or DataFrame of shape (n_static + n * n_slices, n_static + n * n_slices)
        Labelled if ``graph`` has names. New names continue the pattern of the last two slices:
        ``x[0], x[1], x[2]`` or ``v, v.2, v.3``. Without a pattern they are ``old, new, new+1``.

    Examples
    --------
    >>> names = ["x[0]", "x[1]"]
    >>> unroll(pd.DataFrame([[0, 1], [0, 0]], names, names), 3)
          x[0]  x[1]  x[2]
    x[0]     0     1     0
    x[1]     0     0     1
    x[2]     0     0     0
    """
    compact = _read(graph, n_static, n_lags)
    last = compact.n_lags
    check_count(n_slices, "n_slices", last + 1)
    n_further = n_slices - last - 1
    matrix = np.pad(compact.matrix, (0, compact.n * n_further))
    for time in range(last + 1, n_slices):
        matrix[compact.into(time)] = compact.matrix[compact.into(last)]
    if compact.names is None:
        return matrix
    return labelled(matrix, _unrolled_names(compact.names, compact.n, n_further))


def roll_up(
    graph: Any, n_slices: int, *, n_static: int = 0, n_lags: int = 1
) -> np.ndarray | pd.DataFrame:
    """The compact graph of an unrolled one: the inverse of `unroll`.

    Parameters
    ----------
    graph : graph
        A DAG, CPDAG or matrix of edge probabilities over the static nodes and all slices. Where
        its transitions differ, each edge gets the largest value that it has in any of them.
    n_slices : int
        Number of slices in ``graph``, at least ``n_lags + 1``.
    n_static : int, default=0
        Number of static nodes.
    n_lags : int, default=1
        How many slices back a parent may be.

    Returns
    -------
    ndarray or DataFrame of shape (n_static + (n_lags + 1) * n,) * 2
        Labelled with the first names of ``graph``, if it has names.

    Examples
    --------
    >>> roll_up([[0, 1, 0], [0, 0, 1], [0, 0, 0]], 3)
    array([[0, 1],
           [0, 0]])
    """
    check_count(n_slices, "n_slices", 2)
    unrolled = _read(graph, n_static, n_lags, n_slices)
    last = unrolled.n_lags
    check_count(n_slices, "n_slices", last + 1)
    transitions = [unrolled.matrix[unrolled.into(time)] for time in range(last, n_slices)]
    unrolled.matrix[unrolled.into(last)] = np.max(transitions, axis=0)
    return _first_slices(unrolled, last + 1)


def initial_structure(
    graph: Any, *, n_static: int = 0, n_lags: int = 1
) -> np.ndarray | pd.DataFrame:
    """The part of a compact graph that describes the first ``n_lags`` slices.

    Parameters
    ----------
    graph : graph
        A compact DAG, CPDAG or matrix of edge probabilities, or a fitted estimator.
    n_static : int, default=0
        Number of static nodes. A fitted estimator knows its own.
    n_lags : int, default=1
        How many slices back a parent may be. A fitted estimator knows its own.

    Returns
    -------
    ndarray or DataFrame of shape (n_static + n_lags * n,) * 2
        The graph over the static nodes and those slices, labelled if ``graph`` has names.

    Examples
    --------
    >>> initial_structure([[0, 1, 1], [0, 0, 1], [0, 0, 0]], n_static=1)
    array([[0, 1],
           [0, 0]])
    """
    compact = _read(graph, n_static, n_lags)
    return _first_slices(compact, compact.n_lags)


def transition_structure(
    graph: Any, *, n_static: int = 0, n_lags: int = 1
) -> np.ndarray | pd.DataFrame:
    """The part of a compact graph that describes each later slice.

    Parameters
    ----------
    graph : graph
        A compact DAG, CPDAG or matrix of edge probabilities, or a fitted estimator.
    n_static : int, default=0
        Number of static nodes. A fitted estimator knows its own.
    n_lags : int, default=1
        How many slices back a parent may be. A fitted estimator knows its own.

    Returns
    -------
    ndarray or DataFrame of shape (n_static + (n_lags + 1) * n,) * 2
        Only the edges into the last slice, labelled if ``graph`` has names.

    Examples
    --------
    >>> transition_structure([[0, 1, 1], [0, 0, 1], [0, 0, 0]], n_static=1)
    array([[0, 0, 1],
           [0, 0, 1],
           [0, 0, 0]])
    """
    compact = _read(graph, n_static, n_lags)
    compact.matrix[:, : compact.start(compact.n_lags)] = 0
    return _first_slices(compact, compact.n_lags + 1)


def _read(graph: Any, n_static: int, n_lags: int, n_slices: int | None = None) -> _Sliced:
    """A checked copy of a graph with ``n_slices`` slices, or of a compact one."""
    check_count(n_static, "n_static", 0)
    check_count(n_lags, "n_lags", 1)
    if is_edge_list(graph):
        raise ValueError(
            "A list of edges does not say which slice each node is in. Give a matrix whose nodes "
            "are in order: static, first slice, later slices."
        )
    if isinstance(graph, Network) and (own := layout_of(graph)).n_dynamic:
        n_lags = own.n_lags if n_lags == 1 else n_lags
        if n_static not in (0, own.n_static) or {n_lags + 1, n_slices} - {own.n_lags + 1, None}:
            raise ValueError(
                f"The estimator's graph is compact, with {own.n_static} static nodes and "
                f"{own.n_lags + 1} slices, not {n_static} and {n_slices or n_lags + 1}."
            )
        n_static = own.n_static
    n_slices = n_slices or n_lags + 1
    matrix, names = read_matrix(graph)
    if not _holds_floats(graph):
        matrix = matrix.astype(int)
    n, rest = divmod(len(matrix) - n_static, n_slices)
    if n < 1 or rest:
        raise ValueError(
            f"graph has {len(matrix)} nodes, which is not n_static + n * {n_slices} slices: "
            f"{len(matrix)} - {n_static} is not a positive multiple of {n_slices}. Check n_static "
            "and n_lags."
        )
    sliced = _Sliced(matrix, names, n_static, n, n_lags)
    _respect_time(sliced)
    return sliced


def _holds_floats(graph: Any) -> bool:
    """Whether a graph is a matrix whose values need not be whole."""
    dtype = graph.dtype if hasattr(graph, "dtype") else None
    if isinstance(graph, pd.DataFrame | list | tuple) or hasattr(graph, "to_numpy"):
        dtype = np.asarray(graph).dtype
    return dtype is not None and dtype.kind not in "biu"


def _respect_time(graph: _Sliced) -> None:
    """Point undirected edges between slices forwards, and refuse edges that no DBN has."""
    time = np.maximum((np.arange(len(graph.matrix)) - graph.n_static) // graph.n, -1)
    lag, present = time - time[:, None], graph.matrix != 0
    faults = {
        "points back in time or into a static node": (lag < 0) & ~present.T,
        f"skips a slice beyond n_lags={graph.n_lags}": (lag > graph.n_lags) & (time[:, None] >= 0),
    }
    for fault, where in faults.items():
        if len(edges := np.argwhere(present & where)):
            parent, child = (int(i) if graph.names is None else graph.names[i] for i in edges[0])
            raise ValueError(
                f"The edge {parent!r} -> {child!r} {fault}. Check n_static and n_lags, and that "
                "the nodes are in order: static, first slice, later slices."
            )
    graph.matrix[lag < 0] = 0


def _first_slices(graph: _Sliced, n_slices: int) -> np.ndarray | pd.DataFrame:
    """The graph over the static nodes and the first slices."""
    size = graph.start(n_slices)
    matrix = graph.matrix[:size, :size]
    return matrix.copy() if graph.names is None else labelled(matrix, graph.names[:size])


def _unrolled_names(names: Names, n: int, n_further: int) -> list[Hashable]:
    """The compact names, followed by new ones for each further slice."""
    pairs = list(zip(names[-2 * n : -n], names[-n:], strict=True))
    further = [(first, later, k) for k in range(1, n_further + 1) for first, later in pairs]
    continued = [*names, *(_continue_name(*name) for name in further)]
    if None not in continued and len(set(continued)) == len(continued):
        return continued
    return [*names, *(f"{later}+{k}" for _, later, k in further)]


def _continue_name(first: Any, later: Any, k: int) -> Hashable:
    """A variable's name ``k`` slices after ``later``, or None if its names show no pattern."""
    if isinstance(first, Integral) and isinstance(later, Integral):
        return int(later) + k * (int(later) - int(first))
    first, later = str(first), str(later)
    if suffix := re.fullmatch(rf"({re.escape(first)}\D*)(\d+)(\D*)", later):
        return f"{suffix[1]}{int(suffix[2]) + k:0{len(suffix[2])}}{suffix[3]}"
    # In brackets the whole time must be one number, so that a date is not counted on to day 32.
    number = r"(?<=\[)(-?\d+(?:\.\d+)?)(?=\]$)" if later.endswith("]") else r"(\d+)"
    before, after = re.split(number, first), re.split(number, later)
    changed = [i for i, pair in enumerate(zip(before, after, strict=False)) if len(set(pair)) > 1]
    if len(before) != len(after) or len(changed) != 1 or changed[0] % 2 == 0:
        return None
    (place,) = changed
    old, new = Decimal(before[place]), Decimal(after[place])
    width = len(after[place]) if re.match(r"0\d", before[place]) else 0
    after[place] = f"{(new + k * (new - old)).normalize():f}".zfill(width)
    return "".join(after)


def following_names(names: Names, n: int, n_slices: int) -> list[Hashable]:
    """Names for the slices that follow some slices of ``n`` columns."""
    if len(names) < 2 * n:
        return [f"{name}+{k}" for k in range(1, n_slices + 1) for name in names]
    return _unrolled_names(names[-2 * n :], n, n_slices)[2 * n :]

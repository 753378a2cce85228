"""Read a graph, or a variable, in any of the forms that users may give."""

import difflib
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

Names = Sequence[Hashable]


def default_names(n: int) -> list[Hashable]:
    """The names of columns that have none, as in scikit-learn."""
    return [f"x{i}" for i in range(n)]


def positions_of(variables: Iterable[Any], names: Names, what: str) -> np.ndarray:
    """Positions of variables given by name or position. A name wins over a position."""
    index = {name: i for i, name in enumerate(names)}
    found = []
    for variable in variables:
        if isinstance(variable, Hashable) and variable in index:
            found.append(index[variable])
        elif isinstance(variable, Integral) and 0 <= int(variable) < len(names):
            found.append(int(variable))
        else:
            close = difflib.get_close_matches(str(variable), [str(name) for name in names], 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            shown = variable.item() if isinstance(variable, np.generic) else variable
            raise ValueError(
                f"{what} names the unknown variable {shown!r}.{hint} Use a column name, or a "
                f"position from 0 to {len(names) - 1}."
            )
    return np.array(found, dtype=np.int64)


def names_in(graph: Any) -> list[Hashable] | None:
    """The names that a graph carries, or None for a bare matrix."""
    if hasattr(graph, "dag_"):
        return list(graph.node_names_)
    if _is_networkx(graph):
        return list(graph.nodes)
    if (other := _causal_learn_graph(graph)) is not None:
        return _node_names(other)
    if (edges := _edge_list(graph, None)) is not None:
        return list(dict.fromkeys(end for edge in edges for end in edge))
    if isinstance(graph, pd.DataFrame):
        return list(graph.columns)
    return None


def is_edge_list(graph: Any) -> bool:
    """Whether a graph lists its edges, and so says nothing of isolated nodes."""
    return _edge_list(graph, None) is not None


def as_matrix(graph: Any, names: Names, what: str = "graph") -> np.ndarray:
    """A new float matrix ``[parent, child]`` over ``names``. An edge without a value gets 1."""
    n = len(names)
    if hasattr(graph, "dag_"):
        graph = labelled(graph.dag_, graph.node_names_)
    if _is_networkx(graph):
        positions_of(graph.nodes, names, what)
        graph = list(graph.to_directed().edges())
    if (other := _causal_learn_graph(graph)) is not None:
        # Marks are -1 for a tail and 1 for a head. Only a head facing a tail rules out a direction.
        marks, labels = other.graph, _node_names(other)
        graph = (marks != 0) & ~((marks == 1) & (marks.T == -1))
        by_text = {str(name): name for name in names}
        # X1, X2, ... are what causal-learn calls unnamed columns, so a partial match means nothing.
        unnamed = labels == [f"X{i + 1}" for i in range(len(labels))]
        if set(labels) == set(by_text) or (not unnamed and set(labels) & set(by_text)):
            graph = labelled(graph, [by_text.get(label, label) for label in labels])
    if (edges := _edge_list(graph, n)) is not None:
        matrix = np.zeros((n, n))
        parents = positions_of((edge[0] for edge in edges), names, what)
        matrix[parents, positions_of((edge[1] for edge in edges), names, what)] = 1
        return matrix
    values = _square(graph, n, what)
    if not isinstance(graph, pd.DataFrame):
        return values
    columns = positions_of(graph.columns, names, what)
    unlabelled_rows = graph.index.equals(pd.RangeIndex(n)) and set(graph.columns) != set(range(n))
    rows = columns if unlabelled_rows else positions_of(graph.index, names, what)
    if len(set(rows)) < n or len(set(columns)) < n:
        raise ValueError(f"{what} repeats a label. Give each variable one row and one column.")
    return values[np.ix_(np.argsort(rows), np.argsort(columns))]


def as_adjacency(graph: Any, names: Names, what: str = "graph") -> np.ndarray:
    """A new boolean matrix ``[parent, child]`` over ``names``."""
    return as_matrix(graph, names, what) != 0


def read_graph(graph: Any, what: str = "graph") -> tuple[np.ndarray, list[Hashable] | None]:
    """The boolean matrix of a graph that stands alone, and its names if it has any."""
    names = names_in(graph)
    if names is not None:
        return as_adjacency(graph, names, what), names
    return as_adjacency(graph, default_names(len(_square(graph, None, what))), what), None


def labelled(matrix: np.ndarray, names: Iterable[Hashable]) -> pd.DataFrame:
    """A copy of a ``[parent, child]`` matrix with names on both axes, and 0/1 for booleans."""
    index = pd.Index(list(names), tupleize_cols=False)
    values = matrix.astype(int) if matrix.dtype == bool else matrix.copy()
    return pd.DataFrame(values, index=index, columns=index.copy())


def like_input(matrix: np.ndarray, names: Names | None) -> np.ndarray | pd.DataFrame:
    """A 0/1 matrix, labelled if the graph that it came from had names."""
    return matrix.astype(int) if names is None else labelled(matrix, names)


def _is_networkx(graph: Any) -> bool:
    return hasattr(graph, "is_multigraph")


def _causal_learn_graph(graph: Any) -> Any:
    if isinstance(graph, pd.DataFrame):
        return None
    inner = getattr(graph, "G", graph)
    return inner if hasattr(inner, "get_node_names") else None


def _node_names(graph: Any) -> list[Any]:
    # causal-learn's Dag.get_node_names returns methods instead of names.
    return [node.get_name() for node in graph.nodes]


def _edge_list(graph: Any, n: int | None) -> list[Any] | None:
    if isinstance(graph, pd.DataFrame):
        has_ends = {"parent", "child"} <= set(graph.columns)
        if has_ends and set(graph.index) != set(graph.columns):
            return list(zip(graph["parent"], graph["child"], strict=True))
        return None
    if not isinstance(graph, list | tuple | set | frozenset):
        return None
    edges = list(graph)
    if not all(isinstance(edge, list | tuple) and len(edge) == 2 for edge in edges):
        return None
    # Two lists of two numbers are a 2 x 2 matrix; tuples are always edges.
    rows = [row for row in edges if isinstance(row, list) and not isinstance(row[0], str)]
    return None if len(rows) == len(edges) == 2 and n in (None, 2) else edges


def _square(graph: Any, n: int | None, what: str) -> np.ndarray:
    try:
        values = np.array(graph.toarray() if sparse.issparse(graph) else graph, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} is not a graph. Give a square matrix of numbers, a list of (parent, child) "
            "tuples, a networkx graph or a causal-learn graph."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or n not in (None, len(values)):
        needed = "a square matrix" if n is None else f"a matrix of shape ({n}, {n})"
        raise ValueError(
            f"{what} has shape {values.shape}. Give {needed}, with one row and one column for "
            "each variable, or a list of (parent, child) tuples."
        )
    if np.isnan(values).any():
        raise ValueError(f"{what} has missing entries. Give every entry a number.")
    return values

"""Bring two graphs, or fitted estimators, onto the same nodes."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.arguments import check_switch
from bidag_sk.graphs.convert import (
    as_matrix,
    edges_in,
    is_edge_list,
    is_networkx,
    labelled,
    names_in,
    read_matrix,
)
from bidag_sk.graphs.dag import nodes_on_a_cycle
from bidag_sk.graphs.dynamic import unroll
from bidag_sk.graphs.layout import Layout, Network, layout_of
from bidag_sk.graphs.variables import are_numbered, default_names


def read_on_layout(graph: Any, layout: Layout, what: str, cpdag: bool) -> np.ndarray:
    """A boolean matrix over the layout's nodes: with ``cpdag``, a DAG's equivalence class."""
    check_switch(cpdag, "cpdag")
    # An estimator's class follows its own constraints, and not those of the graph beside it.
    own = cpdag and hasattr(graph, "cpdag_") and layout_of(graph).n_dynamic == layout.n_dynamic
    if 0 < (n_lags := _n_lags_of(graph, layout)) < layout.n_lags:
        return _with_more_lags(graph, layout, n_lags, what, cpdag)
    if fitted_without_names(graph) and set(graph.node_names_) != set(layout.names):
        graph = graph.cpdag_ if own else graph.dag_
    elif own:
        graph = labelled(graph.cpdag_, graph.node_names_)
    adjacency = edges_in(as_matrix(graph, layout.names, what), what)
    if own or not cpdag or len(nodes_on_a_cycle(adjacency)):
        return adjacency
    if not np.array_equal(layout.unfold(adjacency), adjacency):
        # The model ties the slices but this graph does not; tying would replace its first slice.
        layout = replace(layout, tied=False)
    return layout.cpdag(adjacency)


def common_layout(one: Any, other: Any, columns: list[Hashable] | None = None) -> Layout:
    """The nodes on which two graphs are compared. ``columns`` renames an estimator's nodes."""
    models = [graph for graph in (one, other) if isinstance(graph, Network)]
    if not models:
        return Layout(tuple(_common_names(one, other)))
    # Time is a matter of position, so a dynamic network's order of nodes must be kept.
    model = max(models, key=lambda x: (layout_of(x).n_dynamic, layout_of(x).n_lags))
    (layout, wide), rest = model.__bidag_nodes__(), other if model is one else one
    if (n_lags := _n_lags_of(rest, layout)) > layout.n_lags:
        size = layout.n_static + (n_lags + 1) * layout.n_dynamic
        if len(wide) >= size:
            layout = replace(layout, names=wide[:size], n_lags=n_lags, one_way=None)
    names = list(layout.names)
    if columns is not None:
        names = columns[: len(names)]
    elif fitted_without_names(model) and not is_edge_list(rest):
        theirs = own_names(rest)
        if len(theirs) == len(names) and set(theirs) != set(names):
            names = theirs
    return replace(layout, names=tuple(names))


def _n_lags_of(graph: Any, layout: Layout) -> int:
    """Of a compact matrix, or an estimator, with the layout's variables. Otherwise 0."""
    shape: Any = getattr(getattr(graph, "dag_", graph), "shape", ())
    if not layout.n_dynamic or len(shape) != 2 or shape[0] != shape[1] or is_edge_list(graph):
        return 0
    n_slices, rest = divmod(shape[0] - layout.n_static, layout.n_dynamic)
    return 0 if rest else max(n_slices - 1, 0)


def _with_more_lags(graph: Any, layout: Layout, n_lags: int, what: str, cpdag: bool) -> np.ndarray:
    """`read_on_layout` for a graph with fewer lags, whose transitions go on in further slices."""
    names = layout.names[: layout.n_static + (n_lags + 1) * layout.n_dynamic]
    short = read_on_layout(
        graph, replace(layout, names=names, n_lags=n_lags, one_way=None), what, cpdag
    )
    longer = unroll(short, layout.n_lags + 1, n_static=layout.n_static, n_lags=n_lags)
    return np.asarray(longer, dtype=bool)


def _common_names(one: Any, other: Any) -> list[Hashable]:
    """The nodes of two graphs, neither of which is an estimator."""
    graphs = {"estimate": one, "truth": other}
    for graph in graphs.values():
        if isinstance(graph, pd.DataFrame) and not is_edge_list(graph) and own_names(graph):
            return own_names(graph)
    # A networkx graph that was built from its edges lacks isolated nodes, as a list of edges does.
    complete = {
        what: graph
        for what, graph in graphs.items()
        if not is_edge_list(graph) and not is_networkx(graph)
    }
    if not complete:
        named = own_names(one) + own_names(other)
        return list(dict.fromkeys(named or [*(names_in(one) or []), *(names_in(other) or [])]))
    what, graph = next(iter(complete.items()))
    adjacency, names = read_matrix(graph, what)
    for graph in [*complete.values(), one, other]:
        if not is_edge_list(graph) and len(own_names(graph)) == len(adjacency):
            return own_names(graph)
    return names or default_names(len(adjacency))


def own_names(graph: Any) -> list[Hashable]:
    """A graph's names, or none if they could all be positions."""
    names = names_in(graph) or []
    if is_edge_list(graph) or is_networkx(graph):  # Some nodes may be left out.
        return [] if all(isinstance(name, Integral) for name in names) else names
    return [] if set(names) == set(range(len(names))) else names


def fitted_without_names(graph: Any) -> bool:
    """Whether this is an estimator whose nodes' names were made up, by it or by pandas."""
    if not hasattr(graph, "dag_") or hasattr(graph, "feature_names_in_"):
        return False
    names = list(graph.node_names_)
    return names == default_names(len(names)) or are_numbered(names)

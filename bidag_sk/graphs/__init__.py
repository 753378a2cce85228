"""Graph algorithms.

A graph is a square array, a sparse matrix, a labelled DataFrame, a list of ``(parent, child)``
tuples, a networkx graph, a causal-learn graph, or a fitted estimator (its ``dag_``). Matrices are
``[parent, child]``, and an undirected edge is set both ways.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bidag_sk.graphs.adjustment import adjustment_set
from bidag_sk.graphs.cpdag import to_cpdag
from bidag_sk.graphs.dag import connected_subgraph, is_dag, markov_blanket, skeleton
from bidag_sk.graphs.dynamic import initial_structure, roll_up, transition_structure, unroll

# Users find `read_graph` here, but it reads tables too, and so lives in the layer of files. It is
# fetched on first use, and nothing in this layer may call it.
if TYPE_CHECKING:
    from bidag_sk.files.graph_file import read_graph
else:

    def __getattr__(name):
        if name != "read_graph":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module("bidag_sk.files.graph_file").read_graph

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = [
    "adjustment_set",
    "connected_subgraph",
    "initial_structure",
    "is_dag",
    "markov_blanket",
    "read_graph",
    "roll_up",
    "skeleton",
    "to_cpdag",
    "transition_structure",
    "unroll",
]

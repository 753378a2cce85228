"""Initializers of the search space. Each has ``fit``, which sets ``adjacency_matrix_``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bidag_sk.search_space.causal_learn import CausalLearnPC
from bidag_sk.search_space.pc import PC

if TYPE_CHECKING:
    from bidag_sk.search.greedy import GreedySearch

__all__ = ["PC", "CausalLearnPC", "GreedySearch"]


def __getattr__(name: str) -> Any:
    """`GreedySearch` is public here, but belongs to a layer that builds on this one."""
    if name != "GreedySearch":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("bidag_sk.search.greedy").GreedySearch

"""A user's choices for the chains: where they start, and how they move."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from bidag_sk.graphs.convert import as_adjacency
from bidag_sk.graphs.dag import check_acyclic, topological_order
from bidag_sk.graphs.variables import positions_of
from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.scores.prior.constraints import Constraints


def random_order(
    constraints: Constraints, rng: Generator, dag: np.ndarray | None = None
) -> np.ndarray:
    """An order that obeys the constraints, and agrees with ``dag`` as far as they allow."""
    tier, priority = constraints.layout.tier, rng.permutation(constraints.layout.n)
    if dag is not None:
        priority = np.argsort(topological_order(dag, tier, priority))
    return topological_order(constraints.required, tier, priority)


def read_init(init: Any, constraints: Constraints) -> np.ndarray | None:
    """The order that ``init`` gives, or that of the DAG that it gives."""
    if init is None:
        return None
    layout, names = constraints.layout, constraints.layout.names
    is_flat = (
        isinstance(init, list | tuple | range | np.ndarray | pd.Index | pd.Series) and len(init) > 0
    )
    if is_flat and all(isinstance(x, Hashable) and not isinstance(x, tuple) for x in init):
        order = positions_of(init, names, "init")
        if sorted(order) != list(range(layout.n)):
            raise ValueError(
                f"init lists {len(set(order))} of the {layout.n} variables in {len(order)} places. "
                "An order lists each variable once, parents first."
            )
    else:
        dag = as_adjacency(init, names, "init")
        check_acyclic(dag, names, "init")
        for parent, child in np.argwhere(layout.fold(dag) & ~constraints.allowed):
            raise ValueError(
                f"init has the edge {names[parent]!r} -> {names[child]!r}, which blacklist, "
                "root_nodes, time or a constant column rules out. Remove it from init."
            )
        dag = constraints.restrict(layout.fold(dag))
        check_acyclic(dag, names, "init together with whitelist")
        order = topological_order(dag, layout.tier)
    position = np.argsort(order)
    same_tier = layout.tier[:, None] == layout.tier
    for parent, child in np.argwhere(
        constraints.required & same_tier & (position[:, None] > position)
    ):
        raise ValueError(
            f"init puts {names[child]!r} before {names[parent]!r}, which whitelist makes its "
            "parent. List parents first."
        )
    return topological_order(constraints.required, layout.tier, position)


def check_move_probs(move_probs: Mapping[str, float] | None, kind: type[OrderChain]) -> None:
    if move_probs is None:
        return
    for name, share in move_probs.items():
        if name not in kind.MOVES:
            raise ValueError(f"move_probs names the unknown move {name!r}. Use {list(kind.MOVES)}.")
        if not isinstance(share, Real) or not 0 <= float(share) < np.inf:
            raise ValueError(f"move_probs gives {name!r} the share {share!r}. Use a number >= 0.")
    if not any(share > 0 for name, share in move_probs.items() if name not in kind.LIMITED_MOVES):
        complete = [name for name in kind.MOVES if name not in kind.LIMITED_MOVES]
        raise ValueError(
            f"The moves in move_probs cannot reach every DAG. Give a share to one of {complete}."
        )

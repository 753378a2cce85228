"""The variables to adjust for, so that an association measures a causal effect."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from bidag_sk.graphs.convert import read_graph
from bidag_sk.graphs.dag import check_acyclic, reached
from bidag_sk.graphs.variables import default_names, positions_of


def adjustment_set(dag: Any, cause: Hashable, effect: Hashable) -> list[Hashable]:
    """Variables that block every back-door path from a cause to an effect.

    The set meets Pearl's back-door criterion, and none of its members can be left out. Of all such
    sets it is the one nearest to ``effect``, which tends to give the most precise estimate. It is
    only as right as the DAG: an equivalent DAG may need another set.

    Parameters
    ----------
    dag : graph
        A DAG. An estimator stands for its ``dag_``.
    cause, effect : name or position

    Returns
    -------
    list
        Names if ``dag`` has them, otherwise positions, in the graph's order. It is empty if no
        adjustment is needed.

    Raises
    ------
    ValueError
        If ``effect`` is a parent of ``cause``, as nothing can block that path.

    Examples
    --------
    >>> dag = [("age", "dose"), ("age", "recovery"), ("dose", "recovery"), ("clinic", "dose")]
    >>> adjustment_set(dag, "dose", "recovery")
    ['age']
    """
    adjacency, names = read_graph(dag, "dag")
    check_acyclic(adjacency, names, "dag")
    labels = list(range(len(adjacency))) if names is None else names
    known = names or default_names(len(adjacency))
    (x,), (y,) = positions_of([cause], known, "cause"), positions_of([effect], known, "effect")
    if x == y:
        raise ValueError(f"cause and effect are both {labels[x]!r}. Give two different variables.")
    if adjacency[y, x]:
        raise ValueError(
            f"dag has {labels[y]!r} -> {labels[x]!r}, so the cause has no effect, and no "
            "adjustment can remove their association. Swap cause and effect, or change the edge."
        )
    back_doors = adjacency.copy()
    back_doors[x] = False
    # To d-separate is to cut the moral graph of the ancestors (Lauritzen et al. 1990).
    back_doors &= reached(back_doors.T, x) | reached(back_doors.T, y)
    shared_children = back_doors.astype(np.float32) @ back_doors.T.astype(np.float32)
    moral = back_doors | back_doors.T | (shared_children > 0)
    chosen = ~reached(adjacency, x)
    chosen[y] = False
    for end in (y, x):  # Keep the first candidates on the way from one end, then from the other.
        chosen &= reached(moral & ~chosen[:, None], end)
    return [labels[node] for node in np.flatnonzero(chosen)]

"""Hidden causes, as further nodes with arrows to the columns that they move most."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.estimators.base import result_of
from bidag_sk.graphs.variables import positions_of
from bidag_sk.plotting.marks import LOADING
from bidag_sk.plotting.scene import Edge, Scene
from bidag_sk.posterior.features import n_hidden_of

_MOST_MOVED = 6  # More arrows would hide the network.
_NOTABLE = 0.5  # The share of a cause's largest loading from which another is drawn.


def moved_most(model: Any) -> dict[Any, pd.Series]:
    """For each hidden cause, its largest loadings, by node."""
    result = result_of(model)
    if not n_hidden_of(result.score):
        return {}
    loadings = model.hidden_loadings()
    found: dict[Any, pd.Series] = {}
    nodes = positions_of(loadings.columns, result.layout.names, "hidden_loadings")
    for name, row in loadings.set_axis(nodes, axis=1).iterrows():
        largest = row.abs().nlargest(_MOST_MOVED)
        label = name if isinstance(name, str) else f"hidden {len(found) + 1}"
        found[label] = row[largest.index[(largest >= _NOTABLE * largest.max()) & (largest > 0)]]
    return found


def with_hidden(scene: Scene, causes: dict[Any, pd.Series]) -> Scene:
    """A scene of all nodes, with those of `moved_most` after them."""
    n = scene.layout.n
    arrows = [
        Edge(n + k, int(node), LOADING)
        for k, row in enumerate(causes.values())
        for node in row.index
    ]
    shown = np.arange(n + len(causes))
    return replace(scene, shown=shown, edges=scene.edges + arrows, hidden=tuple(causes))

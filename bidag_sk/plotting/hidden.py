"""Hidden causes, as further nodes with arrows to the columns that they move most."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.plotting.marks import LOADING
from bidag_sk.plotting.scene import Edge, Scene

_MOST_MOVED = 6  # More arrows would hide the network.
_NOTABLE = 0.5  # The share of a cause's largest loading from which another is drawn.


def moved_most(model: Any) -> dict[Any, pd.Series]:
    """For each hidden cause, its largest loadings, by node."""
    found = {}
    for name, row in model.hidden_loadings().iterrows():
        row = row.reset_index(drop=True)
        largest = row.abs().nlargest(_MOST_MOVED)
        found[name] = row[largest.index[(largest >= _NOTABLE * largest.max()) & (largest > 0)]]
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

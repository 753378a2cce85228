"""What a fit says about each pair of variables, read in one way for the plots and the report."""

from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.estimators.base import result_of
from bidag_sk.estimators.fixed import FixedNetwork
from bidag_sk.graphs.variables import positions_of
from bidag_sk.plotting import colours
from bidag_sk.plotting.scene import Stroke, width_for

# The share of a pair's probability that must lie on classes that fix its direction. An edge that
# is free to turn can reach any share of the DAGs: in a chain of eight, the first has 7/8.
SURE_DIRECTION = 0.8
STRENGTHS = ["strength", "strength_low", "strength_high"]
SIGNS = {
    1: ("Positive", Stroke(colours.BLUE)),
    -1: ("Negative", Stroke(colours.RED, dashes="dashed")),
    0: ("No clear sign", Stroke()),
}


def is_given(model: Any) -> bool:
    """Whether the DAG is the user's claim, and not a finding."""
    return isinstance(model, FixedNetwork)


def has_probabilities(model: Any) -> bool:
    """Whether the data gave each edge a probability."""
    return hasattr(model, "edge_posteriors_") and not is_given(model)


def pairs_of(model: Any, threshold: float) -> pd.DataFrame:
    """The edge table with strengths, the positions ``a`` and ``b`` of its ends, and each ``sign``.

    A sign is 0 if the strength's interval holds 0, or if the edge has no strength.
    """
    table = model.edge_table(threshold, strength=True)
    if not has_probabilities(model):
        table["p_edge"] = np.nan
    a, b = (
        positions_of(table[end], result_of(model).layout.names, end) for end in ("parent", "child")
    )
    return table.assign(a=a, b=b, sign=1 * (table.strength_low > 0) - (table.strength_high < 0))


def fixed_shares(model: Any) -> np.ndarray:
    """How probable it is that the class fixes parent -> child, given that the pair is joined.

    After a search alone, it is 1 or 0, as in the class of the best DAG. A given DAG fixes all.
    """
    if is_given(model):
        return model.dag_.astype(float)
    if not hasattr(model, "edge_posteriors_"):
        return (model.cpdag_ > model.cpdag_.T).astype(float)
    joined = model.edge_posteriors_ + model.edge_posteriors_.T
    compelled = model.edge_probabilities("compelled").to_numpy()
    return np.divide(compelled, joined, out=np.zeros_like(joined), where=joined > 0).clip(0, 1)


def stroke_for(probability: float, sign: int, head: str | None) -> Stroke:
    """The line of an edge. A search gives NaN for the probability."""
    stroke = SIGNS[sign][1]._replace(head=head)
    return stroke if np.isnan(probability) else stroke._replace(width=width_for(probability))

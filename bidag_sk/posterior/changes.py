"""What the data say to each change of one edge of a DAG."""

import numpy as np
import pandas as pd

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.likelihood import NO_NODES
from bidag_sk.scores.prior.constraints import Constraints


def single_changes(score: FittedScore, constraints: Constraints, dag: np.ndarray) -> pd.DataFrame:
    """Each legal change of an unfolded DAG with its gain in log score, best first."""
    layout = score.layout
    dag = layout.fold(dag.astype(bool))
    reaches = DagBatch.from_matrices([dag]).ancestor_counts() > 0
    can_enter = constraints.allowed & ~dag & (dag.sum(axis=0) < constraints.max_parents)
    removable = dag & ~constraints.required
    detour = dag.astype(np.float32) @ reaches.astype(np.float32) > 0
    addable, reversible = can_enter & ~reaches.T, removable & can_enter.T & ~detour
    gains = _gains(score, dag, addable | reversible.T)
    kinds = {
        "add": (addable, gains),
        "remove": (removable, gains),
        "reverse": (reversible, gains + gains.T),
    }
    names = np.fromiter(layout.names, dtype=object, count=layout.n)
    frames = []
    for change, (legal, log_odds) in kinds.items():
        parents, children = np.nonzero(legal)
        ends = {"parent": names[parents], "child": names[children]}
        frames.append(pd.DataFrame({**ends, "change": change, "log_odds": log_odds[legal]}))
    table = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    return table.sort_values("log_odds", ascending=False, kind="stable", ignore_index=True)


def _gains(score: FittedScore, dag: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """The gain from removing each edge of the folded DAG, and from adding each ``entering`` one."""
    gains, likelihood = np.zeros(dag.shape), score.likelihood
    for child in np.flatnonzero((dag | entering).any(axis=0)).tolist():
        parents, others = np.flatnonzero(dag[:, child]), np.flatnonzero(entering[:, child])
        scores = likelihood.families(child, parents, NO_NODES, others, 1)[0]
        gains[others, child] = scores[1:] - scores[0] - score.log_penalty[others, child]
        for parent in parents:
            without = likelihood.family(child, parents[parents != parent])
            gains[parent, child] = without - scores[0] + score.log_penalty[parent, child]
    return gains

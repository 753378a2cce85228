"""The modes in which chains over all DAGs have stayed: which differ, and who starts in which."""

from typing import NamedTuple

import numpy as np

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.mcmc.full_chain import Replica, Target

UNSEEN, COMPARABLE = 0.002, 3.0  # An edge in hardly a saved DAG; a gap between mean log scores.


class Mode(NamedTuple):
    edges: np.ndarray  # Those that a run held on to,
    met: np.ndarray  # and those that it had now and then.
    mean_score: float
    last: Replica

    @classmethod
    def of(cls, dags: DagBatch, target: Target, last: Replica) -> "Mode":
        counts, score = dags.edge_counts(), target.score_dags(dags).mean()
        return cls(counts > 0.9 * dags.size, counts > 0.1 * dags.size, score, last)


def distinct(modes: list[Mode], own: int = 0) -> list[int]:
    """The first ``own``; and best first, those that are not far worse, and not within another."""
    kept, scores = list(range(own)), np.array([x.mean_score for x in modes])
    for k in own + np.argsort(-scores[own:], kind="stable"):
        is_new = all(np.any(modes[k].edges & ~modes[j].met) for j in kept)
        if is_new and scores[k] >= scores.max() - 4 * COMPARABLE:
            kept.append(k)
    return kept


def mixes(firsts: list[Replica], modes: list[Mode], n_rungs: int) -> list[list[Replica]]:
    """Each chain's ladder: mostly its own state, or for every other chain, the known modes in turn.

    Swaps alone only pass the modes round, so ladders with one mix would agree however wrong it is.
    """
    known = [modes[k].last for k in distinct(modes)] or firsts
    return [
        [first] * (own := 1 if k % 2 else n_rungs - 1)
        + [known[(k + rung) % len(known)] for rung in range(n_rungs - own)]
        for k, first in enumerate(firsts)
    ]

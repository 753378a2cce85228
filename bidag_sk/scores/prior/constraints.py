"""Prior knowledge that every DAG obeys."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bidag_sk.graphs.convert import as_constraint
from bidag_sk.graphs.dag import check_acyclic, nodes_on_a_cycle
from bidag_sk.graphs.layout import Layout
from bidag_sk.graphs.variables import selected_by
from bidag_sk.scores.fitted import FittedScore

MAX_PARENTS = 64  # Of a family that is scored on demand.


class Rules(NamedTuple):
    """``cost[child, parent]`` is the log edge penalty: inf if forbidden, NaN if required."""

    cost: np.ndarray
    tier: np.ndarray
    max_parents: int


@dataclass(frozen=True)
class Constraints:
    """Folded matrices ``[parent, child]`` of the edges that may, and that must, appear."""

    layout: Layout
    allowed: np.ndarray
    required: np.ndarray
    max_parents: int

    @classmethod
    def of(
        cls,
        score: FittedScore,
        blacklist: Any = None,
        whitelist: Any = None,
        root_nodes: Any = None,
        max_parents: int | None = None,
    ) -> "Constraints":
        """Read a user's constraints on the nodes of a fitted score, and refuse contradictions."""
        layout, names = score.layout, score.layout.names
        banned = as_constraint([] if blacklist is None else blacklist, names, "blacklist")
        required = as_constraint([] if whitelist is None else whitelist, names, "whitelist")
        roots = np.zeros_like(banned)
        if root_nodes is not None:
            roots[:, selected_by(root_nodes, names, "root_nodes")] = True
        check_acyclic(required, names, "whitelist")

        def refuse(conflicts: np.ndarray, reason: str) -> None:
            for parent, child in np.argwhere(conflicts):
                raise ValueError(f"whitelist has {names[parent]!r} -> {names[child]!r}, {reason}.")

        refuse(
            required & ~layout.possible_edges(),
            "which points back in time or into a static variable. Remove it",
        )
        banned, required, roots = (layout.fold(matrix) for matrix in (banned, required, roots))
        refuse(required & banned, "and so has blacklist. Remove it from one of them")
        refuse(required & roots, "but root_nodes gives that child no parents. Remove one of them")
        check_acyclic(required, names, "whitelist")
        limit = layout.n if max_parents is None else max_parents
        for child in np.flatnonzero(required.sum(axis=0) > limit):
            raise ValueError(
                f"whitelist gives {names[child]!r} {required[:, child].sum()} parents, but "
                f"max_parents={max_parents}. Raise max_parents or shorten whitelist."
            )
        allowed = layout.fold(layout.possible_edges()) & ~banned & ~roots & (limit > 0)
        # A constant column shows no dependence. Any edge of it would be an artefact of the prior.
        # Whether a time was seen says nothing that its interval does not.
        constant = [*score.likelihood.constant, *score.encoding.censored.values()]
        allowed[constant] = allowed[:, constant] = False
        # Equivalent DAGs differ in score if one end of an edge was set and the other not.
        set_in = np.zeros(layout.n) if score.set_in is None else score.set_in
        allowed[:, set_in < 0] = False
        for column, gate in score.encoding.gates.items():  # It comes first, by definition.
            allowed[column, gate.column], joined = False, required.copy()
            joined[gate.column, column] = allowed[gate.column, column]
            if joined[:, column].sum() <= limit and not len(nodes_on_a_cycle(joined)):
                required = required | joined
        allowed |= required
        one_way = (required | (allowed & (~allowed.T | (set_in[:, None] != set_in)))) & (
            layout.tier[:, None] == layout.tier
        )
        layout = replace(layout, one_way=layout.unfold(one_way) if one_way.any() else None)
        return cls(layout, allowed, required, limit)

    def restrict(self, graph: np.ndarray) -> np.ndarray:
        """A folded graph's allowed edges, with the required ones."""
        return graph & self.allowed | self.required

    def rules(self, score: FittedScore) -> Rules:
        """The constraints with the edge prior, for moves that score families on demand."""
        cost = np.full(self.allowed.shape, np.inf)
        np.copyto(cost, score.log_penalty.T, where=self.allowed.T)
        cost[self.required.T] = np.nan
        most = max(MAX_PARENTS, int(self.required.sum(axis=0).max()))
        return Rules(cost, self.layout.tier, int(min(self.max_parents, most)))

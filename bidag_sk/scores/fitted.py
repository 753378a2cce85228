"""What the other layers need of a fitted score."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from bidag_sk.data.encoding import Encoding
from bidag_sk.data.table import Table
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.likelihood import Likelihood
from bidag_sk.scores.unknowns import Unknowns


@dataclass(frozen=True)
class FittedScore:
    """A DAG's log score is its families' ``likelihood``, less its edges' ``log_penalty``."""

    columns: tuple[Hashable, ...]  # Of the training table.
    layout: Layout
    encoding: Encoding
    likelihood: Likelihood
    log_penalty: np.ndarray  # Folded, [parent, child].
    test: str  # The independence test that suits it.
    unknowns: Unknowns | None = None  # If there are any, ``likelihood`` averages over them.

    def local(self, child: int, parents: np.ndarray) -> float:
        """The score of one family of an unfolded graph."""
        layout, tier = self.layout, self.layout.tier
        for parent in parents[(tier[parents] > tier[child]) | (child < layout.n_static)]:
            raise ValueError(
                f"The edge {layout.names[parent]!r} -> {layout.names[child]!r} points back in time "
                "or into a static variable. Remove it."
            )
        if child < layout.n_static:
            return 0.0
        repeated = layout.tied and tier[child] == 1
        penalty = 0.0 if repeated else self.log_penalty[parents, child].sum()
        return float(self.likelihood.part(child).family(child, parents) - penalty)

    def total(self, dag: np.ndarray) -> float:
        """The score of an unfolded DAG."""
        total = sum(self.local(child, np.flatnonzero(dag[:, child])) for child in range(len(dag)))
        for parent, child in np.argwhere(self.layout.unfold(dag) != dag):
            names = self.layout.names
            raise ValueError(
                f"The first and the later slice differ in the edge {names[parent]!r} -> "
                f"{names[child]!r}. Put it in both or neither, or set same_structure=False."
            )
        return total

    def log_jacobian(self, table: Table) -> float:
        """What to take from a score of standardised columns to put it in the units of X."""
        if np.all((scale := self.encoding.scale) == 1):
            return 0.0
        weight = sum(part.data.weights.sum() for part in table.parts(self.encoding))
        return float(weight * np.log(scale[self.layout.n_static :]).sum())

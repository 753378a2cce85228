"""First-order dynamic Bayesian networks: a score plus the constraints of time."""

from collections.abc import Container, Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils._param_validation import Interval, StrOptions

from bidag_sk.data.table import Slicing, Table
from bidag_sk.files.values import storable
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.auto import choose_score
from bidag_sk.scores.base import Score, check_size
from bidag_sk.scores.likelihood import Conditional, Likelihood


@storable
class DBN(Score):
    """The score of a first-order dynamic Bayesian network.

    ``X`` is wide: ``n_static`` static columns, then the ``n`` dynamic columns of each slice in turn
    (see `bidag_sk.datasets.long_to_wide`). A missing value drops only the slices, and pairs of
    slices, that hold it.

    Graphs are compact, with ``n_static + 2 n`` nodes: static, first slice, later slice. Edges into
    the first slice are scored on that slice. Edges into the later slice are scored on all pairs of
    consecutive slices. Static nodes have no parents and no score.

    Parameters
    ----------
    base : Score or "auto", default="auto"
        The score of one family. Its ``edge_penalty_matrix`` is in the compact layout. Its
        ``categories`` or ``categorical`` refer to the static columns and the first slice.
    n_slices : int, default=2
    n_static : int, default=0
    same_structure : bool, default=True
        Give a node the same static and same-slice parents in the first slice as later, and penalise
        each such edge once. Otherwise the two structures are learned independently.

    Attributes
    ----------
    base_ : Score
        The base score in use.
    n_pairs_ : int
        The number of complete pairs of slices.

    Examples
    --------
    >>> from bidag_sk.datasets import make_dynamic_network
    >>> X, truth = make_dynamic_network(4, 100, n_slices=3, random_state=0)
    >>> score = DBN(n_slices=3).fit(X)
    >>> score.dag_score(truth) > score.dag_score([])
    True
    """

    _parameter_constraints: ClassVar[dict[str, list]] = {
        "base": [Score, StrOptions({"auto"})],
        "n_slices": [Interval(Integral, 2, None, closed="left")],
        "n_static": [Interval(Integral, 0, None, closed="left")],
        "same_structure": ["boolean"],
    }

    def __init__(
        self,
        base: Score | str = "auto",
        *,
        n_slices: int = 2,
        n_static: int = 0,
        same_structure: bool = True,
    ) -> None:
        self.base = base
        self.n_slices = n_slices
        self.n_static = n_static
        self.same_structure = same_structure

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _slicing(self) -> Slicing:
        self._validate_params()
        if isinstance(self.base, DBN):
            raise ValueError("base is a DBN itself. Use BGe, BDe, BDeCat, MixedScore or your own.")
        return Slicing(self.n_static, self.n_slices, self.same_structure)

    def _declared_columns(self, names: tuple[Hashable, ...]) -> Container[int]:
        return self.base._declared_columns(names) if isinstance(self.base, Score) else ()

    def _fit(self, table: Table) -> Self:
        check_size(table.layout.n)
        self.base_ = base = choose_score(self.base, table.variables)
        base._validate_params()
        encoding = base._learn_encoding(table.variables)
        parts = table.parts(encoding)
        self.n_pairs_ = len(parts[-1].rows)
        if not self.n_pairs_:
            raise ValueError(
                "X has no two consecutive slices without a missing value, so no transition can be "
                "learned. Impute the missing values, or drop the variables that have most."
            )
        likelihood = DynamicLikelihood(table.layout, *map(base._summarise_rows, parts))
        return self._keep(table, encoding, likelihood, base)


@dataclass(frozen=True)
class DynamicLikelihood(Likelihood):
    """Scores folded graphs: with tied slices, a later node also carries its first-slice twin."""

    layout: Layout
    initial: Likelihood
    transition: Likelihood

    @property
    def constant(self) -> np.ndarray:  # type: ignore[override]
        return self.transition.constant

    def part(self, child: int) -> Likelihood:
        return self.transition if self.layout.tier[child] == 2 else self.initial

    def terms(self, child: int) -> list[tuple[Likelihood, np.ndarray | None]]:
        tier = self.layout.tier
        if tier[child] == 0 or (self.layout.tied and tier[child] == 1):
            return []
        if not self.layout.tied:
            return self.part(child).terms(child)
        twin = np.where(tier == 1, -1, np.arange(len(tier)) - self.layout.n_dynamic * (tier == 2))
        return [(self.transition, None), (self.initial, twin)]

    def seconds(self, child: int, candidates: np.ndarray, n_outside: int) -> float:
        return self.transition.seconds(child, candidates, n_outside)

    def conditional(self, child: int, parents: np.ndarray) -> Conditional:
        return self.part(child).conditional(child, parents)

    def fingerprint(self) -> object:
        return self.layout, self.initial.fingerprint(), self.transition.fingerprint()

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        tier = self.layout.tier
        if tier[child] == 0 or (self.layout.tied and tier[child] == 1):
            return np.zeros((1 << len(candidates), 1 + len(outside)))
        scores = self.part(child).families(child, fixed, candidates, outside, room)
        if not self.layout.tied:
            return scores
        twin = np.arange(len(tier)) - self.layout.n_dynamic * (tier == 2)
        shared = (twin[nodes[tier[nodes] != 1]] for nodes in (fixed, candidates, outside))
        initial = self.initial.families(twin[child], *shared, room)  # type: ignore[call-arg]
        if len(candidates) + len(outside) == 0:
            return scores + initial
        # A parent from the slice before has no twin, so it leaves the first slice's score as it is.
        rows, subsets = np.zeros(len(scores), np.int64), np.arange(len(scores))
        for twin_bit, bit in enumerate(np.flatnonzero(tier[candidates] != 1)):
            rows |= (subsets >> bit & 1) << twin_bit
        has_twin = tier[outside] != 1
        return scores + initial[np.ix_(rows, np.append(0, np.cumsum(has_twin) * has_twin))]

"""First-order dynamic Bayesian networks: a score plus the constraints of time."""

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils._param_validation import Interval, StrOptions

from bidag_sk.data.columns import check_columns
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.data.validate import as_frame, read_rows
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.auto import choose_score
from bidag_sk.scores.base import Score, check_size
from bidag_sk.scores.likelihood import Conditional, Likelihood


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

    def _read(self, owner: TableInputMixin, X: Any, sample_weight: Any) -> Dataset:
        self._validate_params()
        if isinstance(self.base, DBN):
            raise ValueError("base is a DBN itself. Use BGe, BDe, BDeCat, MixedScore or your own.")
        data = read_rows(frame := as_frame(X), sample_weight, allow_missing=True)
        self._count_dynamic(data.n)
        own = {"n_slices": self.n_slices, "n_static": self.n_static}
        if (made := {key: frame.attrs.get(key, value) for key, value in own.items()}) != own:
            warnings.warn(
                f"X was made with {made}, but DBN has {own}. Unless you changed the columns since, "
                "use DBN(**X.attrs).",
                stacklevel=2,
            )
        pooled = data.stack_slices(self.n_static, self.n_slices)
        for i, name in enumerate(pooled.names):
            if np.isnan(pooled.values[:, i]).all():
                raise ValueError(f"Column {name!r} is missing in every slice. Drop the variable.")
        declared = self.base._declared_columns(pooled.names) if isinstance(self.base, Score) else ()
        check_columns(pooled, frame.dtypes, declared)
        owner._check_columns(X, reset=True)
        return data

    def _fit(self, data: Dataset) -> Self:
        n_dynamic = self._count_dynamic(data.n)
        check_size(n := self.n_static + 2 * n_dynamic)
        pooled = data.stack_slices(self.n_static, self.n_slices)
        self.base_ = base = choose_score(self.base, pooled)
        base._validate_params()
        self._column_names = data.names
        self._set_layout(
            Layout(data.names[:n], self.n_static, n_dynamic, self.same_structure), base
        )
        self._encoding = base._learn_encoding(pooled)

        pooled = self._encoding.encode(pooled)
        (first, _), (pairs, _) = self._split(pooled)
        self.n_pairs_ = len(pairs.values)
        if not self.n_pairs_:
            raise ValueError(
                "X has no two consecutive slices without a missing value, so no transition can be "
                "learned. Impute the missing values, or drop the variables that have most."
            )
        doubled = self._pair(pooled, pooled.values, pooled.values, pooled.weights)
        initial = base._summarise_rows(first, pooled)
        self._likelihood = DynamicLikelihood(
            self._layout, initial, base._summarise_rows(pairs, doubled)
        )
        return self

    def _count_dynamic(self, n_columns: int) -> int:
        n_dynamic, left = divmod(n_columns - self.n_static, self.n_slices)
        if left or n_dynamic < 1:
            raise ValueError(
                f"X has {n_columns} columns, but n_static + n * n_slices = {self.n_static} + n * "
                f"{self.n_slices} gives n = ({n_columns} - {self.n_static}) / {self.n_slices} = "
                f"{(n_columns - self.n_static) / self.n_slices:.4g}, which is not a positive whole "
                "number. Check n_static and n_slices, and put the static columns first."
            )
        return n_dynamic

    def _pair(
        self, pooled: Dataset, before: np.ndarray, after: np.ndarray, weights: np.ndarray
    ) -> Dataset:
        values = np.hstack([before, after[:, self.n_static :]])
        levels = pooled.levels + pooled.levels[self.n_static :]
        return Dataset(self._layout.names, values, levels, weights)

    def _split(self, pooled: Dataset) -> list[tuple[Dataset, np.ndarray]]:
        """The complete first slices and the complete pairs, each with its rows of ``X``."""
        complete = ~np.isnan(pooled.values).any(axis=1)
        subject, time = np.divmod(np.arange(len(complete)), self.n_slices)
        first = np.flatnonzero(complete & (time == 0))
        later = np.flatnonzero(complete & np.roll(complete, 1) & (time > 0))
        pairs = self._pair(
            pooled, pooled.values[later - 1], pooled.values[later], pooled.weights[later]
        )
        return [(pooled.rows(first), subject[first]), (pairs, subject[later])]

    def _parts(self, data: Dataset) -> list[tuple[Dataset, np.ndarray]]:
        return self._split(self._encoding.encode(data.stack_slices(self.n_static, self.n_slices)))

    def _test(self) -> str:
        return self.base_.test

    def _local(self, child: int, parents: np.ndarray) -> float:
        layout, likelihood = self._layout, self._likelihood
        assert isinstance(likelihood, DynamicLikelihood)
        tier = layout.tier
        for parent in parents[(tier[parents] > tier[child]) | (tier[child] == 0)]:
            raise ValueError(
                f"The edge {layout.names[parent]!r} -> {layout.names[child]!r} points back in time "
                "or into a static variable. Remove it."
            )
        if tier[child] == 0:
            return 0.0
        repeated = layout.tied and tier[child] == 1
        penalty = 0.0 if repeated else self._log_penalty[parents, child].sum()
        return float(likelihood.part(child).family(child, parents) - penalty)

    def _total(self, dag: np.ndarray) -> float:
        total, names = super()._total(dag), self._layout.names
        for parent, child in np.argwhere(self._layout.unfold(dag) != dag):
            raise ValueError(
                f"The first and the later slice differ in the edge {names[parent]!r} -> "
                f"{names[child]!r}. Put it in both or neither, or set same_structure=False."
            )
        return total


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

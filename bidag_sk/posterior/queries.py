"""A user's questions to the network: some variables, or whole rows, given others."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.graphs.variables import positions_of
from bidag_sk.posterior import inference
from bidag_sk.posterior.cases import MOST_CASES, Cases, Verdict
from bidag_sk.posterior.cells import Cells
from bidag_sk.posterior.networks import Models, width_up_to
from bidag_sk.posterior.units import Units, settings_of
from bidag_sk.scores.fitted import FittedScore

_SETS = list | set | frozenset | np.ndarray | pd.Index


def query(
    score: FittedScore,
    dags: DagBatch,
    target: Any,
    given: Any,
    do: Any,
    n_draws: int,
    rng: Generator,
) -> pd.Series | pd.DataFrame:
    """The probability of each level of the targets, or draws of them."""
    is_list = isinstance(target, _SETS) or (
        isinstance(target, tuple) and target not in score.columns
    )
    targets = positions_of(target if is_list else [target], score.columns, "target").tolist()
    if len(set(targets)) < max(len(targets), 1):
        raise ValueError("target is empty or repeats a variable. List each variable once.")
    question = Question(score, dags, targets, given, do)
    for column in question.exact.intersection(targets):
        raise ValueError(
            f"The target {score.columns[column]!r} is also in "
            f"{'do' if column in question.forced else 'given'}. Take it out, or ask for another "
            "variable."
        )
    if not all(Units(score, column).labels for column in targets):
        draws = question.draws(n_draws, rng)
        return draws if is_list else draws.iloc[:, 0]
    found = question.probabilities(inference.SURPLUS * n_draws, rng)
    return found if is_list else found.set_axis(found.index.get_level_values(0))


class Question:
    """The cases that some evidence allows."""

    def __init__(
        self, score: FittedScore, dags: DagBatch, targets: list[int], given: Any, do: Any
    ) -> None:
        names, self.score, self.targets = score.columns, score, targets
        seen, self.forced = settings_of(given, names, "given"), settings_of(do, names, "do")
        for column in seen.keys() & self.forced.keys():
            raise ValueError(
                f"{names[column]!r} is in both given and do. A variable is either seen or set: "
                "keep it in one of them."
            )
        soft = {i: x for i, x in seen.items() if isinstance(x, _SETS | Mapping | pd.Series)}
        self.seen = {i: x for i, x in seen.items() if i not in soft}
        self.exact, named = {*self.seen, *self.forced}, [*targets, *seen, *self.forced]
        self.models = Models(score, dags, width_up_to(score.layout, max(named)))
        cases = Cases.of(Cells.blank(1, len(self.models.sizes)).told(score, self.seen, self.forced))
        for column, value in soft.items():
            cases = self._split(cases, column, _log_likelihoods(Units(score, column), value))
        if gates := score.encoding.gates:
            matters = dags.ancestor_counts()[:, named].sum(axis=1)
            cases = cases.gated(score, {*named, *(i for i in gates if matters[i])}, are_rows=False)
        self.cases = cases

    def probabilities(self, n_particles: int, rng: Generator) -> pd.Series:
        """All but the last target are settled by the cases. NaN stands for "does not apply"."""
        cases, (*firsts, last) = self.cases, [Units(self.score, i) for i in self.targets]
        for units in firsts:
            cases = self._split(cases, units.column, None)
        few = max(n_particles // len(cases.owner), min(n_particles, inference.ROW_PARTICLES))
        verdict = Verdict(self.models, cases, [last.column], rng, few)
        levels = [
            [*(x.labels or ()), *[np.nan] * bool(cases.skipped[:, x.column].any())]
            for x in (*firsts, last)
        ]
        places = [
            np.where(cases.skipped[:, x.column], -1, cases.region(x.column, x.intervals()))
            for x in firsts
        ]
        own = np.zeros((len(cases.owner), len(levels[-1])))
        own[:, : len(last.labels or ())] = verdict.by_case(last.column)
        own[cases.skipped[:, last.column]] = np.eye(len(levels[-1]))[-1]
        joint = np.zeros((1, *map(len, levels)))
        np.add.at(joint, (cases.owner, *places), own * verdict.shares[:, None])
        axes = [pd.Index(each, tupleize_cols=False) for each in levels]
        index = pd.MultiIndex.from_product(
            axes, names=[self.score.columns[i] for i in self.targets]
        )
        return pd.Series(joint.ravel(), index, name="probability")

    def draws(self, count: int, rng: Generator) -> pd.DataFrame:
        cases, chosen = self.cases, np.zeros(count, int)
        if len(cases.owner) > 1:
            verdict = Verdict(
                self.models, cases, [], rng, inference.SURPLUS * inference.ROW_PARTICLES
            )
            chosen = rng.permutation(verdict.chosen(count, rng)[0])
        kept, which, times = np.unique(chosen, return_inverse=True, return_counts=True)
        drawn = inference.draw(self.models, cases.cells[kept], self.targets, times.max(), rng)
        values = np.empty((count, len(self.targets)))
        for place, own in enumerate(drawn):
            values[which == place] = own if len(kept) == 1 else rng.permutation(own)[: times[place]]
        columns = {}
        for i, column in enumerate(self.targets):
            units, known = Units(self.score, column), self.seen | self.forced
            own = (
                units.repeated(known[column], count)
                if column in known
                else units.decode(values[:, i])
            )
            skipped = cases.skipped[chosen, column]
            columns[i] = pd.Series(own).mask(skipped) if skipped.any() else own
        names: list[Hashable] = [self.score.columns[i] for i in self.targets]
        return pd.DataFrame(columns).set_axis(pd.Index(names, tupleize_cols=False), axis=1)

    def _split(self, cases: Cases, column: int, log_priors: np.ndarray | None) -> Cases:
        intervals = Units(self.score, column).intervals()
        cases = cases.split(column, intervals, log_priors, ~cases.skipped[:, column])
        if len(cases.owner) > MOST_CASES:
            raise ValueError(
                f"The targets and the sets of levels make over {MOST_CASES:,} combinations. Ask "
                "for fewer at once, or count the rows of sample(given=...)."
            )
        return cases


def _log_likelihoods(units: Units, value: Any) -> np.ndarray:
    """Of each level, from a set of them or a mapping to their likelihoods."""
    name = units.score.columns[units.column]
    if not units.labels:
        raise ValueError(f"given has several values for {name!r}, which has no levels. Give one.")
    found = np.zeros(len(units.labels))
    pairs = value.items() if hasattr(value, "items") else ((level, 1) for level in value)
    for level, likelihood in pairs:
        is_valid = isinstance(likelihood, int | float | np.number) and 0 <= likelihood < math.inf
        found[units.level_of(level, "given")] = likelihood if is_valid else math.nan
    if not found.sum() > 0:
        raise ValueError(
            f"given sets {name!r} to {value!r}. List at least one level, or give each a likelihood "
            "from 0 up, not all 0."
        )
    with np.errstate(divide="ignore"):
        return np.log(found)

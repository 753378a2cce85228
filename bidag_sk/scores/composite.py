"""Likelihoods that are made of others: one for each part of the table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy.special import expit

from bidag_sk.data.parts import Selection
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.likelihood import (
    ALONE,
    BASELINE,
    JOINT,
    TARGET_PRIOR,
    Conditional,
    Likelihood,
    Term,
)


@dataclass(frozen=True)
class Composite(Likelihood):
    parts: tuple[Likelihood, ...]

    @property
    def constant(self) -> np.ndarray:  # type: ignore[override]
        return self.parts[-1].constant

    def conditional(self, child: int, parents: np.ndarray) -> Conditional:
        return self.mechanism(child).conditional(child, parents)

    def seconds(self, child: int, candidates: np.ndarray, n_outside: int) -> float:
        terms = self.terms(child)
        return (
            len(terms) * terms[0].likelihood.seconds(child, candidates, n_outside) if terms else 0
        )

    def fingerprint(self) -> object:
        others = {name: value for name, value in vars(self).items() if name in ("which", "layout")}
        return type(self).__name__, others, [part.fingerprint() for part in self.parts]


@dataclass(frozen=True)
class ByNode(Composite):
    """Each node has the rows in which it was not set."""

    which: np.ndarray

    def mechanism(self, child: int) -> Likelihood:
        return self.parts[self.which[child]].mechanism(child)

    def terms(self, child: int) -> list[Term]:
        return self.parts[self.which[child]].terms(child)

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        return self.parts[self.which[child]].families(child, fixed, candidates, outside, room)


@dataclass(frozen=True)
class ByStep(Composite):
    """Each transition has parameters of its own."""

    def mechanism(self, child: int) -> Likelihood:
        return self.parts[-1].mechanism(child)

    def transitions(self) -> list[Likelihood]:
        return list(self.parts)

    def terms(self, child: int) -> list[Term]:
        return [term for part in self.parts for term in part.terms(child)]

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        return np.sum(
            [x.families(child, fixed, candidates, outside, room) for x in self.parts], axis=0
        )


@dataclass(frozen=True)
class ByEnvironment(Composite):
    """In each further environment, a node follows the first one's mechanism or one of its own.

    The parts are the first environment; then each other one, with the first and alone. Each is
    predicted from the first alone, so the sum over all sets of targets is a product.
    """

    def conditional(self, child: int, parents: np.ndarray, environment: int = 0) -> Conditional:
        """In a further environment, by the likelier of its two mechanisms."""
        if environment:
            environment = 2 * environment - (self.targeted(child, parents)[environment] < 0.5)
        return self.parts[environment].conditional(child, parents)

    def targeted(self, child: int, parents: np.ndarray) -> np.ndarray:
        """For each environment, the probability that the mechanism differs there."""
        scores = np.array([term.likelihood.family(child, parents) for term in self._terms])
        odds = (
            scores[2::2] - (scores[1::2] - scores[0]) + math.log(TARGET_PRIOR / (1 - TARGET_PRIOR))
        )
        return np.append(0, expit(odds))

    def terms(self, child: int) -> list[Term]:
        return self._terms

    @cached_property
    def _terms(self) -> list[Term]:
        pairs = zip(self.parts[1::2], self.parts[2::2], strict=True)
        others = (term for x, y in pairs for term in (Term(x, JOINT), Term(y.centred(), ALONE)))
        return [Term(self.parts[0], BASELINE), *others]

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        scores = (
            x.likelihood.families(child, fixed, candidates, outside, room) for x in self._terms
        )
        total = baseline = next(scores)
        for joint, alone in zip(scores, scores, strict=True):
            with np.errstate(invalid="ignore"):  # A family that is ruled out stays so.
                follows = np.nan_to_num(joint - baseline, nan=-np.inf) + math.log1p(-TARGET_PRIOR)
            total = total + np.logaddexp(follows, alone + math.log(TARGET_PRIOR))
        return total


@dataclass(frozen=True)
class DynamicLikelihood(Composite):
    """One part for each slice. It scores folded graphs: a tied node also carries its twins."""

    layout: Layout

    def part(self, child: int) -> Likelihood:
        return self.parts[max(self.layout.tier[child] - 1, 0)]

    def mechanism(self, child: int) -> Likelihood:
        return self.part(child).mechanism(child)

    def transitions(self) -> list[Likelihood]:
        *first, later = self.parts
        return [replace(self, parts=(*first, each)) for each in later.transitions()]

    def terms(self, child: int) -> list[Term]:
        return [
            term._replace(numbers=twin)
            for part, twin in self._shares(child)
            for term in part.terms(child if twin is None else twin[child])
        ]

    def _shares(self, child: int) -> list[tuple[Likelihood, np.ndarray | None]]:
        """The parts that a folded node carries, each with its numbers for the nodes."""
        layout, tier = self.layout, self.layout.tier[child]
        if tier == 0 or (layout.tied and tier < len(self.parts)):
            return []
        twins = zip(self.parts[-2::-1], self._twins, strict=True) if layout.tied else ()
        return [(self.part(child), None), *twins]

    @cached_property
    def _twins(self) -> list[np.ndarray]:
        return [self.layout.moved_back(back) for back in range(1, len(self.parts))]

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        scores = np.zeros((1 << len(candidates), 1 + len(outside)))
        for part, twin in self._shares(child):
            if twin is None:
                scores += part.families(child, fixed, candidates, outside, room)
                continue
            # A parent from too far back has no twin, so it leaves this slice's score as it is.
            shared = (twin[nodes][twin[nodes] >= 0] for nodes in (fixed, candidates, outside))
            own = part.families(twin[child], *shared, room)  # type: ignore[call-arg]
            rows, subsets = np.zeros(len(scores), np.int64), np.arange(len(scores))
            for twin_bit, bit in enumerate(np.flatnonzero(twin[candidates] >= 0)):
                rows |= (subsets >> bit & 1) << twin_bit
            has_twin = twin[outside] >= 0
            scores += own[np.ix_(rows, np.append(0, np.cumsum(has_twin) * has_twin))]
        return scores


def assemble(
    layout: Layout, selections: Sequence[Selection], plain: Sequence[Likelihood]
) -> Likelihood:
    """One likelihood from those of a table's selections, which come in nested order."""
    slices = []
    for _, in_slice in groupby(zip(selections, plain, strict=True), lambda x: x[0].depth):
        steps = []
        for _, in_step in groupby(in_slice, lambda x: x[0].step):
            groups: list[Likelihood] = []
            which = np.zeros(layout.n, np.int64)
            for nodes, in_group in groupby(in_step, lambda x: x[0].nodes.tolist()):
                which[nodes], parts = len(groups), tuple(each for _, each in in_group)
                groups.append(ByEnvironment(parts) if len(parts) > 1 else parts[0])
            steps.append(ByNode(tuple(groups), which) if len(groups) > 1 else groups[0])
        slices.append(ByStep(tuple(steps)) if len(steps) > 1 else steps[0])
    return DynamicLikelihood(tuple(slices), layout) if layout.n_dynamic else slices[0]


@dataclass(frozen=True)
class Situated(Likelihood):
    """For predictions alone: the mechanisms of one environment."""

    whole: Likelihood
    environment: int

    def conditional(self, child: int, parents: np.ndarray) -> Conditional:
        mechanism = self.whole.mechanism(child)
        assert isinstance(mechanism, ByEnvironment)
        return mechanism.conditional(child, parents, self.environment)

    def transitions(self) -> list[Likelihood]:
        return [replace(self, whole=each) for each in self.whole.transitions()]

    def seconds(self, child: int, candidates: np.ndarray, n_outside: int) -> float:
        return self.whole.seconds(child, candidates, n_outside)

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        return self.whole.families(child, fixed, candidates, outside, room)

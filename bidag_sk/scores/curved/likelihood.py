"""The marginal likelihood of a Bayesian regression on the parents' lines and curves.

The lines have BGe's prior. A curve is one more column, with the same ridge, that adds no degree of
freedom to the prior of the noise. So without curves this is the likelihood of `MixedScore`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bidag_sk.data.dataset import Dataset
from bidag_sk.files.archive import Record, checked
from bidag_sk.kernels.compiled import kernel
from bidag_sk.kernels.pointers import Callee
from bidag_sk.scores.curved.cells import CurvedCells
from bidag_sk.scores.curved.posterior import CurvedConditional, with_curves
from bidag_sk.scores.curved.splines import Splines
from bidag_sk.scores.gaussian.likelihood import Cholesky, Gaussian, GaussianLikelihood, score_sets
from bidag_sk.scores.gaussian.moments import Moments, residual_variances
from bidag_sk.scores.gaussian.regression import NormalWishart, Regression
from bidag_sk.scores.gaussian.softmax import softmax_posterior
from bidag_sk.scores.latent.table import LatentTable
from bidag_sk.scores.likelihood import Conditional, Likelihood

# Of one pair of determinants, and of each product in a step of their factorisation.
_SECONDS_PER_FAMILY, _SECONDS_PER_PRODUCT = 3e-7, 1e-9


class Blocks(NamedTuple):
    """In ``walk``, node ``v`` is a variable as a parent, and node ``n + v`` the same as a child.

    There a set of ``k`` columns scores ``-(1 + k / 2) log|T|``, which gives its determinant.
    """

    walk: Gaussian
    offset: np.ndarray  # These two are BGe's.
    power: float


class Room(NamedTuple):
    model: Blocks
    work: Cholesky
    nodes: np.ndarray
    sets: np.ndarray
    out: np.ndarray


@dataclass(frozen=True)
class CurvedLikelihood(Likelihood):
    """``linear`` has the ``n`` nodes, and then each curve of ``splines`` as a node of its own."""

    linear: GaussianLikelihood
    splines: tuple[Splines | None, ...]

    kinds = ("curved",)

    @classmethod
    def of(cls, data: Dataset, reference: Dataset, n_curves: int) -> "CurvedLikelihood":
        splines = tuple(
            None if levels else Splines.learn(column, reference.weights, n_curves)
            for column, levels in zip(reference.values.T, reference.levels, strict=True)
        )
        wide = _widened(data, splines)
        moments = Moments.of(wide, _widened(reference, splines))
        rows = wide if any(data.levels) else None
        return cls(GaussianLikelihood(moments, am=1.0, excess=2.0, rows=rows), splines)

    @property
    def constant(self) -> np.ndarray:  # type: ignore[override]
        return self.linear.constant[self.linear.constant < len(self.splines)]

    @property
    def prior_rows(self) -> float:
        return self.linear.prior_rows

    @property
    def n_rows(self) -> float:
        return self.linear.n_rows

    def with_prior_rows(self, rows: float) -> "CurvedLikelihood":
        return replace(self, linear=self.linear.with_prior_rows(rows))

    @classmethod
    def sharing_prior(cls, parts: Sequence[Any], disjoint: Sequence[Any], most: float) -> list[Any]:
        """Further rows weigh on the lines alone. The curves have a prior of their own."""
        nodes, spread = [*range(len(parts[0].splines))], np.zeros(parts[0].linear.moments.first[-1])
        lines = residual_variances([part.linear.moments.of_nodes(nodes) for part in disjoint])
        spread[: len(lines)] = lines
        return [replace(x, linear=replace(x.linear, spread=spread, most_rows=most)) for x in parts]

    @cached_property
    def arrays(self) -> Blocks:
        n, moments, linear = len(self.splines), self.linear.moments, self.linear.arrays
        blocks = [moments.columns([v, *self._curves[v]]) for v in range(n)]
        blocks += [moments.columns([v]) for v in range(n)]
        columns, first = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
        walk = linear._replace(
            scatter=linear.scatter[np.ix_(columns, columns)],
            mean=linear.mean[columns],
            first=first,
            offset=np.zeros(len(columns) + 1),
            power=1.0,
        )
        return Blocks(walk, linear.offset, linear.power)

    def seconds(self, child: int, candidates: np.ndarray, n_outside: int) -> float:
        width = self._mean_width
        depth = width * (1 + len(candidates) / 2)
        products = width * depth * (width * (len(candidates) + 2 * n_outside) + depth)
        each = _SECONDS_PER_FAMILY * (1 + n_outside) + _SECONDS_PER_PRODUCT * products
        return 2.0 ** len(candidates) * each

    def conditional(self, child: int, parents: np.ndarray) -> Conditional:
        if not (curves := [curve for v in parents for curve in self._curves[v]]):
            return self.linear.conditional(child, parents)
        linear, nodes = self.linear, [*parents, child, *curves]
        moments, inputs = linear.moments.of_nodes(nodes), np.delete(range(len(nodes)), len(parents))
        own: Conditional
        if linear.moments.contrasts[child] is None:
            columns = linear.moments.columns(nodes)
            scatter = linear.scatter[np.ix_(columns, columns)]
            prior = NormalWishart(scatter, linear.am, linear.excess - len(curves))
            own = Regression(moments, prior, len(parents), inputs)
        else:
            rows = linear.rows and _of_nodes(linear.rows, nodes)
            own = softmax_posterior(moments, rows, len(parents), inputs)
        splines = (*(self.splines[v] for v in parents), None)
        return CurvedConditional(own, np.append(parents, child), splines)

    def record(self) -> Record:
        splines = [x and {"knots": x.knots, "heights": x.heights} for x in self.splines]
        return {"kind": "curved", "splines": splines, "linear": self.linear.record()}

    @classmethod
    def from_record(cls, record: Record, n: int) -> "CurvedLikelihood":
        def read(own: Record) -> Splines:
            knots = checked(own["knots"], float, (-1,))
            return Splines(knots, checked(own["heights"], float, (len(knots), len(knots) - 2)))

        splines = tuple(record["splines"][v] and read(record["splines"][v]) for v in range(n))
        width = n + sum(len(each or ()) for each in splines)
        return cls(GaussianLikelihood.from_record(record["linear"], width), splines)

    def fingerprint(self) -> object:
        return self.arrays

    def centred(self) -> "CurvedLikelihood":
        return replace(self, linear=self.linear.centred())

    def refitted(self, data: Dataset) -> "CurvedLikelihood":
        return replace(self, linear=self.linear.refitted(_widened(data, self.splines)))

    def cell_model(self, table: LatentTable) -> CurvedCells:
        return CurvedCells(table)

    def compiled(self, max_parents: int) -> tuple[Callee, Room]:
        n, widths = len(self.splines), np.diff(self.arrays.walk.first)
        depth = int(np.sort(widths)[-max_parents - 2 :].sum())
        work = Cholesky.empty(depth, int(widths.sum()), n + 1)
        spare = np.empty(n + 1, int), np.empty((2, n)), np.empty((1, n))
        return answer_curved, Room(self.arrays, work, *spare)

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        nodes = np.concatenate([fixed, [len(self.splines) + child], candidates, outside])
        nodes = nodes.astype(np.int64)
        widths = np.diff(self.arrays.walk.first)[nodes]
        inner, outer = np.split(widths, [len(nodes) - len(outside)])
        work = Cholesky.empty(inner.sum() + outer.max(initial=0), widths.sum(), len(nodes))
        out = np.empty((1 << len(candidates), 1 + len(outside)))
        sets = np.empty((2 * len(out), out.shape[1]))
        score_families(self.arrays, nodes, len(fixed), len(candidates), work, sets, out)
        return out

    @cached_property
    def _curves(self) -> list[range]:
        """Each node's curves, as nodes of ``linear``."""
        counts = [len(each or ()) for each in self.splines]
        ends = (len(counts) + np.cumsum(counts)).tolist()
        return [range(end - count, end) for end, count in zip(ends, counts, strict=True)]

    @cached_property
    def _mean_width(self) -> float:
        return len(self.linear.moments.mean) / len(self.splines)


def _of_nodes(data: Dataset, nodes: list[int]) -> Dataset:
    levels = tuple(data.levels[node] for node in nodes)
    return Dataset(tuple(nodes), data.values[:, nodes], levels, data.weights)


def _widened(data: Dataset, splines: Sequence[Splines | None]) -> Dataset:
    values = with_curves(data.values, splines)
    levels = data.levels + (None,) * (values.shape[1] - data.n)
    return Dataset(tuple(range(len(levels))), values, levels, data.weights)


@Callee
def answer_curved(room: Room, question: Any) -> None:
    """Answer an oracle's question."""
    k, m, nodes = question.sizes[0], question.sizes[1], room.nodes
    for i in range(k + 1 + m):
        nodes[i] = question.nodes[i]
    nodes[k] += room.out.shape[1]
    none = len(room.out) - 1  # Not the literal, for which numba would compile again.
    score_families(room.model, nodes[: k + 1 + m], k, none, room.work, room.sets, room.out)
    for i in range(1 + m):
        question.out[i] = room.out[0, i]
    question.sizes[2] = 0


@kernel
def score_families(
    model: Blocks,
    nodes: np.ndarray,
    n_fixed: int,
    n_free: int,
    work: Cholesky,
    sets: np.ndarray,
    out: np.ndarray,
) -> None:
    """``nodes`` lists the fixed parents, the child, the free parents and the outside ones."""
    score_sets(model.walk, nodes, n_fixed, n_free + 1, work, sets)
    first, log_ridge = model.walk.first, math.log(model.walk.t)
    n, n_members = len(first) // 2, n_fixed + 1 + n_free
    own = first[nodes[n_fixed] + 1] - first[nodes[n_fixed]]
    for subset in range(1 << n_free):
        shared_columns, shared_lines = 0, 0
        for i in range(n_members):
            if i < n_fixed or (i > n_fixed and subset >> (i - n_fixed - 1) & 1):
                shared_columns += first[nodes[i] + 1] - first[nodes[i]]
                shared_lines += first[n + nodes[i] + 1] - first[n + nodes[i]]
        for j in range(1 + len(nodes) - n_members):
            columns, lines = shared_columns, shared_lines
            if j:
                other = nodes[n_members + j - 1]
                columns += first[other + 1] - first[other]
                lines += first[n + other + 1] - first[n + other]
            design = -sets[2 * subset, j] / (1 + columns / 2)
            residual = -sets[2 * subset + 1, j] / (1 + (columns + own) / 2) - design
            out[subset, j] = (
                model.walk.base[nodes[n_fixed] - n]
                + model.offset[lines + own]
                - model.offset[lines]
                - own / 2 * (design - (columns - lines) * log_ridge)
                - (model.power + (lines + own) / 2) * residual
            )

"""From a table to its likelihoods. With latent cells, those average over completions."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.parts import Part, Selection
from bidag_sk.data.table import Table
from bidag_sk.graphs.layout import Layout
from bidag_sk.kernels.chance import new_stream
from bidag_sk.kernels.pointers import Pinned
from bidag_sk.scores.composite import assemble
from bidag_sk.scores.latent.cells import locate
from bidag_sk.scores.latent.table import LatentTable, Request
from bidag_sk.scores.likelihood import NO_NODES, PRIOR_SHARE, Likelihood
from bidag_sk.scores.oracle import Oracle

_MOST_COPIES = 200_000  # Rows that weights may add, so that each case has latent cells of its own.
_WARM_UP, _GRAPHS = 4, 10  # Quick graphs that are dropped, and kept.
_REDRAWS = 4, 100  # With each graph: as many as the budget allows, within these bounds.
_SECONDS = 0.05  # The budget, by estimated cost.
# Cells in a stack. A large table needs fewer graphs. A small one stacks several redraws of each.
_MOST_STACKED, _CHEAPLY_STACKED = 4 * 10**6, 2 * 10**5
_MOST_PARENTS = 10  # In those graphs.


class Rows(NamedTuple):
    """What a summary was made of: the encoded rows as they were seen, and completed."""

    table: Table
    observed: Dataset
    completions: list[np.ndarray]


class Summary(NamedTuple):
    """A table's likelihoods, one for each selection of its rows."""

    layout: Layout
    selections: list[Selection]
    plain: list[Likelihood]
    rows: Rows
    latent: LatentTable | None = None

    def whole(self) -> Likelihood:
        return assemble(self.layout, self.selections, self.plain)

    def sharing_prior(self) -> "Summary":
        """Ready for a prior of another weight, which the selections of one depth share.

        First slices have only a row for each series. A weight that suits the transitions, on a
        scale from so few rows, would take any two large values for an edge.
        """
        plain: list[Likelihood] = []
        templates: list[Likelihood] = []
        for depth, group in groupby(enumerate(self.selections), lambda x: x[1].depth):
            places = [k for k, _ in group]
            parts = [self.plain[k] for k in places]
            disjoint = [self.plain[k] for k in places if not self.selections[k].joint]
            parts += [self.latent.templates[k] for k in places] if self.latent else []
            is_first = depth < self.selections[-1].depth
            most = max(1, *(PRIOR_SHARE * x.n_rows for x in disjoint)) if is_first else np.inf
            shared = parts[0].sharing_prior(parts, disjoint, most)
            plain, templates = plain + shared[: len(places)], templates + shared[len(places) :]
        return self._replace(
            plain=plain, latent=self.latent and replace(self.latent, templates=templates)
        )


def summarise_table(
    table: Table, encoding: Encoding, holes: bool, summarise: Callable[[Part], Likelihood]
) -> Summary:
    """If cells are latent, the likelihoods average over them, and they come with those."""
    layout, n_slices = table.layout, table.slicing.n_slices
    observed, selections = encoding.encode(table.variables), table.selections(holes)
    has_holes = holes and observed.has_holes
    if encoding.margins or has_holes or table.data.sides is not None:
        table, rank = in_own_order(table, encoding)
        observed = encoding.encode(table.variables)
        latent = latent_table(table, encoding, observed, summarise, rank, holes)
        events = [*encoding.censored.values()]
        return _average(latent, Rows(table, observed, [latent.data.values]), summarise, events)
    plain = [summarise(each.part(observed, layout, n_slices)) for each in selections]
    return Summary(layout, selections, plain, Rows(table, observed, [observed.values]))


def in_own_order(
    table: Table, encoding: Encoding, all_latent: bool = False
) -> tuple[Table, np.ndarray]:
    """One row for each case, sorted, and a rank for each variable, by nothing but their numbers.

    Draws go by these orders, so they do not depend on where a column is or what a level is called.
    """
    table = table.merged()[0]
    data, keys = encoding.encode(table.variables), []
    for column, levels in zip(data.values.T, encoding.levels, strict=True):
        if levels is not None:
            codes = np.nan_to_num(column + 1).astype(int)
            column = np.bincount(codes, data.weights)[codes]
        keys.append(column)
    filled = np.nan_to_num(keys, nan=np.pi)
    marks = [np.abs(filled) @ data.weights, np.abs(filled * filled.mean(axis=0)) @ data.weights]
    order = np.lexsort(np.array(marks[::-1], np.float32))  # Rounded, to ignore the order of sums.
    rows = np.lexsort([keys[i][:: table.slicing.n_slices] for i in order])
    return _one_row_per_case(table.rows(rows), encoding, all_latent), np.argsort(order)


def _bounds(table: Table, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """A few ties from rounding are taken as points, since they are not worth a chain."""
    low, high = encoding.bounds(table.variables)
    exact = [i for i, margin in encoding.margins.items() if not margin.hides_much]
    points = encoding.encode(table.variables).values[:, exact]
    is_open = np.isnan(points)
    if (sides := table.variables.sides) is not None:
        is_open |= sides[:, exact] != 0
    for ends in (low, high):
        ends[:, exact] = np.where(is_open, ends[:, exact], points)
    return low, high


def _one_row_per_case(table: Table, encoding: Encoding, all_latent: bool) -> Table:
    """Split each row that has latent cells into as many as its weight, rounded up."""
    low, high = _bounds(table, encoding)
    weights = table.data.weights
    is_latent = (low < high).reshape(len(weights), -1).any(axis=1) | all_latent
    extra = (np.ceil(weights - 1e-9) - 1).clip(0) * is_latent
    room = _MOST_COPIES / table.slicing.n_slices
    copies = 1 + (extra * min(1, room / max(extra.sum(), 1))).astype(int)
    rows = np.repeat(np.arange(len(weights)), copies)
    return table.rows(rows).reweighted((weights / copies)[rows])


def latent_table(
    table: Table,
    encoding: Encoding,
    observed: Dataset,
    summarise: Callable[[Part], Likelihood],
    rank: np.ndarray,
    holes: bool = True,
) -> LatentTable:
    """Its cells start as ``observed`` has them."""
    selections = table.selections(holes)
    layout, n_slices, rng = table.layout, table.slicing.n_slices, np.random.default_rng(0)
    (low, high), values = _bounds(table, encoding), observed.values.copy()
    for i in np.argsort(rank):  # Each hole starts with another row's value.
        missing = np.isnan(column := values[:, i])
        donors = column[~missing] if not missing.all() else np.zeros(1)
        column[missing] = rng.choice(donors, missing.sum())
        if np.ptp(donors) == 0 and len(observed.levels[i] or ()) < 2:
            low[:, i] = high[:, i] = donors[0]
    data = replace(observed, values=values)
    templates = [
        summarise(
            each.part(observed, layout, n_slices)._replace(data=each.take(data, layout, n_slices))
        )
        for each in selections
    ]
    own = [each for each in selections if not each.joint]
    last = selections[-1]._replace(starts=NO_NODES)
    filled, seen = (last.part(each, layout, n_slices) for each in (data, observed))
    overall = summarise(seen._replace(data=filled.reference))
    where = locate(layout, n_slices, own, low, high, rank)
    return LatentTable(
        layout, selections, data, templates, overall, *where, rank[where[1].variable]
    )


def _average(
    latent: LatentTable, rows: Rows, summarise: Callable[[Part], Likelihood], alone: list[int]
) -> Summary:
    """Average completions, drawn with a series of quick graphs that leave some nodes ``alone``."""
    if not len(latent.cells.rows):
        return Summary(latent.layout, latent.selections, latent.templates, rows)
    model, size = latent.model, len(latent.windows.starts) * latent.layout.n + 1
    n_graphs = int(np.clip(_MOST_STACKED // size, 2, _GRAPHS))
    n_redraws = int(np.clip(_SECONDS / n_graphs / model.seconds, *_REDRAWS))
    n_stacked = int(np.clip(_CHEAPLY_STACKED // size // n_graphs * model.stacks, 1, n_redraws))
    state, kept, statistics, deadline = model.start(), [], np.zeros(()), rows.table.deadline
    for k, _ in enumerate(_redraws(latent, state, (n_graphs, n_redraws), alone, deadline), start=1):
        statistics = statistics + model.statistics(state)
        if (is_late := time.time() > deadline) or k % (n_redraws // n_stacked) == 0:
            kept.append(model.completed(state))
        if is_late:
            break
    plain = model.averaged(_stacked(latent, kept, rows.observed, summarise), statistics / k)
    last = replace(latent.data, values=model.completed(state))
    latent = replace(latent, data=last, templates=model.refitted(state))
    return Summary(latent.layout, latent.selections, plain, rows._replace(completions=kept), latent)


def _redraws(
    latent: LatentTable, state: Any, counts: tuple[int, int], alone: list[int], deadline: float
) -> Iterator[None]:
    """Change the state, and after a warm-up, pause at each redraw."""
    model, n, rng = latent.model, latent.layout.n, np.random.default_rng(0)
    graph = np.zeros((n, _MOST_PARENTS), np.int64), np.zeros(n, np.int64)
    request = Request(*graph, np.array([1.0, 0, 0]), new_stream(rng))
    oracle, pinned = Oracle(model.likelihood(state), n, _MOST_PARENTS), Pinned(request)
    redraw = model.bind(state, oracle, pinned, None)
    n_graphs, n_redraws = counts
    for k in range(-_WARM_UP, n_graphs):
        if k < 0 and time.time() > deadline:
            continue
        _quick_graph(oracle.likelihood, latent, alone, request, rng)
        for _ in range(n_redraws if k >= 0 else min(n_redraws, 2 * _REDRAWS[0])):
            redraw(pinned)
            oracle.check()
            if k >= 0:
                yield


def _stacked(
    latent: LatentTable,
    kept: list[np.ndarray],
    observed: Dataset,
    summarise: Callable[[Part], Likelihood],
) -> list[Likelihood]:
    """Of the completions, one below the other.

    The rows count for less by the share of pairs of cells that is missing, since made-up cells
    would otherwise pass for evidence.
    """
    used = np.unique(np.concatenate([each.starts + each.depth - 1 for each in latent.selections]))
    seen = ~np.isnan(observed.values[used][:, np.unique(latent.cells.variables)])
    missing = np.average((~seen).sum(axis=1), weights=observed.weights[used]) / observed.n
    plain, count = [], len(kept)
    for k, completed in enumerate(zip(*map(latent.take, kept), strict=True)):
        varies = np.any([each.values != completed[0].values for each in completed], axis=(0, 2))
        values = np.vstack(
            [completed[0].values[~varies], *(each.values[varies] for each in completed)]
        )
        weights = completed[0].weights * (1 - missing) ** 2
        weights = np.concatenate([weights[~varies], *[weights[varies] / count] * count])
        part = latent.selections[k].part(observed, latent.layout, latent.windows.n_slices)
        plain.append(
            summarise(part._replace(data=replace(part.data, values=values, weights=weights)))
        )
    return plain


def _quick_graph(
    likelihood: Likelihood, latent: LatentTable, alone: list[int], out: Request, rng: Generator
) -> None:
    """Forward selection in a random order. It has too many edges, which does imputation no harm."""
    layout, alone = latent.layout, [*alone, *likelihood.constant]
    allowed = layout.fold(layout.possible_edges())
    position = rng.permutation(layout.n)[latent.rank] + layout.n * layout.tier
    allowed[alone] = allowed[:, alone] = False
    least_gain = np.log(max(layout.n / 2, 1))
    for child in range(layout.n):
        parents, others = NO_NODES, np.flatnonzero(allowed[:, child] & (position < position[child]))
        while len(others) and len(parents) < _MOST_PARENTS:
            (scores,) = likelihood.families(child, parents, NO_NODES, others, 1)
            if scores[1:].max() < scores[0] + least_gain:
                break
            best = scores[1:].argmax()
            parents, others = np.append(parents, others[best]), np.delete(others, best)
        out.parents[child, : len(parents)], out.n_parents[child] = parents, len(parents)

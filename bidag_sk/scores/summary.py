"""A table with latent cells: one completion for each chain, and their average for all else."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bidag_sk.chance import new_stream
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.parts import Part, Selection
from bidag_sk.data.table import Table
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.composite import assemble
from bidag_sk.scores.curved import cells as curved
from bidag_sk.scores.curved.likelihood import CurvedLikelihood
from bidag_sk.scores.discrete import cells as discrete
from bidag_sk.scores.discrete.likelihood import DiscreteLikelihood
from bidag_sk.scores.gaussian import cells as gaussian
from bidag_sk.scores.gaussian.likelihood import GaussianLikelihood
from bidag_sk.scores.latent.cells import Cells, Families, Windows, locate
from bidag_sk.scores.likelihood import NO_NODES, Likelihood

_MOST_COPIES = 200_000  # Rows that weights may add, so that each case has latent cells of its own.
_WARM_UP, _COMPLETIONS, _ROUNDS = 4, 10, 4  # Graphs dropped and kept, and redraws with each.
_STACKED_CELLS = 2 * 10**7  # A large table's average needs fewer completions.
_MOST_PARENTS = 10  # In those graphs.
_SECONDS_PER_PART = 4e-4  # To summarise one anew.


@dataclass(frozen=True)
class LatentTable:
    """The `Unknowns` of a table. ``data`` holds a completion to start from."""

    layout: Layout
    selections: list[Selection]
    data: Dataset
    templates: list[Likelihood]  # One for each selection, for its prior.
    cells: Cells
    windows: Windows
    model: gaussian.Columns | discrete.Levels | curved.Margins

    @property
    def seconds(self) -> float:
        if isinstance(self.model, curved.Margins):
            return curved.seconds(self.cells, self.windows)
        if isinstance(self.model, discrete.Levels):
            return discrete.seconds(self.cells, self.windows, self.model)
        own = gaussian.seconds(self.cells, self.windows, self.model)
        if not any(each.joint for each in self.selections):
            return own
        n, n_rows = self.layout.n, sum(len(each.starts) for each in self.selections)
        return own + _SECONDS_PER_PART * len(self.selections) + n_rows * n * (2e-8 + 3e-11 * n)

    def with_prior_rows(self, rows: float) -> "LatentTable":
        model = (
            self.model._replace(chi=rows) if isinstance(self.model, discrete.Levels) else self.model
        )
        return replace(
            self, templates=[x.with_prior_rows(rows) for x in self.templates], model=model
        )

    def start(self, rng: Generator) -> "Completion":
        return Completion(self.data.values, rng)

    def parts(self) -> list[Part]:
        own = self.without_joint(self.selections)
        return [each.part(self.data, self.layout, self.windows.n_slices) for each in own]

    def without_joint(self, items: list[Any]) -> list[Any]:
        """Of one item for each selection, those whose rows are in no other environment's."""
        return [x for x, each in zip(items, self.selections, strict=True) if not each.joint]

    def take(self, values: np.ndarray) -> list[Dataset]:
        data = replace(self.data, values=values.view())
        return [each.take(data, self.layout, self.windows.n_slices) for each in self.selections]


class Completion:
    """A `Guess` at the latent cells."""

    def __init__(self, values: np.ndarray, rng: Generator) -> None:
        self.values, self.rng = np.array(values, order="C"), new_stream(rng)
        self.plain: list[Any] | None = None
        self.completed: gaussian.Completed | None = None

    def likelihood(self, table: LatentTable) -> Likelihood:
        return assemble(table.layout, table.selections, self._plain(table))

    def redraw(self, table: LatentTable, parents: np.ndarray, children: np.ndarray) -> bool:
        """Each environment counts as having mechanisms of its own."""
        layout, model = table.layout, table.model
        if layout.n_dynamic:
            dag = DagBatch(layout.n, np.array([0, len(parents)]), parents, children)
            _, _, parents, children = layout.unfold_batch(dag)
        families, where = Families.of(layout.n, parents, children), (table.cells, table.windows)
        if isinstance(model, discrete.Levels):
            discrete.redraw(self.values, table.data.weights, *where, model, families, self.rng)
        elif isinstance(model, curved.Margins):
            own = table.without_joint(self._plain(table))
            curved.redraw(self.values, *where, model, own, families, self.rng)
        else:
            if self.completed is None:
                both = self._plain(table), table.take(self.values)
                self.completed = gaussian.Completed.of(model, *map(table.without_joint, both))
            gaussian.redraw(self.values, *where, model, self.completed, families, self.rng)
            if len(self.completed.sums) == len(table.selections):  # No part derives from others.
                self.completed.update(self._plain(table))
                return False
        self.plain = None
        return True

    def _plain(self, table: LatentTable) -> list[Any]:
        if self.plain is None:
            pairs = zip(table.templates, table.take(self.values), strict=True)
            self.plain = [template.refitted(data) for template, data in pairs]
        return self.plain


class Summary(NamedTuple):
    """A table's likelihoods, one for each selection of its rows."""

    layout: Layout
    selections: list[Selection]
    plain: list[Likelihood]
    latent: LatentTable | None = None

    def whole(self) -> Likelihood:
        return assemble(self.layout, self.selections, self.plain)

    def sharing_prior(self) -> "Summary":
        """Ready for a prior of another weight, which the selections of one depth share."""
        plain: list[Likelihood] = []
        templates: list[Likelihood] = []
        for _, group in groupby(enumerate(self.selections), lambda x: x[1].depth):
            places = [k for k, _ in group]
            parts = [self.plain[k] for k in places]
            disjoint = [self.plain[k] for k in places if not self.selections[k].joint]
            parts += [self.latent.templates[k] for k in places] if self.latent else []
            shared = parts[0].sharing_prior(parts, disjoint)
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
    if encoding.margins or (holes and np.isnan(observed.values).any()):
        table = _one_row_per_case(_sorted_by_numbers(table.merged()[0], encoding), encoding)
        observed, selections = encoding.encode(table.variables), table.selections(holes)
        return _average(
            _latent_table(table, encoding, observed, selections, summarise), observed, summarise
        )
    plain = [summarise(each.part(observed, layout, n_slices)) for each in selections]
    return Summary(layout, selections, plain)


def _sorted_by_numbers(table: Table, encoding: Encoding) -> Table:
    """Draws go by the order of the rows, which should not depend on what levels are called."""
    values, keys = encoding.encode(table.variables).values, []
    for column, levels in zip(values.T, encoding.levels, strict=True):
        if levels is not None:
            codes = np.nan_to_num(column + 1).astype(int)
            column = np.bincount(codes, table.variables.weights)[codes]
        keys.append(column[:: table.slicing.n_slices])
    return table.rows(np.lexsort(keys))


def _bounds(table: Table, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """A few ties from rounding are taken as points, since they are not worth a chain."""
    low, high = encoding.bounds(table.variables)
    exact = [i for i, margin in encoding.margins.items() if not margin.hides_much]
    points = encoding.encode(table.variables).values[:, exact]
    for ends in (low, high):
        ends[:, exact] = np.where(np.isnan(points), ends[:, exact], points)
    return low, high


def _one_row_per_case(table: Table, encoding: Encoding) -> Table:
    """Split each row that has latent cells into as many as its weight, rounded up."""
    low, high = _bounds(table, encoding)
    weights = table.data.weights
    extra = (np.ceil(weights - 1e-9) - 1).clip(0) * (low < high).reshape(len(weights), -1).any(
        axis=1
    )
    room = _MOST_COPIES / table.slicing.n_slices
    copies = 1 + (extra * min(1, room / max(extra.sum(), 1))).astype(int)
    rows = np.repeat(np.arange(len(weights)), copies)
    return table.rows(rows).reweighted((weights / copies)[rows])


def _latent_table(
    table: Table,
    encoding: Encoding,
    observed: Dataset,
    selections: list[Selection],
    summarise: Callable[[Part], Likelihood],
) -> LatentTable:
    layout, n_slices, rng = table.layout, table.slicing.n_slices, np.random.default_rng(0)
    (low, high), values = _bounds(table, encoding), observed.values.copy()
    for i, column in enumerate(values.T):  # Each hole starts with another row's value.
        missing = np.isnan(column)
        donors = column[~missing] if not missing.all() else np.zeros(1)
        column[missing] = rng.choice(donors, missing.sum())
        if np.ptp(donors) == 0 and len(observed.levels[i] or ()) < 2:
            low[:, i] = high[:, i] = donors[0]
    data = replace(observed, values=values)
    templates: list[Any] = [
        summarise(
            each.part(observed, layout, n_slices)._replace(data=each.take(data, layout, n_slices))
        )
        for each in selections
    ]
    own = [each for each in selections if not each.joint]
    if not isinstance(templates[0], GaussianLikelihood | DiscreteLikelihood | CurvedLikelihood):
        name = observed.names[int((low < high).any(axis=0).argmax())]
        raise ValueError(
            f"Column {name!r} has missing (NaN) values. To draw them, a score must give each "
            "variable's distribution given its parents, and yours only rates graphs. Use a "
            "built-in score, or fill the cells first, for example with BayesianNetworkImputer."
        )
    # Each node with all values of its variable.
    last = selections[-1]._replace(starts=NO_NODES).part(data, layout, n_slices)
    overall = templates[-1].refitted(last.reference)
    model: Any
    if isinstance(overall, DiscreteLikelihood):
        model = discrete.Levels.of(overall, len(own))
    else:
        kind: Any = curved.Margins if isinstance(overall, CurvedLikelihood) else gaussian.Columns
        model = kind.of(overall)
    return LatentTable(
        layout, selections, data, templates, *locate(layout, n_slices, own, low, high), model
    )


def _average(
    latent: LatentTable, observed: Dataset, summarise: Callable[[Part], Likelihood]
) -> Summary:
    """Stack several completions, each drawn with a quick graph of its own.

    The rows count for less by the share of pairs of cells that is missing, since made-up cells
    would otherwise pass for evidence.
    """
    layout, n_slices = latent.layout, latent.windows.n_slices
    if not len(latent.cells.rows):
        return Summary(layout, latent.selections, latent.templates)
    rng = np.random.default_rng(0)
    guess = latent.start(rng)
    kept: list[np.ndarray] = []
    count = int(
        np.clip(_STACKED_CELLS // (len(latent.windows.starts) * layout.n + 1), 2, _COMPLETIONS)
    )
    for _ in range(_WARM_UP + count):
        edges = _quick_graph(guess.likelihood(latent), layout, rng)
        for _ in range(_ROUNDS):
            guess.redraw(latent, *edges)
        kept = [*kept, guess.values.copy()][-count:]
    used = np.unique(np.concatenate([each.starts + each.depth - 1 for each in latent.selections]))
    seen = ~np.isnan(observed.values[used][:, np.unique(latent.cells.variables)])
    missing = np.average((~seen).sum(axis=1), weights=observed.weights[used]) / observed.n
    plain = []
    for k, completed in enumerate(zip(*map(latent.take, kept), strict=True)):
        varies = np.any([each.values != completed[0].values for each in completed], axis=(0, 2))
        values = np.vstack(
            [completed[0].values[~varies], *(each.values[varies] for each in completed)]
        )
        weights = completed[0].weights * (1 - missing) ** 2
        weights = np.concatenate([weights[~varies], *[weights[varies] / count] * count])
        part = latent.selections[k].part(observed, layout, n_slices)
        plain.append(
            summarise(part._replace(data=replace(part.data, values=values, weights=weights)))
        )
    latent = replace(latent, data=replace(latent.data, values=kept[-1]))
    return Summary(layout, latent.selections, plain, latent)


def _quick_graph(
    likelihood: Likelihood, layout: Layout, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Forward selection in a random order. It has too many edges, which does imputation no harm."""
    allowed, position = (
        layout.fold(layout.possible_edges()),
        rng.permutation(layout.n) + layout.n * layout.tier,
    )
    allowed[likelihood.constant] = allowed[:, likelihood.constant] = False
    least_gain, edges = np.log(max(layout.n / 2, 1)), []
    for child in range(layout.n):
        parents, others = NO_NODES, np.flatnonzero(allowed[:, child] & (position < position[child]))
        while len(others) and len(parents) < _MOST_PARENTS:
            (scores,) = likelihood.families(child, parents, NO_NODES, others, 1)
            if scores[1:].max() < scores[0] + least_gain:
                break
            best = scores[1:].argmax()
            parents, others = np.append(parents, others[best]), np.delete(others, best)
        edges += [(parent, child) for parent in parents]
    parents, children = np.array(edges, np.int64).reshape(-1, 2).T
    return parents, children

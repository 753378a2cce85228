"""Draw a Gaussian network's parameters given the completed table, then its latent cells.

A number is drawn from its truncated conditional, which is exact. Indicators have no Gaussian
density, so a missing category is drawn with its mean as a probability, which is an approximation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidag_sk.chance import Stream, chi_square, draw_index, normal, truncated_normal
from bidag_sk.compiled import by_reference, kernel, signed, step, unsigned
from bidag_sk.data.dataset import Dataset
from bidag_sk.scores.gaussian.likelihood import GaussianLikelihood
from bidag_sk.scores.latent.cells import Cells, Families, Windows, value_of

_LEAST_RATIO = 0.05  # Parents make a level at most this much less likely than it is overall.


class Columns(NamedTuple):
    """Node ``v`` has the columns ``first[v]:first[v + 1]``. A number has no levels."""

    first: np.ndarray
    n_levels: np.ndarray
    contrasts: np.ndarray  # [column, level]
    origin: np.ndarray  # Each column's mean at the start.
    precision: np.ndarray  # With that, it stands in where a number has no family.

    @classmethod
    def of(cls, likelihood: GaussianLikelihood) -> "Columns":
        moments = likelihood.moments
        n_levels = np.array([0 if block is None else len(block) for block in moments.contrasts])
        contrasts = np.zeros((moments.first[-1], n_levels.max()))
        for node, block in enumerate(moments.contrasts):
            if block is not None:
                contrasts[moments.columns([node]), : len(block)] = block.T
        precision = (moments.total + 1) / np.diagonal(likelihood.scatter)
        return cls(moments.first, n_levels, contrasts, moments.mean, precision)


class Completed(NamedTuple):
    """A chain's windows, their statistics by selection, and parameters drawn from those.

    Each change of a cell updates the sums, so a redraw costs nothing for rows that are complete.
    """

    rows: np.ndarray  # [window, column], less the origin, and then a 1.
    weights: np.ndarray
    sums: np.ndarray  # With their transpose added, the weighted products of the rows' columns.
    prior: np.ndarray  # What the posterior's scatter has beyond the rows'.
    scatter: np.ndarray
    mean: np.ndarray
    am: float
    excess: float
    residuals: np.ndarray  # A column's residual is a row times this,
    precisions: np.ndarray  # and has this precision.
    quadratic: np.ndarray  # A row's log density is -row' quadratic row / 2.
    factor: np.ndarray  # Room for a Cholesky factor,
    inputs: np.ndarray  # for a family's columns,
    work: np.ndarray  # and for numbers.

    @classmethod
    def of(
        cls, columns: Columns, likelihoods: Sequence[GaussianLikelihood], parts: Sequence[Dataset]
    ) -> "Completed":
        count, width = len(parts), len(columns.origin) + 1
        weights, done = np.concatenate([part.weights for part in parts]), 0
        rows, mean = np.zeros((len(weights), width)), np.zeros((count, width))
        sums, prior, scatter = (np.zeros((count, width, width)) for _ in range(3))
        rows[:, -1] = 1
        for k, (each, part) in enumerate(zip(likelihoods, parts, strict=True)):
            own, block = len(each.moments.mean), rows[done : done + len(part.weights)]
            block[:, :own] = each.moments.expand(part.values, range(part.n)) - columns.origin[:own]
            sums[k], done = (block.T * part.weights) @ block / 2, done + len(block)
            scatter[k, :own, :own], mean[k, :own] = each.scatter, each.moments.mean
            ones = 2 * sums[k, -1]
            prior[k] = scatter[k] - 2 * sums[k] + np.outer(ones, ones) / (ones[-1] or 1)
        return cls(
            rows,
            weights,
            sums,
            prior,
            scatter,
            mean,
            likelihoods[0].am,
            likelihoods[0].excess,
            np.zeros_like(sums),
            np.zeros_like(mean),
            np.zeros_like(sums),
            np.zeros((width, width)),
            np.zeros(width, np.int64),
            np.zeros(2 * columns.contrasts.shape[1]),
        )

    def update(self, likelihoods: Sequence[GaussianLikelihood]) -> None:
        """Write the statistics into the arrays with which likelihoods score."""
        for scatter, mean, each in zip(self.scatter, self.mean, likelihoods, strict=True):
            own = len(each.arrays.mean)
            each.arrays.scatter[:] = scatter[:own, :own] * np.outer(each.units, each.units)
            each.arrays.mean[:] = mean[:own] * each.units


def seconds(cells: Cells, windows: Windows, columns: Columns) -> float:
    """The rough cost of `redraw`."""
    width, levels = len(columns.origin), columns.n_levels[windows.variable[cells.nodes]]
    parameters = len(windows.scored) * width * (5e-7 + 4e-9 * width)
    return 2e-4 + parameters + float(np.sum((1 + 2 * levels) * (8e-8 + 8e-10 * width)))


@kernel
def redraw(
    values: np.ndarray,
    cells: Cells,
    windows: Windows,
    columns: Columns,
    model: Completed,
    families: Families,
    rng: Stream,
) -> None:
    cells, windows, columns = by_reference(cells), by_reference(windows), by_reference(columns)
    families, model = by_reference(families), by_reference(model)
    n_selections, n = windows.scored.shape
    for s in range(n_selections):
        for node in range(n):
            if windows.scored[s, node]:
                for column in range(columns.first[node], columns.first[node + 1]):
                    _draw_regression(model, columns, families, s, node, column, rng)
    for cell in range(len(cells.rows)):
        variable = cells.variables[cell]
        if columns.n_levels[variable]:
            new = float(_draw_level(values, cells, windows, columns, families, model, cell, rng))
        else:
            new = _draw_number(cells, windows, columns, model, cell, rng)
        values[cells.rows[cell], variable] = new
        for i in range(cells.first[cell], cells.first[cell + 1]):
            node, window = cells.nodes[i], cells.windows[i]
            for column in range(columns.first[node], columns.first[node + 1]):
                entry = columns.contrasts[column, int(new)] if columns.n_levels[node] else new
                _set(
                    model, windows.selection[window], window, column, entry - columns.origin[column]
                )
    for s in range(n_selections):
        _summarise(model, columns, s)


@step
def _dot(one: np.ndarray, two: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * two[i]
    return total


@step
def _set(model: Completed, s: int, window: int, column: int, new: float) -> None:
    row, sums = model.rows[unsigned(window)], model.sums[unsigned(s), unsigned(column)]
    change = new - row[column]
    weight = model.weights[unsigned(window)] * change
    for i in range(len(row)):
        sums[i] += weight * row[i]
    sums[column], row[column] = sums[column] + weight * change / 2, new


@step
def _summarise(model: Completed, columns: Columns, s: int) -> None:
    """Also clear the quadratic for the next draw."""
    sums, width, shift = model.sums[s], len(columns.origin), model.factor[0]
    total = 2 * sums[width, width]
    for i in range(width):
        shift[i] = (sums[i, width] + sums[width, i]) / total if total > 0 else 0.0
        model.mean[s, i] = columns.origin[i] + shift[i]
        for j in range(i + 1):
            entry = model.prior[s, i, j] + sums[i, j] + sums[j, i] - total * shift[i] * shift[j]
            model.scatter[s, i, j] = model.scatter[s, j, i] = entry
    for i in range(width + 1):
        for j in range(width + 1):
            model.quadratic[s, i, j] = model.residuals[s, i, j] = 0.0


@step
def _draw_regression(
    model: Completed,
    columns: Columns,
    families: Families,
    s: int,
    node: int,
    column: int,
    rng: Stream,
) -> None:
    """From the normal-inverse-gamma posterior, as `Regression` has it."""
    inputs, factor, k, last = model.inputs, model.factor, 0, len(columns.origin)
    for parent in families.parents[families.first_parent[node] : families.first_parent[node + 1]]:
        for each in range(columns.first[parent], columns.first[parent + 1]):
            inputs[k], k = each, k + 1
    inputs[k], inputs[k + 1] = column, last
    mean, total = model.mean[s], 2 * model.sums[s, last, last]
    count = model.am + total
    for i in range(k + 1):
        for j in range(i + 1):
            entry = model.scatter[s, inputs[i], inputs[j]]
            entry += mean[inputs[i]] * mean[inputs[j]] * model.am * total / count
            whole = entry
            for m in range(j):
                entry -= factor[i, m] * factor[j, m]
            factor[i, j] = entry / factor[j, j] if j < i else math.sqrt(max(entry, 1e-13 * whole))
    deviation = factor[k, k] / math.sqrt(chi_square(model.excess + k + 1 + total, rng))
    residual, precision = model.residuals[s, column], 1 / deviation**2
    residual[column], residual[last] = 1.0, deviation * normal(rng) / math.sqrt(count)
    for i in range(k, -1, -1):
        own = inputs[i]
        if i < k:
            slope = deviation * normal(rng) + factor[k, i]
            for j in range(i + 1, k):
                slope += factor[j, i] * residual[inputs[j]]
            residual[own] = -slope / factor[i, i]
        residual[last] += residual[own] * (columns.origin[own] - mean[own] * total / count)
    model.precisions[s, column] = precision
    for one in inputs[: k + 2]:
        for two in inputs[: k + 2]:
            model.quadratic[s, one, two] += precision * residual[one] * residual[two]


@step
def _draw_number(
    cells: Cells, windows: Windows, columns: Columns, model: Completed, cell: int, rng: Stream
) -> float:
    precision, pull, explained, old, origin = 0.0, 0.0, False, 0.0, 0.0
    for i in range(unsigned(cells.first[cell]), unsigned(cells.first[cell + 1])):
        node, window = unsigned(cells.nodes[i]), unsigned(cells.windows[i])
        s, column = unsigned(windows.selection[window]), unsigned(columns.first[node])
        row, quadratic = model.rows[window], model.quadratic[s, column]
        precision, pull = precision + quadratic[column], pull - _dot(quadratic, row)
        explained, old, origin = (
            explained | windows.scored[s, node],
            row[column],
            columns.origin[column],
        )
    if not explained:
        own = columns.precision[columns.first[cells.variables[cell]]]
        precision, pull = precision + own, pull - own * old
    root = math.sqrt(precision)
    deviation = 1 / root
    mean = origin + old + pull * deviation * deviation
    low, high = (cells.low[cell] - mean) * root, (cells.high[cell] - mean) * root
    return mean + truncated_normal(low, high, rng) * deviation


@step
def _draw_level(
    values: np.ndarray,
    cells: Cells,
    windows: Windows,
    columns: Columns,
    families: Families,
    model: Completed,
    cell: int,
    rng: Stream,
) -> int:
    """A level has the share ``1 / (1 + c'c)``, times ``1 + c'mean`` given parents."""
    variable, contrasts, first = cells.variables[cell], columns.contrasts, columns.first
    old, n_levels = int(values[cells.rows[cell], variable]), columns.n_levels[variable]
    for level in range(n_levels):
        inverse_share = 1.0
        for column in range(first[variable], first[variable + 1]):
            inverse_share += contrasts[column, level] ** 2
        log = -math.log(inverse_share)
        for i in range(cells.first[cell], cells.first[cell + 1]):
            node, window = cells.nodes[i], cells.windows[i]
            s, before = windows.selection[window], families.first_edge[node] - 1
            for j in range(before, families.first_edge[node + 1]):
                owner, ratio = families.children[families.edges[j]] if j > before else node, 1.0
                if not windows.scored[s, owner]:
                    continue
                code = int(value_of(values, windows, window, owner)) if j > before else level
                for column in range(first[owner], first[owner + 1]):
                    residual = model.residuals[s, column]
                    left = _dot(residual, model.rows[window])
                    for each in range(first[node], first[node + 1]):
                        left += residual[each] * (contrasts[each, level] - contrasts[each, old])
                    if columns.n_levels[owner]:
                        ratio += contrasts[column, code] * (contrasts[column, code] - left)
                    else:
                        log -= 0.5 * model.precisions[s, column] * left * left
                log += math.log(max(ratio, _LEAST_RATIO))
        model.work[level] = log
    return draw_index(model.work, signed(0), n_levels, 1.0, model.work[n_levels:], rng)

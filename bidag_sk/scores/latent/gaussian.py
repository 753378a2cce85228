"""Draw a Gaussian network's parameters given the completed table, then its latent cells.

A number is drawn from its truncated conditional, which is exact. Indicators have no Gaussian
density, so a missing category is drawn with its mean as a probability, which is an approximation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidag_sk.chance import Stream, chi_square, draw_index, normal, truncated_normal
from bidag_sk.compiled import by_reference, kernel, signed, step
from bidag_sk.scores.gaussian import GaussianLikelihood
from bidag_sk.scores.latent.cells import Cells, Families, Windows, value_of

_LEAST_RATIO = 0.05  # Parents make a level at most this much less likely than it is overall.


class Columns(NamedTuple):
    """Node ``v`` has the columns ``first[v]:first[v + 1]``. A number has no levels."""

    first: np.ndarray
    n_levels: np.ndarray
    contrasts: np.ndarray  # [column, level]
    mean: np.ndarray  # Of each node that is a number. These two stand in where it has no family.
    precision: np.ndarray

    @classmethod
    def of(cls, likelihood: GaussianLikelihood) -> "Columns":
        moments = likelihood.moments
        n_levels = np.array([0 if block is None else len(block) for block in moments.contrasts])
        contrasts = np.zeros((moments.first[-1], n_levels.max()))
        for node, block in enumerate(moments.contrasts):
            if block is not None:
                contrasts[moments.columns([node]), : len(block)] = block.T
        own = np.minimum(moments.first[:-1], len(contrasts) - 1)
        precision = (moments.total + 1) / np.diagonal(likelihood.arrays.scatter)[own]
        return cls(moments.first, n_levels, contrasts, moments.mean[own], precision)


class Regressions(NamedTuple):
    """By selection: the posterior, and a draw for each column given its node's parents' columns."""

    scatter: np.ndarray
    mean: np.ndarray
    total: np.ndarray
    am: float
    excess: float
    place: np.ndarray  # Of each edge's first slope, among its child's.
    slopes: np.ndarray
    intercepts: np.ndarray
    precisions: np.ndarray
    residuals: np.ndarray  # [window, column]
    factor: np.ndarray  # Room for a Cholesky factor,
    inputs: np.ndarray  # for a family's columns,
    work: np.ndarray  # and for numbers.


def redraw(
    values: np.ndarray,
    cells: Cells,
    windows: Windows,
    columns: Columns,
    likelihoods: Sequence[GaussianLikelihood],
    families: Families,
    rng: Stream,
) -> None:
    count, width = len(likelihoods), len(columns.contrasts)
    scatter, mean = np.zeros((count, width, width)), np.zeros((count, width))
    for k, each in enumerate(likelihoods):
        own = len(each.moments.mean)
        scatter[k, :own, :own], mean[k, :own] = each.arrays.scatter, each.moments.mean
    ends = np.append(0, np.cumsum(np.diff(columns.first)[families.parents]))
    most = int(np.diff(ends[families.first_parent]).max()) + 1
    regressions = Regressions(
        scatter,
        mean,
        np.array([each.moments.total for each in likelihoods]),
        likelihoods[0].am,
        likelihoods[0].excess,
        ends[:-1] - ends[families.first_parent[families.children]],
        np.zeros((count, width, most)),
        np.zeros((count, width)),
        np.zeros((count, width)),
        np.empty((len(windows.starts), width)),
        np.zeros((most, most)),
        np.zeros(most, np.int64),
        np.zeros(max(most, 2 * columns.contrasts.shape[1])),
    )
    _redraw(values, cells, windows, columns, families, regressions, rng)


@kernel
def _redraw(
    values: np.ndarray,
    cells: Cells,
    windows: Windows,
    columns: Columns,
    families: Families,
    model: Regressions,
    rng: Stream,
) -> None:
    cells, windows, columns = by_reference(cells), by_reference(windows), by_reference(columns)
    families, model = by_reference(families), by_reference(model)
    n_selections, n = windows.scored.shape
    for selection in range(n_selections):
        for node in range(n):
            if windows.scored[selection, node]:
                for column in range(columns.first[node], columns.first[node + 1]):
                    _draw_regression(model, columns, families, selection, node, column, rng)
    for window in range(len(windows.starts)):
        if windows.has_latent[window]:
            _find_residuals(values, windows, columns, families, model, window)
    for cell in range(len(cells.rows)):
        old = values[cells.rows[cell], cells.variables[cell]]
        if columns.n_levels[cells.variables[cell]]:
            new = float(_draw_level(values, cells, windows, columns, families, model, cell, rng))
        else:
            new = _draw_number(cells, windows, columns, families, model, cell, old, rng)
        _change(values, cells, windows, columns, families, model, cell, new)


@step
def _draw_regression(
    model: Regressions,
    columns: Columns,
    families: Families,
    s: int,
    node: int,
    column: int,
    rng: Stream,
) -> None:
    """From the normal-inverse-gamma posterior, as `Regression` has it."""
    inputs, factor, k = model.inputs, model.factor, 0
    for parent in families.parents[families.first_parent[node] : families.first_parent[node + 1]]:
        for each in range(columns.first[parent], columns.first[parent + 1]):
            inputs[k], k = each, k + 1
    inputs[k], mean, total = column, model.mean[s], model.total[s]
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
    slopes, level = model.slopes[s, column], mean[column]
    for i in range(k - 1, -1, -1):
        slope = factor[k, i] + deviation * normal(rng)
        for j in range(i + 1, k):
            slope -= factor[j, i] * slopes[j]
        slopes[i] = slope / factor[i, i]
        level -= slopes[i] * mean[inputs[i]]
    model.intercepts[s, column] = level * total / count + deviation * normal(rng) / math.sqrt(count)
    model.precisions[s, column] = 1 / deviation**2


@step
def _entry(columns: Columns, node: int, column: int, value: float) -> float:
    return columns.contrasts[column, int(value)] if columns.n_levels[node] else value


@step
def _find_residuals(
    values: np.ndarray,
    windows: Windows,
    columns: Columns,
    families: Families,
    model: Regressions,
    window: int,
) -> None:
    s = windows.selection[window]
    for node in range(len(columns.n_levels)):
        if not windows.scored[s, node]:
            continue
        for column in range(columns.first[node], columns.first[node + 1]):
            left = _entry(columns, node, column, value_of(values, windows, window, node))
            k = 0
            for edge in range(families.first_parent[node], families.first_parent[node + 1]):
                parent = families.parents[edge]
                value = value_of(values, windows, window, parent)
                for each in range(columns.first[parent], columns.first[parent + 1]):
                    left -= model.slopes[s, column, k] * _entry(columns, parent, each, value)
                    k += 1
            model.residuals[window, column] = left - model.intercepts[s, column]


@step
def _push(
    columns: Columns,
    model: Regressions,
    s: int,
    node: int,
    edge: int,
    column: int,
    old: float,
    new: float,
) -> float:
    """How much a child's column is expected to rise when its parent goes from old to new."""
    rise, first = 0.0, columns.first[node]
    for each in range(first, columns.first[node + 1]):
        change = _entry(columns, node, each, new) - _entry(columns, node, each, old)
        rise += model.slopes[s, column, model.place[edge] + each - first] * change
    return rise


@step
def _draw_number(
    cells: Cells,
    windows: Windows,
    columns: Columns,
    families: Families,
    model: Regressions,
    cell: int,
    old: float,
    rng: Stream,
) -> float:
    precision, pull, explained = 0.0, 0.0, False
    for i in range(cells.first[cell], cells.first[cell + 1]):
        node, s = cells.nodes[i], windows.selection[cells.windows[i]]
        residuals, precisions = model.residuals[cells.windows[i]], model.precisions[s]
        if windows.scored[s, node]:
            own, explained = columns.first[node], True
            precision, pull = precision + precisions[own], pull - precisions[own] * residuals[own]
        for j in range(families.first_edge[node], families.first_edge[node + 1]):
            edge = families.edges[j]
            child = families.children[edge]
            if windows.scored[s, child]:
                for column in range(columns.first[child], columns.first[child + 1]):
                    slope = model.slopes[s, column, model.place[edge]]
                    precision += precisions[column] * slope * slope
                    pull += precisions[column] * slope * residuals[column]
    if not explained:
        variable = cells.variables[cell]
        precision += columns.precision[variable]
        pull += columns.precision[variable] * (columns.mean[variable] - old)
    mean, root = old + pull / precision, math.sqrt(precision)
    low, high = (cells.low[cell] - mean) * root, (cells.high[cell] - mean) * root
    return mean + truncated_normal(low, high, rng) / root


@step
def _draw_level(
    values: np.ndarray,
    cells: Cells,
    windows: Windows,
    columns: Columns,
    families: Families,
    model: Regressions,
    cell: int,
    rng: Stream,
) -> int:
    """A level has the share ``1 / (1 + c'c)``, times ``1 + c'mean`` given parents."""
    variable, contrasts = cells.variables[cell], columns.contrasts
    old, n_levels = values[cells.rows[cell], variable], columns.n_levels[variable]
    for level in range(n_levels):
        inverse_share = 1.0
        for column in range(columns.first[variable], columns.first[variable + 1]):
            inverse_share += contrasts[column, level] ** 2
        log = -math.log(inverse_share)
        for i in range(cells.first[cell], cells.first[cell + 1]):
            node, window = cells.nodes[i], cells.windows[i]
            s, residuals = windows.selection[window], model.residuals[window]
            if windows.scored[s, node]:
                ratio = 1.0
                for column in range(columns.first[node], columns.first[node + 1]):
                    ratio += contrasts[column, level] * (
                        contrasts[column, int(old)] - residuals[column]
                    )
                log += math.log(max(ratio, _LEAST_RATIO))
            for edge in families.edges[families.first_edge[node] : families.first_edge[node + 1]]:
                child, ratio = families.children[edge], 1.0
                if not windows.scored[s, child]:
                    continue
                for column in range(columns.first[child], columns.first[child + 1]):
                    left = residuals[column] - _push(
                        columns, model, s, node, edge, column, old, float(level)
                    )
                    if columns.n_levels[child]:
                        seen = contrasts[column, int(value_of(values, windows, window, child))]
                        ratio += seen * (seen - left)
                    else:
                        log -= 0.5 * model.precisions[s, column] * left * left
                log += math.log(max(ratio, _LEAST_RATIO))
        model.work[level] = log
    return draw_index(model.work, signed(0), n_levels, 1.0, model.work[n_levels:], rng)


@step
def _change(
    values: np.ndarray,
    cells: Cells,
    windows: Windows,
    columns: Columns,
    families: Families,
    model: Regressions,
    cell: int,
    new: float,
) -> None:
    """Give a cell a new value, and keep the residuals true."""
    old = values[cells.rows[cell], cells.variables[cell]]
    values[cells.rows[cell], cells.variables[cell]] = new
    for i in range(cells.first[cell], cells.first[cell + 1]):
        node, s = cells.nodes[i], windows.selection[cells.windows[i]]
        residuals = model.residuals[cells.windows[i]]
        if windows.scored[s, node]:
            for column in range(columns.first[node], columns.first[node + 1]):
                residuals[column] += _entry(columns, node, column, new) - _entry(
                    columns, node, column, old
                )
        for j in range(families.first_edge[node], families.first_edge[node + 1]):
            edge = families.edges[j]
            child = families.children[edge]
            if windows.scored[s, child]:
                for column in range(columns.first[child], columns.first[child + 1]):
                    residuals[column] -= _push(columns, model, s, node, edge, column, old, new)

"""Draw each missing level given all other cells, with the probability tables integrated out."""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.chance import Stream, draw_index
from bidag_sk.compiled import by_reference, kernel, signed, step
from bidag_sk.scores.discrete.counts import scramble
from bidag_sk.scores.discrete.likelihood import DiscreteLikelihood
from bidag_sk.scores.latent.cells import Cells, Families, Windows, value_of


class Levels(NamedTuple):
    """By node and level."""

    n_levels: np.ndarray
    salt: np.ndarray  # A configuration's key is the XOR of its levels' random numbers.
    prior_shares: np.ndarray
    log_shares: np.ndarray  # They stand in where a node has no family.
    family_salt: np.ndarray  # By selection and node.
    chi: float

    @classmethod
    def of(cls, likelihood: DiscreteLikelihood, n_selections: int) -> "Levels":
        rows, rng = likelihood.rows, np.random.default_rng(0)
        exists = np.arange(rows.levels.max()) < rows.levels[:, None]
        prior = exists / rows.levels[:, None]
        if len(likelihood.prior.shares):
            prior[exists] = likelihood.prior.shares
        counts = [np.bincount(codes, rows.weights, exists.shape[1]) for codes in rows.codes]
        salts = (rng.integers(2**63, size=x) for x in (exists.shape, (n_selections, len(exists))))
        return cls(
            rows.levels,
            next(salts),
            prior,
            np.log(np.add(counts, 0.5)),
            next(salts),
            likelihood.prior.chi,
        )


class Counts(NamedTuple):
    """A hash table of the counts of all families' parents, alone and with the child."""

    keys: np.ndarray
    counts: np.ndarray
    work: np.ndarray


def seconds(cells: Cells, windows: Windows, levels: Levels) -> float:
    """The rough cost of `redraw`, and of arranging the rows for counting again."""
    n, tried = len(levels.n_levels), int(np.sum(1 + levels.n_levels[cells.nodes]))
    return len(windows.scored) * (3e-4 + 4e-5 * n) + 6e-8 * n * len(windows.starts) + 3e-7 * tried


def redraw(
    values: np.ndarray,
    weights: np.ndarray,
    cells: Cells,
    windows: Windows,
    levels: Levels,
    families: Families,
    rng: Stream,
) -> None:
    n, n_windows = (
        len(levels.n_levels),
        np.bincount(windows.selection, minlength=len(windows.scored)),
    )
    logs = np.bincount(families.children, np.log(levels.n_levels[families.parents]), n)
    tried = np.bincount(families.children, levels.n_levels[families.parents], n) + levels.n_levels
    possible = np.exp(np.minimum(logs, 50)) * levels.n_levels
    n_keys = 2 * np.sum(np.minimum(possible, n_windows[:, None] * (1 + tried)) * windows.scored)
    size = 2 << int(n_keys + 1).bit_length()
    counts = Counts(np.zeros(size, np.int64), np.zeros(size), np.zeros(2 * levels.salt.shape[1]))
    _redraw(values, weights[windows.starts], cells, windows, levels, families, counts, rng)


@kernel
def _redraw(
    values: np.ndarray,
    weights: np.ndarray,
    cells: Cells,
    windows: Windows,
    levels: Levels,
    families: Families,
    table: Counts,
    rng: Stream,
) -> None:
    cells, windows, levels = by_reference(cells), by_reference(windows), by_reference(levels)
    families, table = by_reference(families), by_reference(table)
    for window in range(len(weights)):
        for node in range(len(levels.n_levels)):
            _count(values, windows, levels, families, table, window, node, weights[window])
    for cell in range(len(cells.rows)):
        row, variable = cells.rows[cell], cells.variables[cell]
        n_levels, explained = levels.n_levels[variable], False
        for i in range(cells.first[cell], cells.first[cell + 1]):
            explained |= windows.scored[windows.selection[cells.windows[i]], cells.nodes[i]]
        # Take the cell's windows out, and put them back with each level, and then the drawn one.
        for level in range(n_levels + 1):
            _count_all(values, weights, cells, windows, levels, families, table, cell, -1.0)
            if level < n_levels:
                values[row, variable] = level
            else:
                sums = table.work[n_levels:]
                values[row, variable] = draw_index(table.work, signed(0), n_levels, 1.0, sums, rng)
            log = _count_all(values, weights, cells, windows, levels, families, table, cell, 1.0)
            if level < n_levels:
                table.work[level] = log + (0.0 if explained else levels.log_shares[variable, level])


@step
def _count_all(
    values: np.ndarray,
    weights: np.ndarray,
    cells: Cells,
    windows: Windows,
    levels: Levels,
    families: Families,
    table: Counts,
    cell: int,
    sign: float,
) -> float:
    """`_count` for each family that holds a cell. Returns the log of their probabilities."""
    log = 0.0
    for i in range(cells.first[cell], cells.first[cell + 1]):
        window, node = cells.windows[i], cells.nodes[i]
        weight = sign * weights[window]
        for j in range(families.first_edge[node] - 1, families.first_edge[node + 1]):
            owner = families.children[families.edges[j]] if j >= families.first_edge[node] else node
            chance = _count(values, windows, levels, families, table, window, owner, weight)
            log += math.log(chance) if sign > 0 else 0.0
    return log


@step
def _count(
    values: np.ndarray,
    windows: Windows,
    levels: Levels,
    families: Families,
    table: Counts,
    window: int,
    node: int,
    weight: float,
) -> float:
    """Add a window to a family's counts. Returns its child's probability before that."""
    s = windows.selection[window]
    if not windows.scored[s, node]:
        return 1.0
    key, prior = levels.family_salt[s, node], levels.chi
    for edge in range(families.first_parent[node], families.first_parent[node + 1]):
        parent = families.parents[edge]
        code = int(value_of(values, windows, window, parent))
        key, prior = key ^ levels.salt[parent, code], prior * levels.prior_shares[parent, code]
    code = int(value_of(values, windows, window, node))
    total = _add(table, key, weight) + max(prior, 1e-200)
    own = _add(table, key ^ levels.salt[node, code], weight)
    return (own + max(prior, 1e-200) * levels.prior_shares[node, code]) / total


@step
def _add(table: Counts, key: int, weight: float) -> float:
    """Returns the count before."""
    slot = scramble(key) & (len(table.keys) - 1)
    while table.keys[slot] != key and table.keys[slot] != 0:
        slot = (slot + 1) & (len(table.keys) - 1)
    before, table.keys[slot] = table.counts[slot], key
    after = before + weight
    table.counts[slot] = after if after > 1e-9 * abs(weight) else 0.0  # Rounding leaves no count.
    return before

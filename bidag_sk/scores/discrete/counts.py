"""Weighted rows of categorical data, arranged for counting."""

from typing import NamedTuple

import numpy as np

from bidag_sk.data.dataset import Dataset, merge_rows
from bidag_sk.kernels.chance import scramble
from bidag_sk.kernels.compiled import step


class Rows(NamedTuple):
    """The distinct rows, and for each level the list of rows that have it.

    The list of a variable's commonest level is left empty: its counts follow by subtraction, which
    saves most of the work on most data.
    """

    codes: np.ndarray  # [node, row]
    weights: np.ndarray
    levels: np.ndarray
    commonest: np.ndarray
    first_level: np.ndarray  # Level l of node v is number first_level[v] + l.
    first_holder: np.ndarray  # Level number i has the rows holders[first_holder[i]:...[i + 1]].
    holders: np.ndarray

    @property
    def are_whole(self) -> bool:
        return bool(np.all(self.weights == np.floor(self.weights)))

    @classmethod
    def of(cls, data: Dataset) -> "Rows":
        """Merge the equal rows of encoded, complete data."""
        codes = np.ascontiguousarray(data.values, dtype=np.uint16)
        kept, weights = merge_rows(codes, data.weights)
        return cls.arrange(codes[kept].T, weights, np.array([len(x or ()) for x in data.levels]))

    @classmethod
    def arrange(cls, codes: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> "Rows":
        codes = np.ascontiguousarray(codes, dtype=np.uint16)
        commonest, sizes, holders = [], [np.zeros(1, np.int64)], []
        for column, n_levels in zip(codes, levels, strict=True):
            sizes.append(np.bincount(column, minlength=n_levels))
            commonest.append(sizes[-1].argmax())
            sizes[-1][commonest[-1]] = 0
            rare = np.flatnonzero(column != commonest[-1])
            holders.append(rare[np.argsort(column[rare], kind="stable")].astype(np.uint32))
        return cls(
            codes,
            weights,
            levels.astype(np.int64),
            np.array(commonest, dtype=np.int64),
            np.cumsum([0, *levels]),
            np.cumsum(np.concatenate(sizes)),
            np.concatenate(holders),
        )


class Groups(NamedTuple):
    """Room to number the distinct values of up to one key per row."""

    keys: np.ndarray
    labels: np.ndarray  # The group of each key.
    slots: np.ndarray  # A hash table of groups.
    distinct: np.ndarray  # The key of each group.
    tally: np.ndarray  # Zeros between uses.

    @classmethod
    def empty(cls, n_rows: int) -> "Groups":
        keys, distinct = np.empty((2, n_rows), np.int64)
        return cls(
            keys,
            np.empty(n_rows, np.uint32),
            np.empty(4 * n_rows + 4, np.int32),
            distinct,
            np.zeros(n_rows),
        )


@step
def number_keys(groups: Groups, n_keys: int, bound: int) -> int:
    """Label the first ``n_keys`` keys, all below ``bound``, in order of first appearance."""
    size = 2
    while size < min(2 * n_keys, bound):
        size *= 2
    for slot in range(size):
        groups.slots[slot] = -1
    count = 0
    for i in range(n_keys):
        key = groups.keys[i]
        slot = key if bound <= size else scramble(key) & (size - 1)
        while groups.slots[slot] >= 0 and groups.distinct[groups.slots[slot]] != key:
            slot = (slot + 1) & (size - 1)
        if groups.slots[slot] < 0:
            groups.slots[slot], groups.distinct[count] = count, key
            count += 1
        groups.labels[i] = groups.slots[slot]
    return count


@step
def key_rows(rows: Rows, nodes: np.ndarray, groups: Groups, limit: int) -> int:
    """Key each row by its configuration of ``nodes``. Returns a bound on the keys.

    Whenever the bound passes ``limit``, the keys shrink to the configurations that occur.
    """
    n_rows, bound = len(rows.weights), 1
    for row in range(n_rows):
        groups.keys[row] = 0
    for node in nodes:
        append_digit(rows, node, groups)
        bound *= rows.levels[node]
        if bound > limit:
            bound = max(number_keys(groups, n_rows, bound), 1)
            for row in range(n_rows):
                groups.keys[row] = groups.labels[row]
    return bound


@step
def append_digit(rows: Rows, node: int, groups: Groups) -> None:
    radix, codes, keys = rows.levels[node], rows.codes[node], groups.keys
    for row in range(len(codes)):
        keys[row] = keys[row] * radix + codes[row]


@step
def count_levels(
    rows: Rows, node: int, groups: Groups, n_groups: int, counts: np.ndarray, column: int
) -> None:
    """Count a node's levels by group into ``counts[:, column:]``. Column 0 has the totals."""
    n_levels, first = rows.levels[node], rows.first_level[node]
    labels, tally, weights = groups.labels, groups.tally, rows.weights
    for level in range(n_levels):
        for row in rows.holders[
            rows.first_holder[first + level] : rows.first_holder[first + level + 1]
        ]:
            tally[labels[row]] += weights[row]
        for group in range(n_groups):
            counts[group, column + level], tally[group] = tally[group], 0.0
    for group in range(n_groups):
        total = rest = counts[group, 0]
        for level in range(n_levels):
            rest -= counts[group, column + level]
        counts[group, column + rows.commonest[node]] = rest if rest > 1e-13 * total else 0.0

"""Count rows of whole weight from bit sets, which is many times quicker than row by row."""

from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.compiled import signed, step, unsigned
from bidag_sk.kernels.lanes import LANE_BYTES, aligned, count_bits, load, lowest_bit, store
from bidag_sk.scores.discrete.counts import Rows

_MOST_COPIES = 4  # Of a distinct row, on average. With more, the weighted rows are quicker.
_MOST_BYTES = 2**27
_MOST_NODES = 16  # In a table.
_BYTE = 255  # So many rows can be summed in bytes.


class BitSets(NamedTuple):
    """Which rows have which level, with each row as often as its weight says. Or else empty."""

    by_level: np.ndarray  # [level number, word], a bit for each row.
    by_row: np.ndarray  # [block, row, level number in the block], 0 or 1.

    @classmethod
    def of(cls, rows: Rows) -> "BitSets":
        n_blocks = -(-int(rows.first_level[-1]) // LANE_BYTES)
        most = min(_MOST_COPIES * len(rows.weights), _MOST_BYTES / (n_blocks * LANE_BYTES))
        if not 0 < rows.weights.sum() <= most or not rows.are_whole:
            return cls(np.zeros((0, 0), np.int64), np.zeros((0, 0, LANE_BYTES), np.uint8))
        codes = np.repeat(rows.codes, rows.weights.astype(int), axis=1)
        n_rows, nodes = codes.shape[1], np.repeat(np.arange(len(codes)), rows.levels)
        levels = (np.arange(len(nodes)) - rows.first_level[nodes]).astype(np.uint16)
        has = np.zeros((n_blocks * LANE_BYTES, -(-n_rows // 64) * 64), np.uint8)
        has[: len(nodes), :n_rows] = codes[nodes] == levels[:, None]
        by_level = np.packbits(has, axis=1, bitorder="little").view("<i8").astype(np.int64)
        return cls(by_level, aligned(has.reshape(n_blocks, LANE_BYTES, -1).swapaxes(1, 2)))


class Sieve(NamedTuple):
    """Room to go through the configurations of some nodes."""

    masks: np.ndarray  # Row d + 1 has the rows that agree on the nodes up to d. Row 0 has all.
    nodes: np.ndarray
    digits: np.ndarray
    members: np.ndarray
    tally: np.ndarray

    @classmethod
    def empty(cls, sets: BitSets) -> "Sieve":
        masks = np.empty((_MOST_NODES + 1, sets.by_level.shape[1]), np.int64)
        masks[0] = -1
        nodes, digits = np.empty((2, _MOST_NODES), np.int64)
        tally = np.empty(len(sets.by_level), np.uint8)
        return cls(masks, nodes, digits, np.empty(_BYTE, np.int64), tally)


@step
def sieve_pays(
    rows: Rows, sets: BitSets, sieve: Sieve, fixed: np.ndarray, free: np.ndarray, n_outside: int
) -> bool:
    """Whether a table is small enough. If so, the sieve has its nodes, highest digit first."""
    depth, n_cells, n_words = len(fixed) + len(free), 1.0, sets.by_level.shape[1]
    if n_words == 0 or not 0 < depth <= _MOST_NODES:
        return False
    for i in range(depth):
        sieve.nodes[i] = fixed[i] if i < len(fixed) else free[depth - 1 - i]
        n_cells *= rows.levels[sieve.nodes[i]]
    return n_cells * (8 + n_words) <= len(rows.weights) * (16 + 4 * n_outside)


@step
def count_by_sieve(
    rows: Rows,
    sets: BitSets,
    sieve: Sieve,
    depth: int,
    levels: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write the key and the counts of each configuration that occurs, and return their number.

    Column 0 gets the total, and any other the count of the level that ``levels`` names.
    """
    nodes, digits, place, n_groups = sieve.nodes, sieve.digits, 0, 0
    digits[0] = -1
    while place >= 0:
        digits[place] += 1
        if digits[place] == rows.levels[nodes[place]]:
            place -= 1
            continue
        level = sets.by_level[rows.first_level[nodes[place]] + digits[place]]
        before, mask, size = sieve.masks[place], sieve.masks[place + 1], 0
        for word in range(len(mask)):
            mask[word] = both = before[word] & level[word]
            size += count_bits(both)
        if size and place < depth - 1:
            place += 1
            digits[place] = -1
        elif size:
            key = 0
            for i in range(depth):
                key = key * rows.levels[nodes[i]] + digits[i]
            keys[n_groups], counts[n_groups, 0] = key, size
            if (counts.shape[1] - 1) * (4 + len(mask)) < 4 * size * (1 + len(sets.by_row)):
                _count_by_level(sets, mask, levels, counts[n_groups])
            else:
                _count_by_row(sets, sieve, mask, levels, counts[n_groups])
            n_groups += 1
    return n_groups


@step
def _count_by_level(sets: BitSets, mask: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    for column in range(1, len(out)):
        level, size = sets.by_level[levels[column]], 0
        for word in range(len(mask)):
            size += count_bits(mask[word] & level[word])
        out[column] = size


@step
def _count_by_row(
    sets: BitSets, sieve: Sieve, mask: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> None:
    """Add up the rows of a mask, for all levels of all nodes at once."""
    members, tally, word, bits = sieve.members, sieve.tally, 0, mask[0]
    columns, left = range(unsigned(1), unsigned(len(out))), signed(out[0])
    while left:
        size, is_first = min(left, _BYTE), left == out[0]
        for i in range(size):
            while bits == 0:
                word += 1
                bits = mask[word]
            members[i], bits = 64 * word + lowest_bit(bits), bits & (bits - 1)
        for block in range(len(sets.by_row)):
            marks = sets.by_row[block]
            sums = load(marks, members[0])
            for i in range(1, size):
                sums = sums + load(marks, members[unsigned(i)])
            store(tally, block, sums)
        for column in columns:
            out[column] = (0.0 if is_first else out[column]) + tally[unsigned(levels[column])]
        left -= size

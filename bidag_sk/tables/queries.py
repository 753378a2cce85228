"""What chains ask of the tables.

Every question has one form. Each node has a ``rank``: its place in an order, its part of a
partition, or a mark. A parent set is allowed if all its members rank below ``limit``, and, unless
``floor`` is `NO_FLOOR`, at least one of them ranks at ``floor`` or above.
"""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.chance import NEGLIGIBLE, Stream, uniform
from bidag_sk.kernels.compiled import signed, step, unsigned
from bidag_sk.tables.packed import COLUMN_BITS, COLUMN_MASK, HUGE, Tables

NO_FLOOR = -1
_UNDERFLOW = 1e-150  # Below this, a sum of weights may have lost terms.


class Question(NamedTuple):
    node: int
    rank: np.ndarray
    limit: int
    floor: int


@step
def ask(node: int, rank: np.ndarray, limit: int, floor: int) -> Question:
    """One type for all questions, so that each query is compiled once."""
    return Question(signed(node), rank, signed(limit), signed(floor))


@step
def width_of(tables: Tables, node: int) -> int:
    return tables.first_column[node + 1] - tables.first_column[node]


@step
def cell_of(tables: Tables, node: int, row: int, column: int) -> int:
    return unsigned(tables.first_cell[node] + row * width_of(tables, node) + column)


@step
def family_score(tables: Tables, node: int, family: int) -> float:
    return tables.scores[cell_of(tables, node, family >> COLUMN_BITS, family & COLUMN_MASK)]


@step
def row_below(tables: Tables, node: int, rank: np.ndarray, limit: int) -> int:
    """The subset of the candidates that rank below ``limit``."""
    row = 0
    for bit in range(tables.n_candidates[node]):
        row |= (rank[tables.candidates[node, bit]] < limit) << bit
    return row


@step
def relative_weight(tables: Tables, node: int, row: int, column: int, level: float) -> float:
    """The weight of all parent sets within a row and column, divided by ``exp(level)``."""
    weight = tables.weights[cell_of(tables, node, row, column)]
    shift = tables.scale[tables.first_row[node] + row] - level
    if weight < 0:
        return math.exp(shift - weight)
    return weight if shift == 0 or weight == 0 else weight * math.exp(shift)


@step
def list_parents(tables: Tables, node: int, family: int, out: np.ndarray) -> int:
    """Write a family's parents, and return their number."""
    count = 0
    for bit in range(tables.n_candidates[node]):
        out[count] = tables.candidates[node, bit]
        count += family >> (COLUMN_BITS + bit) & 1
    out[count] = tables.columns[tables.first_column[node] + (family & COLUMN_MASK)]
    return count + (family & COLUMN_MASK > 0)


@step
def _add_columns(tables: Tables, question: Question, row: int) -> tuple[float, int]:
    """The sum or maximum of a row's allowed weights, and whether one of them is stored as a log."""
    node, rank, limit, floor = question
    columns = tables.columns[tables.first_column[node] + 1 : tables.first_column[node + 1]]
    first = cell_of(tables, node, row, 0)
    weights = tables.weights[first + unsigned(1) :]
    total = top = tables.weights[first] if floor == NO_FLOOR else 0.0
    flagged = 0
    if tables.maximise:
        for i in range(len(columns)):
            weight = weights[i] * (rank[columns[i]] < limit)
            top, flagged = max(top, weight), flagged | (weight < 0)
        return top, flagged
    for i in range(len(columns)):
        weight = weights[i] * ((floor <= rank[columns[i]]) & (rank[columns[i]] < limit))
        total, flagged = total + weight, flagged | (weight < 0)
    return total, flagged


@step
def row_weight(tables: Tables, question: Question, row: int) -> tuple[float, float]:
    """The weight of a row's allowed columns, as ``(level, total)`` for ``exp(level) * total``.

    With a floor, only the outside parent can meet it.
    """
    node, rank, limit, floor = question
    scale = tables.scale[tables.first_row[node] + row]
    total, flagged = _add_columns(tables, question, row)
    if not flagged:
        if total > _UNDERFLOW or scale == -math.inf:
            return scale, total
        return _by_enumeration(tables, question, row, signed(0))
    first, excess = tables.first_column[node], 0.0
    for column in range(1, width_of(tables, node)):
        if floor <= rank[tables.columns[first + column]] < limit:
            excess = max(excess, -tables.weights[cell_of(tables, node, row, column)])
    total = 0.0  # Column 0 is negligible now.
    for column in range(1, width_of(tables, node)):
        if floor <= rank[tables.columns[first + column]] < limit and not tables.maximise:
            total += relative_weight(tables, node, row, column, scale + excess)
    return scale + excess, max(total, 1.0)


@step
def log_weight(tables: Tables, question: Question) -> float:
    """The log of the summed scores of the allowed parent sets."""
    node, rank, limit, floor = question
    row = row_below(tables, node, rank, limit)
    below = row if floor == NO_FLOOR else row_below(tables, node, rank, floor)
    if below == row:
        level, total = row_weight(tables, question, row)
        return level + math.log(total)
    level, total = row_weight(tables, ask(node, rank, limit, NO_FLOOR), row)
    low_level, low_total = row_weight(tables, ask(node, rank, floor, NO_FLOOR), below)
    if level == -math.inf:
        return level
    left = total - low_total * math.exp(low_level - level)
    if not left > 1e-11 * (10 + abs(level)) * total:  # The difference has under four digits.
        level, left = _by_enumeration(tables, question, row, row ^ below)
    return level + math.log(left)


@step
def _by_enumeration(
    tables: Tables, question: Question, row: int, upper: int
) -> tuple[float, float]:
    top = enumerate_sets(tables, question, row, upper, math.inf, math.inf)[0]
    if tables.maximise or top == -math.inf:
        return top, 1.0
    return top, enumerate_sets(tables, question, row, upper, top, math.inf)[1]


@step
def enumerate_sets(
    tables: Tables, question: Question, row: int, upper: int, level: float, target: float
) -> tuple[float, float, int]:
    """The slow way, in logs: add the scores over ``exp(level)`` until they pass ``target``.

    ``upper`` has the candidates that meet the floor. Returns the best score, the sum, and the
    family at which it stopped, or else the best one.
    """
    node, rank, limit, floor = question
    top, total, best = -math.inf, 0.0, 0
    for column in range(width_of(tables, node)):
        outside = rank[tables.columns[tables.first_column[node] + column]] if column else NO_FLOOR
        if outside >= limit or (outside < floor and upper == 0):
            continue
        subset = 0
        while True:
            score = tables.scores[cell_of(tables, node, subset, column)]
            if outside >= floor or subset & upper:
                if score > top:
                    top, best = score, subset << COLUMN_BITS | column
                if score - level > NEGLIGIBLE:
                    total += math.exp(score - level)
                    if total > target:
                        return top, total, subset << COLUMN_BITS | column
            if subset == row:
                break
            subset = (subset - row) & row
    return top, total, best


@step
def draw_family(tables: Tables, question: Question, log_total: float, rng: Stream) -> int:
    """An allowed parent set, with probability as its score. ``log_total`` is their `log_weight`."""
    node, rank, limit, floor = question
    row = row_below(tables, node, rank, limit)
    upper = 0 if floor == NO_FLOOR else row ^ row_below(tables, node, rank, floor)
    family = _walk(tables, question, row, upper, log_total, uniform(rng))
    if family >= 0:
        return family
    return enumerate_sets(tables, question, row, upper, log_total, uniform(rng))[2]


@step
def _walk(
    tables: Tables, question: Question, row: int, upper: int, level: float, target: float
) -> int:
    """Invert the distribution function: first the column, then the candidates.

    Returns -1 where the table lacks the digits. But for rounding, that does not depend on
    ``target``, so drawing again in another way adds no bias.
    """
    node, rank, limit, floor = question
    scale = tables.scale[tables.first_row[node] + row]
    if scale - level > HUGE:
        return -1
    if upper:  # The walk subtracts the sets below the floor, which must not dwarf the total.
        below, total = row_weight(tables, ask(node, rank, floor, NO_FLOOR), row ^ upper)
        if total * math.exp(below - level) > 1e7:
            return -1
    factor = math.exp(scale - level)
    lower = math.exp(tables.scale[tables.first_row[node] + (row ^ upper)] - level)
    for column in range(width_of(tables, node)):
        outside = rank[tables.columns[tables.first_column[node] + column]] if column else NO_FLOOR
        if outside >= limit or (outside < floor and upper == 0):
            continue
        weight = tables.weights[cell_of(tables, node, row, column)]
        mass = weight * factor if weight >= 0 else math.exp(scale - level - weight)
        if outside < floor:
            weight = tables.weights[cell_of(tables, node, row ^ upper, column)]
            mass -= (
                weight * lower
                if weight >= 0
                else relative_weight(tables, node, row ^ upper, column, level)
            )
        if target < mass:
            return _walk_candidates(
                tables, node, row, upper * (outside < floor), column, level, target
            )
        target -= mass
    return -1


@step
def _walk_candidates(
    tables: Tables, node: int, free: int, needed: int, column: int, level: float, target: float
) -> int:
    """Decide one candidate at a time, those in ``needed`` first, of which the set must have one.

    The sets that hold the chosen ones are weighed by inclusion and exclusion. Once that has more
    terms than there are sets left, those are listed.
    """
    chosen, n_terms = 0, 1
    while needed or _count_subsets(free) > 4 * n_terms:
        bit = (needed & -needed) if needed else (free & -free)
        free, without, dropped = free ^ bit, 0.0, 0
        while True:
            sign = 1.0 if _count_subsets(dropped) % 3 == 1 else -1.0  # 2**k % 3 tells k's parity.
            without += sign * relative_weight(
                tables, node, free | (chosen ^ dropped), column, level
            )
            if dropped == chosen:
                break
            dropped = (dropped - chosen) & chosen
        if needed:
            needed ^= bit
            without = (
                (without - relative_weight(tables, node, free & ~needed, column, level))
                if needed
                else 0.0
            )
        if target >= without:
            chosen, n_terms, needed, target = chosen | bit, 2 * n_terms, 0, target - without
    subset = 0
    while True:
        gap = tables.scores[cell_of(tables, node, chosen | subset, column)] - level
        if gap > NEGLIGIBLE:
            target -= math.exp(gap)
            if target < 0:
                return (chosen | subset) << COLUMN_BITS | column
        if subset == free:
            return -1
        subset = (subset - free) & free


@step
def _count_subsets(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return 1 << count


@step
def best_family(tables: Tables, question: Question, row: int, log_best: float) -> int:
    """From max tables, an allowed parent set whose score is ``log_best``."""
    node, rank, limit, _ = question
    for column in range(width_of(tables, node)):
        if column and rank[tables.columns[tables.first_column[node] + column]] >= limit:
            continue
        if relative_weight(tables, node, row, column, log_best) > 1 - 1e-8:
            subset = row
            for bit in range(tables.n_candidates[node]):
                smaller = subset & ~(1 << bit)
                if relative_weight(tables, node, smaller, column, log_best) > 1 - 1e-8:
                    subset = smaller
            if tables.scores[cell_of(tables, node, subset, column)] > log_best - 1e-7:
                return subset << COLUMN_BITS | column
    return enumerate_sets(tables, question, row, row & 0, math.inf, math.inf)[2]  # Huge scores.

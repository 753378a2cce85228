"""Columns of few values that others determine: dummies, recodings, bins and interactions."""

from collections.abc import Iterator

import numpy as np
from scipy.special import entr, gammaln

from bidag_sk.data.checks.names import start, start_alike, stem
from bidag_sk.data.checks.sample import FEWEST_ROWS, Formula, Sample
from bidag_sk.data.findings import named

MOST_LEVELS = 20  # A column with more labels groups of rows, and much is constant within those.
# A recoding must save this many nats, or a strong effect would often pass for one. Related names
# are evidence too.
EVIDENCE, EVIDENCE_WITH_NAMES = 150, 20
# Dummies never overlap where independent flags would in this many rows, and each further one
# where it would in the second number.
OVERLAPS, FURTHER_OVERLAPS = 20, 7
_MISSES = 50  # Flags that start no set of dummies, likeliest first, before the search ends.
_FACTORS = 5  # Columns that are compared in full with a likely interaction.
_ORDER_BY_CHANCE = 7  # Minus the log of the chance that a column's values fall into bins.
_ROUNDED = 0.02  # A value at a cut may fall on both sides, if no more of the rows hold it.
_NEARBY = 10  # A gap at a cut that is wider than this many values on both sides parts clusters.


def dummies(sample: Sample) -> Iterator[Formula]:
    """Sets of flags of which at most one is on in any row."""
    if len(flags := np.flatnonzero(sample.n_values == 2)) < 2:
        return
    values = sample.values[:, flags]
    on, seen = (values == np.nanmax(values, axis=0)).astype(float), 1.0 - np.isnan(values)
    counts = on.T @ seen
    expected = counts * counts.T / np.maximum(seen.T @ seen, 1)
    apart, free = on.T @ on == 0, np.ones(len(flags), bool)
    starts = np.array([start(sample.names[i]) for i in flags])
    strength = np.where(apart, expected, 0) ** 2
    among_kin = (strength * (starts[:, None] == starts)).sum(axis=1)
    order = np.lexsort((-strength.sum(axis=1), -among_kin))
    misses = 0
    for first in order[np.sqrt(strength).sum(axis=1)[order] >= 1]:
        if not free[first]:
            continue
        if (misses := misses + 1) > _MISSES:
            return
        members, doubtful = [first], []
        possible = apart[first] & free
        while possible.any():
            overlaps = np.where(possible, expected[members].sum(axis=0), -1)
            # A flag for several of the dummies at once would win on overlaps alone.
            if (alike := possible & (starts == starts[first])).any():
                overlaps[~alike] = -1
            members.append(best := overlaps.argmax())
            possible &= apart[best]
            if overlaps[best] < FURTHER_OVERLAPS:
                doubtful.append(best)
        rows = seen[:, members].all(axis=1)
        if not (whole := rows.sum() >= FEWEST_ROWS and on[rows][:, members].any(axis=1).all()):
            members = [i for i in members if i not in doubtful or _kin(sample, flags, i, members)]
        if len(members) < 2 + whole:  # Two that fill all rows are a recoding.
            continue
        kin = all(_kin(sample, flags, i, members) for i in members)
        needed = OVERLAPS / (2 if whole else 1) * (1 if kin else 4)
        beside = np.ptp(flags[members]) < len(members)
        if beside and (whole or len(members) > 2):
            needed = min(needed, OVERLAPS)
        if np.triu(expected[np.ix_(members, members)], 1).sum() < needed:
            continue
        if len(members) > 2 or kin or beside:
            free[members], misses = False, misses - 1
            columns = tuple(sorted(flags[members].tolist()))
            text = (
                f"{named([sample.names[i] for i in columns], 'Column')} are dummies of one "
                f"variable: {'exactly' if whole else 'at most'} one of them is on in each row"
            )
            yield Formula(columns, text, "dummies")


def _kin(sample: Sample, flags: np.ndarray, flag: int, members: list) -> bool:
    name = sample.names[flags[flag]]
    return any(start_alike(name, sample.names[flags[i]]) for i in members if i != flag)


def recoding(sample: Sample, target: int, source: int) -> Formula | None:
    """The formula by which one column's value gives another's, by a list or by cuts."""
    x, y = sample.values[:, source], sample.values[:, target]
    seen = ~np.isnan(x + y)
    order = np.lexsort((y[seen], x[seen]))
    x, y = x[seen][order], y[seen][order]
    counts = np.unique(y, return_counts=True)[1]
    if len(x) < max(FEWEST_ROWS, 2 * len(counts)) or len(counts) < 2:
        return None
    names = sample.names[target], sample.names[source]
    related = stem(names[0]) != stem(names[1]) and start_alike(*names)
    needed = EVIDENCE_WITH_NAMES if related else EVIDENCE
    evidence = len(y) * entr(counts / len(y)).sum()
    moves, changes = np.diff(x) != 0, np.diff(y) != 0
    n_values, listed = moves.sum() + 1, not np.any(changes & ~moves)
    a, b = sample.name(target), sample.name(source)
    if listed and (n_values <= MOST_LEVELS or n_values == len(counts)):
        # The first row of each value fits any list.
        if evidence * (1 - n_values / len(x)) < needed:
            return None
        if n_values == len(counts) or not np.any(x % 1):
            return Formula((target, source), f"Column {a} is a recoding of {b}")
    if evidence < needed or not sample.is_number[source] or not _are_bins(x, y, len(counts)):
        return None
    if changes.sum() == 1 and x[:-1][changes] == 0:
        return Formula((target, source), f"Column {a} says whether {b} is above 0")
    cuts = [f"{cut:.6g}" for cut in x[1:][changes]]
    shown = ", ".join(cuts) if len(cuts) <= 5 else f"{cuts[0]}, {cuts[1]}, ..., {cuts[-1]}"
    return Formula((target, source), f"Column {a} is {b} in bins, cut at {shown}")


def _are_bins(x: np.ndarray, y: np.ndarray, n_levels: int) -> bool:
    """Whether each level is one stretch of the sorted ``x``, which may be rounded at the cuts."""
    tied = np.diff(x) == 0
    if len(cuts := np.flatnonzero(np.diff(y))) >= n_levels and np.any(tied[cuts]):
        y = y[np.lexsort((-y, x))]  # The codes may fall as x rises.
        cuts = np.flatnonzero(np.diff(y))
    band = n_levels == 2 and len(cuts) == 2
    if n_levels > MOST_LEVELS or (len(cuts) != n_levels - 1 and not band):
        return False
    distinct = x[np.append(True, ~tied)]
    if any(np.mean(x == x[cut]) > _ROUNDED for cut in cuts[tied[cuts]]):
        return False
    if len(cuts) == 1 and x[cuts[0]] == x[0] == 0:
        return len(distinct) > 2
    last = np.searchsorted(distinct, x[cuts])
    sizes = np.diff([-1, *last, len(distinct) - 1])
    if band:
        sizes = np.array([sizes[1], sizes[0] + sizes[2]])
    ways = gammaln(len(distinct) + 1) - gammaln(sizes + 1).sum() - band * np.log(len(distinct))
    below, above, low, high = (
        distinct.take(last + step, mode="clip") for step in (0, 1, -_NEARBY, 1 + _NEARBY)
    )
    parted = np.all(above - below > np.minimum(below - low, high - above))
    return ways >= _ORDER_BY_CHANCE and not parted


def interactions(sample: Sample, targets: np.ndarray) -> Iterator[Formula]:
    """Columns that are 0 where a flag is off, and equal to another column where it is on."""
    values = sample.values
    zero, nonzero = values == 0, np.abs(values) > 0
    flags = np.flatnonzero((sample.n_values == 2) & zero.any(axis=0) & (values == 1).any(axis=0))
    targets = np.flatnonzero(targets & sample.is_number & (nonzero.sum(axis=0) >= FEWEST_ROWS))
    if not len(flags) or not len(targets := targets[zero[:, targets].any(axis=0)]):
        return
    inside = nonzero[:, targets].T.astype(np.float32) @ zero[:, flags].astype(np.float32) == 0
    inside &= targets[:, None] != flags
    # A flag lies within others too often by chance, so its name must start like a factor's.
    for i in np.flatnonzero((sample.n_values[targets] == 2) & inside.any(axis=1)):
        name, within = sample.names[targets[i]], np.flatnonzero(inside[i])[:_MISSES]
        inside[i] = False
        inside[i, within] = [start_alike(name, sample.names[k]) for k in flags[within]]
    done = set()
    for i, j in np.argwhere(inside)[: 20 + 2 * len(sample.names)]:
        if (target := int(targets[i])) in done:
            continue
        flag = int(flags[j])
        y, on = values[:, target], values[:, flag] == 1
        rows = np.flatnonzero(on & nonzero[:, target])[:FEWEST_ROWS]
        unlike = np.abs(values[rows] - y[rows, None]) > 1e-6 * np.abs(y[rows, None])
        possible = ~unlike.any(axis=0) & nonzero[rows].any(axis=0) & sample.is_number
        possible &= sample.n_values >= sample.n_values[target] - 1
        possible[[target, flag]] = False
        for other in np.flatnonzero(possible)[:_FACTORS].tolist():
            x = values[:, other]
            seen = on & ~np.isnan(x + y)
            if not np.allclose(x[seen], y[seen], rtol=1e-6, atol=0):
                continue
            # Each factor must be seen to matter, and two flags in more rows, as they say less.
            cases = [seen & (x != 0), zero[:, flag] & nonzero[:, other] & zero[:, target]]
            if sample.n_values[other] == 2:
                cases.append(seen & (x == 0))
            if min(map(np.sum, cases)) >= FEWEST_ROWS:
                done.add(target)
                a, b, c = map(sample.name, (target, flag, other))
                yield Formula((target, flag, other), f"Column {a} = {b} * {c}")
                break

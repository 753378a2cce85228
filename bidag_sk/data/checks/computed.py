"""Columns that were computed from others, so that the edges between them hold by definition."""

from collections.abc import Iterator, Sequence

import numpy as np

from bidag_sk.data.checks.formulas import equations, transform
from bidag_sk.data.checks.recodings import MOST_LEVELS, dummies, interactions, recoding
from bidag_sk.data.checks.sample import FEWEST_ROWS, Formula, Sample
from bidag_sk.data.checks.scales import ranks_of
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.findings import Finding, named
from bidag_sk.data.table import Slicing

CHECK = "computed column"
_REACH = 1000  # Two columns are compared if they are at most this far apart.
_FIRST_ROWS = 100  # Nearly all pairs of columns fail on these.
_TRIES = 3  # Pairs that get a closer look, for each column.
_BESIDE = 20  # Columns that are tried as the source of a set of dummies.
_SHOWN = 5
_HARM = ". Such edges hold by definition, and can hide real ones. "
_TIER = "put it in a later tier than its sources, with bidag_sk.priors.blacklist_from_tiers."
_REMEDIES = {
    "computed": f"Drop it, or {_TIER}",
    "dummies": "Join them into one column of labels, as pandas.from_dummies does.",
    "dummies of": "That one column says it all. Drop them.",
    "parts": "Pick the one that matters least. Drop it, or use the amounts before the division.",
}


def computed_columns(data: Dataset, slicing: Slicing) -> list[Finding]:
    """One finding for each formula, with the computed column first."""
    if slicing.n_static and len(data.values) >= FEWEST_ROWS * slicing.n_slices:
        # A subject's slices would repeat its static values.
        data = data.rows(np.arange(slicing.n_slices - 1, len(data.values), slicing.n_slices))
    elif slicing.n_static:
        return []
    if data.n < 2 or len((sample := Sample.of(data)).values) < FEWEST_ROWS:
        return []
    with np.errstate(all="ignore"):  # Extreme values give NaN, which satisfies no formula.
        return [
            Finding(CHECK, tuple(data.names[i] for i in columns), text + _HARM + _REMEDIES[kind])
            for columns, text, kind in _formulas(sample)
        ]


def as_warnings(findings: Sequence[Finding]) -> list[str]:
    """The messages of any findings, with one for all computed columns."""
    computed = [finding.message for finding in findings if finding.check == CHECK]
    if len(computed) > 1:
        parts = [message.rpartition(_HARM) for message in computed]
        more = f". data_checks_ lists {len(parts) - _SHOWN:,} more" * (len(parts) > _SHOWN)
        remedy = f"Drop the column that is computed, or {_TIER}"
        if any(part[2] == _REMEDIES["dummies"] for part in parts):
            remedy += " Join dummies into one column of labels, as pandas.from_dummies does."
        shown = ". ".join(part[0] for part in parts[:_SHOWN])
        computed = [f"{len(parts):,} formulas tie columns together. {shown}{more}{_HARM}{remedy}"]
    return [*(finding.message for finding in findings if finding.check != CHECK), *computed]


def _formulas(sample: Sample) -> list[Formula]:
    """The simplest kinds come first, and their results take no part in the later ones."""
    free, found = sample.n_values > 1, []
    sets, pairs = list(dummies(sample)), list(_pairs(sample))
    for formula in sets:
        columns = formula.columns
        sources = {pair.columns[1] for pair in pairs if pair.columns[0] in columns} - {*columns}
        alike = np.flatnonzero(np.isin(sample.n_values - len(columns), (0, 1)))
        sources |= {*alike[np.argsort(np.abs(alike - columns[0]))[:_BESIDE]].tolist()} - {*columns}
        for source in sorted(sources, key=lambda i: sample.n_values[i]):
            if all(_determines(sample, source, i) for i in columns):
                names = named([sample.names[i] for i in columns], "Column")
                text = f"{names} are dummies of {sample.name(source)}"
                formula = Formula((*columns, source), text, "dummies of")
                break
        pairs = [
            pair
            for pair in pairs
            if not (pair.columns[0] in columns and formula.kind == "dummies of")
            and not {*pair.columns} <= {*columns}
        ]
        free[list(columns if formula.kind == "dummies of" else columns[:1])] = False
        found.append(formula)
    in_sets = np.isin(np.arange(len(free)), [i for formula in sets for i in formula.columns])
    found += (products := list(interactions(sample, free & ~in_sets)))
    found += [x for x in pairs if not any({*x.columns} < {*y.columns} for y in products)]
    free[[formula.columns[0] for formula in found[len(sets) :]]] = False
    found += equations(sample, free, logs=False)
    # A sum may be squared in turn. But a mean of close values also passes for a geometric one.
    known = {frozenset(formula.columns) for formula in found}
    return found + [x for x in equations(sample, free, logs=True) if {*x.columns} not in known]


def _determines(sample: Sample, source: int, target: int) -> bool:
    pair = sample.values[:, [source, target]]
    x, y = pair[~np.isnan(pair).any(axis=1)].T
    return len(x) > 0 and not np.isin(x[y == y[0]], x[y != y[0]]).any()


def _pairs(sample: Sample) -> Iterator[Formula]:
    """Columns that one other determines. Of two that determine each other, the later."""
    n_values, n = sample.n_values, len(sample.names)
    few = (n_values <= MOST_LEVELS) | ~sample.is_number
    free, tries = n_values > 1, 20.0 + _TRIES * n
    # Ranks fit in a byte, and are quick to compare.
    ranks = ranks_of(sample.values[:_FIRST_ROWS])
    low, high = (np.nan_to_num(ranks, nan=hole).astype(np.uint8, order="C") for hole in (0, 255))
    # A source has at least the values of its recodings, and so comes before them.
    for source in np.argsort(-np.where(few, n_values, np.inf), kind="stable").tolist():
        if not free[source]:
            continue
        start = max(source - _REACH, 0)
        near = slice(start, source + _REACH)
        x = sample.values[:, source]
        passed = _may_follow(
            x[:_FIRST_ROWS], low[:, near], high[:, near], few[source], few[near], n_values[near]
        )
        passed &= free[near] & (few[near] | ~few[source])
        passed[source - start] = False
        if not len(targets := start + np.flatnonzero(passed)):
            continue
        if (tries := tries - len(targets) / 50) < 0:
            return
        others = sample.values[:, targets]
        passed = _may_follow(x, others, others, few[source], few[targets], n_values[targets])
        for target in targets[passed].tolist():
            if (tries := tries - 1) < 0:
                return
            formula = recoding(sample, target, source) if few[target] else None
            if not formula and sample.is_number[[source, target]].all():
                formula = transform(sample, *sorted((source, target)))
            if formula:
                free[formula.columns[0]] = False
                yield formula
            if not free[source]:
                break


def _may_follow(
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    x_is_few: bool,
    few: np.ndarray,
    n_values: np.ndarray,
) -> np.ndarray:
    """Which columns, along the sorted ``x``, go one way, change seldom, or never within a tie.

    Their cells lie between ``low`` and ``high``, so that a hole is neither above nor below any.
    """
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    tied = x[order[1:]] == x[order[:-1]]
    steps = np.flatnonzero(tied == x_is_few)
    before, after = order[steps], order[steps + 1]
    up, down = low[after] > high[before], high[after] < low[before]
    if x_is_few:
        return np.asarray(~(up | down).any(axis=0))
    counter = np.min_scalar_type(len(x))
    rises, falls = (each.view(np.uint8).sum(axis=0, dtype=counter) for each in (up, down))
    monotone = np.minimum(rises, falls) <= 1 + len(x) // 100
    return np.where(few, rises + falls <= 2 * n_values, monotone)

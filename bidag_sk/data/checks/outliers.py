"""Name the wild rows, and the codes such as -999."""

import numpy as np

from bidag_sk.data.findings import Finding, named
from bidag_sk.data.sentinels import sentinel_cells
from bidag_sk.data.table import Table
from bidag_sk.data.wild import wild_cells

# With this many, each slice is judged alone, since a panel may spread out over time.
MANY_SUBJECTS = 50


def outliers(table: Table, categorical: np.ndarray) -> tuple[list[Finding], np.ndarray]:
    """The findings, and the cells of ``table.variables`` that they put in doubt."""
    data, found = table.variables, []
    labels = np.array([levels is not None for levels in data.levels])
    values = np.where(labels, np.nan, data.values) if labels.any() else data.values
    spoilt = sentinel_cells(values, data.weights)
    if spoilt.any():
        found.append(_codes(table, spoilt))
    if len(numbers := np.flatnonzero(~categorical)):
        wild = np.zeros_like(spoilt)
        rest = values[:, numbers]
        rest[spoilt[:, numbers]] = np.nan
        stride = table.slicing.n_slices if len(table.data.values) >= MANY_SUBJECTS else 1
        # An experiment may put rows far out, so each is judged among those treated like it.
        for rows in (x[x % stride == k] for x in table.treated_alike() for k in range(stride)):
            wild[np.ix_(rows, numbers)] = wild_cells(rest[rows], data.weights[rows])
        if wild.any():
            found.append(_wild(table, wild))
            spoilt |= wild.any(axis=1, keepdims=True)
    return found, spoilt


def _codes(table: Table, cells: np.ndarray) -> Finding:
    columns, rows = _places(table, cells)
    codes = [f"{code:.10g}" for code in np.unique(table.variables.values[cells].round(3))]
    return Finding(
        "missing code",
        columns,
        f"In {named(columns)}, {' or '.join(codes)} stands far from all other values, in "
        f'{len(rows):,} row{"s" * (len(rows) > 1)} (first in row {rows[0]!r}). If it means "not '
        f'measured", replace it with NaN, or read the file with na_values=[{", ".join(codes)}] '
        f"(in the command, --na-values={','.join(codes)}).",
    )


def _wild(table: Table, cells: np.ndarray) -> Finding:
    columns, rows = _places(table, cells)
    return Finding(
        "wild rows",
        columns,
        f"The values of {named(rows, 'row')} lie far from all others, in {named(columns)}. A few "
        "such rows can make or hide many edges. Correct them, or leave them out, as the "
        'score "auto" does.',
    )


def _places(table: Table, cells: np.ndarray) -> tuple[tuple, list]:
    columns = tuple(table.variables.names[i] for i in np.flatnonzero(cells.any(axis=0)))
    rows = np.unique(np.flatnonzero(cells.any(axis=1)) // table.slicing.n_slices)
    return columns, table.row_names(rows)

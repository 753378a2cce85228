"""Too little data: empty columns and rows, few rows, and few rows for each level."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bidag_sk.data.findings import Finding, named
from bidag_sk.data.levels import MAX_LEVELS
from bidag_sk.data.table import Table

# With fewer rows, chance alone often gives correlations above 0.5.
FEWEST_ROWS = 20
# A column is nearly empty if it has fewer values than this share of the rows, or if holes take
# most of it and leave under FEWEST_ROWS.
NEARLY_EMPTY = 0.05
ROWS_PER_LEVEL = 3  # With fewer on average, a level says next to nothing about other columns.


def empty_parts(table: Table) -> Iterator[Finding]:
    """Columns with no or few values, and rows with none."""
    data = table.variables
    if not data.has_holes:
        return
    total, filled = data.weights.sum(), data.weights @ ~np.isnan(data.values)
    sparse = filled < max(NEARLY_EMPTY * total, min(FEWEST_ROWS, total / 2))
    if columns := tuple(data.names[i] for i in np.flatnonzero(filled == 0)):
        message = f"There is no value in {named(columns)}, so no edge can be found."
        yield Finding("empty column", columns, f"{message} Drop {_it(columns)}.")
    if columns := tuple(data.names[i] for i in np.flatnonzero(sparse & (filled > 0))):
        yield Finding(
            "nearly empty column",
            columns,
            f"At least {1 - filled[sparse].max() / total:.1%} of the cells are empty in "
            f"{named(columns)}, which leaves little to find edges by. Drop {_it(columns)}.",
        )
    if len(rows := np.flatnonzero(np.isnan(table.data.values).all(axis=1))):
        message = f"There is no value in {named(table.row_names(rows), 'row')}. Such a row adds "
        yield Finding("empty rows", (), message + "nothing. Check that the table is whole.")


def too_few_rows(table: Table, categorical: np.ndarray) -> Iterator[Finding]:
    """Too few rows in all, or else for the levels of some columns."""
    data, layout = table.variables, table.layout
    filled = ~np.isnan(data.values[:, layout.n_static :]).all(axis=1)
    weights, what = data.weights * filled, "row(s)"
    if layout.n_dynamic:
        by_slice = weights.reshape(-1, table.slicing.n_slices)
        weights = sliding_window_view(by_slice, layout.n_lags + 1, axis=1).min(axis=2)
        what = "pair(s) of slices" if layout.n_lags == 1 else "transition(s)"
        if not table.slicing.stationary:
            weights, what = weights[:, weights.sum(axis=0).argmax()], "row(s) for each transition"
    if (total := weights.sum()) < FEWEST_ROWS:
        scaled = np.count_nonzero(weights) >= FEWEST_ROWS
        yield Finding(
            "few rows",
            (),
            f"The weights count as only {total:.3g} {what}, so the prior decides the network. "
            "Scale sample_weight to sum to the true sample size."
            if scaled
            else f"The table has only {total:.3g} {what}, so chance and the prior decide the "
            "network. Use more rows, or check whether the table is transposed.",
        )
        return
    if total >= ROWS_PER_LEVEL * MAX_LEVELS:
        return
    known = {name for finding in table.doubts for name in finding.columns}
    known |= {data.names[i] for i in data.declared}
    columns = tuple(
        data.names[i]
        for i in np.flatnonzero(categorical).tolist()
        if data.names[i] not in known and ROWS_PER_LEVEL * len(data.observed_levels(i)) > total
    )
    if columns:
        yield Finding(
            "many levels",
            columns,
            f"There are under {ROWS_PER_LEVEL} rows for each level of {named(columns)}, too few "
            "to find edges. Merge rare levels, or model the values as numbers.",
        )


def _it(columns: tuple) -> str:
    return "them" if len(columns) > 1 else "the column"

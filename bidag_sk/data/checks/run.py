"""Run the checks that suit a table, and keep their findings on an estimator."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bidag_sk.data.checks.amounts import empty_parts, too_few_rows
from bidag_sk.data.checks.computed import as_warnings
from bidag_sk.data.checks.curves import curved_edges
from bidag_sk.data.checks.experiments import never_free, small_environments
from bidag_sk.data.checks.logic import identifiers, table_logic
from bidag_sk.data.checks.neighbours import dependent_rows
from bidag_sk.data.checks.outliers import name_outliers, outliers
from bidag_sk.data.checks.series import late_effects, shared_patterns
from bidag_sk.data.checks.skipped import not_applicable
from bidag_sk.data.checks.unordered import unordered_codes
from bidag_sk.data.checks.weights import large_weights
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.findings import DataWarning, Finding, as_checks
from bidag_sk.data.table import Table


def check_table(
    table: Table,
    encoding: Encoding | None = None,
    *,
    clustered: bool = False,
    lines: np.ndarray | None = None,
) -> list[Finding]:
    """All findings but the table's own ``doubts``.

    ``encoding`` says how the score took the variables. ``clustered`` means that the
    model expects groups of rows, which may stand together. ``lines`` is a fitted DAG, if its
    effects were taken as straight.
    """
    data = table.variables
    if encoding is None:
        categorical = np.array([data.has_few_values(i) for i in range(data.n)])
    else:
        categorical = np.array([encoding.labels(i) is not None for i in range(data.n)])
    odd = outliers(table, categorical)
    found = [*name_outliers(table, odd, encoding.reading if encoding else None, clustered)]
    if (spoilt := odd.spoilt).any():  # Or they would set off the other checks too.
        data = replace(data, values=np.where(spoilt, np.nan, data.values))
    found += [*empty_parts(table), *too_few_rows(table, categorical), *large_weights(table.data)]
    found += [*never_free(table), *small_environments(table)]
    found += table_logic(
        table, data, [data.names[i] for i in encoding.censored] if encoding else ()
    )
    found += not_applicable(encoding) if encoding else ()
    found += unordered_codes(data, categorical | identifiers(data, found), table.slicing)
    if table.layout.n_dynamic:
        found += shared_patterns(data, categorical, table.slicing)
        found += late_effects(data, table.slicing)
    elif not (clustered or table.experiments) and table.groups is None:
        found += dependent_rows(data)
    if lines is not None:
        found += curved_edges(table, data, categorical, lines != 0)
    return found


def checked_and_warned(
    table: Table,
    encoding: Encoding,
    *,
    clustered: bool = False,
    lines: np.ndarray | None = None,
    more: Iterable[Finding] = (),
) -> pd.DataFrame:
    """An estimator's ``data_checks_``, with any ``more`` findings that need the whole fit.

    The table's doubts have warned when it was read.
    """
    found = [*check_table(table, encoding, clustered=clustered, lines=lines), *more]
    for message in as_warnings(found):
        warnings.warn(message, DataWarning, stacklevel=3)
    return as_checks([*table.doubts, *found])

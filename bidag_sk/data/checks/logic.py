"""A table's own logic, which a fit would report as discoveries."""

from collections.abc import Container, Hashable, Sequence

import numpy as np

from bidag_sk.data.checks.censoring import censored_times
from bidag_sk.data.checks.computed import computed_columns
from bidag_sk.data.checks.groups import repeated_identifier
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.findings import Finding
from bidag_sk.data.table import Table


def table_logic(table: Table, data: Dataset, censored: Container[Hashable] = ()) -> list[Finding]:
    """``data`` is the table's variables less any wild cells, and ``censored`` its known times."""
    found = computed_columns(data, table.slicing)
    if table.layout.n_dynamic:
        return found
    if table.groups is None:
        for groups in repeated_identifier(data, {finding.columns[0] for finding in found}):
            # What is constant within groups follows their identifier without being computed.
            found = [*(each for each in found if each.columns[1:] != groups.columns), groups]
    return [*found, *censored_times(data, censored)]


def identifiers(data: Dataset, findings: Sequence[Finding]) -> np.ndarray:
    """Which columns were found to name groups of rows."""
    names = {finding.columns[0] for finding in findings if finding.check == "groups"}
    return np.array([name in names for name in data.names])

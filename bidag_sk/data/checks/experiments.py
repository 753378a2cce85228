"""Experiments that leave too little to learn from."""

from collections.abc import Iterator

import numpy as np

from bidag_sk.data.checks.amounts import FEWEST_ROWS
from bidag_sk.data.findings import Finding, named
from bidag_sk.data.table import Table


def never_free(table: Table) -> Iterator[Finding]:
    """Variables that were set in every row."""
    if (is_set := table.set_variables) is None:
        return
    always = np.array(is_set.all(axis=0))
    always[: table.slicing.n_static] = False
    if columns := tuple(table.variables.names[i] for i in np.flatnonzero(always)):
        yield Finding(
            "set in every row",
            columns,
            f"Every row sets {named(columns)}, so no causes can be found there. The effects on "
            "others are learned, but in draws and queries, give a value with do.",
        )


def small_environments(table: Table) -> Iterator[Finding]:
    """Environments that are too small to tell a mechanism of their own from chance."""
    if (codes := table.variable_environments) is None or table.environments is None:
        return
    sizes, labels = np.bincount(codes, table.variables.weights), table.environments.labels
    if len(small := np.flatnonzero(sizes < FEWEST_ROWS)):
        first = (
            " All are compared with the first, so make a large one the first category."
            if small[0] == 0
            else ""
        )
        listed = named([labels[i] for i in small], "environment")
        yield Finding(
            "small environment",
            (),
            f"There are under {FEWEST_ROWS} rows in {listed}, too few to find targets. Many such "
            f"can make false edges. Merge small environments.{first}",
        )

"""The flag --stability."""

from argparse import Namespace
from typing import Any

import pandas as pd

from bidag_sk.cli.table import Table
from bidag_sk.estimators.stability import edge_stability


def find_stability(model: Any, options: Namespace, table: Table) -> pd.DataFrame | None:
    if options.stability is None:
        return None
    settings = {"n_jobs": model.n_jobs, "random_state": options.seed, "verbose": model.verbose}
    return edge_stability(model, table.X, n_resamples=options.stability, **settings, **table.by_row)


def with_shares(edges: pd.DataFrame, stability: pd.DataFrame | None) -> pd.DataFrame:
    """The edge table with three further columns, in the direction of its own rows."""
    if stability is None:
        return edges
    names = {"parent": "child", "share_forward": "share_reverse"}
    turned = stability.rename(columns=names | {new: old for old, new in names.items()})
    merged = edges.merge(pd.concat([stability, turned]), "left", ["parent", "child"])
    return merged.fillna(dict.fromkeys(stability.columns[2:], 0.0))

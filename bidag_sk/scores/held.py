"""A score with all that it chose for one table written in, to be fitted to others like it."""

import numpy as np
from sklearn.base import clone

from bidag_sk.data.table import Table
from bidag_sk.scores.auto import choose_score
from bidag_sk.scores.base import Constrain, Score
from bidag_sk.scores.dbn import DBN


def held_score(
    score: Score | str, table: Table, constrain: Constrain
) -> tuple[Score, Table, np.ndarray]:
    """Its types, prior and number of hidden causes; the table as it reads it; and its nodes."""
    base, table = choose_score(score.base if isinstance(score, DBN) else score, table)
    held = clone(score).set_params(base=base) if isinstance(score, DBN) else base
    fitted = clone(held)._fit(table, constrain)
    own, parameters = fitted._fitted, base.get_params()
    kinds = {
        name: kind for name, (kind, *_) in zip(own.encoding.names, own.column_types, strict=True)
    }
    chosen = {"edge_penalty": fitted.edge_penalty_, "column_types": kinds, "n_hidden": own.n_hidden}
    if base._wanted_rows() == "learn":
        chosen["chi" if "chi" in parameters else "prior_rows"] = own.likelihood.prior_rows
    if "categorical" in parameters:
        chosen["categorical"] = [name for name, kind in kinds.items() if kind == "categorical"]
    base.set_params(**{name: value for name, value in chosen.items() if name in parameters})
    return held, table, fitted.node_names_

"""Which mechanisms each environment changes."""

import numpy as np
import pandas as pd

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.scores.composite import ByEnvironment
from bidag_sk.scores.fitted import FittedScore


def target_probabilities(score: FittedScore, dags: DagBatch) -> pd.DataFrame:
    """By environment and node, averaged over the DAGs."""
    found = np.zeros((len(score.environments), dags.n))
    for child in range(score.layout.n_static, dags.n):
        if isinstance(mechanism := score.likelihood.mechanism(child), ByEnvironment):
            parent_sets, which = dags.parent_sets(child)
            each = np.array([mechanism.targeted(child, parents) for parents in parent_sets])
            found[:, child] = each[which].mean(axis=0)
    labels = (pd.Index(x, tupleize_cols=False) for x in (score.environments, score.layout.names))
    return pd.DataFrame(found, *labels)

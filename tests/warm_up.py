"""Compile the kernels once, in two processes, so that each test process need not do it again."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def compile_chains():
    """Exact draws, then the chains on tables and over all DAGs."""
    from bidag_sk import ExactPosterior, PartitionMCMC
    from tests.problems import chain_data

    warnings.simplefilter("ignore")
    X = chain_data()
    ExactPosterior().fit(X).edge_probabilities("ancestor")
    for table in (X, np.where(X > 1, np.nan, X)):
        PartitionMCMC(n_iter=10_000).fit(table)


def compile_searches():
    """Also the scores, and the draws of missing cells, for both kinds of table."""
    from bidag_sk.search_space import PC, GreedySearch
    from tests.problems import chain_data

    warnings.simplefilter("ignore")
    for X in (chain_data() > 0, chain_data()):
        PC().fit(X)
        GreedySearch().fit(np.where(chain_data() > 1, np.nan, X))


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(compile_chains), pool.submit(compile_searches)]:
            done.result()

"""Compile the kernels once, in two processes, so that each test process need not do it again."""

import warnings
from concurrent.futures import ProcessPoolExecutor


def compile_chains():
    from bidag_sk import ExactPosterior, PartitionMCMC
    from tests.problems import chain_data

    warnings.simplefilter("ignore")
    PartitionMCMC(n_iter=100).fit(chain_data())
    ExactPosterior().fit(chain_data())


def compile_searches():
    from bidag_sk.search_space import PC, GreedySearch
    from tests.problems import chain_data

    for X in (chain_data() > 0, chain_data()):
        PC().fit(X)
        GreedySearch().fit(X)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(compile_chains), pool.submit(compile_searches)]:
            done.result()

"""A tiny fit that a second process runs, so that the kernels of exact draws reach the cache.

Its score is in Python and learns no prior. So it skips the kernels of scores and of the greedy
search, which the command compiles in the meantime.
"""

import gc

import numpy as np

from bidag_sk.estimators.partition import PartitionMCMC
from bidag_sk.scores.user import UserScore


def rehearse() -> PartitionMCMC:
    score = UserScore(lambda X, child, parents, sample_weight: 0.0)
    return PartitionMCMC(score, random_state=0).fit(np.random.default_rng(0).normal(size=(20, 3)))


if __name__ == "__main__":
    gc.disable()  # The compiler makes millions of objects, and this process ends soon.
    rehearse()

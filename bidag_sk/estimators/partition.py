"""Partition MCMC."""

from collections.abc import Mapping
from typing import Any

from bidag_sk.docstrings import with_shared_docs
from bidag_sk.estimators.chain_based import ChainEstimator
from bidag_sk.files.values import storable
from bidag_sk.mcmc.chains import PartitionChain
from bidag_sk.scores.base import Score


@with_shared_docs
@storable
class PartitionMCMC(ChainEstimator):
    """Sample DAGs from their posterior, without bias. The estimator to use for edge probabilities.

    By default it samples all DAGs that the constraints allow, along with any missing or latent
    cells. Given a ``search_space``, it samples that plus-one space, as in the paper.

    Parameters
    ----------
    {score}
    {search_space}
    {chain_parameters}

    Attributes
    ----------
    {attributes}
    {chain_attributes}

    References
    ----------
    Kuipers and Moffa (2017). Partition MCMC for inference on acyclic digraphs. Journal of the
    American Statistical Association 112(517).

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> model = PartitionMCMC(random_state=0).fit(load_diabetes(as_frame=True).data)
    >>> model.converged_
    True
    """

    _chain = PartitionChain

    def __init__(
        self,
        structure_score: Score | str = "auto",
        search_space: Any = "auto",
        *,
        alpha: float = 0.05,
        blacklist: Any = None,
        whitelist: Any = None,
        root_nodes: Any = None,
        max_parents: int | None = None,
        max_candidates: int | str = "auto",
        n_iter: int | str = "auto",
        max_time: float | None = None,
        exact_draws: bool = True,
        tol: float = 0.1,
        n_samples: int = 1000,
        burn_in: float = 0.2,
        move_probs: Mapping[str, float] | None = None,
        inverse_temperature: float = 1.0,
        n_temperatures: int | str = "auto",
        init: Any = None,
        n_chains: int = 2,
        n_jobs: int | None = None,
        memory: Any = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store(locals())

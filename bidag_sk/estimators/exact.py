"""The exact posterior, for a small number of variables."""

from typing import Any, ClassVar

import numpy as np
from sklearn.utils._param_validation import StrOptions

from bidag_sk.data.table import Table
from bidag_sk.estimators.base import NetworkEstimator
from bidag_sk.estimators.docstrings import with_shared_docs
from bidag_sk.files.values import storable
from bidag_sk.mcmc import exact
from bidag_sk.parallel import Workers
from bidag_sk.scores.base import Score
from bidag_sk.search_space.constraints import Constraints
from bidag_sk.search_space.space import Problem
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.orders import draw_dags
from bidag_sk.tables.sets import best_order

MAX_EXACT = 20


@with_shared_docs
@storable
class ExactPosterior(NetworkEstimator):
    """Exact edge probabilities and the exact best DAG, for up to 20 variables.

    Each further variable triples the time. It keeps no sample of DAGs, so `score_samples`, `sample`
    and `causal_effects` use the best DAG alone.

    Parameters
    ----------
    {score}
    prior : {{"dag", "order"}}, default="dag"
        Before edge penalties: uniform on DAGs, as in `PartitionMCMC`, or in proportion to a DAG's
        number of orders, as in `OrderMCMC`.
    {constraints}
    {resources}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Tian and He (2009). Computing posterior probabilities of structural features in Bayesian
    networks. Uncertainty in Artificial Intelligence 25.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> ExactPosterior().fit(load_iris().data).edge_posteriors_.shape
    (4, 4)
    """

    prior: str
    n_jobs: int | None
    verbose: bool

    _parameter_constraints: ClassVar[dict[str, list]] = {
        **NetworkEstimator._parameter_constraints,
        "prior": [StrOptions({"dag", "order"})],
    }

    def __init__(
        self,
        structure_score: Score | str = "auto",
        *,
        prior: str = "dag",
        blacklist: Any = None,
        whitelist: Any = None,
        root_nodes: Any = None,
        max_parents: int | None = None,
        n_jobs: int | None = None,
        memory: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store(locals())

    def _learn_network(self, score: Score, constraints: Constraints, table: Table) -> None:
        layout, workers = table.layout, Workers(self.n_jobs, bool(self.verbose))
        if layout.n > MAX_EXACT:
            raise ValueError(
                f"ExactPosterior takes up to {MAX_EXACT} variables, and this network has "
                f"{layout.n}. Use PartitionMCMC, which samples from the same posterior."
            )
        problem = Problem(score._fitted, constraints, plus1=False)
        builder = TableBuilder(problem, workers, self._memory())
        tables = builder.build(constraints.allowed, maximise=True)
        families = draw_dags(tables, best_order(tables)[None], np.random.default_rng(0))
        dag = tables.dags(families).matrix(0)
        tables = builder.build(constraints.allowed, maximise=False)
        with workers.bar("Exact sums", 2 << layout.n, "step") as bar:
            posteriors = exact.edge_posteriors(tables, self.prior, bar)
        self._set_result(score, dag, layout.unfold(posteriors))

    def _probabilities(
        self, kind: str, burn_in: float | None, end: float, chain: int | None
    ) -> np.ndarray:
        if kind not in ("dag", "skeleton") or (burn_in, end, chain) != (None, 1.0, None):
            raise ValueError(
                "ExactPosterior has no sample of DAGs, so it gives kind='dag' and 'skeleton' only, "
                "without burn_in, end or chain. At a threshold, use cpdag=False. Use PartitionMCMC "
                "for the rest."
            )
        p = self.edge_posteriors_
        return p if kind == "dag" else np.minimum(p + p.T, 1)

"""What a fitted network says of rows: densities, simulations, effects, and its parameters."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from bidag_sk.arguments import check_scalar
from bidag_sk.chance import as_generator
from bidag_sk.data.alignment import check_same_rows
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.data.validate import as_frame, check_weights
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior import effects, export, predictive
from bidag_sk.scores.base import Score
from bidag_sk.scores.fitted import FittedScore


class UsingMixin(TableInputMixin):
    """The methods that need a network's parameters as well as its graph."""

    structure_score_: Score
    dag_: np.ndarray

    def score_samples(self, X: Any) -> np.ndarray:
        """The log posterior predictive density of each row, in the units of ``X``.

        Parameters are integrated out, and the sampled DAGs are averaged over. After a search
        alone, the best DAG is used.

        Parameters
        ----------
        X : array or DataFrame of shape (N, n)

        Returns
        -------
        ndarray of shape (N,)
        """
        check_is_fitted(self)
        table = self._read_new_rows(X, self.structure_score_._slicing())
        return predictive.log_density(self._score, self._dags(), table)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """The weighted mean of `score_samples`. Greater is better.

        Parameters
        ----------
        X : array or DataFrame of shape (N, n)
        y : None
            Ignored.
        sample_weight : array of shape (N,), default=None

        Returns
        -------
        float
        """
        return mean_log_density(self, X, sample_weight)

    def sample(
        self, n_rows: int = 1, *, do: Mapping[Hashable, Any] | None = None, random_state: Any = None
    ) -> pd.DataFrame:
        """Simulate new rows, from up to 200 posterior draws of a DAG and its parameters.

        Parameters
        ----------
        n_rows : int, default=1
        do : dict, default=None
            Variables to set by intervention, and their values.
        random_state : int, RandomState or Generator, default=None
            None takes the estimator's.

        Returns
        -------
        DataFrame of shape (n_rows, n)
        """
        check_is_fitted(self)
        check_scalar(n_rows, "n_rows", Integral, min_val=1)
        rng = self._generator(random_state)
        return effects.simulate(self._score, self._dags(), n_rows, do, rng)

    def causal_effects(
        self,
        cause: Hashable,
        effect: Hashable,
        *,
        values: tuple[Any, Any] | None = None,
        level: Hashable | None = None,
        n_draws: int = 1000,
        random_state: Any = None,
    ) -> pd.Series:
        """Posterior draws of the total effect of an intervention, over DAGs and parameters.

        A draw is exactly 0 when its DAG has no path from ``cause`` to ``effect``. The effect is
        causal only if the DAG is: above all, no common cause may be missing from the table.

        Parameters
        ----------
        cause, effect : name or position
            In a dynamic network, any two columns of the wide table.
        values : pair, default=None
            Change the cause from the first to the second. None means one unit up for a continuous
            cause, and from the first level to the last for a categorical one.
        level : default=None
            For a categorical effect, the level whose probability changes. None is the last.
        n_draws : int, default=1000
        random_state : int, RandomState or Generator, default=None
            None takes the estimator's.

        Returns
        -------
        Series of length n_draws
            The change in the effect's mean, or in the probability of ``level``.
        """
        check_is_fitted(self)
        check_scalar(n_draws, "n_draws", Integral, min_val=1)
        rng, score = self._generator(random_state), self._score
        return effects.causal_effects(
            score, self._dags(), (cause, effect), values, level, n_draws, rng
        )

    def to_pgmpy(self) -> Any:
        """The best DAG with the posterior means of its parameters, as a pgmpy network.

        Returns
        -------
        DiscreteBayesianNetwork or LinearGaussianBayesianNetwork
        """
        check_is_fitted(self)
        return export.to_pgmpy(self._score, self.dag_)

    @property
    def _score(self) -> FittedScore:
        return self.structure_score_._fitted

    def _dags(self) -> DagBatch:
        """The DAGs that predictions average over."""
        raise NotImplementedError

    def _generator(self, random_state: Any) -> np.random.Generator:
        own = getattr(self, "random_state", None)
        return as_generator(own if random_state is None else random_state)


def mean_log_density(model: Any, X: Any, sample_weight: Any) -> float:
    """The weighted mean of ``model.score_samples``. A row without weight is not looked at."""
    check_is_fitted(model)
    check_same_rows(X, sample_weight, "sample_weight")
    weights = check_weights(sample_weight, len(frame := as_frame(X)))
    if not weights.all():
        X = frame[weights > 0] if hasattr(X, "columns") else frame[weights > 0].to_numpy()
    return float(np.average(model.score_samples(X), weights=weights[weights > 0]))

"""The base class of scores."""

from collections.abc import Container, Hashable, Iterable
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.graphs.convert import as_adjacency, as_matrix, positions_of
from bidag_sk.graphs.dag import check_acyclic
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.function import FunctionLikelihood
from bidag_sk.scores.likelihood import Likelihood

MAX_VARIABLES = 5000
POSITIVE = Interval(Real, 0, None, closed="neither")


class Score(TableInputMixin, BaseEstimator):
    """Base class of scores: the log posterior of a DAG is a sum of one local score per node.

    To write your own, subclass it and write `log_marginal_likelihood`. The edge prior is added for
    you. Set the class attribute ``test`` to name the PC test that suits the score.

    Parameters
    ----------
    edge_penalty : float or "auto", default=1.0
        Each edge divides the score by this. ``"auto"`` grows with the number of variables.
    edge_penalty_matrix : array or DataFrame of shape (n, n), default=None
        Each edge also divides the score by its entry ``[parent, child]``.

    Attributes
    ----------
    node_names_ : ndarray of shape (n,)
    edge_penalty_ : float
        The penalty in use.

    Examples
    --------
    >>> import numpy as np
    >>> class FewParents(Score):
    ...     def log_marginal_likelihood(self, X, child, parents, sample_weight):
    ...         return -2.0 * len(parents)
    >>> FewParents().fit(np.eye(3)).local_score(0, [1, 2])
    -4.0
    """

    # Defaults for subclasses whose own __init__ leaves them out.
    edge_penalty: float | str = 1.0
    edge_penalty_matrix: Any = None
    test = "auto"
    _merges_rows = False

    _parameter_constraints: ClassVar[dict[str, list]] = {
        "edge_penalty": [POSITIVE, StrOptions({"auto"})]
    }

    def __init__(self, *, edge_penalty: float | str = 1.0, edge_penalty_matrix: Any = None) -> None:
        self.edge_penalty = edge_penalty
        self.edge_penalty_matrix = edge_penalty_matrix

    def log_marginal_likelihood(
        self, X: np.ndarray, child: int, parents: list[int], sample_weight: np.ndarray
    ) -> float:
        """The method that a subclass writes: the log score of one family, without the edge prior.

        Parameters
        ----------
        X : ndarray of shape (N, n)
            Read-only. Numbers are as given, and labels are coded 0, 1, ... in sorted order.
        child : int
            A column position.
        parents : list of int
            Column positions, ascending.
        sample_weight : ndarray of shape (N,)
            Positive frequencies; all 1 if the user gave none.

        Returns
        -------
        float
            A natural log. ``-inf`` rules the family out, except for the empty parent set.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no log_marginal_likelihood(X, child, parents, "
            "sample_weight). Write that method in a subclass of Score, or call local_score."
        )

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Prepare to score graphs on a table.

        Parameters
        ----------
        X : array or DataFrame of shape (N, n)
        y : None
            Ignored.
        sample_weight : array of shape (N,), default=None
            Frequencies: weight 2 equals the row twice.

        Returns
        -------
        self
        """
        return self._fit(self._read(self, X, sample_weight))

    def local_score(self, child: Hashable, parents: Iterable[Hashable] = ()) -> float:
        """The log score of one family, edge prior included.

        Parameters
        ----------
        child : name or position
        parents : list of names or positions

        Returns
        -------
        float
        """
        check_is_fitted(self)
        names = self._layout.names
        (node,) = positions_of([child], names, "child")
        nodes = positions_of([parents] if isinstance(parents, str) else parents, names, "parents")
        if len({node, *nodes}) <= len(nodes):
            raise ValueError(
                "parents repeats a variable or holds the child. List each parent once."
            )
        return self._local(node, np.sort(nodes))

    def dag_score(self, dag: Any) -> float:
        """The log score of a DAG: the sum of its local scores, root nodes included.

        Parameters
        ----------
        dag : graph

        Returns
        -------
        float
        """
        check_is_fitted(self)
        adjacency = as_adjacency(dag, self._layout.names, "dag")
        check_acyclic(adjacency, self._layout.names, "dag")
        return self._total(adjacency)

    # What follows is for the package's own scores and estimators.

    def _read(self, owner: TableInputMixin, X: Any, sample_weight: Any) -> Dataset:
        """Validate the training data of ``owner``, which is this score or an estimator."""
        return owner._read_training_rows(X, sample_weight, self._declared_columns)

    def _declared_columns(self, names: tuple[Hashable, ...]) -> Container[int]:
        """The columns that the user declared categorical."""
        return ()

    def _fit(self, data: Dataset) -> Self:
        self._validate_params()
        check_size(data.n)
        self._column_names = data.names
        self._set_layout(Layout(data.names), self)
        if self._merges_rows and data.values.size <= 10**6:
            # Where it is cheap, make weights equal repeated rows to the last bit.
            data = data.merged()[0]
        self._encoding = self._learn_encoding(data)
        encoded = self._encoding.encode(data)
        self._likelihood = self._summarise_rows(encoded, encoded)
        return self

    def _set_layout(self, layout: Layout, prior: "Score") -> None:
        self._layout = layout
        self.node_names_ = np.fromiter(layout.names, dtype=object, count=layout.n)
        automatic = prior.edge_penalty == "auto"
        self.edge_penalty_ = (
            prior._auto_penalty(layout.n) if automatic else float(prior.edge_penalty)
        )
        extra = _log_penalties(prior.edge_penalty_matrix, layout)
        self._log_penalty = np.log(self.edge_penalty_) + extra

    def _auto_penalty(self, n: int) -> float:
        return max(1.0, n / 2)

    def _learn_encoding(self, data: Dataset) -> Encoding:
        return Encoding.learn(data, data.levels, standardize=False)

    def _summarise_rows(self, data: Dataset, reference: Dataset) -> Likelihood:
        """The likelihood of encoded rows. ``reference`` pools all slices of a dynamic network."""
        if type(self).log_marginal_likelihood is Score.log_marginal_likelihood:
            return self._summarise(data, reference)
        return FunctionLikelihood(self.log_marginal_likelihood, data)

    def _summarise(self, data: Dataset, reference: Dataset) -> Likelihood:
        raise TypeError(
            f"{type(self).__name__} cannot score anything. Write the method "
            "log_marginal_likelihood(X, child, parents, sample_weight) in a subclass of Score, or "
            "use UserScore(function)."
        )

    def _parts(self, data: Dataset) -> list[tuple[Dataset, np.ndarray]]:
        """Encoded, complete tables over the first so many nodes, each with its rows of ``data``."""
        return [(self._encoding.encode(data), np.arange(len(data.values)))]

    def _log_jacobian(self, data: Dataset, weights: np.ndarray) -> float:
        """What to take from a score of standardised columns to put it in the units of X."""
        scale, layout, total = self._encoding.scale, self._layout, 0.0
        if np.any(scale != 1):
            total_weight = sum(weights[rows].sum() for _, rows in self._parts(data))
            total = total_weight * np.log(scale[layout.n_static :]).sum()
        return float(total)

    def _test(self) -> str:
        return self.test

    def _local(self, child: int, parents: np.ndarray) -> float:
        penalty = self._log_penalty[parents, child].sum()
        return float(self._likelihood.family(child, parents) - penalty)

    def _total(self, dag: np.ndarray) -> float:
        return sum(self._local(child, np.flatnonzero(dag[:, child])) for child in range(len(dag)))


def check_size(n: int) -> None:
    if n > MAX_VARIABLES:
        raise ValueError(
            f"The network would have {n} variables, and the limit is {MAX_VARIABLES}. Pass fewer "
            "columns in X, or check whether the table is transposed."
        )


def _log_penalties(matrix: Any, layout: Layout) -> np.ndarray:
    if matrix is None:
        return np.zeros((layout.n, layout.n))
    penalties = as_matrix(matrix, layout.names, "edge_penalty_matrix")
    penalties[~layout.possible_edges()] = 1
    bad = np.argwhere(~((penalties > 0) & np.isfinite(penalties)))
    if len(bad):
        parent, child = bad[0]
        raise ValueError(
            f"edge_penalty_matrix is {penalties[parent, child]} for {layout.names[parent]!r} -> "
            f"{layout.names[child]!r}. Entries divide the score, so use positive, finite numbers: "
            "1 for no penalty. To forbid an edge, use blacklist."
        )
    logs = np.log(penalties)
    return layout.fold(np.maximum(logs, 0)) - layout.fold(np.maximum(-logs, 0))

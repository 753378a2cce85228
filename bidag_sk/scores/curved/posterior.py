"""The parameter posterior of a child that is linear in its parents and in their curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidag_sk.scores.curved.splines import Splines
from bidag_sk.scores.gaussian.regression import Regression
from bidag_sk.scores.likelihood import Conditional


def with_curves(values: np.ndarray, splines: Sequence[Splines | None]) -> np.ndarray:
    """The columns, and then the curves of each."""
    pairs = zip(splines, values.T, strict=True)
    return np.hstack([values, *(curves(x) for curves, x in pairs if curves is not None)])


@dataclass
class CurvedConditional:
    """``linear`` takes the columns of ``nodes``, which are the family, and then their curves."""

    linear: Conditional
    nodes: np.ndarray
    splines: tuple[Splines | None, ...]

    def __post_init__(self) -> None:
        self.n_parameters = self.linear.n_parameters

    def inputs(self, values: np.ndarray) -> np.ndarray:
        return with_curves(values[:, self.nodes], self.splines)

    def log_predictive(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return self.linear.log_predictive(self.inputs(values), starts)

    def draw(self, rng: np.random.Generator) -> "Curves":
        return self._curves(self.linear.draw(rng))

    def mean(self) -> "Curves":
        return self._curves(self.linear.mean())

    def as_regression(self) -> Regression | None:
        """The curves are uncorrelated with their lines."""
        return self.linear.as_regression()

    def widened(self, factors: np.ndarray) -> "CurvedConditional":
        most = np.full(len(self.linear.parents), factors.max(initial=1))  # type: ignore[attr-defined]
        return replace(self, linear=self.linear.widened(most))

    def _curves(self, linear: Any) -> "Curves":
        return (CurvedOdds if hasattr(linear, "probabilities") else CurvedMean)(self, linear)


@dataclass(frozen=True)
class Curves:
    """One value of the parameters."""

    family: CurvedConditional
    linear: Any

    def simulate(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self.linear.simulate(self.family.inputs(values), noise)


class CurvedMean(Curves):
    """A number is a sum of curves, plus Gaussian noise."""

    @property
    def deviation(self) -> float:
        return self.linear.deviation

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.linear.predict(self.family.inputs(values))


class CurvedOdds(Curves):
    """The log odds of a category's levels are sums of curves."""

    def log_probabilities(self, values: np.ndarray) -> np.ndarray:
        return self.linear.log_probabilities(self.family.inputs(values))

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.log_probabilities(values))

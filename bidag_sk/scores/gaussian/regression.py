"""The parameter posterior of a continuous child under BGe and its extension to mixed columns."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from bidag_sk.scores.gaussian.moments import Moments


class NormalWishart(NamedTuple):
    scatter: np.ndarray  # With the prior's t on its diagonal.
    am: float
    excess: float


@dataclass(frozen=True)
class Linear:
    """``child = intercept + parents' columns @ slopes + deviation * standard normal``."""

    moments: Moments
    parents: np.ndarray
    intercept: float
    slopes: np.ndarray
    deviation: float

    @property
    def parent_slopes(self) -> np.ndarray:
        """For each parent, the slope of its first column."""
        widths = self.moments.widths[self.parents]
        return np.append(self.slopes, 0.0)[np.cumsum(widths) - widths]

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.intercept + self.moments.expand(values, self.parents) @ self.slopes

    def simulate(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self.predict(values) + self.deviation * ndtri(noise)


class Regression:
    """The normal-inverse-gamma posterior of a continuous child's linear regression."""

    def __init__(
        self, moments: Moments, prior: NormalWishart, child: int, parents: np.ndarray
    ) -> None:
        self.moments, self.child, self.parents = moments, child, parents
        columns = moments.columns([*parents, child])
        self.n_parameters = len(columns) + 1
        self.count = prior.am + moments.total
        self.degrees = prior.excess + len(columns) + moments.total
        mean = moments.mean[columns]
        self.center = mean * moments.total / self.count
        # T = R'R. Stacking square roots keeps the scatter's digits beside a large mean.
        heavy = mean * np.sqrt(prior.am * moments.total / self.count)
        root = np.linalg.cholesky(prior.scatter[columns[:, None], columns]).T
        factor = np.asarray(np.linalg.qr(np.vstack([heavy, root]), mode="r"))
        self.whiten = np.linalg.inv(factor[:-1, :-1])
        self.slopes = self.whiten @ factor[:-1, -1]
        self.residual = abs(factor[-1, -1])  # The root of the posterior sum of squares.

    @classmethod
    def plain(cls, moments: Moments, child: int, parents: np.ndarray) -> "Regression":
        """With BGe's default prior, for the slopes of a child with two levels."""
        scatter = moments.scatter + 0.5 * np.eye(len(moments.scatter))
        return cls(moments, NormalWishart(scatter, 1.0, 2.0), child, parents)

    def as_regression(self) -> "Regression":
        return self

    def widened(self, factors: np.ndarray) -> "Regression":
        wider = copy.copy(self)
        wider.whiten = (
            self.whiten * np.sqrt(factors).repeat(self.moments.widths[self.parents])[:, None]
        )
        return wider

    def log_predictive(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Student's t, in as many dimensions as a run has rows."""
        parents = self.moments.expand(values, self.parents) - self.center[:-1]
        error = (values[:, self.child] - self.center[-1] - parents @ self.slopes) / self.residual
        design = parents @ self.whiten
        if len(starts) == len(values):
            sizes = np.ones(1)
            spread = 1 + 1 / self.count + np.einsum("ij,ij->i", design, design)
            without, with_child = np.log(spread), np.log(spread + error**2)
        else:
            sizes = np.diff(starts, append=len(values))
            rows = np.column_stack([np.full(len(values), self.count**-0.5), design, error])
            gram = np.add.reduceat(rows[:, :, None] * rows[:, None, :], starts)
            gram += np.eye(rows.shape[1])
            without = np.linalg.slogdet(gram[:, :-1, :-1])[1]
            with_child = np.linalg.slogdet(gram)[1]
        power = (self.degrees + sizes) / 2
        offset = gammaln(power) - gammaln(self.degrees / 2)
        offset -= sizes * np.log(np.sqrt(np.pi) * self.residual)
        return offset - power * (with_child - without) - without / 2

    def draw(self, rng: np.random.Generator) -> Linear:
        deviation = self.residual / np.sqrt(rng.chisquare(self.degrees))
        slopes = self.slopes + deviation * self.whiten @ rng.standard_normal(len(self.slopes))
        level = deviation * rng.standard_normal() / np.sqrt(self.count)
        return self._linear(level, slopes, deviation)

    def mean(self) -> Linear:
        return self._linear(0.0, self.slopes, self.residual / np.sqrt(self.degrees - 2))

    def _linear(self, level: float, slopes: np.ndarray, deviation: float) -> Linear:
        intercept = self.center[-1] + level - self.center[:-1] @ slopes
        return Linear(self.moments, self.parents, intercept, slopes, deviation)

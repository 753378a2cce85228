"""Random distributions of each node given its parents.

``values`` has one row per node, so that a node's observations are contiguous.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from bidag_sk.kernels.chance import draw_levels

COEFFICIENT_RANGE = (0.25, 1.0)
NOISE_VARIANCE_RANGE = (0.5, 2.0)
CONCENTRATION = 0.5
MAX_TABLE_CELLS = 10_000_000


class LinearGaussian(NamedTuple):
    """Each node is a weighted sum of its parents plus normal noise."""

    parents: list[np.ndarray]
    coefficients: np.ndarray  # [parent, child]
    noise_scale: np.ndarray

    @classmethod
    def random(
        cls,
        dag: np.ndarray,
        rng: np.random.Generator,
        coefficient_range: tuple[float, float] = COEFFICIENT_RANGE,
        noise_variance_range: tuple[float, float] = NOISE_VARIANCE_RANGE,
    ) -> Self:
        """Coefficients of random sign, with sizes and noise variances uniform in their ranges."""
        n_edges = np.count_nonzero(dag)
        coefficients = np.zeros(dag.shape)
        coefficients[dag] = rng.uniform(*coefficient_range, n_edges) * rng.choice([-1, 1], n_edges)
        noise_scale = np.sqrt(rng.uniform(*noise_variance_range, len(dag)))
        return cls([np.flatnonzero(column) for column in dag.T], coefficients, noise_scale)

    def draw(self, node: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New values of ``node``, given its parents' rows of ``values``."""
        parents = self.parents[node]
        mean = self.coefficients[parents, node] @ values[parents]
        return mean + self.noise_scale[node] * rng.standard_normal(values.shape[1])


class Categorical(NamedTuple):
    """Each node has one distribution over its levels for each configuration of its parents."""

    parents: list[np.ndarray]
    levels: np.ndarray
    tables: list[np.ndarray]  # [configuration, level]

    @classmethod
    def random(
        cls,
        dag: np.ndarray,
        levels: np.ndarray,
        rng: np.random.Generator,
        concentration: float = CONCENTRATION,
    ) -> Self:
        """Distributions drawn independently from a symmetric Dirichlet distribution."""
        parents = [np.flatnonzero(column) for column in dag.T]
        tables = []
        for node, n_levels in enumerate(levels.tolist()):
            n_configurations = math.prod(levels[parents[node]].tolist())
            if n_configurations * n_levels > MAX_TABLE_CELLS:
                raise ValueError(
                    f"A variable with {n_levels} levels and {len(parents[node])} parents needs a "
                    f"table of more than {MAX_TABLE_CELLS:,} probabilities. Ask for fewer levels "
                    "or fewer parents."
                )
            tables.append(rng.dirichlet(np.full(n_levels, concentration), n_configurations))
        return cls(parents, levels, tables)

    def draw(self, node: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New codes of ``node``, given its parents' rows of ``values``."""
        configuration = np.zeros(values.shape[1], dtype=np.int64)
        for parent in self.parents[node]:
            configuration = configuration * self.levels[parent] + values[parent]
        return draw_levels(self.tables[node][configuration], rng.random(len(configuration)))

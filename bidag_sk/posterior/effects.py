"""Simulated rows and the effects of interventions, averaged over DAGs and parameters."""

from collections.abc import Hashable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.graphs.convert import positions_of
from bidag_sk.graphs.dag import topological_order
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.likelihood import Conditional, Parameters
from bidag_sk.scores.multinomial import ProbabilityTable
from bidag_sk.scores.regression import Softmax

_MAX_MODELS = 200  # Simulated rows share this many draws of a DAG and its parameters.
_N_UNITS = 2000  # The simulated population in which a categorical model's effect is measured.


class _Models:
    """Draws of a DAG with parameters."""

    def __init__(self, score: FittedScore, dags: DagBatch, rng: Generator) -> None:
        self.dags, self.rng, self.tier = dags, rng, score.layout.tier

        @cache
        def conditional(child: int, parents: tuple[int, ...]) -> Conditional:
            return score.likelihood.conditional(child, np.array(parents, dtype=np.int64))

        self.conditional = conditional
        conditional(dags.n - 1, ())  # A score without parameters says so now.

    def graphs(self, count: int) -> np.ndarray:
        """The numbers of ``count`` DAGs, each as equally often as can be."""
        return np.resize(self.rng.permutation(self.dags.size), count)

    def parameters(
        self, dag: np.ndarray, wanted: np.ndarray | None = None
    ) -> dict[int, Parameters]:
        """For the ``wanted`` nodes, with parents first."""
        nodes = [
            v for v in topological_order(dag, self.tier).tolist() if wanted is None or wanted[v]
        ]
        return {
            v: self.conditional(v, tuple(dag[:, v].nonzero()[0].tolist())).draw(self.rng)
            for v in nodes
        }


def simulate(
    score: FittedScore, dags: DagBatch, n_rows: int, do: Mapping[Hashable, Any], rng: Generator
) -> pd.DataFrame:
    """Rows with the training data's columns. A dynamic network is run forward, slice by slice."""
    layout, encoding, names = score.layout, score.encoding, score.columns
    columns = positions_of(do, names, "do").tolist()
    forced = {
        column: encoding.encode_value(layout.variable(column), value, "do")
        for column, value in zip(columns, do.values(), strict=True)
    }
    models, table = _Models(score, dags, rng), np.empty((n_rows, len(names)))
    groups = np.array_split(rng.permutation(n_rows), min(n_rows, _MAX_MODELS))
    later = layout.n - layout.n_dynamic
    for rows, k in zip(groups, models.graphs(len(groups)), strict=True):
        parameters, values = models.parameters(dags.matrix(k)), np.zeros((len(rows), layout.n))
        for shift in range(0, len(names) - layout.n + 1, layout.n_dynamic or 1):
            if shift:
                values[:, layout.n_static : later] = values[:, later:]
            for node, family in parameters.items():
                if not shift or node >= later:
                    values[:, node] = family.simulate(values, _uniform(rng.random(len(rows))))
                    if node + shift in forced:
                        values[:, node] = forced[node + shift]
                    table[rows, node + shift] = values[:, node]
    decoded = {i: encoding.decode(layout.variable(i), table[:, i]) for i in range(len(names))}
    frame = pd.DataFrame(decoded).set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    for column, value in zip(columns, do.values(), strict=True):
        if encoding.levels[layout.variable(column)] is None:
            frame.isetitem(column, np.full(n_rows, float(value)))  # Free of rounding.
    return frame


def causal_effects(
    score: FittedScore,
    dags: DagBatch,
    nodes: tuple[Hashable, Hashable],
    values: tuple[Any, Any] | None,
    level: Hashable | None,
    n_draws: int,
    rng: Generator,
) -> pd.Series:
    """Draws of ``E[effect | do(cause = values[1])] - E[effect | do(cause = values[0])]``."""
    layout, encoding = score.layout, score.encoding
    cause, effect = (
        int(positions_of([v], layout.names, what)[0])
        for v, what in zip(nodes, ("cause", "effect"), strict=True)
    )
    if cause == effect:
        raise ValueError(f"cause and effect are both {layout.names[cause]!r}. Name two variables.")
    source, target = layout.variable(cause), layout.variable(effect)
    if values is None:
        levels, center = encoding.levels[source], float(encoding.center[source])
        values = (center, center + 1) if levels is None else (levels[0], levels[-1])
    if not isinstance(values, tuple | list | np.ndarray) or len(values) != 2:
        raise ValueError(f"values is {values!r}. Give the two values of the cause to compare.")
    settings = [encoding.encode_value(source, value, "values") for value in values]
    outcome = str(layout.names[effect])
    if (levels := encoding.levels[target]) is not None:
        level = levels[-1] if level is None else level
        code, outcome = encoding.encode_value(target, level, "level"), f"P({outcome} = {level})"
    elif level is not None:
        raise ValueError(f"level is for a categorical effect, but {outcome!r} is continuous.")

    models, draws = _Models(score, dags, rng), np.zeros(n_draws)
    # Both arms get the same noise. In a linear model one unit then gives the exact effect.
    n_units = _N_UNITS if any(encoding.levels) else 1
    for i, k in enumerate(models.graphs(n_draws)):
        dag = dags.matrix(k)
        dag[:, cause] = False
        relevant = _ancestors(dag, effect)
        if not relevant[cause]:
            continue
        relevant[cause] = False
        units = np.zeros((2 * n_units, layout.n), order="F")
        units[:, cause] = np.repeat(settings, n_units)
        for node, family in models.parameters(dag, relevant).items():
            noise = _uniform((rng.permutation(n_units) + rng.random(n_units)) / n_units)
            units[:, node] = family.simulate(units, np.tile(noise, 2))
        result = units[:, effect] * encoding.scale[target]
        if isinstance(family, ProbabilityTable | Softmax):  # The effect comes last.
            result = family.probabilities(units)[:, int(code)]
        draws[i] = np.mean(result[n_units:] - result[:n_units])
    return pd.Series(draws, name=f"effect of {layout.names[cause]} on {outcome}")


def _ancestors(dag: np.ndarray, node: int) -> np.ndarray:
    """The node and its ancestors."""
    found = new = np.arange(len(dag)) == node
    while new.any():
        new = dag[:, new].any(axis=1) & ~found
        found = found | new
    return found


def _uniform(noise: np.ndarray) -> np.ndarray:
    """Strictly between 0 and 1, where the normal quantile is finite."""
    return np.clip(noise, 1e-16, 1 - 1e-16)

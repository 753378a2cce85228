"""A fitted network in the objects of pgmpy and ArviZ."""

import math
from typing import Any

import numpy as np

from bidag_sk.posterior.sample import DagSample
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.multinomial import ProbabilityTable
from bidag_sk.scores.regression import Linear

_MAX_TABLE_CELLS = 10_000_000


def to_pgmpy(score: FittedScore, dag: np.ndarray) -> Any:
    """The DAG with the posterior means of its parameters, in the units of the data."""
    layout, encoding = score.layout, score.encoding
    parents = [np.flatnonzero(column) for column in dag.T]
    fitted = [score.likelihood.conditional(v, parents[v]).mean() for v in range(layout.n)]
    discrete = all(isinstance(family, ProbabilityTable) for family in fitted)
    if not discrete and any(encoding.levels):
        raise ValueError(
            "pgmpy has no network for mixed columns with these parameters. Use to_networkx for "
            "the graph, or sample and causal_effects for queries."
        )
    try:
        from pgmpy import models
    except ImportError as error:
        raise ImportError(
            'to_pgmpy needs pgmpy. Install it with pip install pgmpy, or the extra: ".[pgmpy]".'
        ) from error
    network = (
        models.DiscreteBayesianNetwork() if discrete else models.LinearGaussianBayesianNetwork()
    )
    network.add_nodes_from(layout.names)
    network.add_edges_from([(layout.names[p], layout.names[c]) for p, c in np.argwhere(dag)])
    convert: Any = _tabular if discrete else _linear
    network.add_cpds(*(convert(score, v, parents[v], fitted[v]) for v in range(layout.n)))
    return network


def _tabular(score: FittedScore, child: int, parents: np.ndarray, family: ProbabilityTable) -> Any:
    from pgmpy.factors.discrete import TabularCPD

    layout = score.layout
    states = {
        layout.names[v]: list(score.encoding.levels[layout.variable(v)] or ())
        for v in (child, *parents)
    }
    own, *sizes = map(len, states.values())
    if own * math.prod(sizes) > _MAX_TABLE_CELLS:
        raise ValueError(
            f"pgmpy would need a table of {own * math.prod(sizes):,} cells for "
            f"{layout.names[child]!r}. Fit again with a lower max_parents."
        )
    grid = np.zeros((math.prod(sizes), layout.n), dtype=np.int16)
    grid[:, parents] = np.indices(sizes).reshape(len(sizes), len(grid)).T
    evidence = list(states)[1:]
    table = family.probabilities(grid).T
    return TabularCPD(
        layout.names[child], own, table, evidence or None, sizes or None, state_names=states
    )


def _linear(score: FittedScore, child: int, parents: np.ndarray, family: Linear) -> Any:
    from pgmpy.factors.continuous import LinearGaussianCPD

    layout = score.layout
    variables = [layout.variable(v) for v in (child, *parents)]
    center, scale = score.encoding.center[variables], score.encoding.scale[variables]
    slopes = family.slopes * scale[0] / scale[1:]
    intercept = center[0] + scale[0] * family.intercept - slopes @ center[1:]
    evidence = [layout.names[v] for v in parents]
    return LinearGaussianCPD(
        layout.names[child], [intercept, *slopes], family.deviation * scale[0], evidence
    )


def to_arviz(sample: DagSample, trace: np.ndarray, threshold: float) -> Any:
    """Draws of the log score, the number of edges, and the edges above ``threshold``."""
    from arviz_base import from_dict

    names = sample.layout.names
    edges = np.argwhere(sample.layout.fold(sample.probabilities()) > threshold)
    posterior = {
        "log_score": trace,
        "n_edges": np.diff(sample.unfolded().starts).reshape(trace.shape),
        "edge": np.moveaxis(sample.indicators(edges), 0, -1).astype(np.int8),
    }
    labels = [f"{names[parent]} -> {names[child]}" for parent, child in edges]
    return from_dict({"posterior": posterior}, coords={"pair": labels}, dims={"edge": ["pair"]})

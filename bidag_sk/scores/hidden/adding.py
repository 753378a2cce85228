"""Give a fitted score its hidden causes."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.parts import Part
from bidag_sk.data.table import Table
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.hidden.factors import Factors, Finder, most_causes
from bidag_sk.scores.hidden.likelihood import HiddenLikelihood, HiddenTable
from bidag_sk.scores.likelihood import Likelihood
from bidag_sk.scores.prior.constraints import Constraints
from bidag_sk.scores.summary import in_own_order, latent_table


def refuse_with_hidden(table: Table) -> None:
    others = {
        "a dynamic network": table.layout.n_dynamic,
        "interventions": table.set_cells is not None,
        "environments": table.variable_environments is not None,
        "row_groups": table.groups is not None,
    }
    for name in filter(others.get, others):
        raise ValueError(f"n_hidden is not supported with {name}. Leave one of them out.")


def with_hidden(
    score: FittedScore,
    constraints: Constraints,
    wanted: int | str,
    table: Table,
    summarise: Callable[[Part], Likelihood],
) -> FittedScore:
    """Its likelihood has them as EM expects them. A chain over all DAGs samples them."""
    plain: Any = score.likelihood
    finder, n = Finder(score, constraints, plain), score.layout.n - len(plain.constant)
    if not isinstance(wanted, str) and wanted > most_causes(n):
        raise ValueError(
            f"n_hidden={wanted}, but {n} columns can show at most {most_causes(n)} hidden causes. "
            'Use fewer, or "auto".'
        )
    found = finder.best() if isinstance(wanted, str) else finder.of_size(wanted)
    if not found.size:
        return score
    rows = plain.rows and _with_draws(plain.rows, plain.moments, found)
    whole = replace(plain, moments=found.widened(plain.moments), rows=rows, spread=None)

    table, rank = in_own_order(table, score.encoding, all_latent=True)
    observed = _with_draws(score.encoding.encode(table.variables), plain.moments, found)
    wider = replace(table, data=with_empty_columns(table.data, found.size))
    encoding = with_hidden_columns(score.encoding, found.size)
    rank = np.append(rank, len(rank) + np.arange(found.size))
    latent = latent_table(wider, encoding, observed, summarise, rank)
    templates = latent.templates
    if plain.spread is not None:
        whole, *templates = whole.sharing_prior([whole, *templates], [whole], np.inf)
    return replace(
        score,
        likelihood=HiddenLikelihood(whole, found.size),
        unknowns=HiddenTable(**vars(replace(latent, templates=templates)), n_hidden=found.size),
    )


def hidden_names(names: tuple[Hashable, ...], count: int) -> tuple[str, ...]:
    """None is a column's."""
    ending = ""
    while any(f"hidden {k + 1}{ending}" in names for k in range(count)):
        ending += "_"
    return tuple(f"hidden {k + 1}{ending}" for k in range(count))


def with_hidden_columns(encoding: Encoding, count: int) -> Encoding:
    ranges = encoding.ranges
    return replace(
        encoding,
        names=encoding.names + hidden_names(encoding.names, count),
        levels=encoding.levels + (None,) * count,
        center=np.append(encoding.center, np.zeros(count)),
        scale=np.append(encoding.scale, np.ones(count)),
        ranges=None if ranges is None else np.vstack([ranges, np.full((count, 2), np.nan)]),
    )


def with_hidden_nodes(score: FittedScore) -> FittedScore:
    """For predictions, in which the hidden causes are columns like any other."""
    encoding = with_hidden_columns(score.encoding, score.n_hidden)
    return replace(score, columns=encoding.names, layout=Layout(encoding.names), encoding=encoding)


def with_empty_columns(data: Dataset, count: int) -> Dataset:
    return replace(
        data,
        names=data.names + hidden_names(data.names, count),
        values=np.pad(data.values, [(0, 0), (0, count)], constant_values=np.nan),
        levels=data.levels + (None,) * count,
        sides=None if data.sides is None else np.pad(data.sides, [(0, 0), (0, count)]),
    )


def _with_draws(data: Dataset, moments: Any, found: Factors) -> Dataset:
    """Encoded rows with a draw of their hidden causes. A missing cell counts as an average one."""
    is_label = np.array([levels is not None for levels in data.levels])
    values = np.where(np.isnan(data.values) & is_label, -1, data.values)
    centred = np.nan_to_num(moments.expand(values, range(data.n)) - moments.mean)
    noise = np.random.default_rng(0).normal(size=(len(values), found.size))
    draws = centred @ found.weights.T + noise @ np.linalg.cholesky(found.covariance).T
    return replace(with_empty_columns(data, found.size), values=np.hstack([data.values, draws]))

"""A fitted score: its variables, their encoding, its edge prior and its sufficient statistics."""

from dataclasses import replace
from typing import Any

import numpy as np

from bidag_sk.data.column_types import types_of
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.margins import Margin
from bidag_sk.estimators.storage.given import read_given, write_given
from bidag_sk.files.archive import Record, checked, newer
from bidag_sk.files.labels import read_labels, write_labels
from bidag_sk.files.values import read_estimator, write_estimator
from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.composite import ByEnvironment, ByNode, ByStep, Composite, DynamicLikelihood
from bidag_sk.scores.curved.likelihood import CurvedLikelihood
from bidag_sk.scores.curved.splines import Splines
from bidag_sk.scores.dbn import DBN
from bidag_sk.scores.discrete.counts import Rows
from bidag_sk.scores.discrete.likelihood import DiscreteLikelihood
from bidag_sk.scores.discrete.pseudo_counts import CellPrior
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.gaussian.likelihood import GaussianLikelihood
from bidag_sk.scores.gaussian.moments import Moments
from bidag_sk.scores.likelihood import Likelihood

_COMPOSITES = {"by node": ByNode, "by step": ByStep, "by environment": ByEnvironment}


def write_score(score: Any) -> Record:
    """The record of a fitted, built-in score."""
    record: Record = {"estimator": write_estimator(score)}  # First, as it refuses a user's score.
    fitted: FittedScore = score._fitted
    layout, encoding, likelihood = fitted.layout, fitted.encoding, fitted.likelihood
    record |= {
        "columns": write_labels(fitted.columns),
        "levels": [None if levels is None else write_labels(levels) for levels in encoding.levels],
        "given_as": write_given(encoding),
        "center": encoding.center,
        "scale": encoding.scale,
        "edge_penalty": float(score.edge_penalty_),
        "log_penalties": fitted.log_penalty,
        "margins": [_write_margin(encoding.margins.get(i)) for i in range(len(encoding.names))],
        "column_types": [list(each) for each in fitted.column_types],
        "environments": write_labels(fitted.environments),
        "set_in": fitted.set_in,
        "has_latent_cells": fitted.has_latent_cells,
    }
    if not isinstance(likelihood, DynamicLikelihood):
        return record | {"statistics": _write_statistics(likelihood), "dynamic": None}
    dynamic = {
        "base": write_estimator(score.base_),
        "n_static": int(layout.n_static),
        "n_dynamic": int(layout.n_dynamic),
        "same_structure": bool(layout.tied),
        "n_pairs": int(score.n_pairs_),
        "n_transitions": score._n_transitions,
        "initial_statistics": _write_statistics(likelihood.parts[0]),
        "middle_statistics": [_write_statistics(part) for part in likelihood.parts[1:-1]],
    }
    return record | {"statistics": _write_statistics(likelihood.parts[-1]), "dynamic": dynamic}


def read_score(record: Record) -> Any:
    """The inverse of `write_score`."""
    score, columns = read_estimator(record["estimator"]), read_labels(record["columns"])
    levels = tuple(None if each is None else read_labels(each) for each in record["levels"])
    center, scale = (checked(record[key], float, (len(levels),)) for key in ("center", "scale"))
    if isinstance(score, DBN):
        dynamic = record["dynamic"]
        n_static, n_dynamic = dynamic["n_static"], dynamic["n_dynamic"]
        parts = [
            dynamic["initial_statistics"],
            *dynamic.get("middle_statistics", []),
            record["statistics"],
        ]
        names = columns[: n_static + len(parts) * n_dynamic]
        layout = Layout(
            names, n_static, n_dynamic, dynamic["same_structure"], n_lags=len(parts) - 1
        )
        slices = (_read_statistics(x, len(levels) + k * n_dynamic) for k, x in enumerate(parts))
        likelihood: Likelihood = DynamicLikelihood(tuple(slices), layout)
        score.base_, score.n_pairs_ = read_estimator(dynamic["base"]), dynamic["n_pairs"]
        score._n_transitions = dynamic.get("n_transitions")
    else:
        layout, likelihood = Layout(columns), _read_statistics(record["statistics"], len(columns))
    encoding = Encoding(columns[: len(levels)], levels, center, scale)
    margins = {i: _read_margin(x) for i, x in enumerate(record.get("margins", [])) if x}
    encoding = read_given(record.get("given_as"), replace(encoding, margins=margins))
    unrecorded = [(kind, 0, "as the score takes it") for kind in types_of(encoding)]
    types = tuple((str(a), int(b), str(c)) for a, b, c in record.get("column_types", unrecorded))
    set_in = None if record.get("set_in") is None else checked(record["set_in"], int, (layout.n,))
    logs = checked(record["log_penalties"], float, (layout.n, layout.n))
    test = getattr(score, "base_", score).test
    score._fitted = FittedScore(
        columns,
        layout,
        encoding,
        likelihood,
        logs,
        test,
        column_types=types,
        environments=read_labels(record.get("environments", [])),
        set_in=set_in,
        has_latent_cells=bool(record.get("has_latent_cells")),
    )
    score.node_names_ = np.fromiter(layout.names, dtype=object, count=layout.n)
    score.edge_penalty_ = record["edge_penalty"]
    return score


def _write_margin(margin: Margin | None) -> Record | None:
    if margin is None:
        return None
    return vars(margin) | {"labels": margin.labels and write_labels(margin.labels)}


def _read_margin(record: Record) -> Margin:
    values = checked(record["values"], float, (-1,))
    return Margin(
        values,
        checked(record["edges"], float, (len(values) + 1,)),
        checked(record["centers"], float, values.shape),
        checked(record["tied"], bool, values.shape),
        record["labels"] and read_labels(record["labels"]),
        float(record["total"]),
    )


def _write_statistics(likelihood: Likelihood) -> Record:
    """All that a likelihood knows of the data, with its prior."""
    if isinstance(likelihood, Composite):
        kind = next(name for name, each in _COMPOSITES.items() if isinstance(likelihood, each))
        parts = [_write_statistics(part) for part in likelihood.parts]
        return {"kind": kind, "parts": parts, "which": getattr(likelihood, "which", None)}
    if isinstance(likelihood, DiscreteLikelihood):
        rows = likelihood.rows
        counted = {"codes": rows.codes, "weights": rows.weights, "n_levels": rows.levels}
        if len(likelihood.prior.shares):  # A kind of its own, which older releases refuse.
            return {"kind": "discrete marginal", **likelihood.prior._asdict(), **counted}
        return {"kind": "discrete", "chi": likelihood.prior.chi, **counted}
    if isinstance(likelihood, CurvedLikelihood):
        splines = [x and {"knots": x.knots, "heights": x.heights} for x in likelihood.splines]
        return {
            "kind": "curved",
            "splines": splines,
            "linear": _write_statistics(likelihood.linear),
        }
    assert isinstance(likelihood, GaussianLikelihood)
    moments, kept = likelihood.moments, likelihood.rows
    return {
        "kind": "gaussian",
        "am": likelihood.am,
        "aw_excess": likelihood.excess,
        "total_weight": moments.total,
        "mean": moments.mean,
        "scatter": moments.scatter,
        "contrasts": list(moments.contrasts),
        "constant": moments.constant,
        "spread": likelihood.spread,
        "rows": kept and {"values": kept.values, "weights": kept.weights},
    }


def _read_statistics(record: Record, n: int) -> Likelihood:
    """The likelihood of ``n`` nodes."""
    if record["kind"] in _COMPOSITES:
        parts = tuple(_read_statistics(part, n) for part in record["parts"])
        if record["kind"] == "by node":
            return ByNode(parts, checked(record["which"], np.int64, (-1,), below=len(parts)))
        return _COMPOSITES[record["kind"]](parts)
    if record["kind"] in ("discrete", "discrete marginal"):
        levels = checked(record["n_levels"], np.int64, (n,))
        weights = checked(record["weights"], float, (-1,))
        codes = checked(record["codes"], np.uint16, (n, len(weights)), below=levels[:, None])
        prior = CellPrior.uniform(record["chi"])
        if record["kind"] == "discrete marginal":
            shares = checked(record["shares"], float, (int(levels.sum()),))
            prior = CellPrior(prior.chi, shares, float(record["n_rows"]))
        return DiscreteLikelihood(Rows.arrange(codes, weights, levels), prior)
    if record["kind"] == "curved":
        splines = tuple(_read_splines(record["splines"][node]) for node in range(n))
        width = n + sum(len(each or ()) for each in splines)
        return CurvedLikelihood(_read_gaussian(record["linear"], width), splines)
    if record["kind"] != "gaussian":
        raise newer(f"statistics of the unknown kind {record['kind']!r}")
    return _read_gaussian(record, n)


def _read_splines(record: Record | None) -> Splines | None:
    if record is None:
        return None
    knots = checked(record["knots"], float, (-1,))
    return Splines(knots, checked(record["heights"], float, (len(knots), len(knots) - 2)))


def _read_gaussian(record: Record, n: int) -> GaussianLikelihood:
    contrasts = tuple(record["contrasts"][node] for node in range(n))
    width = sum(1 if block is None else block.shape[1] for block in contrasts)
    moments = Moments(
        total=record["total_weight"],
        mean=checked(record["mean"], float, (width,)),
        scatter=checked(record["scatter"], float, (width, width)),
        contrasts=contrasts,
        constant=checked(record["constant"], np.int64, (-1,), below=n),
    )
    rows = record.get("rows") and _read_rows(record["rows"], contrasts)
    spread = None if record.get("spread") is None else checked(record["spread"], float, (width,))
    return GaussianLikelihood(moments, record["am"], record["aw_excess"], rows, spread)


def _read_rows(record: Record, contrasts: tuple[np.ndarray | None, ...]) -> Dataset:
    """Encoded rows. Positions stand in for their names and labels, which the encoding has."""
    weights = checked(record["weights"], float, (-1,))
    values = checked(record["values"], float, (len(weights), len(contrasts)))
    levels = tuple(None if block is None else tuple(range(len(block))) for block in contrasts)
    return Dataset(tuple(range(len(levels))), values, levels, weights)

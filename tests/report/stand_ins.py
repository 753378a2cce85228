"""Fitted models that are given by hand what gates, formulas and hidden causes add to a fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from bidag_sk import FixedNetwork, MixedScore
from bidag_sk.data.findings import Finding, as_checks
from bidag_sk.estimators.base import result_of
from bidag_sk.posterior import population
from bidag_sk.posterior.networks import Models


def given(frozen, **attributes):
    for name, value in attributes.items():
        object.__setattr__(frozen, name, value)


def stability_of(rows):
    shares = ["share_edge", "share_forward", "share_reverse"]
    return pd.DataFrame(rows, columns=["parent", "child", *shares])


def with_formula():
    a, b, *noise = np.random.default_rng(0).normal(size=(4, 300))
    X = pd.DataFrame({"a": a, "b": b, "total": a + b + noise[0] / 5, "y": a + b + noise[1]})
    model = FixedNetwork([("a", "total"), ("b", "total"), ("total", "y")], MixedScore()).fit(X)
    model.data_checks_ = as_checks([Finding("computed column", ("a", "b", "total"), "A sum.")])
    return model


def with_gate():
    """Of 40% who smoke, each has a brand, and an amount of about 10. It adds twice that to y."""
    rng, smokes = np.random.default_rng(0), np.arange(2000) % 5 < 2
    amount = rng.normal(10, 2, 2000)
    X = pd.DataFrame({"smokes": np.where(smokes, "yes", "no"), "amount": amount})
    X["brand"], X["y"] = np.resize(["p", "q", "q", "q"], 2000), 2 * amount + rng.normal(size=2000)
    edges = [("smokes", "amount"), ("smokes", "brand"), ("amount", "y")]
    model = FixedNetwork(edges, MixedScore()).fit(X)
    encoding = result_of(model).score.encoding
    constants = {1: encoding.encode_value(1, 0.0, "none"), 2: 0.0}
    gates = {k: SimpleNamespace(column=0, values=("no",), constant=x) for k, x in constants.items()}
    given(encoding, gates=gates)
    return model


def with_hidden_cause(monkeypatch):
    """A model of a, b, c and d with a hidden cause; and the same with that cause as a column."""
    mood, *noise = np.random.default_rng(0).normal(size=(5, 1000))
    X = pd.DataFrame(np.outer(mood, [1.3, -1, 0.6, 0]) + np.transpose(noise), columns=[*"abcd"])
    X["d"] += X["c"]
    edges = [("c", "d"), *(("mood", name) for name in X)]
    full = FixedNetwork(edges, MixedScore()).fit(X.assign(mood=mood))
    model = FixedNetwork(edges[:1], MixedScore()).fit(X)
    whole, score = result_of(full), result_of(model).score
    given(score, n_hidden=1)
    conditional = whole.score.likelihood.conditional
    given(score.likelihood, conditional=lambda v, parents: conditional(v, np.append(parents, 4)))
    monkeypatch.setattr(
        population, "Models", lambda *_: Models(whole.score, whole.sample.unfolded())
    )
    model.hidden_loadings = lambda: pd.DataFrame([[0.8, -0.7, 0.5, 0.0]], ["mood"], X.columns)
    model._summary_lines = list  # They would rate changes of the graph.
    return model, full

"""Put the page together."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata, resources
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from bidag_sk.arguments import check_scalar
from bidag_sk.plotting.inputs import require
from bidag_sk.report.markup import Markup, tag
from bidag_sk.report.network import edge_table, network_key, network_svg
from bidag_sk.report.verdict import evidence, verdict_on

# The browser itself then refuses any request.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def render_report(
    model: Any,
    *,
    title: str,
    command: str | None = None,
    notes: Sequence[str] = (),
    threshold: float = 0.5,
) -> str:
    """The page for a fitted estimator, to be saved as UTF-8.

    ``title``, ``command`` and ``notes`` are plain text. The slider starts at ``threshold``. It
    goes down to 0.05, or to ``threshold`` if that is lower, but never below 0.01.
    """
    require(model, "dag_", "A report needs a fitted estimator")
    check_scalar(threshold, "threshold", Real, min_val=0, max_val=1)
    verdict = verdict_on(model)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _resource("report.css")),
    )
    size = f"{type(model).__name__} on {len(model.dag_)} variables"
    body = tag(
        "body",
        tag("h1", title),
        tag("ul", *(tag("li", note) for note in (size, *notes)), class_="notes"),
        tag(
            "p",
            tag("strong", verdict.headline),
            f" {verdict.meaning}",
            id="verdict",
            class_="good" if verdict.is_good else "poor",
        ),
        _results(model, max(float(threshold), 0.01)),
        tag("section", tag("h2", "Convergence"), *evidence(model)),
        _settings(model, command),
        tag("script", _resource("report.js")),
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _resource(name: str) -> Markup:
    """A file of this package, to be embedded as it is."""
    return Markup((resources.files("bidag_sk.report") / name).read_text(encoding="utf-8"))


def _results(model: Any, threshold: float) -> Markup:
    """The network and its table, under the slider that filters them."""
    lowest, has_probabilities = min(threshold, 0.05), hasattr(model, "edge_posteriors_")
    table = model.edge_table(lowest)
    caution = "An arrow is causal only if, among other things, no common cause was left out."
    if has_probabilities:
        controls, key = [_slider(table, lowest, threshold)], [network_key()]
        about = "An arrow joins variables that depend directly on each other, the likelier way."
        columns = (
            "“Joined” is the probability of an edge either way: the sum of the next two columns."
        )
    else:
        controls, key = [], []
        about = "The best network found. Others, with some arrows reversed, may fit just as well."
        columns = "A search gives no probabilities, so there is no threshold to set."
    return tag(
        "section",
        tag("h2", "Network"),
        tag("p", f"{about} {caution} Point at a variable to pick out its edges."),
        *controls,
        tag("div", network_svg(model, table, threshold), class_="drawing"),
        *key,
        tag("h2", "Edges"),
        tag("p", f"{columns} Click a heading to sort."),
        tag("div", edge_table(table, threshold, has_probabilities), class_="listing"),
    )


def _slider(table: pd.DataFrame, lowest: float, threshold: float) -> Markup:
    """The threshold's control, and the number of edges that pass it."""
    step = 0.01 if round(threshold, 2) == threshold else "any"
    return tag(
        "div",
        tag("label", "Show edges with probability at least", for_="threshold"),
        tag("input", id="threshold", type="range", min=lowest, max=1, step=step, value=threshold),
        tag("output", f"{threshold:g}", id="level", for_="threshold"),
        tag("span", "Edges shown: ", tag("b", (table.p_edge >= threshold).sum(), id="count")),
        class_="controls",
    )


def _settings(model: Any, command: str | None) -> Markup:
    """What it takes to repeat the run."""
    parts = [tag("h2", "Settings")]
    if command is not None:
        parts += [tag("p", "This command repeats the run:"), tag("pre", command, id="command")]
    parameters = [f"    {k}={_source(v)},\n" for k, v in model.get_params(deep=False).items()]
    call = f"{type(model).__name__}(\n{''.join(parameters)})"
    versions = []
    for name in ("bidag-sk", "numpy", "numba", "scikit-learn"):
        with suppress(metadata.PackageNotFoundError):  # A checkout need not be installed.
            versions.append(f"{name} {metadata.version(name)}")
    versions.append(f"Python {sys.version.split()[0]}")
    return tag(
        "section",
        *parts,
        tag("pre", model.summary()),
        tag("details", tag("summary", "Every parameter"), tag("pre", call, id="parameters")),
        tag("p", f"Made with {', '.join(versions)}.", id="versions"),
    )


def _source(value: Any) -> str:
    """A parameter in full. scikit-learn's and NumPy's own forms leave out parts of long ones."""
    if isinstance(value, BaseEstimator):
        inner = ", ".join(f"{k}={_source(v)}" for k, v in value.get_params(deep=False).items())
        return f"{type(value).__name__}({inner})"
    if isinstance(value, pd.DataFrame):
        axes = f"index={value.index.tolist()}, columns={value.columns.tolist()}"
        return f"DataFrame({_source(value.to_numpy())}, {axes})"
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 40_000 else f"<array of shape {value.shape}>"
    return repr(value)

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
from bidag_sk.data.findings import findings_of
from bidag_sk.estimators.wording import describe_targets, describe_transitions
from bidag_sk.plotting.inputs import require
from bidag_sk.report import modelling
from bidag_sk.report.markup import Markup, counted, tag
from bidag_sk.report.network import network_section
from bidag_sk.report.pairs import edge_section, in_words, read_pairs
from bidag_sk.report.verdict import Verdict, evidence, message_of, verdict_on

# The browser itself then refuses any request.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_LOWEST_LISTED = 0.05  # As in `edge_table`.
_LOWEST_THRESHOLD = 0.01  # At 0, every pair of variables would be drawn.


def render_report(
    model: Any,
    *,
    title: str,
    command: str | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    threshold: float = 0.5,
) -> str:
    """The page for a fitted estimator, to be saved as UTF-8.

    ``title``, ``command``, ``notes`` and ``warnings`` are plain text. The slider starts at
    ``threshold``. It goes down to 0.05, or to ``threshold`` if that is lower, but never below 0.01.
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
    threshold = max(float(threshold), _LOWEST_THRESHOLD)
    lowest = min(threshold, _LOWEST_LISTED)
    pairs = read_pairs(model, lowest)
    message = message_of(model, warnings)
    found = modelling.cautions(model, [text for text in warnings if text != message])
    size = f"{type(model).__name__} on {counted(len(model.dag_), 'variable')}"
    notes = [size, *notes, *describe_transitions(model.structure_score_)]
    targets = [tag("p", f"{line}.", class_="targets") for line in describe_targets(model)]
    body = tag(
        "body",
        tag("h1", title),
        tag("ul", *(tag("li", note) for note in notes), class_="notes"),
        *_standing(verdict, message, len(found)),
        tag("section", tag("h2", "Findings"), *in_words(model, pairs), *targets),
        network_section(model, pairs, threshold, lowest),
        modelling.variables_section(model),
        modelling.checks_section(model, found),
        modelling.assumptions_section(model),
        edge_section(model, pairs, threshold, lowest),
        _diagnostics(model, verdict, message),
        _settings(model, command),
        tag("script", _resource("report.js")),
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _resource(name: str) -> Markup:
    """A file of this package, to be embedded as it is."""
    return Markup((resources.files("bidag_sk.report") / name).read_text(encoding="utf-8"))


def _standing(verdict: Verdict, message: str, n_cautions: int) -> list[Markup]:
    """How far the findings can be trusted. Only a reason for doubt stands out."""
    text = f" {verdict.meaning}" + f" {message}" * (not verdict.is_good)
    class_ = None if verdict.is_good else "caution"
    parts = [tag("p", tag("strong", verdict.headline), text, id="verdict", class_=class_)]
    if n_cautions:
        link = tag("a", f"See {counted(n_cautions, 'caution')} about the data", href="#checks")
        parts.append(tag("p", link, " before you rely on these findings.", class_="caution"))
    return parts


def _diagnostics(model: Any, verdict: Verdict, message: str) -> Markup:
    """The evidence for the verdict, folded away if that is good."""
    parts = tag("summary", verdict.headline), *evidence(model, message)
    details = tag("details", *parts, id="diagnostics", open=None if verdict.is_good else "")
    return tag("section", tag("h2", "Convergence"), details)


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
        tag(
            "details",
            tag("summary", "The fit's summary, and every parameter"),
            tag("pre", _summary_without_checks(model)),
            tag("pre", call, id="parameters"),
        ),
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


def _summary_without_checks(model: Any) -> str:
    """The findings of the checks have a section of their own."""
    messages = {finding.message for finding in findings_of(model) or ()}
    return "\n".join(line for line in model.summary().split("\n") if line not in messages)

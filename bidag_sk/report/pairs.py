"""The pairs of variables that a fit joins: in sentences, in a table and as a file."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.estimators.base import result_of
from bidag_sk.files.write import to_csv_text
from bidag_sk.plotting.findings import (
    STRENGTHS,
    SURE_DIRECTION,
    fixed_shares,
    has_probabilities,
    is_given,
    pairs_of,
)
from bidag_sk.plotting.labels import plain
from bidag_sk.report.markup import Markup, classes, counted, tag

LIKELY, NEAR_CERTAIN = 0.5, 0.9  # The levels that `summary` counts too.
SIGN_CLASSES = {1: "positive", -1: "negative", 0: None}
_N_SENTENCES = 7  # More would push the network off the first screen.
_HEADINGS = {
    "parent": "Parent",
    "child": "Child",
    "p_edge": "Joined",
    "p_forward": "Parent → child",
    "p_reverse": "Child → parent",
    "p_fixed": "Direction fixed",
    "strength": "Strength",
    "strength_low": "From",
    "strength_high": "To",
    "in_map": "In best DAG",
}


def read_pairs(model: Any, lowest: float) -> pd.DataFrame:
    """`pairs_of`, with the probability that a direction is fixed, and whether that ``is_sure``.

    An edge ``is_repeat`` if it is the first slice's copy of an edge in the later one. It
    ``is_unsettled`` if the chains converged at neither end.
    """
    pairs = pairs_of(model, lowest)
    fixed = fixed_shares(model)[pairs.a, pairs.b]
    repeats = ~result_of(model).layout.fold(np.ones(model.dag_.shape, dtype=bool))[pairs.a, pairs.b]
    unsettled = getattr(model, "diagnostics_", {}).get("unsettled", ())
    is_rough = np.array([name in unsettled for name in model.node_names_])
    return pairs.assign(
        p_fixed=fixed,
        is_sure=fixed >= SURE_DIRECTION,
        is_repeat=repeats,
        is_unsettled=is_rough[pairs.a] & is_rough[pairs.b],
    )


def in_words(model: Any, pairs: pd.DataFrame) -> list[Markup]:
    """How much was found, and the clearest edges."""
    likely = pairs[~(pairs.p_edge < LIKELY)]
    if likely.empty and has_probabilities(model):
        return [tag("p", "No pair of variables is more likely joined than not.", id="findings")]
    edges = counted(len(likely), "edge")
    directions = f"The direction is determined for {likely.is_sure.sum()} of {len(likely)}."
    if is_given(model):
        count = f"The given network has {edges}."
    elif has_probabilities(model):
        n_certain = (likely.p_edge >= NEAR_CERTAIN).sum()
        count = (
            f"The data support {edges} at a probability of {LIKELY} or more, and "
            f"{n_certain or 'none'} at {NEAR_CERTAIN} or more. {directions}"
        )
    else:
        count = f"The best network found has {edges}. {directions}"
    likely = likely[~likely.is_repeat]
    # Near-certain edges come first, and among them arrows, and among those the strong ones.
    keys = [-likely.strength.abs().fillna(0), ~likely.is_sure, likely.p_edge < NEAR_CERTAIN]
    first = likely.iloc[np.lexsort(keys)[:_N_SENTENCES]]
    text = count + " The clearest are:" * (len(first) < len(likely))
    parts = [
        tag("p", text, id="findings"),
        tag("ul", *(_sentence(model, row) for row in first.itertuples()), id="clearest"),
    ]
    held = "Each sign holds with the other parents kept fixed, so a plain correlation may differ."
    return parts + [tag("p", tag("small", held))] * bool(first.sign.any())


def pair_in_words(row: Any) -> str:
    """Two names, with an arrow only if the direction is sure."""
    return f"{plain(row.parent)} {'→' if row.is_sure else '—'} {plain(row.child)}"


def numbers_in_words(row: Any) -> str:
    """What is known of one pair."""
    facts = [] if np.isnan(row.strength) else [f"strength {_signed(row.strength)}"]
    facts += [] if np.isnan(row.p_edge) else [f"probability {row.p_edge:.2f}"]
    facts += ["direction undetermined"] * (not row.is_sure)
    return ", ".join(facts + ["unsettled: another run may differ"] * bool(row.is_unsettled))


def edge_section(model: Any, pairs: pd.DataFrame, threshold: float, lowest: float) -> Markup:
    """The whole table, with its search box, its download and the meaning of its columns."""
    left_out = ["p_edge", "p_forward", "p_reverse", "in_map"] * (not has_probabilities(model))
    left_out += ["p_fixed"] * is_given(model)
    left_out += STRENGTHS * bool(pairs.strength.isna().all())
    columns = [column for column in _HEADINGS if column not in left_out]
    if is_given(model):
        about = "The edges as they were given."
    elif not has_probabilities(model):
        about = "“Direction fixed” is 1 if all networks that fit equally well agree on the arrow."
    else:
        about = (
            f"Every pair with a probability of at least {lowest:g}; those too unlikely to be drawn "
            "are grey. “Joined” is the probability of an edge either way: the sum of the next two "
            "columns. “Direction fixed” is the probability, given the edge, that it points from "
            "parent to child in all networks that fit equally well."
        )
    if "strength" in columns:
        about += (
            " “Strength” is the change in the child for one of the parent, both in standard "
            "deviations, with the child's other parents held fixed. “From” and “To” give its "
            "90% interval. It is empty where there is no sign, as for unordered categories."
        )
    csv = base64.b64encode(to_csv_text(pairs[columns]).encode(errors="replace")).decode()
    link = f"data:text/csv;charset=utf-8;base64,{csv}"
    controls = tag(
        "div",
        tag("input", id="search", type="search", placeholder="Search", aria_label="Search by name"),
        tag("span", "Rows: ", tag("b", len(pairs), id="rows")),
        tag("a", "Download CSV", id="download", download="edges.csv", href=link),
        class_="controls",
    )
    listing = tag("div", _table(pairs, columns, threshold), class_="listing")
    text = tag("p", f"{about} Click a heading to sort.")
    return tag("section", tag("h2", "Edges"), text, controls, listing)


def filter_marks(name: str, row: Any, threshold: float) -> dict[str, Any]:
    """What the slider needs of an edge or a row. They start right without the script too."""
    return {
        "class_": classes(name, SIGN_CLASSES[row.sign], row.p_edge < threshold and "below"),
        "data_p": None if np.isnan(row.p_edge) else repr(float(row.p_edge)),
    }


def _sentence(model: Any, row: Any) -> Markup:
    """One edge. The words hold whichever way it points."""

    def side(name: Any, node: int, sign: int) -> str:
        levels = result_of(model).score.encoding.levels[result_of(model).layout.variable(node)]
        if levels is not None and len(levels) == 2:
            return f"{plain(name)} = {plain(levels[int(sign > 0)])}"
        return f"{'higher' if sign > 0 else 'lower'} {plain(name)}"

    parts: list[Any] = [tag("b", pair_in_words(row))]
    if row.sign:
        words = f"{side(row.parent, row.a, 1)} goes with {side(row.child, row.b, row.sign)}"
        parts += [": ", tag("span", words, class_=SIGN_CLASSES[row.sign])]
    return tag("li", *parts, " ", tag("small", numbers_in_words(row)))


def _table(pairs: pd.DataFrame, columns: list[str], threshold: float) -> Markup:
    """The table, with a button in each heading that sorts by it."""
    headings = [
        tag(
            "th",
            tag("button", _HEADINGS[column], type="button"),
            scope="col",
            class_=None if column in ("parent", "child") else "number",
            aria_sort="descending" if column == "p_edge" else None,
        )
        for column in columns
    ]
    rows = [
        tag(
            "tr",
            *(_cell(column, getattr(row, column)) for column in columns),
            **filter_marks("row", row, threshold),
        )
        for row in pairs.itertuples()
    ]
    return tag("table", tag("thead", tag("tr", *headings)), tag("tbody", *rows), id="edges")


def _cell(column: str, value: Any) -> Markup:
    """A name, or a value with the number by which it sorts."""
    if column in ("parent", "child"):
        return tag("td", plain(value))
    if np.isnan(value):
        return tag("td")
    if column == "in_map":
        text = "yes" if value else "no"
    else:
        text = _signed(value) if column in STRENGTHS else f"{value:.3f}"
    return tag(
        "td", text, data_value=f"{value:.6g}", class_=classes(column == "strength" and column)
    )


def _signed(value: float) -> str:
    return f"{value:+.2f}".replace("-", "−")

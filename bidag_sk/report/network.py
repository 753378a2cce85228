"""The network, marked up so that the slider can filter it and a click can pick a variable."""

from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.estimators.base import result_of
from bidag_sk.graphs.layout import Layout
from bidag_sk.plotting.findings import (
    SIGNS,
    SURE_DIRECTION,
    has_probabilities,
    is_given,
    stroke_for,
)
from bidag_sk.plotting.labels import LINE_HEIGHT, plain
from bidag_sk.plotting.placement import FONT_SIZE, Route
from bidag_sk.plotting.scene import Edge, Scene, Stroke, width_for
from bidag_sk.report.markup import Markup, tag
from bidag_sk.report.pairs import (
    LIKELY,
    SIGN_CLASSES,
    filter_marks,
    numbers_in_words,
    pair_in_words,
)

_ZOOM = 1.35  # Pixels per point, where the page is wide enough.
_MIN_ZOOM = 0.6  # Smaller names cannot be read, so the drawing scrolls.
_MIN_ROUTED = 25  # In a small network, unlikely edges can avoid the nodes too.


def network_section(model: Any, pairs: pd.DataFrame, threshold: float, lowest: float) -> Markup:
    """The drawing, under its controls and its key."""
    layout = result_of(model).layout
    names = [tag("option", plain(name), value=node) for node, name in enumerate(layout.names)]
    everything = tag("option", "All variables", value="")
    controls = _slider(pairs, lowest, threshold) if has_probabilities(model) else []
    controls.append(tag("select", everything, *names, id="around", aria_label="Variable"))
    sure = f" it is at least {SURE_DIRECTION:.0%} probable that" * has_probabilities(model)
    about = (
        "An edge joins two variables that depend on each other directly, and not just through "
        f"the others. It has an arrowhead only if{sure} all networks that fit equally well agree "
        "on its direction."
    )
    if is_given(model):
        about = "The arrows are as they were given. Their signs come from the data."
    about += " Click a variable to see its neighbours alone, and click it again to go back."
    return tag(
        "section",
        tag("h2", "Network"),
        tag("p", about),
        tag("div", *controls, class_="controls"),
        _key(model, pairs),
        tag(
            "div",
            _drawing(layout, pairs, threshold),
            tag("svg", id="neighbourhood", class_="hidden", font_size=FONT_SIZE),
            class_="drawing",
        ),
        id="picture",
    )


def _slider(pairs: pd.DataFrame, lowest: float, threshold: float) -> list[Markup]:
    """The threshold's control, and the number of edges that pass it."""
    step = 0.01 if round(threshold, 2) == threshold else "any"
    return [
        tag("label", "Draw edges with probability at least", for_="threshold"),
        tag("input", id="threshold", type="range", min=lowest, max=1, step=step, value=threshold),
        tag("output", f"{threshold:g}", id="level", for_="threshold"),
        tag("span", "Edges: ", tag("b", (pairs.p_edge >= threshold).sum(), id="count")),
    ]


def _drawing(layout: Layout, pairs: pd.DataFrame, threshold: float) -> Markup:
    """Every edge of the table. The nodes stay put, in the layout of the likeliest edges."""
    rows = list(pairs.itertuples())
    edges = [
        Edge(row.a, row.b, stroke_for(row.p_edge, row.sign, "filled" if row.is_sure else None))
        for row in rows
    ]
    scene = Scene(layout, np.arange(layout.n), edges)
    n_likely = int((~(pairs.p_edge < min(threshold, LIKELY))).sum())
    # A page scrolls downwards, so a large network is drawn tall.
    placement = scene.place(1.3 if layout.n < 50 else 0.85, max(n_likely, _MIN_ROUTED))
    width, height = placement.size

    parts = []
    for title, box in placement.slices.items():
        label = tag("text", title, x=f"{box[0] + 6:.1f}", y=f"{10 - box[3]:.1f}")
        parts.append(tag("g", _rectangle(box), label, class_="slice"))
    for edge, route, row in zip(edges, placement.routes, rows, strict=True):
        hint = tag("title", f"{pair_in_words(row)}\n{numbers_in_words(row)}")
        marks = filter_marks("edge", row, threshold)
        shapes = _arrow(route, edge.stroke)
        parts.append(tag("g", hint, *shapes, data_ends=f"{row.a} {row.b}", **marks))
    for node, (text, box) in enumerate(zip(scene.labels, placement.boxes, strict=True)):
        parts.append(tag("g", _rectangle(box), *_label(text, box), class_="node", data_node=node))
    return tag(
        "svg",
        *parts,
        id="network",
        role="img",
        aria_label="The network. The table below lists its edges.",
        viewBox=f"0 {-height:.1f} {width:.1f} {height:.1f}",
        style=f"max-width:{_ZOOM * width:.0f}px;min-width:{_MIN_ZOOM * width:.0f}px",
        font_size=FONT_SIZE,
    )


def _key(model: Any, pairs: pd.DataFrame) -> Markup:
    """What colours, arrowheads and widths mean."""
    line = np.array([[0, 0], [8, 0], [16, 0], [24, 0]])
    head = np.array([[33, 0], [24, 3.7], [24, -3.7]])
    plain_line = Stroke(head=None)
    meanings = [(SIGNS[sign][0], plain_line, sign) for sign in SIGNS if pairs.sign.any()]
    if not is_given(model):
        meanings += [("Direction determined", Stroke(), 0), ("Undetermined", plain_line, 0)]
    for p in (1, LIKELY) * has_probabilities(model):
        meanings.append((f"Probability {p}", plain_line._replace(width=width_for(p)), 0))
    items = []
    for meaning, stroke, sign in meanings:
        shapes = _arrow(Route(line, head if stroke.head else None), stroke)
        sample = tag("svg", *shapes, viewBox="0 -6 35 12", class_=SIGN_CLASSES[sign])
        items.append(tag("li", sample, meaning))
    return tag("ul", *items, class_="key")


def _points(points: np.ndarray) -> str:
    """Coordinates for SVG, whose y points down."""
    return " ".join(f"{x:.1f},{-y:.1f}" for x, y in points)


def _arrow(route: Route, stroke: Stroke) -> list[Markup]:
    """The line of an edge, and its arrowhead if it has one."""
    path = f"M{_points(route.curve[:1])}C{_points(route.curve[1:])}"
    line = tag("path", d=path, stroke_width=f"{stroke.width:.2f}")
    if route.head is None:
        return [line]
    return [line, tag("polygon", points=_points(route.head))]


def _rectangle(box: np.ndarray) -> Markup:
    """A box with rounded corners."""
    x, y, width, height = (f"{v:.1f}" for v in (box[0], -box[3], *(box[2:] - box[:2])))
    return tag("rect", x=x, y=y, width=width, height=height, rx=4)


def _label(text: str, box: np.ndarray) -> list[Markup]:
    """The lines of a name, centred in its box."""
    lines, (x, y) = text.split("\n"), (box[:2] + box[2:]) / 2
    offsets = (np.arange(len(lines)) - (len(lines) - 1) / 2) * LINE_HEIGHT * FONT_SIZE
    return [
        tag("text", line, x=f"{x:.1f}", y=f"{offset - y:.1f}")
        for line, offset in zip(lines, offsets, strict=True)
    ]

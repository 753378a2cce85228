"""The network and the edge table, marked up so that the slider can filter both."""

from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.graphs.convert import positions_of
from bidag_sk.plotting.labels import LINE_HEIGHT, plain
from bidag_sk.plotting.placement import FONT_SIZE, Route
from bidag_sk.plotting.scene import SURE_DIRECTION, Edge, Scene, Stroke, stroke_for, width_for
from bidag_sk.report.markup import Markup, tag

_ZOOM = 1.35  # Pixels per point, where the page is wide enough.
_HEADINGS = {
    "parent": "Parent",
    "child": "Child",
    "p_edge": "Joined",
    "p_forward": "Parent → child",
    "p_reverse": "Child → parent",
    "in_map": "In best DAG",
}


def network_svg(model: Any, table: pd.DataFrame, threshold: float) -> Markup:
    """Every edge of the table. The nodes stay put, in the layout of the likeliest edges."""
    layout, rows = model._layout, list(table.itertuples())
    ends = [positions_of(table[end], layout.names, end).tolist() for end in ("parent", "child")]
    edges = [
        Edge(a, b, Stroke() if np.isnan(row.p_edge) else stroke_for(row.p_forward, row.p_reverse))
        for a, b, row in zip(*ends, rows, strict=True)
    ]
    scene = Scene(layout, np.arange(layout.n), edges)
    n_likely = int((~(table.p_edge < min(threshold, 0.5))).sum())
    # A page scrolls downwards, so a large network is drawn tall.
    placement = scene.place(1.3 if layout.n < 50 else 0.85, n_routed=max(n_likely, 25))
    width, height = placement.size

    parts = []
    for title, box in placement.slices.items():
        label = tag("text", title, x=f"{box[0] + 6:.1f}", y=f"{10 - box[3]:.1f}")
        parts.append(tag("g", _rectangle(box), label, class_="slice"))
    for (a, b, stroke), route, row in zip(edges, placement.routes, rows, strict=True):
        p = _probability(row.p_edge)
        hint = f"{plain(row.parent)} → {plain(row.child)}" + (f": {row.p_edge:.2f}" if p else "")
        shapes = [tag("title", hint), *_arrow(route, stroke)]
        class_ = _classes("edge", row.p_edge, threshold)
        parts.append(tag("g", *shapes, class_=class_, data_p=p, data_ends=f"{a} {b}"))
    for node, (text, box) in enumerate(zip(scene.labels, placement.boxes, strict=True)):
        parts.append(tag("g", _rectangle(box), *_label(text, box), class_="node", data_node=node))
    return tag(
        "svg",
        *parts,
        id="network",
        role="img",
        aria_label="The network. The table below lists its edges.",
        viewBox=f"0 {-height:.1f} {width:.1f} {height:.1f}",
        style=f"max-width:{_ZOOM * width:.0f}px;min-width:{0.6 * width:.0f}px",
        font_size=FONT_SIZE,
    )


def network_key() -> Markup:
    """What widths and arrowheads mean."""
    line = np.array([[0, 0], [8, 0], [16, 0], [24, 0]])
    head = np.array([[33, 0], [24, 3.7], [24, -3.7]])
    meanings = {
        "Probability 1": Stroke(width=width_for(1), head=None),
        "Probability 0.5": Stroke(width=width_for(0.5), head=None),
        f"Direction at least {SURE_DIRECTION:.0%} sure": Stroke(),
        "Direction uncertain": Stroke(head="open"),
    }
    items = []
    for meaning, stroke in meanings.items():
        shapes = _arrow(Route(line, head if stroke.head else None), stroke)
        items.append(tag("li", tag("svg", *shapes, viewBox="0 -6 35 12"), meaning))
    return tag("ul", *items, class_="key")


def edge_table(table: pd.DataFrame, threshold: float, has_probabilities: bool) -> Markup:
    """The table, with a button in each heading that sorts by it."""
    columns = list(_HEADINGS) if has_probabilities else ["parent", "child"]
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
            class_=_classes("row", row.p_edge, threshold),
            data_p=_probability(row.p_edge),
        )
        for row in table.itertuples()
    ]
    return tag("table", tag("thead", tag("tr", *headings)), tag("tbody", *rows), id="edges")


def _cell(column: str, value: Any) -> Markup:
    """A name, or a value with the number by which it sorts."""
    if column in ("parent", "child"):
        return tag("td", plain(value))
    text = ("yes" if value else "no") if column == "in_map" else f"{value:.3f}"
    return tag("td", text, data_value=f"{value:.6g}")


def _probability(p: float) -> str | None:
    """The exact value that the slider is compared with. A search has none."""
    return None if np.isnan(p) else repr(float(p))


def _classes(name: str, p: float, threshold: float) -> str:
    """Edges below the threshold start hidden, so the page is right without its script too."""
    return f"{name} below" if p < threshold else name


def _points(points: np.ndarray) -> str:
    """Coordinates for SVG, whose y points down."""
    return " ".join(f"{x:.1f},{-y:.1f}" for x, y in points)


def _arrow(route: Route, stroke: Stroke) -> list[Markup]:
    """The line of an edge, and its arrowhead if it has one."""
    path = f"M{_points(route.curve[:1])}C{_points(route.curve[1:])}"
    line = tag("path", d=path, stroke_width=f"{stroke.width:.2f}")
    if route.head is None:
        return [line]
    return [line, tag("polygon", points=_points(route.head), class_=stroke.head)]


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

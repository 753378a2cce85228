"""Where the nodes and edges of a drawing go. Lengths are in points, and y points up.

Graphviz is given numbers and sizes only, so no name can be taken for its syntax.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bidag_sk.plotting.labels import LINE_HEIGHT, width_of

FONT_SIZE = 10.0
SLICE_TITLES = ("Static", "First slice", "Later slice")
MAX_ROUTED = 300  # Graphviz's time grows steeply with the number of edges.
_HEAD_LENGTH, _HEAD_WIDTH = 9.0, 7.5
_MARGIN = 6.0


class Route(NamedTuple):
    """An edge: the control points of cubic Bézier curves, and the corners of any arrowhead."""

    curve: np.ndarray
    head: np.ndarray | None


class Placement(NamedTuple):
    """A drawing that starts at the origin. A box is ``left, bottom, right, top``."""

    size: np.ndarray
    boxes: np.ndarray
    routes: list[Route]
    slices: dict[str, np.ndarray]


def place(
    labels: Sequence[str],
    edges: Sequence[tuple[int, int, bool]],
    tiers: np.ndarray | None,
    aspect: float,
    n_routed: int = MAX_ROUTED,
) -> Placement:
    """Lay out in layers, downwards or rightwards as best fills a frame of the given aspect.

    An edge is ``parent, child, directed``. The first ``n_routed`` shape the layers and avoid the
    nodes; the others are plain arcs. ``tiers`` gives the slice of each node of a dynamic network.
    """
    if not labels:
        return Placement(np.array([72.0, 36.0]), np.empty((0, 4)), [], {})
    sizes = np.array([_node_size(label) for label in labels])
    options = [_layers(sizes, edges[:n_routed], tiers, way) for way in ("TB", "LR")]
    best = min(options, key=lambda option: max(option.size[0] / aspect, option.size[1]))
    arcs = [_arc(best.boxes[a], best.boxes[b], directed) for a, b, directed in edges[n_routed:]]
    return _framed(best.boxes, best.routes + arcs, best.slices)


def _node_size(label: str) -> tuple[float, float]:
    """The width and height of the box around a label."""
    width = max(1.06 * FONT_SIZE * width_of(label) + 12, 32)
    return width, FONT_SIZE * LINE_HEIGHT * (label.count("\n") + 1) + 10


def _layers(
    sizes: np.ndarray, edges: Sequence[tuple[int, int, bool]], tiers: np.ndarray | None, way: str
) -> Placement:
    """Graphviz's layered layout in one direction."""
    from pygraphviz import AGraph

    graph = AGraph(directed=True, strict=False, rankdir=way, nodesep=0.2, ranksep=0.45)
    graph.graph_attr.update(nslimit=10, mclimit=2 if len(edges) < 100 else 1)
    graph.node_attr.update(shape="box", fixedsize="true", label="")
    graph.edge_attr.update(arrowsize=_HEAD_LENGTH / 10)
    for node, (width, height) in enumerate(sizes / 72):
        graph.add_node(node, width=f"{width:.3f}", height=f"{height:.3f}", label="")
    for key, (parent, child, directed) in enumerate(edges):
        graph.add_edge(parent, child, key=str(key), dir="forward" if directed else "none")
    if tiers is None:
        graph.graph_attr.update(pack=12, packmode="graph")  # Or isolated nodes fill one long row.
    clusters = {} if tiers is None else _add_slices(graph, tiers, edges)
    graph.layout("dot")

    centres = np.array([_numbers(graph.get_node(node).attr["pos"]) for node in range(len(sizes))])
    boxes = np.hstack([centres - sizes / 2, centres + sizes / 2])
    routes = []
    for key, (parent, child, directed) in enumerate(edges):
        spline = graph.get_edge(parent, child, key=str(key)).attr["pos"]
        routes.append(_route(spline) if spline else _arc(boxes[parent], boxes[child], directed))
    slices = {title: _numbers(cluster.graph_attr["bb"]) for title, cluster in clusters.items()}
    return _framed(boxes, routes, slices)


def _add_slices(
    graph: Any, tiers: np.ndarray, edges: Sequence[tuple[int, int, bool]]
) -> dict[str, Any]:
    """Frame each slice, and keep the frames in order of time with hidden edges."""
    members = {int(tier): np.flatnonzero(tiers == tier).tolist() for tier in np.unique(tiers)}
    within = [(a, b) for a, b, _ in edges if tiers[a] == tiers[b]]
    parents, children = {a for a, _ in within}, {b for _, b in within}
    for tier, later in pairwise(members):
        gate = f"after{tier}"
        graph.add_node(gate, width=0.01, height=0.01, label="")
        for node in sorted(set(members[tier]) - parents):
            graph.add_edge(node, gate, style="invis", weight=0)
        for node in sorted(set(members[later]) - children):
            graph.add_edge(gate, node, style="invis", weight=0)
    graph.graph_attr.update(newrank="true", ranksep=0.3)
    return {
        SLICE_TITLES[tier]: graph.add_subgraph(nodes, name=f"cluster{tier}", margin=22)
        for tier, nodes in members.items()
    }


def _numbers(text: str) -> np.ndarray:
    """Graphviz's comma-separated coordinates."""
    return np.array(text.removeprefix("e,").split(","), dtype=float)


def _route(spline: str) -> Route:
    """Read a Graphviz spline, which starts with ``e,x,y`` if it has an arrow's tip."""
    points = np.array([_numbers(point) for point in spline.replace("\\\n", "").split()])
    if not spline.startswith("e,"):
        return Route(points, None)
    return Route(points[1:], _head(points[-1], points[0]))


def _head(base: np.ndarray, tip: np.ndarray) -> np.ndarray:
    """The triangle of an arrowhead."""
    wing = _across(tip - base) * _HEAD_WIDTH / 2 / max(float(np.hypot(*(tip - base))), 1e-9)
    return np.array([tip, base + wing, base - wing])


def _across(vector: np.ndarray) -> np.ndarray:
    """A vector turned by a right angle."""
    return np.array([-vector[1], vector[0]])


def _arc(source: np.ndarray, target: np.ndarray, directed: bool) -> Route:
    """A shallow arc between two boxes. A straight line would hide behind a row of nodes."""
    a, b = (source[:2] + source[2:]) / 2, (target[:2] + target[2:]) / 2
    bend = (a + b) / 2 + _across(b - a) * min(0.25, 70 / float(np.hypot(*(b - a))))

    def border(box: np.ndarray, centre: np.ndarray) -> np.ndarray:
        reach = np.abs(bend - centre) / (box[2:] - centre)
        return centre + (bend - centre) / max(reach.max(), 1.01)

    start, tip = border(source, a), border(target, b)
    end = tip + directed * _HEAD_LENGTH * (bend - b) / np.hypot(*(bend - b))
    curve = np.array([start, (start + 2 * bend) / 3, (end + 2 * bend) / 3, end])
    return Route(curve, _head(end, tip) if directed else None)


def _framed(boxes: np.ndarray, routes: list[Route], slices: dict[str, np.ndarray]) -> Placement:
    """Move a drawing to the origin, with a margin."""
    corners = [box.reshape(-1, 2) for box in (boxes, *slices.values())]
    points = np.vstack(corners + [_outline(route.curve) for route in routes])
    low = points.min(axis=0) - _MARGIN
    return Placement(
        points.max(axis=0) + _MARGIN - low,
        boxes - np.tile(low, 2),
        [Route(curve - low, None if head is None else head - low) for curve, head in routes],
        {title: box - np.tile(low, 2) for title, box in slices.items()},
    )


def _outline(curve: np.ndarray) -> np.ndarray:
    """Points along a curve. Its control points can lie far outside it."""
    t = np.linspace(0, 1, 9)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    return np.vstack([weights @ curve[k : k + 4] for k in range(0, len(curve) - 1, 3)])

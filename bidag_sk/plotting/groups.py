"""The networks of several groups or clusters side by side, in one layout."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from bidag_sk.arguments import check_scalar, check_switch
from bidag_sk.comparison.groups import Comparison, column_of
from bidag_sk.drawing import colours
from bidag_sk.drawing.pairs import LIKELY, convergence_notes, is_given, signed_levels
from bidag_sk.drawing.placement import FONT_SIZE, Placement, Route, width_of
from bidag_sk.drawing.scene import Edge, Scene, Stroke, most_edges, width_for
from bidag_sk.estimators.base import NetworkEstimator, result_of
from bidag_sk.estimators.mixture import BayesianNetworkMixture
from bidag_sk.graphs.layout import Layout
from bidag_sk.inference.units import Units
from bidag_sk.io.graphs.stated import plain
from bidag_sk.variables import positions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALIKE = Stroke(colours.GREY, head=None)
_POSITIVE = Stroke(colours.BLUE, 2.6, head=None)
_NEGATIVE = Stroke(colours.RED, 2.6, "dashed", None)
_UNSIGNED = Stroke(colours.INK, 2.6, head=None)
_ABSENT = Stroke(colours.PINK, 1.2, "dotted", None)
_HIGHER, _LOWER = colours.PALE_BLUE, colours.PALE_ORANGE
_OTHER_SHARES, _OTHER_SPREAD = colours.PALE_PURPLE, "#d4efe2"
_MEANINGS: dict[Stroke | str, str] = {
    _ALIKE: "No clear difference",
    _POSITIVE: "Differs: positive here",
    _NEGATIVE: "Differs: negative here",
    _UNSIGNED: "Differs: present here",
    _ABSENT: "Differs: absent here",
    _HIGHER: "Higher level here",
    _LOWER: "Lower level here",
    _OTHER_SHARES: "Shares of levels differ",
    _OTHER_SPREAD: "Only the spread differs",
}
_NEGLIGIBLE_LEVEL = 0.05  # Standard deviations. A group so near the mean of all is not marked.
_GAP, _TITLE_HEIGHT, _PADDING = 14.0, 22.0, 8.0  # Between and within the panels, in points.


class _GroupNetworks(NamedTuple):
    """What the panels show. Arrays go by pair and then by panel."""

    model: NetworkEstimator  # For the nodes, and for the directions that all panels share.
    titles: list[str]
    ends: np.ndarray
    differs: np.ndarray
    p_edge: np.ndarray
    strength: np.ndarray
    fills: list[dict[int, str]]
    subtitles: list[dict[int, Hashable]]  # What stands under a node's name.
    notes: list[str]


def plot_groups(
    result: Any,
    *,
    threshold: float = 0.5,
    hide_isolated: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the networks of a comparison or a mixture side by side, with the differences marked.

    An edge that differs is coloured, and carries its strength in each panel. Any other is grey, and
    wider if it is more probable. Only a direction that knowledge or time fixes has an arrowhead. In
    a comparison, a variable whose level or spread differs is filled.

    In a mixture, each variable shows its mean or share. An edge is marked if its probability
    differs by more than 0.5 between two clusters, or if two intervals of its strength do not meet.
    That describes the clusters and tests nothing, since they were chosen to differ.

    Parameters
    ----------
    result : result of ``compare_groups``, or fitted BayesianNetworkMixture
    threshold : float, default=0.5
        Draw the pairs whose probability is above it in any group. For a comparison, also mark the
        differences whose probability is above it.
    hide_isolated : bool, default=None
        Leave out the variables that have neither an edge nor a mark. None does so for a comparison,
        but not for a mixture, whose clusters may differ most in the means of those variables.
    ax : matplotlib Axes, default=None
        One Axes holds all panels. None makes a figure as large as they need.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from bidag_sk import ExactPosterior, compare_groups
    >>> ax = plot_groups(compare_groups(ExactPosterior(), load_iris(as_frame=True).frame, "target"))
    >>> ax.texts[0].get_text()
    '0 (50 rows)'
    """
    from bidag_sk.plotting.canvas import draw

    check_scalar(threshold, "threshold", Real, min_val=0, max_val=1)
    if hide_isolated is None:
        hide_isolated = isinstance(result, Comparison)
    check_switch(hide_isolated, "hide_isolated")
    if isinstance(result, Comparison):
        networks = _of_comparison(result, threshold)
    elif isinstance(result, BayesianNetworkMixture):
        networks = _of_mixture(result)
    else:
        step = " For a Pipeline, give its last step." if isinstance(result, Pipeline) else ""
        raise ValueError(
            "plot_groups needs the result of compare_groups or a fitted BayesianNetworkMixture, "
            f"and this is a {type(result).__name__}.{step}"
        )
    networks = _likely_pairs(networks, threshold)
    panels = _panels(networks, hide_isolated)
    placement = _side_by_side(_shared_placement(panels), networks.titles)
    return draw(_as_one_scene(panels, networks.notes), ax, placement)


def _of_comparison(found: Comparison, threshold: float) -> _GroupNetworks:
    model, labels = found.estimator, found.sizes.index
    layout = result_of(model).layout

    def by_group(frame: pd.DataFrame, quantity: str) -> np.ndarray:
        return frame[[column_of(quantity, label) for label in labels]].to_numpy(float)

    nodes = positions_of(found.nodes.index, layout.names, "nodes").tolist()
    rows = list(zip(nodes, found.nodes.p_level, found.nodes.p_spread, strict=True))
    fills = []
    for levels in by_group(found.nodes, "level").T:
        marks = {
            node: _fill(p_level > threshold, p_spread > threshold, level)
            for (node, p_level, p_spread), level in zip(rows, levels, strict=True)
        }
        fills.append({node: fill for node, fill in marks.items() if fill})
    ends = _ends(found.edges, layout)
    differs = found.edges.p_differs.to_numpy(float) > threshold
    marked = [*ends[differs].ravel().tolist(), *(node for own in fills for node in own)]
    unit = "series" if layout.n_dynamic else "rows"
    return _GroupNetworks(
        model,
        [f"{plain(label)} ({size:,.10g} {unit})" for label, size in found.sizes.items()],
        ends,
        differs,
        by_group(found.edges, "p_edge"),
        by_group(found.edges, "strength"),
        fills,
        [_higher_levels(model, marked)] * len(labels),
        convergence_notes(model),
    )


def _fill(level_differs: bool, spread_differs: bool, level: float) -> str | None:
    if not level_differs:
        return _OTHER_SPREAD if spread_differs else None
    if np.isnan(level):
        return _OTHER_SHARES
    if abs(level) < _NEGLIGIBLE_LEVEL:
        return None
    return _HIGHER if level > 0 else _LOWER


def _of_mixture(mixture: BayesianNetworkMixture) -> _GroupNetworks:
    table = mixture.edge_table(0, strength=True)
    model, n_clusters = mixture.estimators_[0], len(mixture.weights_)
    try:
        profiles = mixture.profiles()
    except ValueError:  # The files of earlier releases keep none.
        profiles = pd.DataFrame(index=range(n_clusters))
    layout = result_of(model).layout
    table = table.assign(pair=np.sort(_ends(table, layout), axis=1) @ [layout.n, 1])
    table = table[table.pair.isin(table.pair[table.p_edge > 0])]

    def by_component(column: str) -> pd.DataFrame:
        wide = table.pivot(index="pair", columns="component", values=column)
        return wide.reindex(columns=range(n_clusters))

    p_edge = by_component("p_edge").fillna(0)
    is_present = p_edge > LIKELY
    low, high = (by_component(end).where(is_present) for end in ("strength_low", "strength_high"))
    differs = p_edge.max(axis=1) - p_edge.min(axis=1) > LIKELY
    differs |= low.max(axis=1) > high.min(axis=1)
    higher = _higher_levels(model, list(range(layout.n)))
    return _GroupNetworks(
        model,
        [f"Cluster {k} ({share:.0%})" for k, share in enumerate(mixture.weights_)],
        np.column_stack(np.divmod(p_edge.index.to_numpy(int), layout.n)),
        differs.to_numpy(bool),
        p_edge.to_numpy(float),
        by_component("strength").to_numpy(float),
        [{}] * n_clusters,
        [_means(profile, model, higher) for _, profile in profiles.iterrows()],
        [
            "Each variable shows its mean or share in the cluster.",
            "The differences were found on the rows that made the clusters, and so are not "
            "evidence of their own.",
        ],
    )


def _means(
    profile: pd.Series, model: NetworkEstimator, higher: dict[int, Hashable]
) -> dict[int, Hashable]:
    """Each variable's mean in a cluster, or the share of the ``higher`` of its two levels."""
    result = result_of(model)
    found: dict[int, Hashable] = {}
    for node, name in enumerate(result.layout.names):
        column = "size_" if name == "size" else name  # The profile's own column has that name.
        if node in higher and f"{name}={higher[node]}" in profile:
            found[node] = f"{higher[node]}: {profile[f'{name}={higher[node]}']:.0%}"
        elif column in profile and np.isfinite(mean := profile[column]):
            is_share = set(Units(result.score, node).labels or ()) == {0, 1}
            found[node] = f"{mean:.0%}" if is_share else f"{float(f'{mean:.3g}'):g}"
    return found


def _ends(edges: pd.DataFrame, layout: Layout) -> np.ndarray:
    return np.column_stack([positions_of(edges[x], layout.names, x) for x in ("parent", "child")])


def _higher_levels(model: NetworkEstimator, nodes: list[int]) -> dict[int, Hashable]:
    """For those of the nodes that have two words as levels, the one that signs refer to."""
    return signed_levels(model, pd.DataFrame({"a": nodes, "b": nodes, "sign": 1}))


def _likely_pairs(networks: _GroupNetworks, threshold: float) -> _GroupNetworks:
    """The pairs to draw. Where there are too many, those that differ come first."""
    highest = networks.p_edge.max(axis=1)
    order = np.lexsort([-np.nan_to_num(np.abs(networks.strength)).max(axis=1), -highest.round(1)])
    order = order[np.argsort(~networks.differs[order], kind="stable")]
    likely = order[highest[order] > threshold]
    kept = likely[: most_edges(len(networks.model.dag_))]
    notes = list(networks.notes)
    if len(kept) < len(likely):
        notes.append(f"{len(kept)} of {len(likely):,} edges are drawn, those that differ first.")
    return networks._replace(
        ends=networks.ends[kept],
        differs=networks.differs[kept],
        p_edge=networks.p_edge[kept],
        strength=networks.strength[kept],
        notes=notes,
    )


def _panels(networks: _GroupNetworks, hide_isolated: bool) -> list[Scene]:
    """A scene for each group. All have the same nodes, and the same edges in the same order."""
    result = result_of(networks.model)
    layout = result.layout
    is_known = layout.tier[:, None] < layout.tier
    if layout.one_way is not None:
        is_known = is_known | layout.one_way
    if is_given(networks.model):
        is_known = result.dag != 0
    ends = [(b, a) if is_known[b, a] else (a, b) for a, b in networks.ends.tolist()]
    shown = np.arange(layout.n)
    if hide_isolated:
        marked = [node for fills in networks.fills for node in fills]
        shown = np.union1d(networks.ends, marked).astype(int)

    panels = []
    for g, (fills, subtitles) in enumerate(zip(networks.fills, networks.subtitles, strict=True)):
        edges = []
        for k, (a, b) in enumerate(ends):
            stroke, label = _look(
                networks.differs[k], networks.p_edge[k, g], networks.strength[k, g]
            )
            head = "filled" if is_known[a, b] else None
            edges.append(Edge(a, b, stroke._replace(head=head), label))
        scene = Scene(layout, shown, edges, fills=fills, levels=subtitles)
        panels.append(scene.with_censoring(result.score.encoding.censored))
    return panels


def _look(differs: bool, p_edge: float, strength: float) -> tuple[Stroke, str]:
    """One group's line for a pair, and the label on it."""
    if not differs:
        return _ALIKE._replace(width=width_for(p_edge)), ""
    if p_edge <= LIKELY:
        return _ABSENT, ""
    if np.isnan(strength):
        return _UNSIGNED, ""
    return _POSITIVE if strength > 0 else _NEGATIVE, f"{strength:.2f}"


def _shared_placement(panels: list[Scene]) -> Placement:
    """One layout, with room for the widest text that any panel has at each node and edge."""
    subtitles: dict[int, Hashable] = {}
    for node in {node for panel in panels for node in panel.levels}:
        texts = [plain(panel.levels[node]) for panel in panels if node in panel.levels]
        subtitles[node] = max(texts, key=width_of)
    versions = zip(*(panel.edges for panel in panels), strict=True)
    edges = [max(same, key=lambda edge: len(edge.label)) for same in versions]
    aspect = 1.8 * _n_rows(len(panels)) ** 2 / len(panels)
    return replace(panels[0], edges=edges, levels=subtitles).place(aspect)


def _n_rows(n_panels: int) -> int:
    """Up to three panels stand abreast, and more form about a square."""
    return int(n_panels**0.5)


def _side_by_side(one: Placement, titles: list[str]) -> Placement:
    """A copy of a placement in a frame for each title. Those replace the frames of time slices."""
    least_width = 1.06 * FONT_SIZE * max(map(width_of, titles)) + 2 * _PADDING
    cell = np.array([max(one.size[0] + 2 * _PADDING, least_width), one.size[1] + _PADDING])
    cell[1] += _TITLE_HEIGHT
    n_rows = _n_rows(len(titles))
    n_columns = -(-len(titles) // n_rows)
    boxes, routes, slices = [], [], {}
    for k, title in enumerate(titles):
        row, column = divmod(k, n_columns)
        corner = np.array([column, n_rows - 1 - row]) * (cell + _GAP)
        shift = corner + np.array([(cell[0] - one.size[0]) / 2, _PADDING])
        boxes.append(one.boxes + np.tile(shift, 2))
        routes += [_moved(route, shift) for route in one.routes]
        slices[title] = np.concatenate([corner, corner + cell])
    size = np.array([n_columns, n_rows]) * (cell + _GAP) - _GAP
    return Placement(size, np.vstack(boxes), routes, slices)


def _moved(route: Route, shift: np.ndarray) -> Route:
    head = None if route.head is None else route.head + shift
    label_at = None if route.label_at is None else route.label_at + shift
    return Route(route.curve + shift, head, label_at)


def _as_one_scene(panels: list[Scene], notes: list[str]) -> Scene:
    """The ``k``-th panel's copy of node ``v`` is node ``k n + v``."""
    n = panels[0].layout.n
    shown = [k * n + panel.shown for k, panel in enumerate(panels)]
    scene = Scene(Layout(panels[0].layout.names * len(panels)), np.concatenate(shown), [])
    for k, panel in enumerate(panels):
        first = k * n
        for parent, child, stroke, label in panel.edges:
            scene.edges.append(Edge(first + parent, first + child, stroke, label))
        scene.fills.update({first + node: fill for node, fill in panel.fills.items()})
        scene.levels.update({first + node: level for node, level in panel.levels.items()})
        scene.events.update({first + node: event for node, event in panel.events.items()})
    used = {edge.stroke.colour for edge in scene.edges} | set(scene.fills.values())
    for look, meaning in _MEANINGS.items():
        if (look if isinstance(look, str) else look.colour) in used:
            scene.key.append((meaning, look))
    if any(edge.label for edge in scene.edges):
        scene.key.append(("Numbers are strengths", Stroke(width=0, head=None)))
    scene.notes.extend(notes)
    return scene

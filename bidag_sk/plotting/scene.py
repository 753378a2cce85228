"""What a drawing of a network shows, wherever it is then drawn."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bidag_sk.graphs.layout import Layout
from bidag_sk.plotting import colours
from bidag_sk.plotting.labels import wrapped
from bidag_sk.plotting.placement import MAX_ROUTED, Placement, place

SURE_DIRECTION = 0.8  # The share of an edge's probability that earns a filled arrowhead.


class Stroke(NamedTuple):
    """How an edge is drawn."""

    colour: str = colours.SLATE
    width: float = 1.3
    dashes: str = "solid"
    head: str | None = "filled"  # Or "open", or None for an undirected edge.


class Edge(NamedTuple):
    parent: int
    child: int
    stroke: Stroke


@dataclass(frozen=True)
class Scene:
    """The ``shown`` nodes of a layout, their edges, and what each stroke or fill colour means."""

    layout: Layout
    shown: np.ndarray
    edges: list[Edge]
    key: list[tuple[str, Stroke | str]] = field(default_factory=list)
    fills: dict[int, str] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        return [wrapped(self.layout.names[node]) for node in self.shown]

    def without_isolated(self) -> "Scene":
        joined = [end for edge in self.edges for end in (edge.parent, edge.child)]
        return replace(self, shown=self.shown[np.isin(self.shown, joined)])

    def place(self, aspect: float, n_routed: int = MAX_ROUTED) -> Placement:
        """Boxes in the order of ``shown``, and routes in the order of ``edges``."""
        index = {node: k for k, node in enumerate(self.shown.tolist())}
        edges = [(index[a], index[b], stroke.head is not None) for a, b, stroke in self.edges]
        tiers = self.layout.tier[self.shown] if self.layout.n_dynamic else None
        return place(self.labels, edges, tiers, aspect, min(n_routed, MAX_ROUTED))


def width_for(probability: float) -> float:
    """The width of an edge. Squaring spreads out the likely edges, which are the ones drawn."""
    return 0.5 + 1.7 * min(probability, 1) ** 2


def stroke_for(forward: float, reverse: float) -> Stroke:
    """The arrow of an edge that has these posterior probabilities of its two directions."""
    is_sure = forward >= SURE_DIRECTION * (forward + reverse)
    return Stroke(width=width_for(forward + reverse), head="filled" if is_sure else "open")

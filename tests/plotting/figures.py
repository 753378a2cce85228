"""Read a figure as its viewer would."""

from itertools import combinations

import numpy as np
from matplotlib.colors import to_hex


def parts(ax, kind):
    """The artists of one kind, by the positions of their nodes."""
    found = ((artist.get_gid() or "").split("-") for artist in ax.get_children())
    return {
        tuple(map(int, gid[1:])): artist
        for gid, artist in zip(found, ax.get_children(), strict=True)
        if gid[0] == kind
    }


def pairs(matrix):
    return set(map(tuple, np.argwhere(np.asarray(matrix)).tolist()))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def edges_by_meaning(ax):
    """The edges that have the colour of each entry of the legend."""
    lines = parts(ax, "edge")
    return {
        label: {e for e in lines if to_hex(lines[e].get_edgecolor()) == to_hex(handle.get_color())}
        for label, handle in zip(legend(ax), ax.get_legend().legend_handles, strict=True)
        if hasattr(handle, "get_color") and label != "Undirected"
    }


def inside(inner, outer):
    return all(outer.padded(1).contains(*corner) for corner in inner.corners())


def assert_readable(ax):
    ax.figure.canvas.draw()
    texts = [*ax.texts]
    if ax.axison:
        texts += [ax.xaxis.label, ax.yaxis.label, ax.title]
    if ax.images:
        texts += ax.get_xticklabels() + ax.get_yticklabels()
    if ax.get_legend():
        texts += ax.get_legend().get_texts()
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(inside(box, ax.figure.bbox) for box in boxes)
    assert not any(a.padded(-0.5).overlaps(b.padded(-0.5)) for a, b in combinations(boxes, 2))
    nodes = {node: box.get_window_extent() for node, box in parts(ax, "node").items()}
    for node, label in parts(ax, "label").items():
        assert inside(label.get_window_extent(), nodes[node])
        assert inside(nodes[node], ax.bbox)

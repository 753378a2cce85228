"""Where the latent cells are, and in which windows and families each takes part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidag_sk.data.parts import Selection
from bidag_sk.graphs.layout import Layout
from bidag_sk.kernels.compiled import step


class Cells(NamedTuple):
    """Cell ``i`` is in the windows ``windows[first[i]:first[i + 1]]``, as those ``nodes``."""

    rows: np.ndarray  # In the table with one row per subject and slice.
    variables: np.ndarray
    low: np.ndarray
    high: np.ndarray
    first: np.ndarray
    windows: np.ndarray
    nodes: np.ndarray


class Windows(NamedTuple):
    """The windows of all selections, one selection after the other."""

    starts: np.ndarray
    selection: np.ndarray
    scored: np.ndarray  # [selection, node]
    variable: np.ndarray  # Of each node,
    offset: np.ndarray  # and its slice in a window, or -1 if it is static.
    n_slices: int


class Families(NamedTuple):
    """An unfolded DAG. Node ``v`` has ``parents[first_parent[v]:first_parent[v + 1]]``.

    Likewise it has ``edges``, which are those to its children, as places in ``parents``.
    """

    first_parent: np.ndarray
    parents: np.ndarray
    children: np.ndarray
    first_edge: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, n: int, parents: np.ndarray, children: np.ndarray) -> "Families":
        """From edges that are sorted by child."""
        parents, children = parents.astype(np.int64), children.astype(np.int64)
        edges, nodes = np.argsort(parents, kind="stable"), np.arange(n + 1)
        return cls(
            np.searchsorted(children, nodes),
            parents,
            children,
            np.searchsorted(parents[edges], nodes),
            edges,
        )


def locate(
    layout: Layout,
    n_slices: int,
    selections: Sequence[Selection],
    low: np.ndarray,
    high: np.ndarray,
    rank: np.ndarray,
) -> tuple[Cells, Windows]:
    """The cells whose bounds differ, as far as a window holds them, by their variables' rank."""
    static = layout.n_static
    variable = np.array([layout.variable(v) for v in range(layout.n)])
    offset = layout.tier.astype(np.int64) - 1 if layout.n_dynamic else np.zeros(layout.n, np.int64)
    scored, is_latent = np.zeros((len(selections), layout.n), bool), low < high
    found, done = [], 0
    for k, selection in enumerate(selections):
        scored[k, selection.nodes], starts = True, selection.starts
        for slot in range(-bool(static), selection.depth):
            nodes = np.flatnonzero(offset == slot)
            rows = starts + slot if slot >= 0 else starts - starts % n_slices
            windows, own = np.nonzero(is_latent[np.ix_(rows, variable[nodes])])
            found.append(
                [rank[variable[nodes[own]]] * len(low) + rows[windows], done + windows, nodes[own]]
            )
        done += len(starts)
    keys, windows, nodes = (np.concatenate(each) for each in zip(*found, strict=True))
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(np.diff(keys[order], prepend=-1))
    cells = keys[order[first]]
    where = cells % len(low), np.argsort(rank)[cells // len(low)]
    sizes = [len(selection.starts) for selection in selections]
    return (
        Cells(
            *where,
            low[where],
            high[where],
            np.append(first, len(keys)),
            windows[order],
            nodes[order],
        ),
        Windows(
            np.concatenate([selection.starts for selection in selections]),
            np.repeat(np.arange(len(sizes)), sizes),
            scored,
            variable,
            offset,
            n_slices,
        ),
    )


def phases(cells: Cells, windows: Windows) -> np.ndarray:
    """Cells of one variable and one phase share no window, and so can be redrawn at once."""
    return cells.rows % windows.n_slices % (int(windows.offset.max()) + 1)


def entries_of(cells: Cells, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of some cells in ``cells.windows``, and which of those cells each belongs to."""
    counts = cells.first[some + 1] - cells.first[some]
    owners = np.arange(len(some)).repeat(counts)
    return np.arange(len(owners)) + (cells.first[some] - np.cumsum(counts) + counts)[owners], owners


@step
def value_of(values: np.ndarray, windows: Windows, window: int, node: int) -> float:
    start, offset = windows.starts[window], windows.offset[node]
    return values[
        start + offset if offset >= 0 else start - start % windows.n_slices, windows.variable[node]
    ]

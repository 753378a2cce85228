"""Which rows count for which node.

Slices, lags, interventions and environments all come down to that. A *window* is a run of slices of
one row, which gives a value to each of the first nodes. An ordinary row is a window of one slice.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bidag_sk.data.dataset import Dataset
from bidag_sk.graphs.layout import Layout


class Part(NamedTuple):
    """Encoded rows of the first ``data.n`` nodes, on which ``nodes`` are scored."""

    data: Dataset
    rows: np.ndarray  # The row of the table from which each comes.
    nodes: np.ndarray
    reference: Dataset  # All values of the same variables, so that all parts have one prior.
    step: int = 0  # Which transition, if each has its own parameters.


class Selection(NamedTuple):
    """Where a `Part` is found in a table with one row per subject and slice."""

    starts: np.ndarray  # The first row of each window.
    depth: int  # Its number of slices.
    nodes: np.ndarray
    step: int = 0  # Which transition, if each has its own parameters.
    environment: int = 0
    joint: bool = False  # Whether it also holds the first environment's windows.

    def take(self, pooled: Dataset, layout: Layout, n_slices: int) -> Dataset:
        """The windows, as rows."""
        if n_slices == 1:
            return pooled if len(self.starts) == len(pooled.values) else pooled.rows(self.starts)
        static = layout.n_static
        blocks = [pooled.values[self.starts - self.starts % n_slices, :static]]
        blocks += [pooled.values[self.starts + k, static:] for k in range(self.depth)]
        levels = pooled.levels + pooled.levels[static:] * (self.depth - 1)
        names = layout.names[: len(levels)]
        return Dataset(names, np.hstack(blocks), levels, pooled.weights[self.starts])

    def part(self, pooled: Dataset, layout: Layout, n_slices: int) -> Part:
        reference = pooled
        if self.depth > 1:
            columns = [layout.variable(v) for v in range(self.nodes[-1] + 1)]
            columns += range(columns[-1] + 1, pooled.n)
            levels = tuple(pooled.levels[column] for column in columns)
            reference = Dataset(
                layout.names[: len(levels)], pooled.values[:, columns], levels, pooled.weights
            )
        data = self.take(pooled, layout, n_slices)
        return Part(data, self.starts // n_slices, self.nodes, reference, self.step)


def by_time(layout: Layout, usable: np.ndarray, stationary: bool) -> Iterator[Selection]:
    """The first slices one by one, then all transitions. ``usable`` is by subject and slice."""
    n_slices, rows = usable.shape[1], np.arange(usable.size).reshape(usable.shape)
    whole = usable
    for depth in range(1, layout.n_lags + 2):
        nodes = np.flatnonzero(layout.tier == depth)
        if depth > 1:
            whole = whole[:, :-1] & usable[:, depth - 1 :]
        if depth <= layout.n_lags:
            yield Selection(rows[whole[:, 0], 0], depth, nodes)
        elif stationary:
            yield Selection(rows[:, : whole.shape[1]][whole], depth, nodes)
        else:
            for step in range(n_slices - layout.n_lags):
                yield Selection(rows[whole[:, step], step], depth, nodes, step)


def without_set_cells(whole: Selection, is_set: np.ndarray, layout: Layout) -> Iterator[Selection]:
    """A node is not scored where it was set. Nodes that were set in the same rows stay together."""
    groups: dict[bytes, list[int]] = {}
    for node in whole.nodes.tolist():
        groups.setdefault(is_set[:, layout.variable(node)].tobytes(), []).append(node)
    for nodes in groups.values():
        free = ~is_set[whole.starts + whole.depth - 1, layout.variable(nodes[0])]
        yield whole._replace(starts=whole.starts[free], nodes=np.array(nodes))


def by_environment(whole: Selection, codes: np.ndarray, count: int) -> Iterator[Selection]:
    """The first environment; then each other one, with the first and alone.

    Nodes that were set throughout the first take the next one that has them free in its place.
    """
    own = codes[whole.starts]
    own[own == own.min(initial=count)] = 0
    yield whole._replace(starts=whole.starts[own == 0])
    for code in range(1, count):
        other = whole._replace(environment=code)
        yield other._replace(starts=whole.starts[(own == 0) | (own == code)], joint=True)
        yield other._replace(starts=whole.starts[own == code])

"""Short names for the nodes of long data, and the names by time that stand for them."""

import re
from collections.abc import Container, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from bidag_sk.cli.names import split_list
from bidag_sk.datasets.times import as_times, is_ordered_category

# A year or a week reads well in a name. A date or a count of seconds does not.
_SHORT_NUMBER = re.compile(r"-?[\d.]{1,6}").fullmatch
_NODE = re.compile(r"(.*)\[([^\[\]]*)\]", re.DOTALL).fullmatch


class Aliases(NamedTuple):
    """The first two times of the data, which name the first two slices whatever their labels."""

    times: pd.Index
    categories: pd.Index | None
    labels: list[str]
    nodes: Container[Hashable] = ()

    def slice_of(self, label: str) -> int | None:
        """0 for the first time, and 1 for one after it, up to the second."""
        with suppress(TypeError, ValueError, KeyError, OverflowError):
            if self.categories is not None:
                time = self.categories.astype(str).get_loc(label)
            elif self.times.dtype.kind in "if":
                time = float(label)
            elif _SHORT_NUMBER(label) and not isinstance(self.times, pd.PeriodIndex):
                return None  # pandas would take it for a year, or for nanoseconds.
            else:
                time = pd.Index([label]).astype(self.times.dtype)[0]
            if self.times[0] <= time <= self.times[-1]:
                return int(time > self.times[0])
        return None

    def node(self, name: Any) -> Any:
        """The node for which a name stands. Any other name is left to be refused."""
        if name in self.nodes or not (match := _NODE(str(name))):
            return name
        position = self.slice_of(match[2])
        node = name if position is None else f"{match[1]}[{self.labels[position]}]"
        return node if node in self.nodes else name

    def in_lists(self, values: list[str] | None) -> list[str] | None:
        """The uses of a flag for columns, with each name that stands for a node replaced."""
        return values and [
            self.node(name)
            for value in values
            for name in (
                [value] if self.node(value) in self.nodes else split_list(value) or [value]
            )
        ]

    def in_graphs(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Those parameters that are edge lists or labelled matrices, with their names replaced."""
        graphs = {}
        for name, value in parameters.items():
            if isinstance(value, pd.DataFrame):
                graphs[name] = value.rename(index=self.node, columns=self.node)
            elif isinstance(value, list) and all(isinstance(edge, tuple) for edge in value):
                graphs[name] = [tuple(map(self.node, edge)) for edge in value]
        return graphs


def with_short_names(wide: pd.DataFrame, column: pd.Series) -> tuple[pd.DataFrame, Aliases]:
    """A table from `long_to_wide`, with its slices numbered unless their labels are short."""
    n_static, n_slices = wide.attrs["n_static"], wide.attrs["n_slices"]
    dynamic = wide.columns[n_static:]
    n_dynamic = len(dynamic) // n_slices
    categories = column.cat.categories if is_ordered_category(column) else None
    aliases = Aliases(as_times(column).unique().sort_values()[:2], categories, [])

    own = [name[name.rindex("[") + 1 : -1] for name in dynamic[: 2 * n_dynamic : n_dynamic]]
    is_short = categories is not None or all(map(_SHORT_NUMBER, own))
    # A label must not be the time of the other slice, as visit 1 would be for months 1, 3 and 6.
    for labels in [own] * is_short + [["0", "1"], ["t0", "t1"]]:
        if all(aliases.slice_of(label) in (None, k) for k, label in enumerate(labels)):
            break
    if labels != own:
        variables = [name[: name.rindex("[")] for name in dynamic[:n_dynamic]]
        prefix = labels[0].removesuffix("0")
        renamed = [f"{name}[{prefix}{k}]" for k in range(n_slices) for name in variables]
        wide = wide.set_axis([*wide.columns[:n_static], *renamed], axis="columns")
    nodes = set(wide.columns[: n_static + 2 * n_dynamic])
    return wide, aliases._replace(labels=labels, nodes=nodes)

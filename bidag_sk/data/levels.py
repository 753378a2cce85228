"""The order of a column's levels: as the user declared or wrote it, or else sorted."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.data.orders import written_order
from bidag_sk.data.written import as_decorated, as_numbers

MAX_LEVELS = 1000


def plain_labels(values: Any) -> list[Hashable]:
    """The items of an index or an array, with Python's types for NumPy's."""
    return [_plain(label) for label in values.tolist()]


def sort_labels(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """Labels in an order that depends on neither the rows nor the hash seed.

    Text that is all numbers goes by value, so that "5 mg" comes before "10 mg".
    """
    distinct = set(labels)
    try:
        ordered = sorted(distinct)
    except TypeError:
        return tuple(sorted(distinct, key=lambda label: (type(label).__name__, str(label))))
    if len(ordered) <= MAX_LEVELS and all(isinstance(label, str) for label in ordered):
        numbers = found.values if (found := as_decorated(ordered)) else as_numbers(ordered)
        if not np.isnan(numbers).any():
            return tuple(ordered[i] for i in np.argsort(numbers, kind="stable"))
    return tuple(ordered)


def order_labels(
    labels: Iterable[Hashable], declared: pd.CategoricalDtype | None, written: bool = True
) -> tuple[Hashable, ...]:
    """Distinct labels in the declared order, or else in a ``written`` one. Others are sorted."""
    distinct = set(labels)
    if declared is None and written and (order := written_order(distinct)):
        return order
    categories = [] if declared is None else plain_labels(declared.categories)
    return (*(x for x in categories if x in distinct), *sort_labels(distinct - set(categories)))


def category_type(labels: Iterable[Hashable], ordered: bool = False) -> pd.CategoricalDtype:
    """The type with these categories, among which a tuple is one label."""
    return pd.CategoricalDtype(pd.Index(list(labels), tupleize_cols=False), ordered)


def covering_type(declared: pd.CategoricalDtype, levels: Sequence[Hashable]) -> pd.CategoricalDtype:
    """The declared type, unless a score was given further levels or another order."""
    categories, used = plain_labels(declared.categories), set(levels)
    if [label for label in categories if label in used] == list(levels):
        return declared
    return category_type(dict.fromkeys([*levels, *categories]), declared.ordered)


def declared_pair(label: Hashable, declared: pd.CategoricalDtype | None) -> tuple[Hashable, ...]:
    """A label and the first other declared category, in order. It is empty if there is none."""
    others = (
        [] if declared is None else [x for x in plain_labels(declared.categories) if x != label]
    )
    return order_labels([label, others[0]], declared) if others else ()


def common_type(declared: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """One type for a variable's slices. If their orders conflict, the earliest decides."""
    orders = {tuple(plain_labels(each.categories)): each for each in declared}
    merged = next(iter(orders)) if len(orders) == 1 else _merge_orders(list(orders))
    ordered = any(each.ordered for each in declared)
    if merged in orders:
        return pd.CategoricalDtype(orders[merged].categories, ordered)
    return category_type(merged, ordered)


def _merge_orders(orders: list[tuple[Hashable, ...]]) -> tuple[Hashable, ...]:
    """An order that agrees with each as far as can be, and is sorted where none decides."""
    rank = {x: i for i, x in enumerate(sort_labels(x for order in orders for x in order))}
    waiting = [dict.fromkeys(order) for order in orders]
    merged = []
    while waiting := [order for order in waiting if order]:
        heads = [next(iter(order)) for order in waiting]
        pairs = list(zip(heads, waiting, strict=True))
        free = [x for x in heads if all(x == head or x not in order for head, order in pairs)]
        merged.append(min(free, key=rank.__getitem__, default=heads[0]))
        for order in waiting:
            order.pop(merged[-1], None)
    return tuple(merged)


def _plain(label: Any) -> Hashable:
    if isinstance(label, np.datetime64 | np.timedelta64):  # In nanoseconds, item() is a number.
        return pd.Index([label])[0]
    return label.item() if isinstance(label, np.generic) else label

"""The weight of an order of the nodes, and the DAGs that fit it."""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.chance import Stream
from bidag_sk.kernels.compiled import by_reference, kernel, signed, step
from bidag_sk.tables.packed import Tables
from bidag_sk.tables.queries import NO_FLOOR, ask, best_family, draw_family, row_below, row_weight

# A node's weight is exp(level) * total. Its rounding error is in proportion to peak, the largest
# total since it was last summed afresh.
WEIGHT = np.dtype([("row", "i8"), ("level", "f8"), ("total", "f8"), ("peak", "f8")], align=True)


class Order(NamedTuple):
    nodes: np.ndarray  # Parents first.
    position: np.ndarray
    weight: np.ndarray  # Of each node, given the nodes before it.
    proposed: np.ndarray  # Room for weights.
    change: np.ndarray  # Room for a log score by position, twice.


@step
def weigh(tables: Tables, order: Order, node: int, limit: int) -> None:
    """Propose the weight of a node whose parents are before ``limit``."""
    new = order.proposed[node]
    new.row = row_below(tables, node, order.position, limit)
    new.level, new.total = row_weight(tables, ask(node, order.position, limit, NO_FLOOR), new.row)
    new.peak = new.total


@step
def refresh(tables: Tables, order: Order) -> float:
    """Weigh all nodes afresh. Returns the order's log score."""
    for place in range(len(order.nodes)):
        order.position[order.nodes[place]] = place
    score = 0.0
    for node in range(len(order.nodes)):
        weigh(tables, order, node, signed(order.position[node]))
        order.weight[node] = order.proposed[node]
        score += order.weight[node].level + math.log(order.weight[node].total)
    return score


@step
def draw_dag(tables: Tables, order: Order, families: np.ndarray, rng: Stream) -> None:
    """A DAG that agrees with the order: drawn by its score, or from max tables the best one."""
    for node in range(len(families)):
        weight = order.weight[node]
        question = ask(node, order.position, order.position[node], NO_FLOOR)
        log_total = weight.level + math.log(weight.total)
        if tables.maximise:
            families[node] = best_family(tables, question, weight.row, log_total)
        else:
            families[node] = draw_family(tables, question, log_total, rng)


@kernel
def _draw_dags(
    tables: Tables, room: Order, orders: np.ndarray, families: np.ndarray, rng: Stream
) -> None:
    tables, order = by_reference(tables), by_reference(room)
    for i in range(len(families)):
        for place in range(len(order.nodes)):
            order.nodes[place] = orders[i, place]
        refresh(tables, order)
        draw_dag(tables, order, families[i], rng)


def draw_dags(tables: Tables, orders: np.ndarray, rng: Stream) -> np.ndarray:
    """`draw_dag` for each row of ``orders``."""
    (nodes, position), (weight, proposed) = (np.zeros((2, tables.n), x) for x in (np.int32, WEIGHT))
    room = Order(nodes, position, weight, proposed, np.zeros(0))
    families = np.empty(orders.shape, np.int64)
    _draw_dags(tables, room, np.array(orders, np.int32, order="C"), families, rng)
    return families

"""A ladder of order chains at powers of the order score, with non-reversible swaps.

Even and odd pairs of rungs swap in turn, and the powers are spaced for equal rejection rates
(Syed, Bouchard-Côté, Deligiannidis and Doucet 2022). A plain order chain is a ladder of one rung.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bidag_sk.kernels.chance import Stream, accept, choose, uniform_below
from bidag_sk.kernels.compiled import by_reference, kernel, step
from bidag_sk.mcmc.order_moves import ORDER_MOVES, relocate, swap
from bidag_sk.tables.orders import WEIGHT, Order, refresh
from bidag_sk.tables.packed import Tables

MAX_RUNGS, TRIAL_RUNGS = 32, 12  # The second are those of the runs that space a ladder.
_RUNG_DISTANCE = 0.75  # About half of the swaps are then rejected, which is best for round trips.
_FRESH_SWEEPS = 64  # Running sums are made afresh this often, before rounding errors add up.


class Ladder(NamedTuple):
    """Rung 0 is the chain that counts. Swaps exchange ``holder``, not the orders themselves."""

    powers: np.ndarray
    holder: np.ndarray
    nodes: np.ndarray  # These four are by holder.
    position: np.ndarray
    weight: np.ndarray
    score: np.ndarray
    proposed: np.ndarray
    change: np.ndarray
    move_probs: np.ndarray
    moves: np.ndarray  # How often rung 0 tried, and made, each move.
    swaps: np.ndarray  # How often each rung tried, and made, a swap with the next.
    n_steps: np.ndarray
    lottery: np.ndarray  # A random one of these nodes is relocated.

    @classmethod
    def of(cls, orders: np.ndarray, powers: np.ndarray, move_probs: np.ndarray) -> "Ladder":
        n_rungs, n = orders.shape
        return cls(
            np.array(powers, dtype=float),
            np.arange(n_rungs),
            np.array(orders, dtype=np.int32, order="C"),
            np.zeros((n_rungs, n), np.int32),
            np.zeros((n_rungs, n), WEIGHT),
            np.zeros(n_rungs),
            np.zeros(n, WEIGHT),
            np.zeros(2 * n),
            np.array(move_probs, dtype=float),
            np.zeros((len(ORDER_MOVES), 2), np.int64),
            np.zeros((n_rungs, 2), np.int64),
            np.zeros(1, np.int64),
            np.arange(n),
        )

    @property
    def orders(self) -> np.ndarray:
        return self.nodes[self.holder]


def respaced(
    powers: np.ndarray, swaps: list[np.ndarray], n_rungs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """For equal rejection rates: each new rung's nearest old one, and its power.

    There are ``n_rungs``, or as many as they need. ``swaps`` has each chain's tallies.
    """
    tried, made = np.sum(swaps, axis=0)[:-1].T
    rejected = 1 - (made + 0.5) / (tried + 1)
    # Between Gaussian rungs, the distance is the normal quantile of the rejection rate.
    distance = np.append(0, np.cumsum(ndtri((1 + rejected) / 2)))
    if n_rungs is None:
        n_rungs = int(np.clip(math.ceil(distance[-1] / _RUNG_DISTANCE) + 1, 2, MAX_RUNGS))
    marks = np.linspace(0, distance[-1], n_rungs)
    shift = powers[-2]  # Interpolate in logs, which this keeps finite at the power 0.
    spaced = np.exp(np.interp(marks, distance, np.log(powers + shift))) - shift
    spaced[0], spaced[-1] = 1, powers[-1]
    return np.interp(marks, distance, np.arange(len(distance))).round().astype(int), spaced


@step
def tally(tallies: np.ndarray, move: int, made: bool) -> None:
    tallies[move, 0] += 1
    tallies[move, 1] += made


@step
def swap_rungs(
    powers: np.ndarray,
    logs: np.ndarray,
    holder: np.ndarray,
    turn: int,
    swaps: np.ndarray,
    rng: Stream,
) -> None:
    """The even or the odd pairs of any ladder. ``logs`` has what the powers multiply, by holder."""
    for rung in range(turn % 2, len(holder) - 1, 2):
        gap = logs[holder[rung + 1]] - logs[holder[rung]]
        made = accept((powers[rung] - powers[rung + 1]) * gap, rng)
        tally(swaps, rung, made)
        if made:
            holder[rung], holder[rung + 1] = holder[rung + 1], holder[rung]


@step
def rung_order(ladder: Ladder, rung: int) -> Order:
    k = ladder.holder[rung]
    return Order(
        ladder.nodes[k], ladder.position[k], ladder.weight[k], ladder.proposed, ladder.change
    )


@step
def climb(tables: Tables, ladder: Ladder, rng: Stream) -> None:
    """One move on each rung, then one round of swaps."""
    powers, holder = ladder.powers, ladder.holder
    for rung in range(len(powers)):
        order, move = by_reference(rung_order(ladder, rung)), choose(ladder.move_probs, rng)
        if ladder.n_steps[0] % (_FRESH_SWEEPS * len(tables.tier)) == 0:
            ladder.score[holder[rung]] = refresh(tables, order)
        if move == 2:
            node = ladder.lottery[uniform_below(len(ladder.lottery), rng)]
            moved, change = relocate(tables, order, node, powers[rung], rng)
        else:
            moved, change = swap(tables, order, move == 0, powers[rung], rng)
        ladder.score[holder[rung]] += change
        if rung == 0:
            tally(ladder.moves, move, moved)
    ladder.n_steps[0] += 1
    swap_rungs(powers, ladder.score, holder, ladder.n_steps[0], ladder.swaps, rng)


@kernel
def run_ladder(
    tables: Tables,
    ladder: Ladder,
    gaps: np.ndarray,
    powers: np.ndarray,
    orders: np.ndarray,
    scores: np.ndarray,
    rng: Stream,
) -> None:
    """Make ``gaps[i]`` steps with rung 0 at ``powers[i]``, then save its order and score."""
    tables, ladder = by_reference(tables), by_reference(ladder)
    for i in range(len(gaps)):
        ladder.powers[0] = powers[i]
        for _ in range(gaps[i]):
            climb(tables, ladder, rng)
        scores[i] = ladder.score[ladder.holder[0]]
        for place in range(len(tables.tier)):
            orders[i, place] = ladder.nodes[ladder.holder[0], place]

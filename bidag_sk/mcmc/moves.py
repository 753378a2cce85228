"""The table of the moves over all DAGs, and the loop that picks among them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.chance import Stream, uniform, uniform_below
from bidag_sk.kernels.compiled import step
from bidag_sk.mcmc.block_guide import block_steps
from bidag_sk.mcmc.block_move import Blocks, Room, redraw_block
from bidag_sk.mcmc.graph import PAGE, Graph, Scorer
from bidag_sk.mcmc.graph_moves import Jumps, add_or_drop, exchange_parent, jump, turn_edge
from bidag_sk.mcmc.tempering import tally


class Move(NamedTuple):
    name: str  # In ``acceptance_rates``.
    share: float  # Of the steps. For blocks, of the time.
    guide: str  # The field of `Guide` that says where. Without entries there, the move is off.
    stands_for: tuple[str, ...] = ()  # The keys of ``move_probs`` that count for it.


# In the order of the branches of `make_moves`.
MOVES = (
    Move(
        "exchange_parent",
        0.35,
        "nodes",
        ("redraw_parents", "redraw_blanket", "split_join", "move_node", "exchange"),
    ),
    Move("exchange_other_parent", 0.12, "pages"),
    Move("add_or_drop", 0.2, "pages"),
    Move("turn_edge", 0.27, "pairs", ("reverse_edge", "swap_adjacent", "swap_any")),
    Move("jump", 0.06, "jumps"),
    Move("redraw_block", 0.3, "blocks"),
)
_EXCHANGE, _OTHER, _ADD, _TURN, _JUMP, _BLOCK = range(len(MOVES))


class Guide(NamedTuple):
    """Where moves are tried. Any guide keeps the posterior."""

    shortlists: np.ndarray  # Page 0 of each node. It may be padded with the node itself.
    pages: np.ndarray  # The other pages, which hold all nodes between them.
    nodes: np.ndarray  # An exchange is for a random one of these,
    pairs: np.ndarray  # and a turn for a random one of these.
    jumps: Jumps
    blocks: Blocks
    shares: np.ndarray  # Cumulative, of `MOVES`.


def with_shares(guide: Guide, mean_parents: float, wanted: Mapping[str, float] | None) -> Guide:
    """For the moves that the guide has entries for. ``wanted`` is a user's ``move_probs``."""
    entries = guide._replace(jumps=guide.jumps.edges, blocks=guide.blocks.lottery)  # type: ignore[arg-type]
    shares = np.array([move.share * bool(len(getattr(entries, move.guide))) for move in MOVES])
    if wanted:
        asked = [sum(wanted.get(key, 0) for key in MOVES[k].stands_for) for k in (_EXCHANGE, _TURN)]
        shares[_TURN] = shares[:_TURN].sum() * asked[1] / asked[0] * (shares[_TURN] > 0)
    else:  # A dense graph is slow to change its order.
        shares[_TURN] *= np.clip(mean_parents**2 / 2.5, 1, 4)
    if shares[_BLOCK]:
        steps = block_steps(guide.blocks)[guide.blocks.lottery].mean()
        shares[_BLOCK] *= shares[:_BLOCK].sum() / steps
    return guide._replace(shares=np.cumsum(shares) / np.cumsum(shares)[-1])


@step
def make_moves(
    graph: Graph,
    scorer: Scorer,
    guide: Guide,
    room: Room,
    count: int,
    tallies: np.ndarray,
    rng: Stream,
) -> None:
    n, jumps, blocks = len(graph.parents), guide.jumps, guide.blocks
    for _ in range(count):
        choice, move = uniform(rng), 0
        while choice >= guide.shares[move]:
            move += 1
        if move <= _OTHER:
            node = guide.nodes[uniform_below(len(guide.nodes), rng)]
            page = 1 + uniform_below(len(guide.pages), rng) if move == _OTHER else 0
            members = guide.pages[page - 1] if page else guide.shortlists[node]
            made = exchange_parent(graph, scorer, node, page, members[:PAGE], rng)
        elif move == _ADD:
            node = uniform_below(n, rng)
            made = add_or_drop(graph, scorer, node, guide.shortlists[node], rng)
        elif move == _TURN:
            pair = guide.pairs[uniform_below(len(guide.pairs), rng)]
            made = turn_edge(graph, scorer, pair[0], pair[1], rng)
        elif move == _JUMP:
            j = uniform_below(len(jumps.starts) - 1, rng)
            made = jump(graph, scorer, jumps.edges[jumps.starts[j] : jumps.starts[j + 1]], rng)
        else:
            j = blocks.lottery[uniform_below(len(blocks.lottery), rng)]
            made = redraw_block(graph, scorer, blocks.nodes[j], blocks.candidates[j], room, rng)
        tally(tallies, move, made)

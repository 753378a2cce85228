"""The trade between a chain over all DAGs and a companion that runs on score tables.

The two DAGs differ in separate patches. Swapping a patch leaves the patches as they are, so it
undoes itself, and the Metropolis rule keeps both chains' distributions. A patch with a family that
the tables lack stays. Thus tempering and the partition moves serve the full posterior.
"""

import numpy as np

from bidag_sk.chance import Stream, accept
from bidag_sk.compiled import by_reference, kernel, signed, step
from bidag_sk.mcmc.graph import (
    Graph,
    Scorer,
    family_score,
    holds,
    parents_of,
    reaches,
    set_parents,
    toggled,
)
from bidag_sk.tables import queries
from bidag_sk.tables.dag import Dag, set_family
from bidag_sk.tables.packed import COLUMN_BITS, COLUMN_MASK, Tables


@kernel
def trade(
    own: Graph,
    other: Graph,
    scorer: Scorer,
    tables: Tables,
    dag: Dag,
    tally: np.ndarray,
    rng: Stream,
) -> None:
    """``dag`` is the companion's, and ``other`` is room for it as a `Graph`."""
    own, other, scorer = by_reference(own), by_reference(other), by_reference(scorer)
    tables, dag, n = by_reference(tables), by_reference(dag), len(own.parents)
    patch, cells = dag.lists[2], dag.saved
    for node in range(n):
        parents = other.lists[0][:0]
        for parent in dag.parents[
            : queries.list_parents(tables, node, dag.families[node], dag.parents)
        ]:
            parents = toggled(
                toggled(parents, signed(parent), other.lists[1]), signed(-1), other.lists[0]
            )
        set_parents(other, node, parents)
        cells[node] = _cell(tables, node, parents_of(own, node))
        patch[node] = -1 if cells[node] == dag.families[node] else node
    for node in range(n):
        _join_patches(patch, node, parents_of(own, node), parents_of(other, node))
        _join_patches(patch, node, parents_of(other, node), parents_of(own, node))
    for label in range(n):
        if patch[label] != label:
            continue
        log_ratio, made = 0.0, True
        for node in range(label, n):
            if patch[node] == label:
                made = made and cells[node] >= 0
                if made:
                    log_ratio += queries.family_score(tables, node, cells[node])
                    log_ratio -= queries.family_score(tables, node, dag.families[node])
                    log_ratio += family_score(scorer, node, parents_of(other, node))
                    log_ratio -= family_score(scorer, node, parents_of(own, node))
        tally[0] += 1
        if made and accept(log_ratio, rng) and _swap(own, other, patch, label):
            tally[1] += 1
            for node in range(label, n):
                if patch[node] == label:
                    set_family(tables, dag, node, cells[node])


@step
def _cell(tables: Tables, node: int, parents: np.ndarray) -> int:
    """The family in the tables, or -1."""
    family = 0
    for parent in parents:
        slot = signed(tables.slot[node, parent])
        if slot == 0 or (slot > 0 and family & COLUMN_MASK):
            return -1
        family |= slot if slot > 0 else 1 << (COLUMN_BITS - 1 - slot)
    return family


@step
def _join_patches(patch: np.ndarray, node: int, parents: np.ndarray, rival: np.ndarray) -> None:
    """Join a node to the changed parents that it has in one graph only. The lowest node labels."""
    for parent in parents:
        low, high = min(patch[node], patch[parent]), max(patch[node], patch[parent])
        if 0 <= low < high and not holds(rival, parent):
            for each in range(len(patch)):
                patch[each] = low if patch[each] == high else patch[each]


@step
def _swap(own: Graph, other: Graph, patch: np.ndarray, label: int) -> bool:
    """Swap a patch, and if that closes a cycle, swap it back."""
    for attempt in range(2):
        for node in range(label, len(patch)):
            if patch[node] == label:
                kept = toggled(parents_of(own, node), signed(-1), own.lists[0])
                set_parents(own, node, parents_of(other, node))
                set_parents(other, node, kept)
        cyclic = False
        for node in range(label, len(patch)):
            if patch[node] == label and attempt == 0:
                cyclic = cyclic or reaches(own, node, parents_of(own, node))
                cyclic = cyclic or reaches(other, node, parents_of(other, node))
        if not cyclic:
            return attempt == 0
    return False

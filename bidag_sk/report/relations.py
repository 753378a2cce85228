"""What an edge does: as a sentence, and as the numbers of its picture."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from bidag_sk.data.encoding import Encoding
from bidag_sk.plotting.labels import plain
from bidag_sk.posterior.population import Population
from bidag_sk.posterior.relations import Relation
from bidag_sk.posterior.units import Units
from bidag_sk.report.markup import figure, joined

_MOST_SETTINGS, _MOST_LEVELS = 12, 7  # In a picture.


def sentence_of(population: Population, a: int, b: int, relation: Relation) -> str:
    """The child at two values of the parent. The words hold whichever way the edge points."""
    parent, child = (plain(population.score.layout.names[node]) for node in (a, b))
    labels = Units(population.score, b).labels
    settings = _settings(population, a, relation)
    first, second = relation.contrast
    if labels:
        one, other = (_percent(relation.profile[k, relation.event].sum()) for k in (first, second))
        start = f"{child} is {_event(labels, relation.event)} in {one}"
    else:
        decimals, gap = population.decimals(b), np.ptp(relation.profile[[first, second], 0])
        decimals += bool(gap < 3 * 10.0**-decimals)  # Rounding would hide so small a gap.
        one, other = (figure(relation.profile[k, 0], decimals) for k in (first, second))
        start = f"{child} averages {one}"
    against = f", against {other} when it is {settings[second]}" * (first != second)
    more = " That average hides much: the effect depends on the other parents."
    return f"{start} when {parent} is {settings[first]}{against}.{more * relation.is_conditional}"


def definition_of(population: Population, a: int, b: int) -> str:
    """Why an edge holds by definition."""
    parent, child = (plain(population.score.layout.names[node]) for node in (a, b))
    if (gate := population.gates.get(b)) is not None and gate.column == a:
        return f"{child} does not apply when {gate_in_words(population.score.encoding, b)}."
    return f"{parent} and {child} are tied by a formula."


def gate_in_words(encoding: Encoding, column: int) -> str:
    """When a column does not apply."""
    gate = encoding.gates[column]
    if gate.span is None or len(gate.values) == 1:
        closed = joined([f"{x:g}" if isinstance(x, float) else x for x in gate.values], "or")
    else:
        low, high = gate.span
        closed = f"at most {high:g}" if low == -np.inf else f"at least {low:g}"
    nested = ", or does not apply" * (gate.column in encoding.gates)
    return f"{plain(encoding.names[gate.column])} is {closed}{nested}"


def picture_of(population: Population, a: int, b: int, relation: Relation) -> dict[str, Any]:
    """For each setting, the shares of the child's ``levels``, or else its mean and quartiles."""
    labels, profile = Units(population.score, b).labels, relation.profile
    common = np.argsort(-relation.shares, kind="stable")[:_MOST_SETTINGS]
    kept, settings = (
        sorted({*common.tolist(), *relation.contrast}),
        _settings(population, a, relation),
    )
    picture: dict[str, Any] = {"settings": [settings[k] for k in kept]}
    if not labels:
        decimals = population.decimals(b)
        if not Units(population.score, a).labels:
            picture["x"] = [relation.settings[k] for k in kept]
        rows = profile[kept]
        rows[:, 1:] = population.within_range(b, rows[:, 1:])
        return picture | {"decimals": decimals, "rows": rows.round(decimals + 1).tolist()}
    levels = [plain(label) for label in labels]
    if len(levels) > _MOST_LEVELS:
        share = profile[:, relation.event].sum(axis=1)
        levels = ["any other", _event(labels, relation.event)]
        profile = np.column_stack([1 - share, share])
    return picture | {"levels": levels, "rows": profile[kept].round(3).tolist()}


def _settings(population: Population, node: int, relation: Relation) -> list[str]:
    if Units(population.score, node).labels:
        return [plain(label) for label in relation.settings]
    numbers = np.array(relation.settings)
    decimals = population.decimals(node) if (numbers % 1).any() else 0
    return [figure(number, decimals) for number in numbers]


def _event(labels: Sequence[Hashable], event: tuple[int, ...]) -> str:
    return plain(labels[event[0]]) + " or above" * (len(event) > 1)


def _percent(share: float) -> str:
    """Small and large shares keep a digit, so that a rare event does not read as none."""
    if min(share, 1 - share) < 0.0005:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if min(share, 1 - share) < 0.02 else f"{share:.0%}"

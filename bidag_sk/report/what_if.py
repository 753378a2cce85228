"""The section in which a reader observes or sets variables, and the model that answers."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.drawing.markup import Markup, counted, data, figure, joined, tag
from bidag_sk.drawing.pairs import LIKELY, has_probabilities
from bidag_sk.estimators.base import result_of
from bidag_sk.inference.export import NotPortable, Portable
from bidag_sk.inference.simulation import Population, levels_of
from bidag_sk.inference.units import Units
from bidag_sk.io.graphs.stated import plain
from bidag_sk.likelihoods.base import NO_NODES
from bidag_sk.report.pairs import pair_in_words
from bidag_sk.report.relations import display_order, mean_in_words, skip_pattern_in_words
from bidag_sk.report.study import horizon

NOT_APPLICABLE = "does not apply"
_KNOTS = np.linspace(-4, 4, 65)  # Where the map from a Gaussian value to the user's is given.
_FINE = np.linspace(-8, 8, 8001)
_N_BANDS = 5  # A numeric variable's range is cut at round values into about this many bands.
_NOTABLE_SHIFT = 0.25  # In standard deviations, between a simulated level and the table's.


def what_if_section(model: Any, population: Population | None, pairs: pd.DataFrame) -> Markup:
    """The script fills it. A network that it cannot run gets the reason."""
    heading = tag("h2", "What if")
    try:
        if population is None:
            raise NotPortable("its score rates graphs but does not describe the data")
        portable = Portable(population)
        found = portable.networks(result_of(model).sample.unfolded())
    except NotPortable as reason:
        return tag(
            "section", heading, tag("p", f"This page cannot run the model: {reason}."), id="what-if"
        )
    found["columns"] = portable.columns()
    found["variables"] = [_variable(portable, node) for node in range(population.score.layout.n)]
    for node, variable in enumerate(found["variables"]):
        variable["ifSet"] = _undetermined_edges(model, pairs, node)
        if node in population.skip_patterns:
            rule = skip_pattern_in_words(population.score.encoding, node)
            variable["rule"] = f"{plain(model.node_names_[node])} does not apply when {rule}"
    events = population.score.encoding.censored.values()  # They only say how to read a time.
    found["offered"] = [node for node in range(population.score.layout.n) if node not in events]
    about = (
        "Give some variables a value, and see the others move. To observe a value picks out the "
        "cases that have it. To set it is an intervention: it moves only what lies downstream, "
        "and is right only if the arrows are causes. A tick marks the share before."
    )
    names = (tag("option", plain(model.node_names_[k]), value=k) for k in found["offered"])
    controls = tag(
        "div",
        tag("span", id="scenario", role="status"),
        tag(
            "select",
            tag("option", "Add a variable", value=""),
            *names,
            id="add",
            aria_label="Add a variable",
        ),
        tag("button", "Clear", id="clear", type="button"),
        class_="controls",
    )
    return tag(
        "section",
        heading,
        tag("p", about),
        *(tag("p", text, class_="caution") for text in baseline_cautions(population)),
        controls,
        tag("p", id="rough", class_="caution hidden", role="alert"),
        tag("p", id="cautions", class_="caution hidden", role="alert"),
        tag("div", id="cards"),
        tag(
            "p",
            tag(
                "small", _approximations(population, len(found["networks"])), tag("span", id="how")
            ),
        ),
        data("networks", found),
        id="what-if",
    )


def baseline_cautions(population: Population | None) -> list[str]:
    """Names the numbers that a fit to experiments simulates far from their level in the table.

    Each variable is fitted on rows in which others were set. With nothing set, the model carries
    those relations to other values of the parents, and can miss.
    """
    if population is None or (set_in := population.score.set_in) is None:
        return []
    score = population.score
    named = []
    for node, name in enumerate(score.layout.names):
        units = Units(score, node)
        if units.labels or set_in[node] < 0:  # A negative number means set in every row.
            continue
        alone = score.likelihood.conditional(node, NO_NODES).mean()
        in_table = alone.simulate(population.values, population.spare_noise)
        shift = population.column(node).mean() - in_table.mean()
        if abs(shift) > _NOTABLE_SHIFT * in_table.std():
            decimals = population.decimals(node)
            simulated = figure(population.numbers(node).mean(), decimals)
            seen = figure(units.numbers(in_table).mean(), decimals)
            named.append(f"{plain(name)} at {simulated} against about {seen}")
    if not named:
        return []
    return [
        "With nothing set, the model simulates some variables far from their mean in the rows "
        f"that did not set them: {joined(named)}. Either the interventions moved them through "
        "other variables, or the model fits them badly. Do not rely on their simulated levels. If "
        "an experiment did more than set its target, fit again with each row's condition as its "
        "environment."
    ]


def _undetermined_edges(model: Any, pairs: pd.DataFrame, node: int) -> str:
    """The caution for setting a variable that has a likely edge of unknown direction."""
    is_open = (pairs.basis == "") & ~pairs.is_defined & ~(pairs.p_edge < LIKELY)
    own = pairs[is_open & ((pairs.a == node) | (pairs.b == node))]
    if own.empty:
        return ""
    name = plain(model.node_names_[node])
    edges = joined([pair_in_words(row) for row in own.itertuples()])
    answer = "The answer takes one direction, which may be the wrong one"
    if has_probabilities(model):
        answer = "The answer blends both directions, so it understates the effect of a cause"
    return (
        f"The direction of {edges} is undetermined, and setting {name} acts only along edges that "
        f"point away from it. {answer}. If you know what comes first, fit again with tiers."
    )


def _approximations(population: Population, n_networks: int) -> str:
    """The note that says what the page's answers assume, and how they differ from `query`."""
    text = (
        f"The answers approximate those of the model's query. They average over "
        f"{counted(n_networks, 'network')}, each weighted by how well it explains what is "
        "observed. Parameters are at their means, so the spread leaves out their uncertainty."
    )
    if len(population.score.environments) > 1:
        text += f" They hold for {plain(population.score.environments[0])}."
    if population.score.n_groups:
        text += " They are for a row of a new group."
    if population.score.n_hidden:
        text += " What is observed also tells of the hidden causes, and what is set does not."
    if population.score.set_in is not None:
        text += " They start from rows in which nothing is set."
    encoding = population.score.encoding
    for time in encoding.censored:
        text += (
            f" {plain(encoding.names[time])} is the time to the event, as if no one had left "
            f"early, and counts up to {horizon(population.score, time)}."
        )
    return f"{text} "


def _variable(portable: Portable, node: int) -> dict[str, Any]:
    """How to read and show one column.

    ``bands`` name its bars, and for a Gaussian value ``cuts`` lie between them: ``ends``, in
    the user's units. Each of ``knots`` is a user's value, and the lowest, the typical and the
    highest of the page's values for it.
    """
    population = portable.population
    units = Units(population.score, node)
    extra = [NOT_APPLICABLE] if node in population.skip_patterns else []
    if units.labels:
        labels = [plain(units.labels[level]) for level in levels_of(units)]
        found: dict[str, Any] = {"levels": len(labels), "bands": labels + extra}
        found["order"] = display_order(units, labels)
        if units.margin:
            found["cuts"] = portable.standard(node, units.margin.cuts).tolist()
            found["knots"] = _knots(portable, units, units.margin.values)
        return found
    decimals = population.decimals(node)
    cuts = _round_cuts(population.within_range(node, population.numbers(node)))
    if margin := units.margin:
        # The values between ties are rounded, since each of them is some row's.
        tried = np.union1d(margin.decode(_KNOTS).round(decimals + 1), margin.values[margin.tied])
        knots = _knots(portable, units, tried)
        ends = tried[[0, -1]].tolist()
        places = _FINE[np.searchsorted(margin.decode(_FINE)[:-1], cuts)]
    else:
        points = portable.center[node] + portable.spread[node] * np.array([-1.0, 1.0])
        knots = [[x, y, y, y] for x, y in zip(units.numbers(points).tolist(), (-1, 1), strict=True)]
        places = np.array([units.encode(cut, "cut") for cut in cuts])
        ends = None
        if (seen := population.range(node)) is not None:
            step = 10.0 ** (1 - decimals)
            ends = (
                (np.array([np.floor(seen[0] / step), np.ceil(seen[1] / step)]) * step)
                .round(decimals)
                .tolist()
            )
    return {
        "bands": _bands(cuts) + extra,
        "cuts": portable.standard(node, places).tolist(),
        "ends": cuts.tolist(),
        "knots": knots,
        "isLine": not margin,
        "verb": mean_in_words(population.score, node),
        "range": ends,
        "decimals": decimals,
    }


def _knots(portable: Portable, units: Units, values: np.ndarray) -> list[list[float]]:
    assert units.margin is not None
    low, high = units.margin.bounds(values)
    own = (portable.standard(units.column, z) for z in (low, units.margin.encode(values), high))
    return np.column_stack([values, *own]).tolist()


def _round_cuts(numbers: np.ndarray) -> np.ndarray:
    """Round numbers that part most of a distribution into about five bands."""
    low, high = np.quantile(numbers, (0.03, 0.97))
    if not high > low:
        low, high = numbers.min(), numbers.max()
    if not high > low:
        return np.zeros(0)
    power = 10.0 ** np.floor(np.log10(rough := (high - low) / _N_BANDS))
    step = next(power * k for k in (1, 2, 5, 10) if power * k > 0.8 * rough)
    step = step if (numbers % 1).any() else max(step, 1)
    cuts = np.arange(np.floor(low / step) + 1, np.floor(high / step) + 1) * step
    return cuts.round(1 - int(np.log10(power)))


def _bands(cuts: np.ndarray) -> list[str]:
    """A band holds its lower end."""
    if not len(cuts):
        return ["any"]
    decimals = next((k for k in range(20) if (cuts.round(k) == cuts).all()), 20)
    ends = [figure(cut, decimals) for cut in cuts]
    return [f"under {ends[0]}", *(f"{a} to <{b}" for a, b in pairwise(ends)), f"{ends[-1]} or more"]

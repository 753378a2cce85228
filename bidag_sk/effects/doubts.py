"""Reasons not to trust an estimate. Each is a sentence of the paragraph, and a warning."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bidag_sk.data.findings import Finding
from bidag_sk.effects.pooling import Pooled
from bidag_sk.effects.question import Column
from bidag_sk.effects.sets import Sets
from bidag_sk.effects.study import Study
from bidag_sk.effects.terms import Model
from bidag_sk.effects.wording import joined, percent, rounded, value

NOTABLE = 0.1  # Of the DAGs, or of the rows.
DISAGREEING = 0.7  # The sets' deviation, in standard errors. It widens the interval by a fifth.
RARE = 0.05  # A row lacks counterparts if one arm is this much rarer around it than in all.
EXPLAINED = 0.9  # A cause that is a number lacks overlap if the adjusters explain this much of it.
FEWEST_EVENTS = 5

_TIERS = "If you know the order, fit again with bidag_sk.priors.blacklist_from_tiers."


class Doubt(NamedTuple):
    fact: str
    remedy: str


def doubts_of_graphs(study: Study, sets: Sets, named: Sequence[Column]) -> Iterator[Doubt]:
    roles = study.question.roles
    cause, outcome = roles.cause.name, roles.outcome.name
    if sets.p_reversed > NOTABLE:
        verdict = "speak against" if sets.p_reversed > 1 - NOTABLE else "cannot settle"
        yield Doubt(
            f"The data {verdict} the direction: {outcome!r} is a cause of {cause!r} in "
            f"{percent(sets.p_reversed)} of the DAGs, which the estimate leaves out.",
            _TIERS,
        )
    if roles.mediator and sets.p_misplaced > NOTABLE:
        yield Doubt(
            f"{roles.mediator.name!r} comes before the cause or after the outcome in "
            f"{percent(sets.p_misplaced)} of the DAGs, which the estimate leaves out.",
            _TIERS,
        )
    for column in named:
        if column is not roles.cause and sets.p_later[column.position] > 0.5:
            yield Doubt(
                f"The subgroup is chosen by {column.name!r}, which follows the cause or the "
                f"outcome in {percent(sets.p_later[column.position])} of the DAGs. That may bias "
                "the estimate.",
                "Choose it by columns that come before the cause.",
            )


def doubts_of_sets(study: Study, pooled: Pooled) -> Iterator[Doubt]:
    totals = np.array([each.values[0] for each in pooled.sets])
    gaps = totals - pooled.shares @ totals
    spread = np.sqrt(pooled.shares @ gaps**2)
    if spread > DISAGREEING * np.sqrt(pooled.mean("variance")) + 1e-9 * np.abs(totals).max():
        columns = study.question.roles.columns
        holds = np.array(
            [[x.position in each.adjustment.columns for x in columns] for each in pooled.sets]
        )
        decisive = columns[int(np.abs((pooled.shares * gaps) @ holds).argmax())]
        ends = np.exp(totals) if study.question.ratio else totals
        yield Doubt(
            f"The adjustment sets disagree: their estimates run from {rounded(ends.min())} to "
            f"{rounded(ends.max())}, above all by whether they hold {decisive.name!r}.",
            _TIERS,
        )
    if pooled.p_inestimable > NOTABLE:
        yield Doubt(
            f"The rows cannot give the effect under the adjustment sets of "
            f"{percent(pooled.p_inestimable)} of the DAGs, which the estimate leaves out.",
            "Look for columns that repeat the cause, or give more rows.",
        )
    if (share := float(pooled.mean("unfollowed"))) > NOTABLE:
        yield Doubt(
            f"Rows like {percent(share)} of these are hardly ever followed up to the horizon.",
            "Give an earlier horizon.",
        )


def doubts_of_overlap(study: Study, model: Model) -> Iterator[Doubt]:
    """Under the likeliest set."""
    cause, (before, after) = study.question.roles.cause.name, study.question.change.values
    if study.two_arms:
        fit = model.fit_cause(study, logistic=True)
        chance, usual = fit.predict(fit.design)[0], np.average(study.x, weights=study.weights)
        alone = (chance < RARE * usual) | (1 - chance < RARE * (1 - usual))
        if (share := np.average(alone, weights=study.units.weights * study.asked)) > NOTABLE:
            yield Doubt(
                f"Rows with {cause!r} at {value(before)} and at {value(after)} hardly overlap: "
                f"{percent(share)} of the rows have almost no counterpart at one of the two, so "
                "the estimate rests on the form of the regression.",
                "Ask about a subgroup in which both occur.",
            )
        return
    seen = study.cause.values[study.used]
    if outside := [value(x) for x in (before, after) if not seen.min() <= x <= seen.max()]:
        yield Doubt(
            f"The rows have {cause!r} only from {rounded(seen.min())} to {rounded(seen.max())}, "
            f"so they do not overlap with {joined(outside)}.",
            "Give values within that range.",
        )
    explained = 1 - model.fit_cause(study).squares / Model(()).fit_cause(study).squares
    if explained > EXPLAINED:
        yield Doubt(
            f"Rows with low and high {cause!r} hardly overlap: the adjusters explain "
            f"{percent(explained)} of its variance, so the estimate rests on the form of the "
            "regression.",
            "Look for columns that nearly repeat the cause.",
        )


def doubts_of_events(study: Study) -> Iterator[Doubt]:
    if study.logistic:
        sides = (study.y, 1 - study.y)
        fewest = min(study.weights[arm] @ side[arm] for arm in study.arms() for side in sides)
        if fewest < FEWEST_EVENTS:
            yield Doubt(
                f"The rarer outcome occurs only {fewest:.3g} time(s)"
                f"{' in one arm' * study.two_arms}, so the interval is rough.",
                "Give more rows, or merge rare levels.",
            )


def doubts_of_fit(
    study: Study, pooled: Pooled, findings: Sequence[Finding], n_hidden: int
) -> Iterator[Doubt]:
    roles = study.question.roles
    if n_hidden > 0 or any(each.check == "hidden cause" for each in findings):
        yield Doubt(
            "The fit found a hidden cause of several columns, which no adjustment removes.",
            "Weigh it against robustness, or add a column that measures it.",
        )
    used = {roles.cause.name, roles.outcome.name}
    used |= {roles.columns[i].name for i in pooled.sets[0].adjustment.columns}
    if any(each.check == "wild rows" and used & set(each.columns) for each in findings):
        yield Doubt(
            "The fit found rows that lie far from all others. Any that are among these count in "
            "full.",
            "If they are mistakes, correct them or leave them out.",
        )

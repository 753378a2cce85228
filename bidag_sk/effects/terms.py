"""The outcome model: a line in each adjuster, and the curves and interactions that rows ask for.

A curve or a product is taken if it explains the outcome or the cause, since only one that explains
neither is safe to leave out (Belloni, Chernozhukov and Hansen 2014).
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bidag_sk.effects.regression import Fit, side_by_side
from bidag_sk.effects.study import Study

CURVE, PRODUCT, BEND, MODIFIER, CURVED_MODIFIER = range(5)
ROWS_PER_TERM = 10
# Columns beyond the lines. A clear curve is always worth a few, and very many cost seconds.
MIN_EXTRA, MAX_EXTRA = 4, 80
MAX_FACTORS = 8  # Products are tried among so many adjusters, which explain the cause best.
# A needless curve costs little precision. A needless interaction with the cause costs more, so
# each kind of those shares its level among all that are tried.
_LEVELS = {CURVE: 0.05, BEND: 0.05, PRODUCT: 0.05, MODIFIER: 0.05, CURVED_MODIFIER: 0.05}
_VARIES = 0.05  # The share of a modifier's variance that each arm must have.


class Term(NamedTuple):
    """A `BEND` is the cause's own curve. A modifier is multiplied by the cause."""

    kind: int
    columns: tuple[int, ...] = ()


@dataclass(frozen=True)
class Model:
    adjusters: tuple[int, ...]
    terms: tuple[Term, ...] = ()

    def without_cause(self, study: Study) -> np.ndarray:
        own = (_block(study, term, study.x) for term in self.terms if term.kind < BEND)
        return side_by_side([study.plain(self.adjusters), *own])

    def design(self, study: Study, setting: float | None = None) -> np.ndarray:
        """With the cause as it is, or at one value. The adjusters' lines follow the intercept."""
        x = study.x if setting is None else np.full(len(study.x), setting)
        own = (_block(study, term, x) for term in self.terms if term.kind >= BEND)
        return side_by_side([self.without_cause(study), x, *own])

    def fit(self, study: Study, y: np.ndarray, logistic: bool) -> Fit:
        return Fit.of(self.design(study), y, study.units, study.used, logistic)

    def fit_cause(self, study: Study, logistic: bool = False) -> Fit:
        return Fit.of(self.without_cause(study), study.x, study.units, study.used, logistic)


def choose_model(
    study: Study,
    adjusters: tuple[int, ...],
    y: np.ndarray,
    logistic: bool,
    modified: tuple[int, ...] = (),
) -> Model:
    """Curves first, or interactions would stand in for them. ``modified`` need pass no test."""
    model, bases = Model(adjusters), {i: study.basis(i) for i in adjusters}
    room = _room(study, adjusters, y, logistic)
    curves = [Term(CURVE, (i,)) for i in adjusters] + [Term(BEND)] * (not study.two_arms)
    model, room = _extended(study, model, curves, y, logistic, room)
    # An effect on the treated differs from everyone's only by its modifiers.
    sure = adjusters if np.any(study.used & ~study.asked) else modified
    model, room = _with_modifiers(study, model, sure, room)
    modifiers = [term for i in adjusters if (term := Term(MODIFIER, (i,))) not in model.terms]
    modifiers += [Term(CURVED_MODIFIER, x.columns) for x in model.terms if x.kind == CURVE]
    single = [i for i in adjusters if bases[i].filled.shape[1] == 1]
    x = study.weights * (study.x - np.average(study.x, weights=study.weights))
    single.sort(key=lambda i: -abs(x @ bases[i].filled[:, 0]) / (bases[i].filled.std() or 1))
    products = [Term(PRODUCT, pair) for pair in combinations(single[:MAX_FACTORS], 2)]
    return _extended(study, model, modifiers + products, y, logistic, room)[0]


def fully_modified(study: Study, model: Model, y: np.ndarray, logistic: bool) -> Model:
    """With an effect that may differ by every adjuster, if the rows afford that."""
    room = _room(study, model.adjusters, y, logistic)
    return _with_modifiers(study, model, model.adjusters, room)[0]


def _room(study: Study, adjusters: tuple[int, ...], y: np.ndarray, logistic: bool) -> float:
    """The columns that the rows afford beyond the lines, by the smaller arm or rarer outcome."""
    total = study.weights.sum()
    sides = [study.weights @ arm for arm in study.arms()]
    if logistic:
        sides += [study.weights @ np.nan_to_num(side) for side in (y, 1 - y)]
    left = min(total, 2 * min(sides)) / ROWS_PER_TERM - study.plain(adjusters).shape[1] - 1
    return min(max(left, min(total / (2 * ROWS_PER_TERM), MIN_EXTRA)), MAX_EXTRA)


def _with_modifiers(
    study: Study, model: Model, columns: tuple[int, ...], room: float
) -> tuple[Model, float]:
    """With all of them, untested, if there is room for all."""
    terms = [term for i in columns if (term := Term(MODIFIER, (i,))) not in model.terms]
    width = sum(_block(study, term, study.x).shape[1] for term in terms)
    if not 0 < width <= room:
        return model, room
    return replace(model, terms=(*model.terms, *terms)), room - width


def _extended(
    study: Study, model: Model, terms: list[Term], y: np.ndarray, logistic: bool, room: float
) -> tuple[Model, float]:
    """With the clearest of the terms that pass their test, and the room that is left."""
    blocks = {term: _block(study, term, study.x) for term in terms}
    terms = [term for term in terms if 0 < blocks[term].shape[1] <= room]
    if not terms:
        return model, room
    kinds = np.array([term.kind for term in terms])
    p = model.fit(study, y, logistic).p_values([blocks[term] for term in terms])
    if len(both := np.flatnonzero(kinds < BEND)):
        of_cause = model.fit_cause(study).p_values([blocks[terms[i]] for i in both])
        p[both] = np.minimum(p[both], of_cause)
    p *= np.where(np.isin(kinds, (CURVE, BEND)), 1, np.bincount(kinds)[kinds])
    chosen = list(model.terms)
    for i in np.argsort(p, kind="stable"):
        term = terms[i]
        # A curved modifier needs its line, or the fit would depend on where the knots start.
        needed = [Term(MODIFIER, term.columns)] * (term.kind == CURVED_MODIFIER) + [term]
        needed = [each for each in needed if each not in chosen]
        width = sum(_block(study, each, study.x).shape[1] for each in needed)
        if p[i] < _LEVELS[term.kind] and width <= room:
            chosen, room = chosen + needed, room - width
    return replace(model, terms=tuple(chosen)), room


def _block(study: Study, term: Term, x: np.ndarray) -> np.ndarray:
    if term.kind == BEND:
        return study.cause.bend(x)
    basis = study.basis(term.columns[0])
    if term.kind == PRODUCT:
        return basis.filled * study.basis(term.columns[1]).filled
    if term.kind == CURVE:
        return basis.curve
    block = basis.plain if term.kind == MODIFIER else basis.curve
    if study.two_arms:  # Where an arm lacks a level, nothing says what it would do there.
        spreads = np.array([_variances(block, study.units.weights * arm) for arm in study.arms()])
        block = block[:, spreads.min(axis=0) > _VARIES * spreads.max(axis=0) + 1e-12]
    return block * x[:, None]


def _variances(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / weights.sum()
    return shares @ block**2 - (shares @ block) ** 2

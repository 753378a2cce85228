"""Simulated rows and the effects of interventions, averaged over DAGs and parameters."""

from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr

from bidag_sk.data.dataset import merge_rows
from bidag_sk.data.events import event_numbers
from bidag_sk.data.margins import Margin
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.cases import with_skips
from bidag_sk.posterior.networks import MAX_MODELS, Models, Network, Step, width_up_to
from bidag_sk.posterior.noise import inside, stratified, systematic
from bidag_sk.posterior.units import Units, column_of, settings_of
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.gaussian.regression import Linear

# The population in which an effect is measured, where noise does not average out. Its error is
# then small beside the posterior's spread, even at 10,000 rows.
N_UNITS = 512
MERGED_UNITS = 128  # Beyond this, it pays to merge the units that no longer differ.
MAX_UNITS = 2048  # Beyond this, the units that branched over levels are thinned.
# A monotone outcome's mean is summed over this many steps, at this many means with lines between.
MARGIN_STEPS, MARGIN_MEANS = 256, 64


def simulate(
    score: FittedScore, dags: DagBatch, n_rows: int, do: Any, rng: Generator
) -> pd.DataFrame:
    """Rows with the training data's columns. A dynamic network is run forward, slice by slice."""
    settings, models = settings_of(do, score.columns, "do"), Models(score, dags)
    table, gates = np.zeros((n_rows, len(models.sizes))), score.encoding.gates
    forced = {column: Units(score, column).encode(x, "do") for column, x in settings.items()}
    groups = np.array_split(rng.permutation(n_rows), min(n_rows, MAX_MODELS))
    networks = models.drawn(len(groups), rng)
    for rows, network in zip(groups, networks, strict=True):
        values, mechanisms = table[rows], [step.family.parameters for step in network.steps]
        for step, parameters in zip(network.steps, mechanisms, strict=True):
            # A set column uses up its noise too, so one seed gives the same units under any do.
            own = parameters.simulate(network.view(values, step), inside(rng.random(len(rows))))
            values[:, step.column] = forced.get(step.column, own)
            if step.column in gates and step.column not in forced:
                values[with_skips(score, values, step.column), step.column] = gates[
                    step.column
                ].constant
        table[rows] = values
    columns = {i: Units(score, i).decode(table[:, i]) for i in range(len(score.columns))}
    columns |= {i: pd.Series(columns[i]).mask(with_skips(score, table, i)) for i in gates}
    columns |= {i: Units(score, i).repeated(value, n_rows) for i, value in settings.items()}
    rows = pd.DataFrame(columns).set_axis(pd.Index(score.columns, tupleize_cols=False), axis=1)
    return with_events(score, rows, settings)


def with_events(score: FittedScore, rows: pd.DataFrame, known: Container[int]) -> pd.DataFrame:
    """Simulated rows are all followed to the end, so only a time that reaches it is censored."""
    for time, event in score.encoding.censored.items():
        units, margin = Units(score, event), score.encoding.margins[time]
        if event not in known and units.labels:
            happened = event_numbers(score.columns[event], units.labels) != 0
            is_over = margin.tied[-1] & (rows.iloc[:, time].to_numpy() >= margin.values[-1])
            levels = np.where(is_over, happened.argmin(), happened.argmax())
            rows.isetitem(event, units.best_guess(np.eye(len(happened))[levels]))
    return rows


def causal_effects(
    score: FittedScore,
    dags: DagBatch,
    nodes: tuple[Hashable, Hashable],
    values: tuple[Any, Any] | None,
    level: Hashable | None,
    n_draws: int,
    rng: Generator,
) -> pd.Series:
    """Draws of ``E[effect | do(cause = values[1])] - E[effect | do(cause = values[0])]``."""
    names = score.columns
    cause = Units(score, column_of(nodes[0], names, "cause"))
    effect = Units(score, column_of(nodes[1], names, "effect"))
    if cause.column == effect.column:
        raise ValueError(f"cause and effect are both {names[cause.column]!r}. Name two variables.")
    values = _compared(cause, values)
    settings = [cause.encode(value, "values") for value in values]
    outcome, code = str(names[effect.column]), None
    if effect.labels:
        level = effect.labels[-1] if level is None else level
        code = int(effect.numbers(np.array([effect.encode(level, "level")]))[0])
        outcome = f"P({outcome} = {level})"
    elif level is not None:
        raise ValueError(f"level is for a categorical effect, but {outcome!r} is continuous.")

    models = Models(score, dags, width_up_to(score.layout, max(cause.column, effect.column)))
    draws = np.zeros(n_draws)
    for i, network in enumerate(models.drawn(n_draws, rng, [cause.column], [effect.column])):
        if any(cause.column in step.parents for step in network.steps):
            before, after = _Trial(network, cause.column, settings, rng).outcome(effect, code)
            draws[i] = after - before
    change = f" ({values[0]} to {values[1]})" if cause.labels else ""
    return pd.Series(draws, name=f"effect of {names[cause.column]}{change} on {outcome}")


def _compared(cause: Units, values: Any) -> tuple[Any, Any]:
    """The two values of the cause."""
    if values is None and cause.labels:
        return cause.labels[0], cause.labels[-1]
    if values is None:
        center = float(cause.numbers(np.zeros(1))[0])
        return center, center + 1
    if not isinstance(values, tuple | list | np.ndarray) or len(values) != 2:
        raise ValueError(f"values is {values!r}. Give the two values of the cause to compare.")
    for value in values:
        cause.score.encoding.warn_if_far(cause.variable, value, "values")
    return values[0], values[1]


def _through_margin(
    margin: Margin, means: np.ndarray, deviation: float, code: int | None
) -> np.ndarray:
    """For Gaussian values with these means: one level's probability, or the mean in user units.

    The noise is integrated out, since steps and ties in the margin would hide a small change.
    """
    if code is not None:
        return np.diff(ndtr((margin.edges[code : code + 2, None] - means) / deviation), axis=0)[0]
    grid = np.linspace(margin.centers[0], margin.centers[-1], MARGIN_STEPS)
    heights, steps = margin.decode(grid), (grid[:-1] + grid[1:]) / 2
    many = len(means) > MARGIN_MEANS
    at = np.linspace(means.min(), means.max(), MARGIN_MEANS) if many else means
    found = heights[0] + ndtr((at[:, None] - steps) / deviation) @ np.diff(heights)
    return np.interp(means, at, found) if many else found


class _Trial:
    """The same units in two arms. They share their noise and their categories, but not weights.

    A change too small to move any unit to another level still moves the weights, so an effect
    along a path is never lost.
    """

    def __init__(self, network: Network, cause: int, settings: list[float], rng: Generator) -> None:
        self.network, self.rng, self.has_noise = network, rng, False
        self.values, self.weights = np.zeros((2, len(network.sizes)), order="F"), np.ones((2, 1))
        self.values[:, cause] = settings

    def outcome(self, effect: Units, code: int | None) -> np.ndarray:
        """In each arm, the mean of the effect or the probability of one level."""
        *steps, last = self.network.steps
        noisy, gates = self._noisy(effect), self.network.score.encoding.gates
        for i, step in enumerate(steps):
            self._advance(step, step.column in noisy)
            if gate := gates.get(step.column):
                skipped = with_skips(self.network.score, self.values, step.column)
                self.values[skipped, step.column] = gate.constant
            if self.weights.shape[1] > MERGED_UNITS and not self.has_noise:
                needed = {parent for later in (*steps[i + 1 :], last) for parent in later.parents}
                self._merge(needed | {gate.column for gate in gates.values()})
        parameters, view = last.family.parameters, self.network.view(self.values, last)
        if hasattr(parameters, "probabilities"):
            result = parameters.probabilities(view)[:, code]
        elif isinstance(parameters, Linear) and effect.margin:
            result = _through_margin(
                effect.margin, parameters.predict(view), parameters.deviation, code
            )
        else:
            self._advance(last, not isinstance(parameters, Linear))
            result = effect.numbers(self.values[:, last.column])
            result = result if code is None else result == code
        return (result.reshape(2, -1) * self.weights).sum(axis=1) / self.weights.sum(axis=1)

    def _noisy(self, effect: Units) -> set[int]:
        """The columns whose noise does not average out on its way to the effect."""
        noisy = {effect.column} if effect.margin else set()
        noisy |= {gate.column for gate in self.network.score.encoding.gates.values()}
        for column, parents, family in reversed(self.network.steps):
            if not isinstance(family.parameters, Linear):
                noisy.add(column)
            if column in noisy:
                noisy.update(parents)
        return noisy

    def _advance(self, step: Step, noisy: bool) -> None:
        if hasattr(step.family.parameters, "probabilities"):
            self._branch(step)
            return
        count, self.has_noise = self.weights.shape[1], self.has_noise or noisy
        if noisy and count < N_UNITS:
            copies = -(-N_UNITS // count)
            self._keep(np.arange(count).repeat(copies), self.weights.repeat(copies, axis=1))
            count *= copies
        noise = stratified(count, 1, self.rng)[:, 0] if noisy else np.full(count, 0.5)
        self.values[:, step.column] = self.network.simulate(step, self.values, np.tile(noise, 2))

    def _branch(self, step: Step) -> None:
        """Split each unit into one for each level."""
        shares = step.family.parameters.probabilities(self.network.view(self.values, step))
        n_levels = shares.shape[1]
        weights = (self.weights.reshape(-1, 1) * shares).reshape(2, -1)
        pooled = weights.sum(axis=0)
        kept = np.flatnonzero(pooled)
        if len(kept) > MAX_UNITS:
            # One offset for all would give units with equal probabilities the same level.
            kept = systematic(pooled, MAX_UNITS, stratified(MAX_UNITS, 1, self.rng)[:, 0])
            weights = weights / np.where(pooled > 0, pooled, 1)
        self._keep(kept // n_levels, weights[:, kept])
        self.values[:, step.column] = np.tile(kept % n_levels, 2)

    def _merge(self, columns: set[int]) -> None:
        """Join the units that agree, in both arms, on the columns that still matter."""
        keys = np.hstack(np.split(self.values[:, sorted(columns)], 2))
        first, before = merge_rows(keys, self.weights[0])
        self._keep(first, np.array([before, merge_rows(keys, self.weights[1])[1]]))

    def _keep(self, units: np.ndarray, weights: np.ndarray) -> None:
        rows = np.concatenate([units, units + self.weights.shape[1]])
        self.values, self.weights = self.values.T.take(rows, axis=1).T, weights

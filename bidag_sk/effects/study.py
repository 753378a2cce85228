"""One completed table, as the regressions take it."""

from collections.abc import Iterable

import numpy as np

from bidag_sk.data.events import event_numbers
from bidag_sk.effects.basis import Basis
from bidag_sk.effects.question import Question
from bidag_sk.effects.regression import Resampling, side_by_side
from bidag_sk.effects.rows import Rows

CONDITIONS = -1  # Stands for the rows' environments and experiments, as if they were a column.


class Study:
    """A cause with levels is 0 and 1, and rows at its other levels are only averaged over."""

    def __init__(self, question: Question, rows: Rows, cells: np.ndarray) -> None:
        roles, change, measure = question.roles, question.change, question.measure
        self.question, self.cells, self.conditions = question, cells, rows.conditions
        self.units, self.asked = Resampling(rows.weights, rows.groups), rows.asked
        self.rows = rows
        self._bases: dict[int, Basis] = {}
        x, y = cells[:, roles.cause.position], cells[:, roles.outcome.position]
        self.used = ~np.isnan(x) & ~np.isnan(y)
        self.two_arms, self.logistic = change.cells is not None, measure.cell is not None
        if change.cells is None:
            self.cause = Basis(roles.cause.numbers(x), rows.weights, True)
            self.x = self.cause.line(self.cause.values)
            self.settings = self.cause.line(np.array(change.values, dtype=float))
        else:
            self.used &= np.isin(x, change.cells)
            self.x, self.settings = (x == change.cells[1]).astype(float), np.arange(2.0)
        self.y = (y == measure.cell).astype(float) if self.logistic else roles.outcome.numbers(y)
        if (event := roles.events.get(roles.outcome.position)) is not None:
            events = roles.columns[event]
            given = cells[:, event]
            self.used &= ~np.isnan(given)
            if events.labels is not None:
                given = event_numbers(events.name, events.labels)[np.nan_to_num(given).astype(int)]
            self.seen = given != 0

    @property
    def weights(self) -> np.ndarray:
        """Of the rows that the regressions use."""
        return self.units.weights * self.used

    def arms(self) -> list[np.ndarray]:
        """The rows at each compared level, or all if the cause is a number."""
        return [self.used & (self.x == x) for x in (0, 1)] if self.two_arms else [self.used]

    def basis(self, position: int) -> Basis:
        if position not in self._bases:
            if position == CONDITIONS and self.conditions is not None:
                values, ordered = self.conditions.astype(float), False
            else:
                column = self.question.roles.columns[position]
                values, ordered = column.numbers(self.cells[:, position]), column.ordered
            self._bases[position] = Basis(values, self.units.weights, ordered)
        return self._bases[position]

    def adjusters(self, columns: Iterable[int]) -> tuple[int, ...]:
        """With the rows' conditions, and with the event of each censored time."""
        columns, events = tuple(columns), self.question.roles.events
        more = [events[i] for i in columns if i in events]
        return tuple(
            dict.fromkeys([*columns, *more, *[CONDITIONS] * (self.conditions is not None)])
        )

    def plain(self, columns: Iterable[int]) -> np.ndarray:
        """An intercept, and the columns without curves."""
        return side_by_side([np.ones(len(self.x)), *(self.basis(i).plain for i in columns)])

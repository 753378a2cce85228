"""Rows simulated from one DAG. Summaries are taken over them, so that none needs the data."""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.cases import with_skips
from bidag_sk.posterior.networks import Models, Network, Step
from bidag_sk.posterior.noise import stratified
from bidag_sk.posterior.units import Units
from bidag_sk.scores.fitted import FittedScore

_CELLS, _FEWEST_ROWS, _MOST_ROWS = 400_000, 400, 4000


def models_of(score: FittedScore, dags: DagBatch) -> Models:
    """Networks on the nodes of the graph, and then any hidden causes."""
    return Models(score, dags, score.layout.n if score.layout.n_dynamic else None)


def in_order(network: Network) -> list[Step]:
    """Its steps, each after its parents and its gate. Forced edges can make that a `CycleError`."""
    if not (gates := network.score.encoding.gates):
        return network.steps
    steps = {step.column: step for step in network.steps}
    needs = {v: [*steps[v].parents, *([gates[v].column] if v in gates else [])] for v in steps}
    return [steps[column] for column in TopologicalSorter(needs).static_order()]


class Population:
    """``values`` are in the model's numbers. A cell that does not apply holds its constant."""

    def __init__(self, score: FittedScore, dag: np.ndarray) -> None:
        network = models_of(score, DagBatch.from_matrices([dag])).network(0)
        self.score, self.sizes, self.gates = score, network.sizes, score.encoding.gates
        width = len(self.sizes)
        n_rows = 2 * (int(np.clip(_CELLS // width, _FEWEST_ROWS, _MOST_ROWS)) // 2)
        noise = stratified(n_rows, width + 1, np.random.default_rng(0))
        self.spare_noise = noise[:, -1]
        self.values = np.zeros((n_rows, width), order="F")
        self.applies = np.ones((n_rows, width), dtype=bool, order="F")
        try:
            steps, gates = in_order(network), self.gates
        except CycleError:
            steps, gates = network.steps, {}
        for step in steps:
            column = step.column
            self.values[:, column] = network.simulate(step, self.values, noise[:, column])
            if column in gates:
                self.values[with_skips(score, self.values, column), column] = gates[column].constant
        for column in self.gates:
            self.applies[:, column] = ~with_skips(score, self.values, column)

    def where_all_apply(self, *columns: int) -> np.ndarray:
        """A mask of rows. If there are none such, it holds all."""
        rows = np.all(self.applies[:, columns], axis=1)
        return rows | ~rows.any()

    def column(self, column: int) -> np.ndarray:
        """The model's numbers, where the column applies."""
        return self.values[self.where_all_apply(column), column]

    def numbers(self, column: int) -> np.ndarray:
        """The same in the user's units, or as positions among the labels."""
        return Units(self.score, column).numbers(self.column(column))

    def range(self, column: int) -> np.ndarray | None:
        """A number's lowest and highest training value. Old files lack them."""
        ranges, variable = self.score.encoding.ranges, self.score.layout.variable(column)
        return None if ranges is None or np.isnan(ranges[variable]).any() else ranges[variable]

    def within_range(self, column: int, numbers: np.ndarray) -> np.ndarray:
        """A bell curve reaches values that no row has, such as a count below 0."""
        return numbers if (seen := self.range(column)) is None else numbers.clip(*seen)

    def decimals(self, column: int) -> int:
        """To how many a number is worth giving: two digits of its standard deviation."""
        spread = float(np.std(self.numbers(column)))
        decimals = 1 - int(np.floor(np.log10(spread))) if spread > 0 else 2
        return decimals + (decimals < 0)  # Whole numbers can spare a third.


def levels_of(units: Units) -> np.ndarray:
    """The positions of the labels that a column can take. An ordinal one may skip some."""
    return units.margin.values.astype(int) if units.margin else np.arange(len(units.labels or ()))

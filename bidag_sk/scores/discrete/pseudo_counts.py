"""The Dirichlet prior of the discrete scores: how ``chi`` is spread over the cells of a table."""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.data.dataset import Dataset
from bidag_sk.kernels.compiled import step

SMALLEST_PSEUDO_COUNT = 1e-300
# A level's share is in proportion to its count to this power. At 0, one coincidence of two rare
# events makes an edge. At 1, the lack of one does, and true edges between rare events are lost.
SHARE_POWER = 0.4
EXTRA_ROWS = 1.0  # Added to each count, so that a level without rows has a share.


class CellPrior(NamedTuple):
    """A cell's pseudo-count is ``chi`` times the product of the shares of its levels.

    Every set of variables also pays `crowding_cost`. Both depend on the set alone, so equivalent
    DAGs score the same.
    """

    chi: float
    shares: np.ndarray  # By level number, as in `Rows`. Empty for the even spread of BDeu.
    n_rows: float = 0.0  # For `crowding_cost`, which does not apply if this is 0.

    @classmethod
    def uniform(cls, chi: float) -> "CellPrior":
        return cls(float(chi), np.zeros(0))

    @classmethod
    def marginal(cls, chi: float, data: Dataset, reference: Dataset) -> "CellPrior":
        """The prior for the rows of ``data``, with the shares that ``reference`` shows."""
        shares = []
        for codes, levels in zip(reference.values.T, reference.levels, strict=True):
            seen = ~np.isnan(codes)
            counts = np.bincount(
                codes[seen].astype(int), reference.weights[seen], len(levels or ())
            )
            weights = (counts + EXTRA_ROWS) ** SHARE_POWER
            shares.append(weights / weights.sum())
        return cls(float(chi), np.concatenate(shares), float(data.weights.sum()))


@step
def crowding_cost(prior: CellPrior, n_cells: float) -> float:
    """What a table pays for having more cells than there are rows to fill them.

    Once each row has a cell to itself, a family pays nothing for its parameters, and beats the
    empty one. The cube outgrows that gain, is near 0 for tables that the rows fill, and stays small
    enough for the scores to keep their digits.
    """
    cells_per_row = min(n_cells, 1e300) / max(prior.n_rows, 1.0)
    return min(prior.n_rows, 1.0) * math.log(1 + cells_per_row) ** 3  # No data, no cost.

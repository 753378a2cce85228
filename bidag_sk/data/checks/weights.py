"""Weights that stand for a population, and so claim far more rows than were seen."""

import math
from collections.abc import Iterator

import numpy as np

from bidag_sk.data.dataset import Dataset, merge_rows
from bidag_sk.data.findings import Finding

_HARMFUL = 2.0  # Times the effective number of rows. Chance then has twice its usual variance.
_RARE = 10  # Among counts of repeated rows, some are as low as this,
_FULL = 0.1  # unless the rows list this share of all that their columns' values allow.


def effective_rows(weights: np.ndarray) -> float:
    """Kish's number: so many rows of equal weight give a mean as precise."""
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def large_weights(data: Dataset) -> Iterator[Finding]:
    total, effective = data.weights.sum(), effective_rows(data.weights)
    if total > _HARMFUL * effective and not _are_counts(data):
        yield Finding(
            "large weights",
            (),
            f"The weights of {len(data.weights):,} rows sum to {total:,.0f}, and count as that "
            "many rows, so chance gives sure edges. If they are sampling weights, they are worth "
            f"{effective:,.0f} rows: scale them with bidag_sk.datasets.scale_sampling_weights.",
        )


def _are_counts(data: Dataset) -> bool:
    if np.any(data.weights % 1):
        return False
    if np.quantile(data.weights, 0.05) <= _RARE:
        return True
    n_rows = len(merge_rows(data.values, data.weights)[0])
    possible = sum(math.log(len(data.observed_levels(i)) or 1) for i in range(data.n))
    # A table of counts lists each row once, or leaves out a few columns by which it counted.
    return math.log(n_rows / _FULL) >= possible and len(data.weights) <= _RARE * n_rows

"""Sampling weights, as the frequencies that ``sample_weight`` takes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.data.checks.weights import effective_rows
from bidag_sk.data.findings import DataWarning
from bidag_sk.data.validate import check_weights


def scale_sampling_weights(weights: Any) -> Any:
    """A survey's weights, scaled to sum to Kish's effective number of rows.

    A fit takes weights as frequencies, so weights that sum to a population would make chance
    certain. This allows for unequal weights, but not for clusters: give those as ``row_groups``.

    Parameters
    ----------
    weights : array or Series of shape (N,)

    Returns
    -------
    ndarray or Series of shape (N,)

    Examples
    --------
    >>> scale_sampling_weights([1000, 1000, 3000, 0]).round(2)
    array([0.45, 0.45, 1.36, 0.  ])
    """
    if np.ndim(weights) != 1:
        raise ValueError("weights must be one column of numbers, with one for each row.")
    with warnings.catch_warnings():  # Of a sum that is too large, which this mends.
        warnings.simplefilter("ignore", DataWarning)
        scaled = check_weights(weights, len(weights))
    scaled *= effective_rows(scaled) / scaled.sum()
    if isinstance(weights, pd.Series):
        return pd.Series(scaled, weights.index, name=weights.name)
    return scaled

"""The subset-sum and subset-max transforms: from parent sets to "all parent sets within"."""

import math

import numpy as np

from bidag_sk.kernels.chance import NEGLIGIBLE
from bidag_sk.kernels.compiled import kernel, step
from bidag_sk.tables.packed import HUGE


def accumulate(scores: np.ndarray, maximise: bool) -> tuple[np.ndarray, np.ndarray]:
    """The ``weights`` and ``scale`` of a `NodeTable` with these ``scores``."""
    n_rows, width = scores.shape
    weights, scale = np.empty_like(scores), np.empty(n_rows)
    _accumulate(scores, maximise, weights, scale, np.zeros(width, dtype=bool), np.empty(n_rows))
    return weights, scale


@step
def combine_logs(a: float, b: float, maximise: bool) -> float:
    top, gap = max(a, b), -abs(a - b)
    return top + math.log1p(math.exp(gap)) if gap > NEGLIGIBLE and not maximise else top


@kernel
def _accumulate(
    scores: np.ndarray,
    maximise: bool,
    weights: np.ndarray,
    scale: np.ndarray,
    overflows: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Work on whole rows of linear weights, each scaled by its column 0, which cannot underflow.

    A column that dwarfs column 0 somewhere would overflow, and is done again in logs.
    """
    n_rows, width = scores.shape
    for row in range(n_rows):
        scale[row] = scores[row, 0]
        if scale[row] == -math.inf:
            for column in range(width):
                scale[row] = max(scale[row], scores[row, column])
        for column in range(width):
            gap = scores[row, column] - scale[row]
            overflows[column] |= gap > HUGE
            weights[row, column] = math.exp(gap) if -700 < gap <= HUGE else 0.0
    bit = 1
    while bit < n_rows:
        for row in range(n_rows):
            if row & bit and scale[row ^ bit] > -math.inf:
                _absorb(weights, scale, row, row ^ bit, maximise)
        bit *= 2
    for column in range(width):
        if overflows[column]:
            _accumulate_logs(scores[:, column], maximise, logs)
            for row in range(n_rows):
                gap = logs[row] - scale[row] if logs[row] > -math.inf else -math.inf
                weights[row, column] = -gap if gap > HUGE else math.exp(gap)


@step
def _absorb(weights: np.ndarray, scale: np.ndarray, row: int, subset: int, maximise: bool) -> None:
    joint = combine_logs(scale[row], scale[subset], maximise)
    own, other = math.exp(scale[row] - joint), math.exp(scale[subset] - joint)
    target, source = weights[row], weights[subset]
    for column in range(len(target)):
        a, b = own * target[column], other * source[column]
        target[column] = max(a, b) if maximise else a + b
    scale[row] = joint


@step
def _accumulate_logs(scores: np.ndarray, maximise: bool, logs: np.ndarray) -> None:
    for row in range(len(logs)):
        logs[row] = scores[row]
    bit = 1
    while bit < len(logs):
        for row in range(len(logs)):
            if row & bit:
                logs[row] = combine_logs(logs[row], logs[row ^ bit], maximise)
        bit *= 2

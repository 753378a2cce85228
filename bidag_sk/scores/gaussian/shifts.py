"""The likelihood of two environments that differ only in their intercepts.

A batch moves many variables and leaves their slopes alone. Without a term for that, any edge that
happens to carry one variable's shift over to another would spare that one a mechanism of its own.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bidag_sk.scores.likelihood import Shift

if TYPE_CHECKING:
    from bidag_sk.scores.gaussian.likelihood import GaussianLikelihood

_NOTABLE = 2.5  # Standard errors. Chance takes one column in a hundred beyond it.
_FEWEST = 2  # One shifted column has no other to be joined to.


def find_shift(
    baseline: "GaussianLikelihood", joint: "GaussianLikelihood", alone: "GaussianLikelihood"
) -> Shift | None:
    """None unless several columns seem shifted.

    Each intercept moves by a Gaussian amount, in proportion to its noise. That is conjugate: the
    mean of the second environment then counts as fewer rows. The data set the amount's size.
    """
    first, other, both = baseline.moments, alone.moments, joint.moments
    if min(first.total, other.total) <= 0:
        return None
    difference, weight = other.mean - first.mean, first.total * other.total / both.total
    sizes = _own_shifts(difference, baseline.scatter + alone.scatter, both.total)
    shifted = sizes[sizes * weight > _NOTABLE**2]
    if len(shifted) < _FEWEST:
        return None
    rows = 1 / (1 / other.total + np.mean(np.sqrt(shifted)) ** 2)
    total, am = first.total + rows, joint.am
    lost = weight - first.total * rows / total
    # The score weighs the mean as if all rows counted, so the mean makes up for that.
    scale = math.sqrt(total / (am + total) * (am + both.total) / both.total)
    moments = replace(
        both,
        mean=(first.mean + difference * rows / total) * scale,
        scatter=both.scatter - lost * np.outer(difference, difference),
    )
    factor = math.log((am + both.total) / (am + total) * rows / other.total) / 2
    share = len(shifted) / (len(sizes) + 1)
    blend = weight - lost, first.total / total * scale, rows / total * scale
    return Shift(replace(joint, moments=moments, blend=blend), share, factor * both.widths)


def _own_shifts(difference: np.ndarray, scatter: np.ndarray, total: float) -> np.ndarray:
    """Each column's squared shift over its variance, as far as the shift starts there.

    A shift shows in its descendants' means, and in its parents' means given all other columns. So
    it shows in both only where it starts, whatever the graph.
    """
    roots = np.sqrt(np.diagonal(scatter))
    marginal, n = difference * math.sqrt(total) / roots, len(roots)
    ridge = 1e-6 + (n / (n + total)) ** 2
    precision = np.linalg.inv((1 - ridge) * scatter / np.outer(roots, roots) + ridge * np.eye(n))
    return np.minimum(marginal**2, (precision @ marginal) ** 2 / np.diagonal(precision))

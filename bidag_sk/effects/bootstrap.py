"""Draws of an estimate by the Bayesian bootstrap (Rubin 1981), without a new fit for each.

Each unit gets a gamma weight, and moves the estimate as far as leaving it out would. With few units
that is too sure, so the draws are spread as Student's are.
"""

import numpy as np
from numpy.random import Generator

from bidag_sk.effects.regression import Resampling
from bidag_sk.effects.standardise import Estimate

MOST_UNITS = 200  # Beyond these, the most influential, the units' sum is drawn as a Gaussian.


def variance(estimate: Estimate, units: Resampling) -> float:
    """Of the total effect."""
    sampled = units.copies @ _by_unit(estimate, units)[:, 0] ** 2
    return max(sampled, estimate.least_variance) + estimate.bias**2


def deviations(estimate: Estimate, units: Resampling, count: int, rng: Generator) -> np.ndarray:
    """Of each draw from each of the estimate's values."""
    influence, copies = _by_unit(estimate, units), units.copies
    squares = copies[:, None] * influence**2
    shares = np.sum(squares / np.maximum(squares.sum(axis=0), 1e-300), axis=1)
    large, small = np.split(np.argsort(-shares, kind="stable"), [MOST_UNITS])
    weights = rng.standard_gamma(copies[large], (count, len(large)))
    found = (weights - copies[large]) @ influence[large]
    rest = influence[small].T * copies[small] @ influence[small]
    rest[0, 0] += max(estimate.least_variance - squares[:, 0].sum(), 0) + estimate.bias**2
    values, vectors = np.linalg.eigh(rest)
    found += rng.normal(size=found.shape) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    freedom = degrees_of_freedom(estimate, units)
    return found * np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))


def degrees_of_freedom(estimate: Estimate, units: Resampling) -> float:
    """Satterthwaite's, if all rows were equally noisy. Few treated units mean few of them."""
    parts = units.sums((estimate.sensitivity / np.abs(estimate.sensitivity).max()) ** 2)
    return max((units.copies @ parts) ** 2 / (units.copies @ parts**2) - 1, 1)


def _by_unit(estimate: Estimate, units: Resampling) -> np.ndarray:
    """The jackknife's deviations."""
    influence, total = units.sums(estimate.influence), units.copies.sum()
    return (influence - units.copies @ influence / total) * np.sqrt(1 - 1 / total)

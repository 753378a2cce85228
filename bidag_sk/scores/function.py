"""A likelihood that calls a user's Python function for each family."""

import inspect
import math
import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
from sklearn.base import BaseEstimator

from bidag_sk.data.dataset import Dataset
from bidag_sk.scores.likelihood import Likelihood

ScoreFunction = Callable[[np.ndarray, int, list[int], np.ndarray], float]


@dataclass(frozen=True)
class FunctionLikelihood(Likelihood):
    function: ScoreFunction
    data: Dataset

    def seconds(self, child: int, candidates: np.ndarray, n_outside: int) -> float:
        return 2.0 ** len(candidates) * (1 + n_outside) * 5e-5

    def fingerprint(self) -> object:
        """Pickling names a function but misses an edit to it, so hash its code and some results."""
        parts: list[object] = [self.data.values, self.data.weights, _digest(self.function, 2)]
        n = self.data.n
        for child in range(n):
            parts.append(self.family(child, (child + 1 + np.arange(child % 4 % n)) % n))
        return parts

    def family(self, child: int, parents: np.ndarray) -> float:
        result = self.function(
            self.data.values, int(child), sorted(parents.tolist()), self.data.weights
        )
        try:
            score = float(result)
        except (TypeError, ValueError):
            score = math.nan
        if not score < math.inf or (score == -math.inf and not len(parents)):
            names = self.data.names
            raise ValueError(
                f"The score function returned {result!r} for {names[child]!r} with the parents "
                f"{[names[i] for i in parents]}. Return a finite log score, or -inf to rule out "
                "a parent set other than the empty one."
            )
        return score


def _digest(value: object, depth: int) -> object:
    """A hash of a value. For a function it covers the code, and what that refers to."""
    if inspect.ismodule(value):
        return value.__name__
    if inspect.ismethod(value):
        owner = value.__self__
        settings = owner.get_params() if isinstance(owner, BaseEstimator) else owner
        return _digest(value.__func__, depth), _digest(settings, depth)
    if inspect.iscode(value):
        return value.co_code, value.co_names, [_digest(x, depth) for x in value.co_consts]
    if inspect.isfunction(value):
        seen = inspect.getclosurevars(value)
        used = [
            *seen.nonlocals.values(),
            *seen.globals.values(),
            value.__defaults__,
            value.__kwdefaults__,
        ]
        return _digest(value.__code__, depth), [_digest(x, depth - 1) for x in used if depth]
    try:
        return joblib.hash(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return uuid.uuid4().hex  # What cannot be hashed may have changed.

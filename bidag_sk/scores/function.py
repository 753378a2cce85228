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
            parts.append(self._call(child, [(child + 1 + i) % n for i in range(child % 4 % n)]))
        return parts

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        out = np.zeros((1 << len(candidates), 1 + len(outside)))
        for subset, row in enumerate(out):
            chosen = [int(v) for bit, v in enumerate(candidates) if subset >> bit & 1]
            parents = [*fixed.tolist(), *chosen]
            if len(chosen) <= room:
                row[0] = self._call(child, parents)
            if len(chosen) < room:
                row[1:] = [self._call(child, [*parents, other]) for other in outside.tolist()]
        return out

    def _call(self, child: int, parents: list[int]) -> float:
        result = self.function(self.data.values, int(child), sorted(parents), self.data.weights)
        try:
            score = float(result)
        except (TypeError, ValueError):
            score = math.nan
        if not score < math.inf or (score == -math.inf and not parents):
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
